"""Rules Σ wₖ Im G(λₖ) for the slope of Im G at zero, in units where the band's limit is 1."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np


@dataclass(frozen=True, eq=False)
class Rule:
    strengths: np.ndarray
    weights: np.ndarray

    @property
    def noise(self) -> float:
        """The standard error at one shot, at most, when shots are split by weight."""
        return float(np.abs(self.weights).sum())

    def errors(self, frequencies: np.ndarray) -> np.ndarray:
        """The rule's error for Im G = sin(ωλ), at each frequency ω."""
        return self.weights @ np.sin(np.outer(self.strengths, frequencies)) - frequencies


def effective_shots(shots: float) -> float:
    """The budget that a rule is designed for.

    With a handful of shots the least squared error comes from shrinking the slope to zero, which
    would stall an optimiser. With too many, the equations for the weights lose their precision.
    """
    return min(shots + 1000, 1e13)


def exact_rule(lines: int) -> Rule:
    """No bias at equally spaced frequencies, and no more noise than any unbiased rule."""
    angles = (np.arange(lines) + 0.5) * math.pi
    signs = (-1.0) ** np.arange(lines)
    return Rule(angles, signs / (2 * lines**2 * np.sin(angles / (2 * lines)) ** 2))


def best_rule(
    strengths: np.ndarray,
    choices: np.ndarray,
    frequencies: np.ndarray,
    power: np.ndarray,
    shots: float,
) -> Rule:
    """The rule of least squared error, among rows of indices into ``strengths``.

    ``power`` is the expected squared amplitude of Im G at each frequency.
    """
    shots = effective_shots(shots)
    waves = np.sin(np.outer(strengths, frequencies))
    gram = ((waves * power) @ waves.T)[choices[:, :, None], choices[:, None, :]]
    overlap = (waves @ (power * frequencies))[choices]
    # Good weights alternate in sign, which makes the variance (Σ|w|)²/m a quadratic form.
    signs = (-1.0) ** np.arange(choices.shape[1])
    system = gram + (np.outer(signs, signs) + 1e-3 * np.eye(len(signs))) / shots
    weights = np.linalg.solve(system, overlap[..., None])[..., 0]
    bias = np.einsum("ci,cij,cj->c", weights, gram, weights) - 2 * (weights * overlap).sum(axis=1)
    best = np.argmin(bias + np.abs(weights).sum(axis=1) ** 2 / shots)
    return Rule(strengths[choices[best]], weights[best])


@lru_cache(maxsize=256)
def band_rule(shots: float, circuits: int) -> Rule:
    """A rule that is close to exact on the whole band, so it needs no pilot."""
    stretches = 2 ** np.linspace(0, -3, 49)
    strengths = np.outer(stretches, (np.arange(circuits) + 0.5) * math.pi)
    choices = np.arange(strengths.size).reshape(strengths.shape)
    frequencies = np.linspace(0, 1, 33)[1:]
    return best_rule(strengths.ravel(), choices, frequencies, np.full(32, 1 / 8), shots)


@lru_cache(maxsize=256)
def bounded_rule(shots: int) -> Rule:
    """A rule whose bias is provably at most half of ``noise / √shots``.

    Riesz's formula gives the slope of a function of band b that is bounded by 1 as the series
    Σ (-1)ᵏ 2b/(bλₖ)² f(λₖ), with bλₖ = (k + ½)π. Here f is Im G times a Kaiser window of band
    b - 1, which leaves the slope alone. Since |Im G| ≤ 1 in every state, the weights that are cut
    off bound the bias, and the window makes them tiny.
    """
    angles = (np.arange(400) + 0.5) * math.pi
    signs = (-1.0) ** np.arange(len(angles))
    candidates = []
    for band in 1 + np.geomspace(0.01, 1.5, 24):
        for beta in np.geomspace(0.5, 30, 24):
            root = np.sqrt(((band - 1) * angles / band) ** 2 - beta**2 + 0j)
            window = np.sinc(root / math.pi).real * beta / math.sinh(beta)
            weights = 2 * band * signs * window / angles**2
            # Past the last angle the window has only side lobes, and Σ 2/angle² < 2/(π² 399).
            lobe = beta / math.sinh(beta) if root[-1].real else 1.0
            noises = np.cumsum(np.abs(weights))
            tails = noises[-1] - noises + lobe * 2 * band / (math.pi**2 * (len(angles) - 1))
            enough = np.flatnonzero(tails <= noises / (2 * math.sqrt(shots)))
            if enough.size and enough[0] < shots:
                candidates.append(Rule(angles[: enough[0] + 1] / band, weights[: enough[0] + 1]))
    # A further circuit must save 5% of the shots.
    return min(candidates, key=lambda rule: rule.noise**2 * 1.05 ** len(rule.weights))
