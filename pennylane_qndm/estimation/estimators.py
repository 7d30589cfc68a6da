"""The estimators. Each is a generator that asks for batches of readings and returns an estimate."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..devices.description import DeviceInfo
from ..options import Options
from .bands import Band
from .cautious_rule import LIKELY_SHARE, Spectrum, cautious_rule, rules_sharing
from .estimates import ONE_DETECTOR, Apparatus, Estimate, Estimator, Reading, plausible
from .ledger import Ledger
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
    ledger = Ledger(band, shots, options, device, apparatus, watch)
    if options.estimator == "single" or options.coupling != "auto":
        return _with_single_strength(ledger, options.coupling)
    if _has_exact_rule(ledger):
        return _with_fixed_rule(ledger, lambda: exact_rule(band.lines or 1))
    if options.estimator == "bounded":
        # The visibility and the mirrored strength take one reading each.
        max_strengths = shots // ledger.least - ledger.reads_visibility - ledger.mirrors
        rule = bounded_rule(shots, max_strengths)
        return _with_fixed_rule(ledger, lambda: rule)
    if _needs_pilot(ledger):
        return _with_pilots(ledger)
    # Without a pilot nothing justifies a narrower rule, so it covers every possible frequency.
    spread = _whole_band_spread(band)
    if _must_sample_strengths(ledger):
        is_exact = band.lines is not None and band.lines <= MAX_CIRCUITS
        whole_band_rule = _rule_for(band, spread, shots, MAX_CIRCUITS)
        rule = exact_rule(band.lines or 1) if is_exact else whole_band_rule
        return _with_sampled_strengths(band, rule, shots, coin())
    return _with_fixed_rule(
        ledger,
        lambda: _rule_for(band, spread, _design_shots(ledger), _strength_count(ledger, spread)),
    )


def _must_sample_strengths(ledger: Ledger) -> bool:
    """Whether the shots are too few for one at each strength, and single shots can run."""
    return ledger.least == 1 and ledger.shots < MAX_CIRCUITS


def _with_sampled_strengths(band: Band, rule: Rule, shots: int, coin: float) -> Estimator:
    """Spend each shot on one of the rule's strengths, drawn in proportion to its weight.

    The estimate then has the same mean as the whole rule. A rule with fewer strengths would need
    small ones, which are noisy.
    """
    cumulative = np.cumsum(np.abs(rule.weights)) / rule.noise
    drawn = np.searchsorted(cumulative[:-1], (np.arange(shots) + coin) / shots, side="right")
    readings = [Reading(float(strength) / band.limit, 1) for strength in rule.strengths[drawn]]
    results = [result for result, _ in (yield readings)]
    weights = np.sign(rule.weights[drawn]) * rule.noise / shots
    slope = np.tensordot(weights, plausible(np.array(results)), 1)
    estimate = Estimate(slope, rule.noise / math.sqrt(shots), tuple(readings), rule.bias)
    return estimate.scaled(band.limit)


def _whole_band_spread(band: Band) -> float:
    """Return the spread for which a rule is accurate at every frequency up to the limit."""
    return max(band.typical / band.limit, _WHOLE_BAND)


def _has_exact_rule(ledger: Ledger) -> bool:
    """Whether the frequencies are equally spaced, and few enough for a circuit for each."""
    circuits = min(ledger.shots // ledger.least, MAX_CIRCUITS)
    room = circuits - ledger.reads_visibility - ledger.mirrors
    return ledger.band.lines is not None and ledger.band.lines <= room


def _needs_pilot(ledger: Ledger) -> bool:
    """Whether a pilot can run, and is likely to save more shots than it takes."""
    band = ledger.band
    if not ledger.apparatus.pilots or band.typical >= _WHOLE_BAND * band.limit:
        return False
    if ledger.shots < MIN_SHOTS_TO_SHARE:
        return False
    return _likely_error(ledger, piloted=True) < _likely_error(ledger, piloted=False)


def _expected_spread(ledger: Ledger) -> float:
    """The spread that the rule is planned for, before the pilot has run."""
    if ledger.device.adaptive:
        return ledger.pilot.expected_spread()
    typical = ledger.band.typical / ledger.band.limit
    return max(ledger.pilot.expected_spread(_NON_ADAPTIVE_SIGMAS), _NON_ADAPTIVE_MARGIN * typical)


def _likely_error(ledger: Ledger, piloted: bool, visibility: float = 1) -> float:
    """Predict the error in a generic state, in units of the band's limit.

    The result is infinite if too few shots are left for any rule.
    """
    shots = ledger.shots - piloted * ledger.apparatus.pilots * ledger.pilot_shots
    shots -= ledger.visibility_shots
    count = USUAL_STRENGTHS
    if not _must_sample_strengths(ledger):
        count = min(shots // ledger.least - ledger.mirrors, count)
    if count < 1:
        return math.inf
    spread = _expected_spread(ledger) if piloted else _whole_band_spread(ledger.band)
    if piloted and visibility < 1:
        # A damped pilot rules out fewer spreads, and the widest of all the pilots sets the rule.
        margin = math.sqrt(2 * math.log(ledger.apparatus.pilots))
        spread = max(spread, ledger.pilot.expected_spread(margin, visibility))
    rule = _rule_for(ledger.band, spread, ledger.shots, count)
    return math.hypot(rule.noise / math.sqrt(shots), rule.bias / 2)


def needs_pilot(ledger: Ledger) -> bool:
    """Whether ``estimate_slope`` would run a pilot."""
    adapts = ledger.options.estimator == ledger.options.coupling == "auto"
    return adapts and not _has_exact_rule(ledger) and _needs_pilot(ledger)


def likely_noise(ledger: Ledger, visibility: float = 1) -> float:
    """Predict the error in a generic state, scaled to one shot: the error times √shots."""
    band, shots, options = ledger.band, ledger.shots, ledger.options
    if _has_exact_rule(ledger):
        return band.limit / visibility
    if options.estimator == "bounded":
        return _BOUNDED_NOISE * band.limit / visibility
    error = _likely_error(ledger, _needs_pilot(ledger), visibility) / visibility
    return band.limit * (
        error * math.sqrt(shots) if math.isfinite(error) else _NOISE_WITHOUT_A_RULE
    )


def _spectrum(band: Band, spread: float) -> Spectrum:
    """Return what a rule for this spread assumes about the band's frequencies."""
    typical, norm = band.typical / band.limit, min(band.norm_bound / band.limit, 1)
    # Only the frequencies of a generic state are known to have a short tail.
    tail = min(band.tail * max(spread / typical / _STILL_GENERIC, 1), 1)
    return Spectrum(tail * spread, spread, typical, norm)


def _rule_for(band: Band, spread: float, shots: float, count: int) -> Rule:
    """Return the cautious rule with ``count`` strengths, for this spread and this many shots."""
    if count == 1 and spread < _WHOLE_BAND:
        spread = min(_ONE_STRENGTH_MARGIN * spread, _WHOLE_BAND)
    return cautious_rule(_spectrum(band, spread), shots, count)


def _order_factor(ledger: Ledger) -> int:
    """Return the factor on the shots that a rule is designed for, which lowers its bias.

    A QNode argument's second derivative sums far more gate derivatives than its first does, and
    their biases add up.
    """
    return _SHOTS_PER_ORDER ** max(ledger.apparatus.order - 1, 0)


def _design_shots(ledger: Ledger) -> float:
    """Return the effective number of shots that the rule should be designed for."""
    # Damping magnifies the noise but not the bias, so a shot is worth the squared visibility. That
    # is rounded to a power of two.
    shot_worth = 2 ** round(2 * math.log2(np.mean(ledger.highest_visibility())))
    return shot_worth * _order_factor(ledger) * ledger.shots_left / ledger.apparatus.variance


def _strength_count(ledger: Ledger, spread: float) -> int:
    """Return the best number of strengths, where each further one has a cost."""
    max_strengths = ledger.circuits_left - ledger.mirrors
    order_factor = _order_factor(ledger)

    def cost(count: int) -> float:
        rule = _rule_for(ledger.band, spread, order_factor * ledger.shots_left, count)
        error = ledger.variance(rule) / order_factor + (rule.bias / LIKELY_SHARE) ** 2
        return error * _COST_OF_A_STRENGTH**count

    return min(range(1, max_strengths + 1), key=cost)


def _with_fixed_rule(ledger: Ledger, choose: Callable[[], Rule]) -> Estimator:
    """Estimate the slope with a rule that depends on no result.

    ``choose`` returns the rule for the shots that reading the visibility leaves.
    """
    if ledger.reads_visibility:
        shots = ledger.shots // _SHOTS_OVER_VISIBILITY * ledger.mirrors
        ledger.queue_visibility(max(shots, ledger.visibility_shots))
    ledger.queue_rule(rule := choose())
    yield from ledger.send()
    return ledger.estimate(rule)


def _with_single_strength(ledger: Ledger, coupling: float | str) -> Estimator:
    """The paper's estimator: Im G(λ) / λ."""
    if coupling == "auto":
        shots = ledger.shots + _SINGLE_EXTRA_SHOTS
        strength = _SINGLE_STRENGTH * shots ** (-1 / 6) / ledger.band.typical
    else:
        strength = float(coupling)
    rule = Rule(
        np.array([strength * ledger.band.limit]), np.array([1 / (strength * ledger.band.limit)])
    )
    estimate = yield from _with_fixed_rule(ledger, lambda: rule)
    # Even for the narrowest spectrum that can give this reading, Im G departs from a straight line
    # by reading³ / 6. The estimate is suspect if that exceeds twice the noise.
    reading = np.minimum(abs(estimate.value * strength), 1)
    is_biased = reading**3 / 6 > 2 * estimate.noise * abs(strength)
    return replace(estimate, suspect=bool(np.any(is_biased)))


def _rules_by_gate(ledger: Ledger, rule: Rule, widest: float) -> tuple[Rule, list[Rule]]:
    """Return a rule for dividing the shots, and a rule for each gate of an operator pool.

    Each gate allows for the wider of its own typical spread and the one that its pilot supports.
    """
    band, envelope = ledger.band, _spectrum(ledger.band, widest)
    pilot_spreads = (
        ledger.backed_spreads(len(rule.weights)).reshape(ledger.apparatus.pilots, -1).max(axis=1)
    )
    spreads = np.maximum(np.divide(band.typical_by_gate or (), band.limit), pilot_spreads)
    # The gates share their strengths, so each one's prior includes a little of the widest's.
    spectra = [
        Spectrum(spread, spread, envelope.typical, envelope.norm, envelope.scale)
        if spread < envelope.scale
        else envelope
        for spread in spreads.tolist()
    ]
    return rules_sharing(rule, spectra, _design_shots(ledger))


def _unseen_bias(band: Band, rule: Rule, shots: int) -> float:
    """Return the bias from a faint wave at the frequency where the rule is worst.

    A pilot shows only how widely most frequencies are spread. If the observable has outlying
    eigenvalues, a rare branch of the state can add a wave anywhere up to their frequency.
    """
    frequencies = np.linspace(0, min(band.reach / band.limit, 1), 33)
    worst = _UNSEEN_AMPLITUDE * float(np.abs(rule.errors(frequencies)).max())
    return band.outliers * band.limit * min(worst, _MOST_UNSEEN_BIAS * rule.noise) / shots**0.5


def _with_pilots(ledger: Ledger) -> Estimator:
    """Run the pilots, and then the rule for the spread that they support.

    A pilot can only make the rule more cautious: where the shifted gate nearly commutes with the
    observable, Re G is flat although Im G oscillates quickly.
    """
    spread = expected = _expected_spread(ledger)
    ledger.queue_pilots()
    # The number of strengths does not depend on the pilots, so the bill is known in advance.
    count = _strength_count(ledger, expected)
    if ledger.device.adaptive:
        yield from ledger.send()
        # One rule serves all the gates of a slice. A gate whose own pilot shows a narrow spread is
        # still affected by the high frequencies that another gate's pilot has shown.
        spread = max(expected, float(ledger.backed_spreads(count).max()))
    rule = _rule_for(ledger.band, spread, _design_shots(ledger), count)
    by_gate, unseen = None, _unseen_bias(ledger.band, rule, ledger.shots_left)
    if ledger.band.typical_by_gate and ledger.device.adaptive:
        rule, by_gate = _rules_by_gate(ledger, rule, spread)
    ledger.queue_rule(rule)
    yield from ledger.send()
    estimate = ledger.estimate(rule, by_gate)
    estimate = replace(estimate, bias=np.hypot(estimate.bias, unseen))
    if ledger.device.adaptive or expected >= _WHOLE_BAND:
        return estimate
    # The pilots ran in the same batch as the rule, so they can only check it afterwards.
    too_wide = ledger.backed_spreads(count, _SIGMAS_TO_WARN) > TOLERANCE * expected
    # No slope exceeds the spread of its frequencies, so the rule cannot have missed more.
    bias = np.where(too_wide, ledger.backed_spreads(count) * ledger.band.limit, estimate.bias)
    return replace(
        estimate, bias=bias.reshape(np.shape(estimate.value)), suspect=bool(too_wide.any())
    )
