"""The estimators. Each is a generator that asks for batches of probes and returns an estimate."""

from __future__ import annotations

import math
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
    band: Band,
    shots: int | None,
    options: Options,
    device: DeviceInfo,
    beside_pilots: bool = False,
    watch: bool = False,
) -> Estimator:
    """Estimate the slope of Im G at zero, spending at most ``shots``.

    With ``beside_pilots``, the shots are divided as those of a task with a pilot are. With
    ``watch``, the visibility is read even if it is not divided out.
    """
    calibrate = options.calibrate is True
    if shots is None:
        return without_shots(band, options, device, calibrate, watch)
    budget = Budget(band, shots, calibrate, device, beside_pilots, watch)
    room = shots // budget.least - budget.reads_visibility - budget.calibrate
    if options.estimator == "single" or options.coupling != "auto":
        return _single(budget, options.coupling)
    if _has_exact_rule(budget):
        return _fixed(budget, lambda _: exact_rule(band.lines or 1), shot_splits.MAX_CIRCUITS)
    if options.estimator == "bounded":
        rule = bounded_rule(shots, room)
        budget.beside_pilots = False
        return _fixed(budget, lambda _: rule, 4 * len(rule.weights))
    if _needs_pilot(budget):
        return _piloted(budget)
    spread = band.typical / band.limit
    if spread < _NARROW_BAND and (band.has_spread or shots < shot_splits.MIN_SHOTS_TO_SHARE):
        spread *= _BLIND_MARGIN
    return _fixed(budget, lambda fixed: _best_rule(budget, spread, fixed), shot_splits.MAX_CIRCUITS)


def _has_exact_rule(budget: Budget) -> bool:
    circuits = min(budget.shots // budget.least, shot_splits.MAX_CIRCUITS)
    room = circuits - budget.reads_visibility - budget.calibrate
    return budget.band.lines is not None and budget.band.lines <= room


def _needs_pilot(budget: Budget) -> bool:
    enough = max(shot_splits.MIN_SHOTS_TO_SHARE, shot_splits.MAX_CIRCUITS * budget.least)
    band = budget.band
    return budget.shots >= enough and band.has_spread and band.typical < _NARROW_BAND * band.limit


def needs_pilot(band: Band, shots: int | None, options: Options, device: DeviceInfo) -> bool:
    budget = Budget(band, shots or 0, options.calibrate is True, device, False, False)
    adapts = options.estimator == options.coupling == "auto"
    return adapts and _needs_pilot(budget) and not _has_exact_rule(budget)


def likely_noise(band: Band, shots: int, options: Options) -> float:
    """The standard deviation at one shot that the rule for this budget would have, at most."""
    if band.lines is not None and band.lines <= shot_splits.MAX_CIRCUITS:
        return band.limit
    if options.estimator == "bounded":
        return 1.1 * band.limit
    return band.limit * _design(band, band.typical / band.limit, shots, 4).noise


def _design(band: Band, spread: float, shots: float, count: int) -> Rule:
    return cautious_rule(band.tail * spread, spread, shots, count)


def _best_rule(budget: Budget, spread: float, fixed: FixedShots, seen: float = 0) -> Rule:
    """The cautious rule for the expected spread, or for a wider one that a pilot has ``seen``.

    Each strength must save 1% of the shots. Their number ignores the pilot, so that the bill is
    known in advance.
    """
    room = (budget.circuits_left if fixed is None else len(fixed)) - budget.calibrate
    # An argument's second derivative sums far more gate derivatives than its first does.
    caution = 4 ** max(budget.band.order - 1, 0)

    shots = caution * budget.shots_left

    def cost(count: int) -> float:
        rule = _design(budget.band, spread, shots, count)
        error = budget.variance(rule, fixed) / caution + (rule.bias / LIKELY_SHARE) ** 2
        return error * 1.01**count

    count = min(range(1, room + 1), key=cost)
    # Damping magnifies the noise, and leaves the bias as it is.
    worth = 2 ** round(2 * math.log2(budget.highest_visibility()))
    return _design(budget.band, max(spread, seen), worth * shots, count)


def _fixed(budget: Budget, choose: Callable[[FixedShots], Rule], even_circuits: int) -> Estimator:
    """Apply a rule known in advance: in ``even_circuits`` circuits, if shots must be even."""
    fixed, first_batch = None, None
    if budget.beside_pilots:
        first_batch = 1 + budget.reads_visibility
        later = shot_splits.MAX_CIRCUITS - first_batch
        rest = (budget.shots - first_batch * budget.pilot_shots) // later
        fixed = [budget.pilot_shots] * first_batch + [rest] * later
    elif budget.device.even_shots:
        count = min(even_circuits, budget.shots // budget.least)
        fixed = [budget.shots // count] * count
    if budget.reads_visibility:
        own = max(budget.shots // 6, budget.least) if budget.calibrate else budget.pilot_shots
        budget.queue_visibility(own if fixed is None else fixed.pop(0))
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
    estimate = yield from _fixed(
        budget, lambda _: rule, 1 + budget.reads_visibility + budget.calibrate
    )
    # Even the narrowest spectrum that can give this reading bends Im G by its cube over six.
    reading = np.minimum(abs(estimate.value * strength), 1)
    bent = reading**3 / 6 > 2 * estimate.noise * abs(strength)
    return replace(estimate, suspect=bool(np.any(bent)))


def _piloted(budget: Budget) -> Estimator:
    """One reading of Re G, then the rule for the spread that it shows.

    The pilot can only make the rule more cautious: where the shifted gate nearly commutes with the
    observable, Re G is flat although Im G oscillates quickly.
    """
    if budget.reads_visibility:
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
