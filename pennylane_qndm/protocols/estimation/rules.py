"""Rules Σ wₖ Im G(λₖ) for the slope of Im G at zero, in units where the bandwidth is 1."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...errors import OptionError

# In the bounded rule a further circuit must save this factor in shots. No benchmark set it.
_COST_OF_A_CIRCUIT = 1.05
# The interpolating rule's first strength: no compiler drops it, and the error is still negligible.
_FIRST_STRENGTH = 0.3


@dataclass(frozen=True, eq=False)
class Rule:
    """The strengths λₖ at which Im G is read, and the Richardson weights wₖ of the readings."""

    strengths: np.ndarray
    weights: np.ndarray
    bias: float = 0.0
    """The size that its bias is likely to have."""

    @property
    def noise(self) -> float:
        """An upper bound on the standard error times √shots, when shots are split by weight."""
        return float(np.abs(self.weights).sum())

    def errors(self, frequencies: np.ndarray) -> np.ndarray:
        """The rule's error for Im G = sin(ωλ), at each frequency ω."""
        return self.weights @ np.sin(np.outer(self.strengths, frequencies)) - frequencies


def exact_rule(lines: int) -> Rule:
    """Return the rule that is exact for ``lines`` equally spaced frequencies up to the limit.

    No unbiased rule has less noise.
    """
    angles = (np.arange(lines) + 0.5) * math.pi
    signs = (-1.0) ** np.arange(lines)
    return Rule(angles, signs / (2 * lines**2 * np.sin(angles / (2 * lines)) ** 2))


def interpolating_rule(count: int) -> Rule:
    """Return a rule without tiny strengths, for devices whose compiler drops tiny rotations.

    With five strengths, its error is below 1e-8 on the whole band.
    """
    strengths = _FIRST_STRENGTH * (2 * np.arange(count) + 1)
    frequencies = np.cos(math.pi * (np.arange(count) + 0.5) / (2 * count + 1))
    return Rule(strengths, np.linalg.solve(np.sin(np.outer(frequencies, strengths)), frequencies))


@lru_cache(maxsize=256)
def bounded_rule(shots: int, most_circuits: int | None = None) -> Rule:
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
            side_lobe = beta / math.sinh(beta) if root[-1].real else 1.0
            noises = np.cumsum(np.abs(weights))
            bias_bounds = (
                noises[-1] - noises + side_lobe * 2 * band / (math.pi**2 * (len(angles) - 1))
            )
            valid_cutoffs = np.flatnonzero(bias_bounds <= noises / (2 * math.sqrt(shots)))
            if valid_cutoffs.size and valid_cutoffs[0] < (most_circuits or shots):
                candidates.append(
                    Rule(angles[: valid_cutoffs[0] + 1] / band, weights[: valid_cutoffs[0] + 1])
                )
    if not candidates:
        raise OptionError(
            f"estimator='bounded' needs more circuits than {shots} shots allow within shots_range. "
            "Raise the shots, or use the default estimator."
        )
    return min(candidates, key=lambda rule: rule.noise**2 * _COST_OF_A_CIRCUIT ** len(rule.weights))
