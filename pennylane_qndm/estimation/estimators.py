"""The estimators. Each is a generator that asks for batches of probes and returns an estimate."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..devices.description import DeviceInfo
from ..options import Options
from .bands import Band
from .budget import Budget
from .cautious_rule import LIKELY_SHARE, Spectrum, cautious_rule, rules_sharing
from .pilots import TOLERANCE
from .probes import Estimate, Estimator, Probe, plausible
from .rules import Rule, bounded_rule, exact_rule
from .shot_splits import MAX_CIRCUITS, MIN_SHOTS_TO_SHARE
from .without_shots import without_shots

# A rule for this spread, in units of the band's limit, is accurate on the whole band.
_WHOLE_BAND = 0.4
# A rule that must be chosen before its pilot has run allows for a spread this much wider.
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
    coin: Callable[[], float] = np.random.random,
) -> Estimator:
    """Estimate the slope of Im G at zero, spending at most ``shots``.

    With ``beside_pilots``, the shots are divided as those of a task with a pilot are. With
    ``watch``, the visibility is read even if it is not divided out. ``coin`` gives a random number
    below 1, for a budget with fewer shots than the rule has strengths.
    """
    calibrate = options.calibrate is True
    if shots is None:
        return without_shots(band, options, device, calibrate, watch)
    budget = Budget(band, shots, calibrate, device, watch)
    if options.estimator == "single" or options.coupling != "auto":
        return _single(budget, options.coupling, beside_pilots)
    if _has_exact_rule(budget):
        return _fixed(budget, lambda _: exact_rule(band.lines or 1), MAX_CIRCUITS, beside_pilots)
    if options.estimator == "bounded":
        room = shots // budget.least - budget.reads_visibility - budget.mirrors
        rule = bounded_rule(shots, room)
        return _fixed(budget, lambda _: rule, 4 * len(rule.weights), beside_pilots=False)
    if _needs_pilot(budget):
        return _piloted(budget)
    # With no reading to back a narrower rule, it covers every frequency that can occur.
    spread = _whole_band(band)
    if _must_draw(budget):
        exact = band.lines is not None and band.lines <= MAX_CIRCUITS
        whole = cautious_rule(_spectrum(band, spread), shots, MAX_CIRCUITS)
        return _drawn(band, exact_rule(band.lines or 1) if exact else whole, shots, coin())
    return _fixed(budget, lambda f: _best_rule(budget, spread, f), MAX_CIRCUITS, beside_pilots)


def _must_draw(budget: Budget) -> bool:
    return budget.least == 1 and budget.shots < MAX_CIRCUITS


def _drawn(band: Band, rule: Rule, shots: int, coin: float) -> Estimator:
    """Each shot reads one strength, drawn in proportion to its weight.

    That keeps the whole rule's mean. A rule with fewer strengths would need weak, noisy ones.
    """
    ends = np.cumsum(np.abs(rule.weights)) / rule.noise
    drawn = np.searchsorted(ends[:-1], (np.arange(shots) + coin) / shots, side="right")
    probes = [Probe(float(strength) / band.limit, 1) for strength in rule.strengths[drawn]]
    readings = yield probes
    weights = np.sign(rule.weights[drawn]) * rule.noise / shots
    slope = np.tensordot(weights, plausible(np.array(readings)), 1)
    estimate = Estimate(slope, rule.noise / math.sqrt(shots), tuple(probes), rule.bias)
    return estimate.scaled(band.limit)


def _whole_band(band: Band) -> float:
    return max(band.typical / band.limit, _WHOLE_BAND)


def _has_exact_rule(budget: Budget) -> bool:
    circuits = min(budget.shots // budget.least, MAX_CIRCUITS)
    room = circuits - budget.reads_visibility - budget.mirrors
    return budget.band.lines is not None and budget.band.lines <= room


def _needs_pilot(budget: Budget) -> bool:
    """Whether a pilot can run, and is likely to save more shots than it takes."""
    band = budget.band
    if not band.pilots or band.typical >= _WHOLE_BAND * band.limit:
        return False
    if budget.shots < MIN_SHOTS_TO_SHARE:
        return False
    return _likely_error(budget, piloted=True) < _likely_error(budget, piloted=False)


def _expected_spread(budget: Budget) -> float:
    """The spread that the rule is planned for, before the pilot has run."""
    if budget.device.adaptive:
        return budget.pilot.expected_spread()
    typical = budget.band.typical / budget.band.limit
    return max(budget.pilot.expected_spread(margin=2), _BLIND_MARGIN * typical)


def _likely_error(budget: Budget, piloted: bool, visibility: float = 1) -> float:
    """In units of the band's limit, for a generic state. It is infinite if the shots run out."""
    shots = budget.shots - piloted * budget.band.pilots * budget.pilot_shots
    shots -= budget.visibility_shots
    count = 4 if _must_draw(budget) else min(shots // budget.least - budget.mirrors, 4)
    if count < 1:
        return math.inf
    spread = _expected_spread(budget) if piloted else _whole_band(budget.band)
    if piloted and visibility < 1:  # a damped pilot rules out less, and the widest of many counts
        luck = math.sqrt(2 * math.log(budget.band.pilots))
        spread = max(spread, budget.pilot.expected_spread(luck, visibility))
    rule = cautious_rule(_spectrum(budget.band, spread), budget.shots, count)
    return math.hypot(rule.noise / math.sqrt(shots), rule.bias / 2)


def _budget(band: Band, shots: int, options: Options, device: DeviceInfo) -> Budget:
    return Budget(band, shots, options.calibrate is True, device)


def needs_pilot(band: Band, shots: int | None, options: Options, device: DeviceInfo) -> bool:
    budget = _budget(band, shots or 0, options, device)
    adapts = options.estimator == options.coupling == "auto"
    return adapts and not _has_exact_rule(budget) and _needs_pilot(budget)


def likely_noise(
    band: Band, shots: int, options: Options, device: DeviceInfo, visibility: float = 1
) -> float:
    """The standard deviation at one shot that this budget would give, in a generic state."""
    budget = _budget(band, shots, options, device)
    if _has_exact_rule(budget):
        return band.limit / visibility
    if options.estimator == "bounded":
        return 1.1 * band.limit / visibility
    error = _likely_error(budget, _needs_pilot(budget), visibility) / visibility
    return band.limit * (error * math.sqrt(shots) if math.isfinite(error) else 10)


def _spectrum(band: Band, spread: float) -> Spectrum:
    typical, norm = band.typical / band.limit, min(band.norm_bound / band.limit, 1)
    # Only the frequencies of a generic state are known to have a short tail.
    tail = min(band.tail * max(spread / typical / 1.2, 1), 1)
    return Spectrum(tail * spread, spread, typical, norm)


def _caution(band: Band) -> int:
    """An argument's second derivative sums far more gate derivatives than its first does."""
    return 4 ** max(band.order - 1, 0)


def _design_shots(budget: Budget) -> float:
    # Damping magnifies the noise, and leaves the bias as it is.
    worth = 2 ** round(2 * math.log2(np.mean(budget.highest_visibility())))
    return worth * _caution(budget.band) * budget.shots_left / budget.band.variance


def _best_rule(budget: Budget, spread: float, fixed: FixedShots, widest: float = 0) -> Rule:
    """The cautious rule for the expected spread, or for the ``widest`` that a pilot has shown.

    Each strength must save 1% of the shots. Their number ignores the pilot, so that the bill is
    known in advance.
    """
    room = (budget.circuits_left if fixed is None else len(fixed)) - budget.mirrors
    caution = _caution(budget.band)

    def cost(count: int) -> float:
        rule = cautious_rule(_spectrum(budget.band, spread), caution * budget.shots_left, count)
        error = budget.variance(rule, fixed) / caution + (rule.bias / LIKELY_SHARE) ** 2
        return error * 1.01**count

    count = min(range(1, room + 1), key=cost)
    return cautious_rule(_spectrum(budget.band, max(spread, widest)), _design_shots(budget), count)


def _fixed(
    budget: Budget, choose: Callable[[FixedShots], Rule], even_circuits: int, beside_pilots: bool
) -> Estimator:
    """Apply a rule known in advance: in ``even_circuits`` circuits, if shots must be even."""
    fixed, first_batch = None, None
    if beside_pilots and not budget.band.is_slice:
        first_batch = 1 + budget.reads_visibility
        later = MAX_CIRCUITS - first_batch
        rest = (budget.shots - first_batch * budget.pilot_shots) // later
        fixed = [budget.pilot_shots] * first_batch + [rest] * later
    elif budget.device.even_shots:
        count = min(even_circuits, budget.shots // budget.least)
        fixed = [budget.shots // count] * count
    if budget.reads_visibility:
        own = max(budget.shots // 6 * budget.mirrors, budget.visibility_shots)
        budget.queue_visibility(own if fixed is None else fixed.pop(0))
    rule = choose(fixed)
    budget.queue_rule(rule, fixed)
    yield from budget.send(first_batch)
    if first_batch:
        yield from budget.send()
    return budget.estimate(rule)


def _single(budget: Budget, coupling: float | str, beside_pilots: bool) -> Estimator:
    """The paper's estimator: Im G(λ) / λ."""
    if coupling == "auto":
        strength = _SINGLE_STRENGTH * (budget.shots + 100) ** (-1 / 6) / budget.band.typical
    else:
        strength = float(coupling)
    rule = Rule(
        np.array([strength * budget.band.limit]), np.array([1 / (strength * budget.band.limit)])
    )
    estimate = yield from _fixed(
        budget, lambda _: rule, 1 + budget.reads_visibility + budget.mirrors, beside_pilots
    )
    # Even the narrowest spectrum that can give this reading bends Im G by its cube over six.
    reading = np.minimum(abs(estimate.value * strength), 1)
    bent = reading**3 / 6 > 2 * estimate.noise * abs(strength)
    return replace(estimate, suspect=bool(np.any(bent)))


def _for_each_gate(budget: Budget, rule: Rule, widest: float) -> tuple[Rule, list[Rule]]:
    """Each gate of a pool allows for its own typical spread, or that which its pilot backs."""
    band, outer = budget.band, _spectrum(budget.band, widest)
    backed = budget.backed_spreads().reshape(band.pilots, -1).max(axis=1)
    spreads = np.maximum(np.divide(band.typical_by_gate or (), band.limit), backed)
    spectra = [
        Spectrum(spread, spread, outer.typical, outer.norm, outer.scale)
        if spread < outer.scale
        else outer
        for spread in spreads.tolist()
    ]
    return rules_sharing(rule, spectra, _design_shots(budget))


def _piloted(budget: Budget) -> Estimator:
    """The pilots, and then the rule for the spread that they back.

    A pilot can only make the rule more cautious: where the shifted gate nearly commutes with the
    observable, Re G is flat although Im G oscillates quickly.
    """
    expected, widest = _expected_spread(budget), 0.0
    budget.queue_pilots()
    if budget.device.adaptive:
        yield from budget.send()
        # One rule serves all the gates of a slice. A gate whose own pilot is narrow still feels
        # the fast terms that another gate's pilot has shown.
        widest = float(budget.backed_spreads().max())
    even = [budget.shots_left // budget.circuits_left] * budget.circuits_left
    fixed = even if budget.device.even_shots else None
    rule = _best_rule(budget, expected, fixed, widest)
    by_gate = None
    if budget.band.typical_by_gate and budget.device.adaptive:
        rule, by_gate = _for_each_gate(budget, rule, max(expected, widest))
    budget.queue_rule(rule, fixed)
    yield from budget.send()
    estimate = budget.estimate(rule, by_gate)
    if budget.device.adaptive or expected >= _WHOLE_BAND:
        return estimate
    # The pilots came too late to steer the rule, so they can only vouch for it.
    unbacked = budget.backed_spreads(doubt=2.5) > TOLERANCE * expected
    # No slope exceeds the spread of its frequencies, so the rule cannot have missed more.
    bias = np.where(unbacked, budget.backed_spreads() * budget.band.limit, estimate.bias)
    return replace(
        estimate, bias=bias.reshape(np.shape(estimate.value)), suspect=bool(unbacked.any())
    )
