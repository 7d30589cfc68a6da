"""The default estimator's rule, in units where the band's limit is 1.

Im G is a sum of waves a·sin(ωλ), and a rule errs on each wave by an amount known in advance. The
rule minimises the shot noise plus that error, for waves whose frequencies follow a bell curve. The
curve is a third wider than that of a generic state, whose bias therefore stays far below the noise.
That margin is needed: in a sum of derivatives the noise averages away, and the bias adds up.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from .rules import Rule

# The bell curve's standard deviation, over the scale. Independent terms would give 1/√2.
WIDTH = 0.94
# The root of the summed squares of its amplitudes.
AMPLITUDE = 0.33
# A narrow band is cheap to cover whole. So waves are also spread all the way to the limit, with the
# amplitude FLOOR · exp(-(FLOOR_FADE / spread)²), which is negligible below a spread of 1/6.
FLOOR, FLOOR_FADE = 25.0, 0.65
# Error bars hold this share of the bias that all these waves would cause.
LIKELY_SHARE = 0.5
# Rules are designed for this many more shots. With few, the bias would be much of the slope.
EXTRA_SHOTS = 1000


def cautious_rule(scale: float, spread: float, shots: float, count: int) -> Rule:
    """The best rule with ``count`` strengths λ, 3λ, 5λ, …"""
    # Rounded, so that few rules are ever designed.
    scale, spread = (min(2 ** (round(8 * math.log2(x)) / 8), 1) for x in (scale, spread))
    # With still more shots the equations become singular.
    return _design(scale, spread, min(shots + EXTRA_SHOTS, 1e10), count)


def _waves(scale: float, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the squared amplitude at each."""
    # They crowd at the limit, where a rule errs most and where a basis state often puts a wave.
    angles = np.linspace(0, math.pi / 2, 49)[1:]
    frequencies = min(1, 7 * spread) * np.sin(angles)
    bell = np.cos(angles) * np.exp(-0.5 * (frequencies / (WIDTH * scale)) ** 2)
    floor = FLOOR * math.exp(-((FLOOR_FADE / spread) ** 2))
    return frequencies, AMPLITUDE**2 * bell / bell.sum() + floor**2 / len(bell)


@lru_cache(maxsize=4096)
def _design(scale: float, spread: float, shots: float, count: int) -> Rule:
    frequencies, power = _waves(scale, spread)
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
