"""The default estimator's rule, in units where the band's limit is 1.

Im G is a sum of waves a·sin(ωλ), and a rule errs on each wave by an amount that is known in advance.
The rule minimises the shot noise plus that error, for waves whose frequencies follow a bell curve of
a given *scale*. Their amplitude is taken to be far larger than any state can give. The bias then
stays below the noise even in a sum of some thirty derivatives, where noise averages away and bias
adds up.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from .rules import Rule

# The bell curve's standard deviation, over the scale.
WIDTH = 0.7
# The root of the summed squares of its amplitudes.
AMPLITUDE = 2.0
# A narrow band is cheap to cover whole. So waves are also spread evenly up to the limit, with the
# amplitude FLOOR · exp(-(FLOOR_FADE / scale)²), which is negligible below a scale of 1/6.
FLOOR, FLOOR_FADE = 40.0, 0.65
# Error bars hold the bias of waves this much weaker, which is about as strong as real ones get.
LIKELY_SHARE = 1 / 3

# Scales are rounded to this many steps an octave, so that few rules are ever designed.
_STEPS = 8
# Below this range the bias would be a large part of the slope. Above it the equations are singular.
_DESIGN_SHOTS = (300, 1e13)


def cautious_rule(scale: float, shots: float, count: int) -> Rule:
    """The best rule with ``count`` strengths λ, 3λ, 5λ, …, for a scale of at most 1."""
    rung = min(round(_STEPS * math.log2(scale)), 0)
    return _design(2 ** (rung / _STEPS), float(np.clip(shots, *_DESIGN_SHOTS)), count)


def _waves(scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the squared amplitude at each."""
    frequencies = min(1, 7 * scale) * (np.arange(48) + 0.5) / 48
    bell = np.exp(-0.5 * (frequencies / (WIDTH * scale)) ** 2)
    floor = FLOOR * math.exp(-((FLOOR_FADE / scale) ** 2))
    return frequencies, AMPLITUDE**2 * bell / bell.sum() + floor**2 / len(bell)


@lru_cache(maxsize=4096)
def _design(scale: float, shots: float, count: int) -> Rule:
    frequencies, power = _waves(scale)
    firsts = math.pi / 2 * 2 ** np.arange(-12, 0.1 - math.log2(scale), 1 / 16)
    strengths = np.outer(firsts, 2 * np.arange(count) + 1)
    waves = np.sin(strengths[:, :, None] * frequencies)
    # Good weights alternate in sign, which makes the variance (Σ|w|)²/m a quadratic form.
    signs = (-1.0) ** np.arange(count)
    noise = (np.outer(signs, signs) + 1e-3 * np.eye(count)) / shots
    system = (waves * power) @ waves.transpose(0, 2, 1) + noise
    sides = np.stack([waves @ (power * frequencies), strengths], axis=-1)
    free, pull = np.moveaxis(np.linalg.solve(system, sides), -1, 0)
    # A Lagrange multiplier makes Σ wλ = 1, so that a slow wave's slope is never shrunk.
    multiplier = (1 - (free * strengths).sum(axis=1)) / (pull * strengths).sum(axis=1)
    weights = free + multiplier[:, None] * pull
    squared_bias = (np.einsum("ck,ckf->cf", weights, waves) - frequencies) ** 2 @ power
    best = np.argmin(squared_bias + np.abs(weights).sum(axis=1) ** 2 / shots)
    return Rule(strengths[best], weights[best], LIKELY_SHARE * math.sqrt(squared_bias[best]))
