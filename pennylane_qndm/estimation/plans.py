"""The estimators. Each is a generator that asks for batches of probes and returns an estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..options import Options
from . import budgets
from .cautious_rule import LIKELY_SHARE, cautious_rule
from .probes import Band, Plan, Readout
from .rules import Rule, bounded_rule, exact_rule
from .runs import Run
from .without_shots import plan_without_shots

# From this ratio of typical spread to limit on, the rule covers the whole band without a pilot.
_NARROW_BAND = 0.45
# Below π, so that no frequency in the band can hide from the pilot.
_PILOT_STRENGTH = 2.6
# A rule that no pilot has informed allows for a spread this much wider than the typical one.
_BLIND_MARGIN = 1.6
# The strength of the one-circuit estimator at one shot, in units of 1 / the typical spread.
_SINGLE_STRENGTH = 1.6

Slots = Sequence[int] | None
"""The shots of each circuit, where the device fixes them."""


def plan(band: Band, shots: int | None, options: Options, readout: Readout) -> Plan:
    """Estimate the slope of Im G at zero, spending at most ``shots``."""
    if shots is None:
        return plan_without_shots(band, options, readout)
    run = Run(band, shots, options.calibrate, readout)
    if needs_pilot(band, shots, options):
        return _piloted(run)
    if options.estimator == "single" or options.coupling != "auto":
        return _single(run, options.coupling)
    if _has_exact_rule(band, shots, options):
        return _fixed(run, lambda _: exact_rule(band.lines or 1), budgets.MAX_CIRCUITS)
    if options.estimator == "bounded":
        rule = bounded_rule(shots)
        return _fixed(run, lambda _: rule, 4 * len(rule.weights))
    spread = band.typical / band.limit
    spread *= 1 if spread >= _NARROW_BAND else _BLIND_MARGIN
    return _fixed(run, lambda slots: _best_rule(run, spread, slots), budgets.MAX_CIRCUITS)


def _has_exact_rule(band: Band, shots: int, options: Options) -> bool:
    calibrated = options.calibrate and shots >= budgets.MIN_SHOTS_TO_SHARE
    room = min(shots, budgets.MAX_CIRCUITS - 2 * calibrated)
    return band.lines is not None and band.lines <= room


def needs_pilot(band: Band, shots: int | None, options: Options) -> bool:
    return (
        options.estimator == options.coupling == "auto"
        and (shots or 0) >= budgets.MIN_SHOTS_TO_SHARE
        and band.typical < _NARROW_BAND * band.limit
        and not _has_exact_rule(band, shots or 0, options)
    )


def _best_rule(run: Run, spread: float, slots: Slots, seen: float = 0) -> Rule:
    """The cautious rule for the expected spread, or for a wider one that a pilot has ``seen``.

    Each strength must save 2% of the shots. Their number ignores the pilot, so that the bill is
    known in advance.
    """
    room = (run.circuits_left if slots is None else len(slots)) - run.calibrate
    # An argument's second derivative sums far more gate derivatives than its first does.
    caution = 4 ** max(run.band.order - 1, 0)

    def design(spread: float, count: int) -> Rule:
        return cautious_rule(run.band.tail * spread, spread, caution * run.shots_left, count)

    def cost(count: int) -> float:
        rule = design(spread, count)
        error = run.variance(rule, slots) / caution + (rule.bias / LIKELY_SHARE) ** 2
        return error * 1.02**count

    return design(max(spread, seen), min(range(1, room + 1), key=cost))


def _fixed(run: Run, choose: Callable[[Slots], Rule], even_circuits: int) -> Plan:
    """Apply a rule known in advance: in ``even_circuits`` circuits, if shots must be even."""
    slots, first_batch = None, None
    if run.readout.beside_pilots:
        first_batch = 1 + run.calibrate
        later = budgets.MAX_CIRCUITS - first_batch
        rest = (run.budget - first_batch * run.pilot_shots) // later
        slots = [run.pilot_shots] * first_batch + [rest] * later
    elif run.readout.even_shots:
        count = min(even_circuits, run.budget)
        slots = [run.budget // count] * count
    if run.calibrate:
        run.queue_visibility(run.budget // 5 if slots is None else slots.pop(0))
    rule = choose(slots)
    run.queue_rule(rule, slots)
    yield from run.send(first_batch)
    if first_batch:
        yield from run.send()
    return run.estimate(rule)


def _single(run: Run, coupling: float | str) -> Plan:
    """The paper's estimator: Im G(λ) / λ."""
    if coupling == "auto":
        strength = _SINGLE_STRENGTH * (run.budget + 100) ** (-1 / 6) / run.band.typical
    else:
        strength = float(coupling)
    rule = Rule(np.array([strength * run.band.limit]), np.array([1 / (strength * run.band.limit)]))
    estimate = yield from _fixed(run, lambda _: rule, 3 if run.calibrate else 1)
    # Even the narrowest spectrum that can give this reading bends Im G by its cube over six.
    reading = min(abs(estimate.value * strength), 1)
    return replace(estimate, suspect=reading**3 / 6 > 2 * estimate.noise * abs(strength))


def _piloted(run: Run) -> Plan:
    """One reading of Re G, then the rule for the spread that it shows.

    The pilot can only make the rule more cautious: where the shifted gate nearly commutes with the
    observable, Re G is flat although Im G oscillates quickly.
    """
    if run.calibrate:
        run.queue_visibility(run.pilot_shots)
    run.queue_real(_PILOT_STRENGTH, run.pilot_shots)
    spread, seen = run.band.typical / run.band.limit, 0.0
    if run.readout.adaptive:
        yield from run.send()
        seen = run.spread(doubt=1)
    else:
        spread *= _BLIND_MARGIN
    even = [run.shots_left // run.circuits_left] * run.circuits_left
    slots = even if run.readout.even_shots else None
    rule = _best_rule(run, spread, slots, seen)
    run.queue_rule(rule, slots)
    yield from run.send()
    spread = max(spread, seen)
    too_wide = spread < _NARROW_BAND and run.spread(doubt=3) > _BLIND_MARGIN * spread
    return replace(run.estimate(rule), suspect=too_wide)
