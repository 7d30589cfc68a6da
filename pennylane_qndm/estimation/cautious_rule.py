"""The default estimator's rule, in units where the band's limit is 1.

Im G is a sum of waves a·sin(ωλ), and a rule errs on each wave by an amount known in advance. The
rule minimises the shot noise plus that error, for waves whose frequencies follow a bell curve. The
curve is a third wider than that of a generic state, whose bias therefore stays far below the noise.
That margin is needed: in a sum of derivatives the noise averages away, and the bias adds up.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .rules import Rule

# The bell curve's standard deviation, over the scale. Independent terms would give 1/√2.
WIDTH = 0.94
# The root of the summed squares of its amplitudes.
AMPLITUDE = 0.33
# A narrow band is cheap to cover whole. So waves are also spread all the way to the limit, with the
# amplitude FLOOR · exp(-(FLOOR_FADE / spread)²), which is negligible below a spread of 1/6.
FLOOR, FLOOR_FADE = 25.0, 0.65
# A dense observable's norm is far below the limit, and may be as cheap to cover. Its waves get the
# same amplitude, up to AMPLITUDE, with the norm over NORM_EASE in the place of the limit. Their
# power falls as exp(-NORM_FADE · (frequency / norm)²).
NORM_EASE, NORM_FADE = 1.15, 3.0
# A pool's narrow gate still has waves in the widest gate's band, at this share of the amplitude.
FAINT = 0.02
# Error bars hold this share of the bias that all these waves would cause.
LIKELY_SHARE = 0.7
# Rules are designed for this many more shots. With few, the bias would be much of the slope.
EXTRA_SHOTS = 1000


class Spectrum(NamedTuple):
    """What a rule assumes of the frequencies."""

    scale: float
    """Sets the width of the bell curve."""
    spread: float
    """The spread that the rule allows for: the typical one, or a wider one that was read."""
    typical: float
    """The spread that the observable alone suggests."""
    norm: float
    """The observable's highest frequency. Higher ones come from coupling its terms one by one."""
    faint_scale: float = 0.0
    """If set, there are also faint waves on a bell curve of this scale."""

    def rounded(self) -> Spectrum:
        """So that few rules are ever designed."""
        return Spectrum(*(x and min(2 ** (round(8 * math.log2(x)) / 8), 1) for x in self))


def cautious_rule(spectrum: Spectrum, shots: float, count: int) -> Rule:
    """The best rule with ``count`` strengths λ, 3λ, 5λ, …"""
    return _design(spectrum.rounded(), _design_shots(shots), count)


def rules_sharing(rule: Rule, spectra: Sequence[Spectrum], shots: float) -> tuple[Rule, list[Rule]]:
    """A rule for each spectrum, all on the strengths of one that suits the widest.

    A narrow spectrum can lean on the larger strengths, whose readings are less noisy. The first
    result has weights by which the shots are best divided for all of them together.
    """
    counts = Counter(spectrum.rounded() for spectrum in spectra)
    sizes = np.abs(rule.weights)
    for _ in range(4):
        noise = np.diag(sizes.sum() / (sizes * _design_shots(shots)))
        best = {one: _best_weights(one, rule.strengths[None], noise) for one in counts}
        used, sizes = (
            sizes,
            np.sqrt(sum(count * best[one][0][0] ** 2 for one, count in counts.items())),
        )
    rules = {
        one: Rule(rule.strengths, weights[0], LIKELY_SHARE * math.sqrt(squared_bias[0]))
        for one, (weights, squared_bias) in best.items()
    }
    return Rule(rule.strengths, used), [rules[spectrum.rounded()] for spectrum in spectra]


def _design_shots(shots: float) -> float:
    return min(shots + EXTRA_SHOTS, 1e10)  # with still more, the equations become singular


@lru_cache(maxsize=4096)
def _design(spectrum: Spectrum, shots: float, count: int) -> Rule:
    firsts = math.pi / 2 * 2 ** np.arange(-12, 0.1 - math.log2(spectrum.scale), 1 / 16)
    strengths = np.outer(firsts, 2 * np.arange(count) + 1)
    # Good weights alternate in sign, which makes the variance (Σ|w|)²/m a quadratic form.
    signs = (-1.0) ** np.arange(count)
    noise = (np.outer(signs, signs) + 1e-3 * np.eye(count)) / shots
    weights, squared_bias = _best_weights(spectrum, strengths, noise)
    best = np.argmin(squared_bias + np.abs(weights).sum(axis=1) ** 2 / shots)
    return Rule(strengths[best], weights[best], LIKELY_SHARE * math.sqrt(squared_bias[best]))


def _best_weights(
    spectrum: Spectrum, strengths: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of strengths, the weights of least error, and the square of their bias."""
    frequencies, power = _waves(spectrum)
    waves = np.sin(strengths[:, :, None] * frequencies)
    system = (waves * power) @ waves.transpose(0, 2, 1) + noise
    sides = np.stack([waves @ (power * frequencies), strengths], axis=-1)
    free, correction = np.moveaxis(np.linalg.solve(system, sides), -1, 0)
    # A Lagrange multiplier makes Σ wλ = 1, so that a slow wave's slope is never shrunk.
    multiplier = (1 - (free * strengths).sum(axis=1)) / (correction * strengths).sum(axis=1)
    weights = free + multiplier[:, None] * correction
    return weights, (np.einsum("ck,ckf->cf", weights, waves) - frequencies) ** 2 @ power


@lru_cache(maxsize=256)
def _waves(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the squared amplitude at each."""
    scale, spread, typical, norm, faint_scale = spectrum
    if faint_scale:
        own = _waves(Spectrum(scale, spread, typical, norm))
        faint = _waves(Spectrum(faint_scale, faint_scale, typical, norm))
        return np.append(own[0], faint[0]), np.append(own[1], FAINT**2 * faint[1])
    # They crowd at the limit, where a rule errs most and where a basis state often puts a wave.
    angles = np.linspace(0, math.pi / 2, 49)[1:]
    frequencies = min(1, 7 * spread) * np.sin(angles)
    bell = np.cos(angles) * np.exp(-0.5 * (frequencies / (WIDTH * scale)) ** 2)
    power = AMPLITUDE**2 * bell / bell.sum() + _floor(spread) ** 2 / len(angles)
    if norm == 1:
        return frequencies, power
    more = min(2 * norm, 1) * np.sin(angles)
    shape = np.cos(angles) * np.exp(-NORM_FADE * (more / norm) ** 2)
    more_power = min(_floor(NORM_EASE * typical / norm), AMPLITUDE) ** 2 * shape / shape.sum()
    return np.append(frequencies, more), np.append(power, more_power)


def _floor(spread: float) -> float:
    return FLOOR * math.exp(-((FLOOR_FADE / spread) ** 2))
