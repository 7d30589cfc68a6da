"""Reading the slope on a simulator that returns exact expectation values."""

import math
import sys
import warnings

import numpy as np

from ...devices.description import DeviceInfo
from ...errors import BiasWarning, OptionError, UnsupportedError
from ...options import Options
from .bands import Band
from .estimates import LEAST_VISIBILITY, Apparatus, Estimate, Estimator, Reading, plausible, usable
from .rules import Rule, interpolating_rule
from .shot_splits import MAX_CIRCUITS

# These follow from the size of rounding errors, and no benchmark set them.
# A long circuit's rounding error may be this many times the device's precision.
_ROUNDING_GROWTH = 1e3
# The visibility is read at no more than this strength, where Re G falls by less than its square.
_VISIBILITY_STRENGTH = 1e-2
# The tiny strength is this multiple of the cube root of the precision, on a grid through this one.
_TINY_STRENGTH, _GRID_POINT = 3, 0.7


def without_shots(
    band: Band, options: Options, device: DeviceInfo, apparatus: Apparatus, watch: bool
) -> Estimator:
    """Estimate the slope from exact expectation values, usually with one tiny strength.

    Under noise each strength is also read with the opposite sign, which cancels a readout offset.
    """
    rule, calibrate = _rule(band, options, device), options.calibrate is True
    count, first_strength = len(rule.strengths), abs(float(rule.strengths[0]))
    readings = [Reading(float(strength), None) for strength in rule.strengths]
    mirrors = [Reading(-reading.strength, None) for reading in readings]
    if mirrored := (device.noisy or calibrate or watch) and not apparatus.is_slice:
        readings += mirrors
    if calibrate or watch:
        readings.append(
            Reading(min(first_strength, _VISIBILITY_STRENGTH / band.bandwidth), None, real=True)
        )
    results = [plausible(result) for result, _ in (yield readings)]

    # By Bernstein's inequality no state gives a larger Im G.
    largest_possible = 1.01 * first_strength * band.bandwidth + _ROUNDING_GROWTH * device.precision
    if len(readings) == count and np.max(abs(results[0])) > largest_possible and device.adaptive:
        results += [plausible(result) for result, _ in (yield mirrors)]
        readings, mirrored = readings + mirrors, True
    odd_parts, offset = np.array(results[:count]), np.zeros(())
    if mirrored:
        offset = (results[0] + results[count]) / 2
        odd_parts = (odd_parts - results[count : 2 * count]) / 2
    if np.max(abs(odd_parts[0])) > largest_possible:
        raise UnsupportedError(
            "Without shots the detector is read at a tiny strength, but these readings are not "
            "exact: the device samples or is noisy. Give the circuit a number of shots."
        )
    visibility = results[-1] + offset if calibrate or watch else 1.0
    value = np.tensordot(rule.weights, odd_parts, 1) / (usable(visibility) if calibrate else 1)
    # A visibility that differs from 1 by the fall of Re G or by rounding is no sign of noise.
    highest = np.clip(visibility + _VISIBILITY_STRENGTH**2, LEAST_VISIBILITY, 1)
    return Estimate(
        value,
        readings=tuple(readings),
        highest_visibility=highest if calibrate or watch else None,
        calibrated=calibrate,
    )


def _rule(band: Band, options: Options, device: DeviceInfo) -> Rule:
    """Return the rule to use without shots, in absolute units and not those of the band."""
    if options.coupling != "auto":
        strength = float(options.coupling)
        _check_precision(strength, band, device)
    elif device.rounds_angles and options.estimator != "single":
        rule = interpolating_rule(MAX_CIRCUITS)
        return Rule(rule.strengths / band.bandwidth, rule.weights * band.bandwidth)
    else:
        # This strength balances the rounding error, precision/λ, against the bias, which is O(λ²).
        scale = math.sqrt(band.bandwidth) * math.sqrt(band.typical)
        best = _TINY_STRENGTH * device.precision ** (1 / 3) / scale
        # Rounding to a coarse grid lets more circuits have equal strengths, and so share gates.
        strength = _GRID_POINT * 2.0 ** round(math.log2(best / _GRID_POINT))
    return Rule(np.array([strength]), np.array([1 / strength]))


def _check_precision(strength: float, band: Band, device: DeviceInfo) -> None:
    """Refuse or warn about a strength whose signal would be lost in rounding error.

    The precision is certain only for PennyLane's own simulators. Another device may be more precise
    than assumed, so it gets a warning unless double precision would fail too.
    """
    signal = abs(strength) * band.bandwidth / _ROUNDING_GROWTH
    if signal < (device.precision if device.own_simulator else sys.float_info.epsilon):
        raise OptionError(
            f"coupling={strength} is lost in rounding error. Raise it, or use 'auto'."
        )
    if signal < device.precision:
        warnings.warn(
            f"coupling={strength} is lost in rounding error unless {device.name} computes in "
            "double precision. If it does not, raise the coupling or use 'auto'.",
            BiasWarning,
            stacklevel=2,
        )
