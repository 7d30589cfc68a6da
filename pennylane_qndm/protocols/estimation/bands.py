"""What is known about the frequencies of G(λ) before any circuit has run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...circuits.paulis.spectra import NORMAL_KURTOSIS, SpectrumShape

# The default rule has enough margin for a spectrum of this kurtosis. Checked by "trust-training".
_TOLERATED_KURTOSIS = 4.5
# A tail is measured this many standard deviations out. Checked by "trust" and "modes".
_TAIL_SIGMAS = 3.5
_NORMAL = SpectrumShape()


@dataclass(frozen=True)
class Band:
    """The range of frequencies that G(λ) can contain."""

    bandwidth: float
    """B = Σ|hⱼ| Σ|cᵢ|. No state gives a higher frequency."""
    typical: float
    """σ₀, the spread of the frequencies in a generic state."""
    lines: int | None = None
    """If set, the only frequencies are this many equally spaced ones, ending at the bandwidth."""
    tail: float = 1.0
    """How far a generic state's frequencies extend, relative to a normal distribution's."""
    norm_bound: float = math.inf
    """N, a bound on the observable's own frequencies, far below B for a dense observable."""
    reach: float = math.inf
    """An estimate of the observable's highest frequency, and not a bound as the bandwidth is."""
    outliers: float = 0.0
    """From 0 to 1, how clearly some commuting terms have a few eigenvalues far outside the rest."""
    spread_bound: float = math.inf
    """A further bound on the spread that a pilot can show, if a gate changes only some terms."""
    typical_by_gate: tuple[float, ...] | None = None
    """Each gate's typical spread in an operator pool, where each gate gets its own weights."""

    @property
    def widest_spread(self) -> float:
        """The widest spread that a pilot has to allow for. It is never below the typical one."""
        return max(min(self.spread_bound, self.norm_bound, self.bandwidth), self.typical)

    @classmethod
    def of(
        cls,
        coefficients: Any,
        weights: Sequence[float],
        shape: SpectrumShape = _NORMAL,
    ) -> Band:
        """Return the band for Pauli coefficients and the weights of a path's stops."""
        h, c = np.abs(coefficients), np.abs(weights)
        bandwidth = float(h.sum() * c.sum())
        if h.size == c.size == 1:
            return cls(bandwidth, bandwidth, 1)
        term_ratio, stop_ratio = np.linalg.norm(h / h.sum()), np.linalg.norm(c / c.sum())
        # A few eigenvalues far outside the rest carry most of the slope, and set the scale.
        heavy_tail = math.sqrt(max(shape.kurtosis / _TOLERATED_KURTOSIS, 1))
        # Ratios are rounded so that rescaling the observable cannot change a later choice through
        # floating-point error.
        typical_ratio = round(math.sqrt(2) * term_ratio * stop_ratio * heavy_tail, 9).item()
        # The fourth power of the largest eigenvalue is at most the sum of all their fourth powers.
        norm_ratio = round(
            term_ratio * shape.kurtosis**0.25 * 2.0 ** min(shape.wires / 4, 100), 9
        ).item()
        # Each term at each stop adds 0 or ±hc to a frequency.
        steps = np.concatenate([h / h.min(), c / c.min()])
        on_lattice = np.allclose(steps, np.round(steps), rtol=0, atol=1e-11)
        outliers = np.interp(shape.basis_kurtosis, [NORMAL_KURTOSIS, _TOLERATED_KURTOSIS], [0, 1])
        return cls(
            bandwidth=bandwidth,
            typical=bandwidth * min(typical_ratio, 1.0),
            lines=round(bandwidth / (h.min() * c.min())) if on_lattice else None,
            tail=1.0 if heavy_tail > 1 else _relative_tail(h / h.max(), c / c.max()),
            norm_bound=bandwidth * max(norm_ratio, typical_ratio),
            reach=bandwidth * shape.reach,
            outliers=float(outliers),
        )


def _relative_tail(coefficients: np.ndarray, weights: np.ndarray) -> float:
    """Return how far a sum of ±hc with random signs extends, relative to a normal distribution.

    This uses Chernoff's bound. The result is lower when a few large terms dominate the sum.
    """
    sizes, counts = np.unique(weights, return_counts=True)
    steps = np.outer(sizes, coefficients) / np.linalg.norm(weights) / np.linalg.norm(coefficients)
    bounds = (
        (counts @ np.log(np.cosh(t * steps)).sum(axis=1) + _TAIL_SIGMAS**2 / 2) / t
        for t in _TAIL_SIGMAS * np.array([1, 1.2, 1.5, 2])
    )
    return round(float(min(bounds)) / _TAIL_SIGMAS, 9)
