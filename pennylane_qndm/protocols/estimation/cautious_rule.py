"""The default estimator's Richardson weights, in units where the bandwidth B is 1.

The symbols are those of the manual's page "The estimator". The rule minimises

    (Σ|wₖ|)² / m + ∫ p(ω) (Σ wₖ sin ωλₖ - ω)² dω,   subject to Σ wₖλₖ = 1,

where the prior p(ω) is the power of the wave sin ωλ in Im G. It is a third wider than a generic
state's, because in a sum of derivatives the noise averages away and the bias adds up.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from .rules import Rule

# The constants act together. The benchmarks "trust", "trust-training", "trust-search" and
# "pool-trust" check the bias, and "modes" the shots.

# The prior's main part is p(ω) ∝ exp(-ω² / 2(WIDTH σ)²), with ∫p = AMPLITUDE².
WIDTH = 0.94  # independent terms would give 1/√2
AMPLITUDE = 0.33
# Covering all of a narrow band costs little noise. So the prior also has a flat part up to B, with
# ∫p = floor(σ)², where floor(σ) = FLOOR exp(-(FLOOR_FADE / σ)²). It vanishes below σ = 1/6.
FLOOR = 25.0
FLOOR_FADE = 0.65
# The same goes for the band up to the norm N of a dense observable, which is far below B. That
# part is p(ω) ∝ exp(-NORM_FADE (ω/N)²), with ∫p = min(floor(NORM_EASE σ₀/N), AMPLITUDE)².
NORM_EASE = 1.15
NORM_FADE = 3.0
# In an operator pool, each gate's prior includes FAINT² times that of the widest gate.
FAINT = 0.02
# Error bars include this fraction of the bias that the prior predicts.
LIKELY_SHARE = 0.7
# A rule is designed for m + EXTRA_SHOTS. For very few shots its bias would be much of the slope.
EXTRA_SHOTS = 1000
# The integral ends at ω = _HIGHEST_WAVE σ, where the prior has long vanished.
_HIGHEST_WAVE = 7


class Spectrum(NamedTuple):
    """The parameters of the prior p(ω)."""

    scale: float
    """The σ of its main part, which is below ``spread`` if the frequencies have a short tail."""
    spread: float
    """σ, the spread that the rule allows for: σ₀, or a wider one that a pilot showed."""
    typical: float
    """σ₀, the spread that the observable alone suggests."""
    norm: float
    """N, the observable's highest frequency. Higher ones come from coupling its terms in turn."""
    faint_scale: float = 0.0
    """In an operator pool, the ``scale`` of the widest gate."""

    def rounded(self) -> Spectrum:
        """Round each field to a logarithmic grid, capped at 1, so that cached rules are reused."""
        return Spectrum(*(x and min(2 ** (round(8 * math.log2(x)) / 8), 1) for x in self))


def cautious_rule(spectrum: Spectrum, shots: float, count: int) -> Rule:
    """Return the rule of least expected error with ``count`` strengths λ, 3λ, 5λ, …"""
    return _design(spectrum.rounded(), _design_shots(shots), count)


def rules_sharing(rule: Rule, spectra: Sequence[Spectrum], shots: float) -> tuple[Rule, list[Rule]]:
    """Return a rule for dividing the shots, and a rule for each spectrum.

    All of them use the strengths of ``rule``, which must suit the widest spectrum. A narrow
    spectrum can put more weight on the larger strengths, whose readings are less noisy. The first
    result's weights give the division of shots that is best for all the spectra together.
    """
    counts = Counter(spectrum.rounded() for spectrum in spectra)
    sizes = np.abs(rule.weights)
    # The best weights depend on the division of shots and vice versa, so the two are iterated.
    for _ in range(4):
        noise = np.diag(sizes.sum() / (sizes * _design_shots(shots)))
        best = {rounded: _best_weights(rounded, rule.strengths[None], noise) for rounded in counts}
        shot_weights = sizes
        sizes = np.sqrt(sum(count * best[rounded][0][0] ** 2 for rounded, count in counts.items()))
    rules = {
        rounded: Rule(rule.strengths, weights[0], LIKELY_SHARE * math.sqrt(squared_bias[0]))
        for rounded, (weights, squared_bias) in best.items()
    }
    return Rule(rule.strengths, shot_weights), [rules[spectrum.rounded()] for spectrum in spectra]


def _design_shots(shots: float) -> float:
    return min(shots + EXTRA_SHOTS, 1e10)  # with still more, the equations become singular


@lru_cache(maxsize=4096)
def _design(spectrum: Spectrum, shots: float, count: int) -> Rule:
    """Try a grid of first strengths, and return the rule of least mean squared error."""
    first_strengths = math.pi / 2 * 2 ** np.arange(-12, 0.1 - math.log2(spectrum.scale), 1 / 16)
    strengths = np.outer(first_strengths, 2 * np.arange(count) + 1)
    # Good weights alternate in sign, which makes the variance (Σ|w|)²/m a quadratic form.
    signs = (-1.0) ** np.arange(count)
    noise = (np.outer(signs, signs) + 1e-3 * np.eye(count)) / shots
    weights, squared_bias = _best_weights(spectrum, strengths, noise)
    best = np.argmin(squared_bias + np.abs(weights).sum(axis=1) ** 2 / shots)
    return Rule(strengths[best], weights[best], LIKELY_SHARE * math.sqrt(squared_bias[best]))


def _best_weights(
    spectrum: Spectrum, strengths: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights of least error and their squared bias, for each row of strengths.

    ``noise`` is the matrix of the quadratic form that gives the variance from the weights.
    """
    frequencies, power = _waves(spectrum)
    waves, gram, right_sides = _system(spectrum, strengths)
    unconstrained, correction = np.moveaxis(np.linalg.solve(gram + noise, right_sides), -1, 0)
    # A Lagrange multiplier enforces Σ wλ = 1, so that the rule is exact at low frequencies.
    multiplier = (1 - np.vecdot(unconstrained, strengths)) / np.vecdot(correction, strengths)
    weights = unconstrained + multiplier[:, None] * correction
    return weights, (np.einsum("ck,ckf->cf", weights, waves) - frequencies) ** 2 @ power


@cached(LRUCache(64), key=lambda spectrum, strengths: (spectrum, strengths.tobytes()))
def _system(spectrum: Spectrum, strengths: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return sin(ωλ), and the parts of the normal equations that do not depend on the shots."""
    frequencies, power = _waves(spectrum)
    waves = np.sin(strengths[:, :, None] * frequencies)
    right_sides = np.stack([waves @ (power * frequencies), strengths], axis=-1)
    return waves, (waves * power) @ waves.transpose(0, 2, 1), right_sides


@lru_cache(maxsize=256)
def _waves(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid of frequencies ω, and p(ω) dω at each."""
    scale, spread, typical, norm, faint_scale = spectrum
    if faint_scale:
        main = _waves(Spectrum(scale, spread, typical, norm))
        faint = _waves(Spectrum(faint_scale, faint_scale, typical, norm))
        return np.append(main[0], faint[0]), np.append(main[1], FAINT**2 * faint[1])
    # The grid is densest at its upper end. A rule's error is largest there, and a basis state often
    # has a frequency at the limit.
    angles = np.linspace(0, math.pi / 2, 49)[1:]
    frequencies = min(1, _HIGHEST_WAVE * spread) * np.sin(angles)
    gaussian = np.cos(angles) * np.exp(-0.5 * (frequencies / (WIDTH * scale)) ** 2)
    power = AMPLITUDE**2 * gaussian / gaussian.sum() + _floor(spread) ** 2 / len(angles)
    if norm == 1:
        return frequencies, power
    norm_frequencies = min(2 * norm, 1) * np.sin(angles)
    shape = np.cos(angles) * np.exp(-NORM_FADE * (norm_frequencies / norm) ** 2)
    norm_power = min(_floor(NORM_EASE * typical / norm), AMPLITUDE) ** 2 * shape / shape.sum()
    return np.append(frequencies, norm_frequencies), np.append(power, norm_power)


def _floor(spread: float) -> float:
    """Return the amplitude of the waves that are added across the whole band."""
    return FLOOR * math.exp(-((FLOOR_FADE / spread) ** 2))
