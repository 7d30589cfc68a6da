"""The estimators. Each is a generator that asks for batches of probes and returns an estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..devices.description import DeviceInfo
from ..options import Options
from . import shot_splits
from .budget import Budget
from .cautious_rule import LIKELY_SHARE, cautious_rule
from .probes import Band, Estimator
from .rules import Rule, bounded_rule, exact_rule
from .without_shots import without_shots

# From this ratio of typical spread to limit on, the rule covers the whole band without a pilot.
_NARROW_BAND = 0.45
# Below π, so that no frequency in the band can hide from the pilot.
_PILOT_STRENGTH = 2.6
# A rule that no pilot has informed allows for a spread this much wider than the typical one.
_BLIND_MARGIN = 1.6
# The strength of the one-circuit estimator at one shot, in units of 1 / the typical spread.
_SINGLE_STRENGTH = 1.6

FixedShots = Sequence[int] | None
"""The shots of each circuit, where the device fixes them."""


def estimate_slope(
    band: Band, shots: int | None, options: Options, device: DeviceInfo, beside_pilots: bool = False
) -> Estimator:
    """Estimate the slope of Im G at zero, spending at most ``shots``.

    With ``beside_pilots``, the shots are divided as those of a task with a pilot are.
    """
    if shots is None:
        return without_shots(band, options, device)
    budget = Budget(band, shots, options.calibrate, device, beside_pilots)
    if needs_pilot(band, shots, options):
        return _piloted(budget)
    if options.estimator == "single" or options.coupling != "auto":
        return _single(budget, options.coupling)
    if _has_exact_rule(band, shots, options):
        return _fixed(budget, lambda _: exact_rule(band.lines or 1), shot_splits.MAX_CIRCUITS)
    if options.estimator == "bounded":
        rule = bounded_rule(shots)
        return _fixed(budget, lambda _: rule, 4 * len(rule.weights))
    spread = band.typical / band.limit
    if spread < _NARROW_BAND and (band.has_spread or shots < shot_splits.MIN_SHOTS_TO_SHARE):
        spread *= _BLIND_MARGIN
    return _fixed(budget, lambda fixed: _best_rule(budget, spread, fixed), shot_splits.MAX_CIRCUITS)


def _has_exact_rule(band: Band, shots: int, options: Options) -> bool:
    calibrated = options.calibrate and shots >= shot_splits.MIN_SHOTS_TO_SHARE
    room = min(shots, shot_splits.MAX_CIRCUITS - 2 * calibrated)
    return band.lines is not None and band.lines <= room


def needs_pilot(band: Band, shots: int | None, options: Options) -> bool:
    return (
        options.estimator == options.coupling == "auto"
        and (shots or 0) >= shot_splits.MIN_SHOTS_TO_SHARE
        and band.has_spread
        and band.typical < _NARROW_BAND * band.limit
        and not _has_exact_rule(band, shots or 0, options)
    )


def _best_rule(budget: Budget, spread: float, fixed: FixedShots, seen: float = 0) -> Rule:
    """The cautious rule for the expected spread, or for a wider one that a pilot has ``seen``.

    Each strength must save 1% of the shots. Their number ignores the pilot, so that the bill is
    known in advance.
    """
    room = (budget.circuits_left if fixed is None else len(fixed)) - budget.calibrate
    # An argument's second derivative sums far more gate derivatives than its first does.
    caution = 4 ** max(budget.band.order - 1, 0)

    def design(spread: float, count: int) -> Rule:
        narrowness = spread if spread >= _NARROW_BAND else spread / budget.band.slack
        return cautious_rule(
            budget.band.tail * spread, narrowness, caution * budget.shots_left, count
        )

    def cost(count: int) -> float:
        rule = design(spread, count)
        error = budget.variance(rule, fixed) / caution + (rule.bias / LIKELY_SHARE) ** 2
        return error * 1.01**count

    return design(max(spread, seen), min(range(1, room + 1), key=cost))


def _fixed(budget: Budget, choose: Callable[[FixedShots], Rule], even_circuits: int) -> Estimator:
    """Apply a rule known in advance: in ``even_circuits`` circuits, if shots must be even."""
    fixed, first_batch = None, None
    if budget.beside_pilots:
        first_batch = 1 + budget.calibrate
        later = shot_splits.MAX_CIRCUITS - first_batch
        rest = (budget.shots - first_batch * budget.pilot_shots) // later
        fixed = [budget.pilot_shots] * first_batch + [rest] * later
    elif budget.device.even_shots:
        count = min(even_circuits, budget.shots)
        fixed = [budget.shots // count] * count
    if budget.calibrate:
        budget.queue_visibility(budget.shots // 5 if fixed is None else fixed.pop(0))
    rule = choose(fixed)
    budget.queue_rule(rule, fixed)
    yield from budget.send(first_batch)
    if first_batch:
        yield from budget.send()
    return budget.estimate(rule)


def _single(budget: Budget, coupling: float | str) -> Estimator:
    """The paper's estimator: Im G(λ) / λ."""
    if coupling == "auto":
        strength = _SINGLE_STRENGTH * (budget.shots + 100) ** (-1 / 6) / budget.band.typical
    else:
        strength = float(coupling)
    rule = Rule(
        np.array([strength * budget.band.limit]), np.array([1 / (strength * budget.band.limit)])
    )
    estimate = yield from _fixed(budget, lambda _: rule, 3 if budget.calibrate else 1)
    # Even the narrowest spectrum that can give this reading bends Im G by its cube over six.
    reading = np.minimum(abs(estimate.value * strength), 1)
    bent = reading**3 / 6 > 2 * estimate.noise * abs(strength)
    return replace(estimate, suspect=bool(np.any(bent)))


def _piloted(budget: Budget) -> Estimator:
    """One reading of Re G, then the rule for the spread that it shows.

    The pilot can only make the rule more cautious: where the shifted gate nearly commutes with the
    observable, Re G is flat although Im G oscillates quickly.
    """
    if budget.calibrate:
        budget.queue_visibility(budget.pilot_shots)
    budget.queue_real(_PILOT_STRENGTH, budget.pilot_shots)
    spread, seen = budget.band.typical / budget.band.limit, 0.0
    if budget.device.adaptive:
        yield from budget.send()
        seen = budget.spread(doubt=1)
    else:
        spread *= _BLIND_MARGIN
    even = [budget.shots_left // budget.circuits_left] * budget.circuits_left
    fixed = even if budget.device.even_shots else None
    rule = _best_rule(budget, spread, fixed, seen)
    budget.queue_rule(rule, fixed)
    yield from budget.send()
    spread = max(spread, seen)
    too_wide = spread < _NARROW_BAND and budget.spread(doubt=3) > _BLIND_MARGIN * spread
    return replace(budget.estimate(rule), suspect=too_wide)
