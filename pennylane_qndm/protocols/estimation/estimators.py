"""The estimators. Each is a generator that asks for batches of readings and returns an estimate."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...devices.description import DeviceInfo
from ...options import Options
from .allocation import Allocation
from .bands import Band
from .cautious_rule import LIKELY_SHARE, Spectrum, cautious_rule, rules_sharing
from .estimates import ONE_DETECTOR, Apparatus, Estimate, Estimator, Reading, plausible
from .pilots import TOLERANCE
from .rules import Rule, bounded_rule, exact_rule
from .shot_splits import MAX_CIRCUITS, MIN_SHOTS_TO_SHARE, USUAL_STRENGTHS
from .without_shots import without_shots

# Unless a comment names others, the benchmarks "trust" and "modes" check these constants.
# A rule for σ = _WHOLE_BAND B is accurate at every frequency up to B.
_WHOLE_BAND = 0.42
# A rule that cannot wait for its pilot allows for σ = _NON_ADAPTIVE_MARGIN σ₀.
_NON_ADAPTIVE_MARGIN = 1.6
# It also allows for a pilot's reading that is off by this many more standard errors.
_NON_ADAPTIVE_SIGMAS = 2
# Such a pilot warns only if it shows too wide a spread by this many standard errors.
_SIGMAS_TO_WARN = 2.5
# A rule with one strength cannot cancel any of its bias, so it allows for a spread this much wider.
# Checked by "trust-limited".
_ONE_STRENGTH_MARGIN = 1.25
# A short tail is trusted in full only while the spread is within this factor of the typical one.
_STILL_GENERIC = 1.2
# A further strength takes a circuit, so it must save this factor in shots.
_COST_OF_A_STRENGTH = 1.01
# The budget over the shots of a calibration that no pilot accompanies. Checked by "noise".
_SHOTS_OVER_VISIBILITY = 6
# Each further order multiplies the shots that a rule is designed for. Checked by "trust-hessians".
_SHOTS_PER_ORDER = 4
# The one-circuit estimator has λ = _SINGLE_STRENGTH (m + _SINGLE_EXTRA_SHOTS)^(-1/6) / σ₀. That
# power balances a bias of λ² against a noise of 1 / (λ √m).
_SINGLE_STRENGTH, _SINGLE_EXTRA_SHOTS = 1.6, 100
# The bounded rule's noise is _BOUNDED_NOISE B / √m, a little above the exact rule's.
_BOUNDED_NOISE = 1.1
# Where the shots allow no rule, the prediction only has to be large and finite.
_NOISE_WITHOUT_A_RULE = 10
# A wave cannot be told from the shot noise if its amplitude is below this many standard errors.
_UNSEEN_AMPLITUDE = 3.0
# Waves grow fainter with their frequency, and a rule with more shots covers higher ones. So their
# bias keeps in step with the noise. Single runs of "trust-training" reach about this ratio.
_MOST_UNSEEN_BIAS = 2.0


def estimate_slope(
    band: Band,
    shots: int | None,
    options: Options,
    device: DeviceInfo,
    apparatus: Apparatus = ONE_DETECTOR,
    watch: bool = False,
    coin: Callable[[], float] = np.random.random,
) -> Estimator:
    """Return an estimator of the slope of Im G at zero that spends at most ``shots``.

    With ``watch``, the visibility is read even if it is not divided out. ``coin`` returns a random
    number in [0, 1), which is needed when there are fewer shots than the rule has strengths.
    """
    if shots is None:
        return without_shots(band, options, device, apparatus, watch)
    allocation = Allocation(band, shots, options, device, apparatus, watch)
    if options.estimator == "single" or options.coupling != "auto":
        return _with_single_strength(allocation, options.coupling)
    if _has_exact_rule(allocation):
        return _with_fixed_rule(allocation, lambda: exact_rule(band.lines or 1))
    if options.estimator == "bounded":
        # The visibility and the mirrored strength take one reading each.
        max_strengths = shots // allocation.least - allocation.reads_visibility - allocation.mirrors
        rule = bounded_rule(shots, max_strengths)
        return _with_fixed_rule(allocation, lambda: rule)
    if _needs_pilot(allocation):
        return _with_pilots(allocation)
    # Without a pilot nothing justifies a narrower rule, so it covers every possible frequency.
    spread = _whole_band_spread(band)
    if _must_sample_strengths(allocation):
        is_exact = band.lines is not None and band.lines <= MAX_CIRCUITS
        whole_band_rule = _rule_for(band, spread, shots, MAX_CIRCUITS)
        rule = exact_rule(band.lines or 1) if is_exact else whole_band_rule
        return _with_sampled_strengths(band, rule, shots, coin())
    count = partial(_strength_count, allocation, spread)
    return _with_fixed_rule(
        allocation, lambda: _rule_for(band, spread, _design_shots(allocation), count())
    )


def _must_sample_strengths(allocation: Allocation) -> bool:
    """Whether the shots are too few for one at each strength, and single shots can run."""
    return allocation.least == 1 and allocation.shots < MAX_CIRCUITS


def _with_sampled_strengths(band: Band, rule: Rule, shots: int, coin: float) -> Estimator:
    """Spend each shot on one of the rule's strengths, drawn in proportion to its weight.

    The estimate then has the same mean as the whole rule. A rule with fewer strengths would need
    small ones, which are noisy.
    """
    cumulative = np.cumsum(np.abs(rule.weights)) / rule.noise
    drawn = np.searchsorted(cumulative[:-1], (np.arange(shots) + coin) / shots, side="right")
    readings = [Reading(float(strength) / band.bandwidth, 1) for strength in rule.strengths[drawn]]
    results = [result for result, _ in (yield readings)]
    weights = np.sign(rule.weights[drawn]) * rule.noise / shots
    slope = np.tensordot(weights, plausible(np.array(results)), 1)
    estimate = Estimate(slope, rule.noise / math.sqrt(shots), tuple(readings), rule.bias)
    return estimate.scaled(band.bandwidth)


def _whole_band_spread(band: Band) -> float:
    """Return the spread for which a rule is accurate at every frequency up to the limit."""
    return max(band.typical / band.bandwidth, _WHOLE_BAND)


def _has_exact_rule(allocation: Allocation) -> bool:
    """Whether the frequencies are equally spaced, and few enough for a circuit for each."""
    circuits = min(allocation.shots // allocation.least, MAX_CIRCUITS)
    room = circuits - allocation.reads_visibility - allocation.mirrors
    return allocation.band.lines is not None and allocation.band.lines <= room


def _needs_pilot(allocation: Allocation) -> bool:
    """Whether a pilot can run, and is likely to save more shots than it takes."""
    band = allocation.band
    if not allocation.apparatus.pilots or band.typical >= _WHOLE_BAND * band.bandwidth:
        return False
    if allocation.shots < MIN_SHOTS_TO_SHARE:
        return False
    return _likely_error(allocation, piloted=True) < _likely_error(allocation, piloted=False)


def _expected_spread(allocation: Allocation) -> float:
    """The spread that the rule is planned for, before the pilot has run."""
    if allocation.device.adaptive:
        return allocation.pilot.expected_spread()
    typical = allocation.band.typical / allocation.band.bandwidth
    return max(
        allocation.pilot.expected_spread(_NON_ADAPTIVE_SIGMAS), _NON_ADAPTIVE_MARGIN * typical
    )


def _likely_error(allocation: Allocation, piloted: bool, visibility: float = 1) -> float:
    """Predict the error in a generic state, in units of the bandwidth.

    The result is infinite if too few shots are left for any rule.
    """
    shots = allocation.shots - piloted * allocation.apparatus.pilots * allocation.pilot_shots
    shots -= allocation.visibility_shots
    count = USUAL_STRENGTHS
    if not _must_sample_strengths(allocation):
        count = min(shots // allocation.least - allocation.mirrors, count)
    if count < 1:
        return math.inf
    spread = _expected_spread(allocation) if piloted else _whole_band_spread(allocation.band)
    if piloted and visibility < 1:
        # A damped pilot rules out fewer spreads, and the widest of all the pilots sets the rule.
        margin = math.sqrt(2 * math.log(allocation.apparatus.pilots))
        spread = max(spread, allocation.pilot.expected_spread(margin, visibility))
    rule = _rule_for(allocation.band, spread, allocation.shots, count)
    return math.hypot(rule.noise / math.sqrt(shots), rule.bias / 2)


def needs_pilot(allocation: Allocation) -> bool:
    """Whether ``estimate_slope`` would run a pilot."""
    adapts = allocation.options.estimator == allocation.options.coupling == "auto"
    return adapts and not _has_exact_rule(allocation) and _needs_pilot(allocation)


def likely_noise(allocation: Allocation, visibility: float = 1) -> float:
    """Predict the error in a generic state, scaled to one shot: the error times √shots."""
    band, shots, options = allocation.band, allocation.shots, allocation.options
    if _has_exact_rule(allocation):
        return band.bandwidth / visibility
    if options.estimator == "bounded":
        return _BOUNDED_NOISE * band.bandwidth / visibility
    error = _likely_error(allocation, _needs_pilot(allocation), visibility) / visibility
    return band.bandwidth * (
        error * math.sqrt(shots) if math.isfinite(error) else _NOISE_WITHOUT_A_RULE
    )


def _spectrum(band: Band, spread: float) -> Spectrum:
    """Return what a rule for this spread assumes about the band's frequencies."""
    typical, norm = band.typical / band.bandwidth, min(band.norm_bound / band.bandwidth, 1)
    # Only the frequencies of a generic state are known to have a short tail.
    tail = min(band.tail * max(spread / typical / _STILL_GENERIC, 1), 1)
    return Spectrum(tail * spread, spread, typical, norm)


def _rule_for(band: Band, spread: float, shots: float, count: int) -> Rule:
    """Return the cautious rule with ``count`` strengths, for this spread and this many shots."""
    if count == 1 and spread < _WHOLE_BAND:
        spread = min(_ONE_STRENGTH_MARGIN * spread, _WHOLE_BAND)
    return cautious_rule(_spectrum(band, spread), shots, count)


def _order_factor(allocation: Allocation) -> int:
    """Return the factor on the shots that a rule is designed for, which lowers its bias.

    A QNode argument's second derivative sums far more gate derivatives than its first does, and
    their biases add up.
    """
    return _SHOTS_PER_ORDER ** max(allocation.apparatus.order - 1, 0)


def _design_shots(allocation: Allocation) -> float:
    """Return the effective number of shots that the rule should be designed for."""
    # Damping magnifies the noise but not the bias, so a shot is worth the squared visibility. That
    # is rounded to a power of two.
    shot_worth = 2 ** round(2 * math.log2(np.mean(allocation.highest_visibility())))
    shots = allocation.shots_left / allocation.apparatus.variance
    return shot_worth * _order_factor(allocation) * shots


def _strength_count(allocation: Allocation, spread: float) -> int:
    """Return the best number of strengths, where each further one has a cost."""
    max_strengths = allocation.circuits_left - allocation.mirrors
    order_factor = _order_factor(allocation)

    def cost(count: int) -> float:
        rule = _rule_for(allocation.band, spread, order_factor * allocation.shots_left, count)
        error = allocation.variance(rule) / order_factor + (rule.bias / LIKELY_SHARE) ** 2
        return error * _COST_OF_A_STRENGTH**count

    return min(range(1, max_strengths + 1), key=cost)


def _with_fixed_rule(allocation: Allocation, choose: Callable[[], Rule]) -> Estimator:
    """Estimate the slope with a rule that depends on no result.

    ``choose`` returns the rule for the shots that reading the visibility leaves.
    """
    if allocation.reads_visibility:
        shots = allocation.shots // _SHOTS_OVER_VISIBILITY * allocation.mirrors
        allocation.queue_visibility(max(shots, allocation.visibility_shots))
    allocation.queue_rule(rule := choose())
    yield from allocation.send()
    return allocation.estimate(rule)


def _with_single_strength(allocation: Allocation, coupling: float | str) -> Estimator:
    """The paper's estimator: Im G(λ) / λ."""
    if coupling == "auto":
        shots = allocation.shots + _SINGLE_EXTRA_SHOTS
        strength = _SINGLE_STRENGTH * shots ** (-1 / 6) / allocation.band.typical
    else:
        strength = float(coupling)
    strengths = np.array([strength * allocation.band.bandwidth])
    rule = Rule(strengths, 1 / strengths)
    estimate = yield from _with_fixed_rule(allocation, lambda: rule)
    # Even for the narrowest spectrum that can give this reading, Im G departs from a straight line
    # by reading³ / 6. The estimate is suspect if that exceeds twice the noise.
    reading = np.minimum(abs(estimate.value * strength), 1)
    is_biased = reading**3 / 6 > 2 * estimate.noise * abs(strength)
    return replace(estimate, suspect=bool(np.any(is_biased)))


def _rules_by_gate(allocation: Allocation, rule: Rule, widest: float) -> tuple[Rule, list[Rule]]:
    """Return a rule for dividing the shots, and a rule for each gate of an operator pool.

    Each gate allows for the wider of its own typical spread and the one that its pilot supports.
    """
    band, envelope = allocation.band, _spectrum(allocation.band, widest)
    backed = allocation.backed_spreads(len(rule.weights))
    pilot_spreads = backed.reshape(allocation.apparatus.pilots, -1).max(axis=1)
    spreads = np.maximum(np.divide(band.typical_by_gate or (), band.bandwidth), pilot_spreads)
    # The gates share their strengths, so each one's prior includes a little of the widest's.
    spectra = [
        Spectrum(spread, spread, envelope.typical, envelope.norm, envelope.scale)
        if spread < envelope.scale
        else envelope
        for spread in spreads.tolist()
    ]
    return rules_sharing(rule, spectra, _design_shots(allocation))


def _unseen_bias(band: Band, rule: Rule, shots: int) -> float:
    """Return the bias from a faint wave at the frequency where the rule is worst.

    A pilot shows only how widely most frequencies are spread. If the observable has outlying
    eigenvalues, a rare branch of the state can add a wave anywhere up to their frequency.
    """
    frequencies = np.linspace(0, min(band.reach / band.bandwidth, 1), 33)
    worst = _UNSEEN_AMPLITUDE * float(np.abs(rule.errors(frequencies)).max())
    return band.outliers * band.bandwidth * min(worst, _MOST_UNSEEN_BIAS * rule.noise) / shots**0.5


def _with_pilots(allocation: Allocation) -> Estimator:
    """Run the pilots, and then the rule for the spread that they support.

    A pilot can only make the rule more cautious: where the shifted gate nearly commutes with the
    observable, Re G is flat although Im G oscillates quickly.
    """
    spread = expected = _expected_spread(allocation)
    allocation.queue_pilots()
    # The number of strengths does not depend on the pilots, so the bill is known in advance.
    count = _strength_count(allocation, expected)
    if allocation.device.adaptive:
        yield from allocation.send()
        # One rule serves all the gates of a slice. A gate whose own pilot shows a narrow spread is
        # still affected by the high frequencies that another gate's pilot has shown.
        spread = max(expected, float(allocation.backed_spreads(count).max()))
    rule = _rule_for(allocation.band, spread, _design_shots(allocation), count)
    by_gate, unseen = None, _unseen_bias(allocation.band, rule, allocation.shots_left)
    if allocation.band.typical_by_gate and allocation.device.adaptive:
        rule, by_gate = _rules_by_gate(allocation, rule, spread)
    allocation.queue_rule(rule)
    yield from allocation.send()
    estimate = allocation.estimate(rule, by_gate)
    estimate = replace(estimate, bias=np.hypot(estimate.bias, unseen))
    if allocation.device.adaptive or expected >= _WHOLE_BAND:
        return estimate
    # The pilots ran in the same batch as the rule, so they can only check it afterwards.
    too_wide = allocation.backed_spreads(count, _SIGMAS_TO_WARN) > TOLERANCE * expected
    # No slope exceeds the spread of its frequencies, so the rule cannot have missed more.
    bias = np.where(
        too_wide, allocation.backed_spreads(count) * allocation.band.bandwidth, estimate.bias
    )
    return replace(
        estimate, bias=bias.reshape(np.shape(estimate.value)), suspect=bool(too_wide.any())
    )
