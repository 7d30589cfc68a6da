"""What is known about the frequencies of G(λ) before any circuit has run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..paulis.spectra import SpectrumShape

# The default rule has enough margin for a spectrum of this kurtosis. A normal one has 3.
_TOLERATED_KURTOSIS = 4.5
_NORMAL = SpectrumShape()


@dataclass(frozen=True)
class Band:
    limit: float
    """No state gives a higher frequency."""
    typical: float
    """The scale of the frequencies in a generic state."""
    lines: int | None = None
    """If set, the only frequencies are this many equal steps up to the limit."""
    order: int = 1
    """How many different gate parameters are differentiated."""
    tail: float = 1.0
    """How far the frequencies of a generic state reach, over those of a normal distribution."""
    norm_bound: float = math.inf
    """The observable has no higher frequency. For a dense one this is far below the limit."""
    reach: float = math.inf
    """Where the observable's frequencies probably end. Unlike the limit, this is no proof."""
    pilots: int = 1
    """How many circuits it takes to read the spread, or 0 if none can run."""
    is_slice: bool = False
    """Whether it belongs to a slice, which has a row and a pilot for each of its gates."""
    circuits_per_reading: int = 1
    """How many circuits share the shots of each reading, apart from a pilot."""
    most_readings: int = 5
    variance: float = 1.0
    """Of one shot of a reading, at most. It is higher if a word is in only some circuits."""
    typical_by_gate: tuple[float, ...] | None = None
    """For a pool, whose gates differ so widely that each weighs the readings in its own way."""
    spread_bound: float = math.inf
    """A further bound on what a pilot can read, where a gate changes only some of the terms."""

    @property
    def widest_spread(self) -> float:
        return max(min(self.spread_bound, self.norm_bound, self.limit), self.typical)

    @classmethod
    def of(
        cls,
        coefficients: Any,
        weights: Sequence[float],
        order: int = 1,
        shape: SpectrumShape = _NORMAL,
    ) -> Band:
        """The band of Pauli words with these coefficients, along stops with these weights."""
        h, c = np.abs(coefficients), np.abs(weights)
        limit = float(h.sum() * c.sum())
        if h.size == c.size == 1:
            return cls(limit, limit, 1, order)
        term_ratio, stop_ratio = np.linalg.norm(h / h.sum()), np.linalg.norm(c / c.sum())
        # A few eigenvalues far outside the rest carry most of the slope, and set the scale.
        heavy_tail = math.sqrt(max(shape.kurtosis / _TOLERATED_KURTOSIS, 1))
        # Ratios are rounded so that the observable's units cannot tip a later choice.
        ratio = round(math.sqrt(2) * term_ratio * stop_ratio * heavy_tail, 9).item()
        # The fourth power of the largest eigenvalue is at most the sum of all their fourth powers.
        norm_ratio = round(
            term_ratio * shape.kurtosis**0.25 * 2.0 ** min(shape.wires / 4, 100), 9
        ).item()
        # Each term at each stop adds 0 or ±hc to a frequency.
        steps = np.concatenate([h / h.min(), c / c.min()])
        on_lattice = np.allclose(steps, np.round(steps), rtol=0, atol=1e-11)
        return cls(
            limit=limit,
            typical=limit * min(ratio, 1.0),
            lines=round(limit / (h.min() * c.min())) if on_lattice else None,
            order=order,
            tail=1.0 if heavy_tail > 1 else _tail(h / h.max(), c / c.max()),
            norm_bound=limit * max(norm_ratio, ratio),
            reach=limit * shape.reach,
        )


def _tail(coefficients: np.ndarray, weights: np.ndarray, sigmas: float = 3.5) -> float:
    """Chernoff's bound on a sum of ±hc with random signs. A few heavy terms shorten its tail."""
    sizes, counts = np.unique(weights, return_counts=True)
    steps = np.outer(sizes, coefficients) / np.linalg.norm(weights) / np.linalg.norm(coefficients)
    bounds = (
        (counts @ np.log(np.cosh(t * steps)).sum(axis=1) + sigmas**2 / 2) / t
        for t in sigmas * np.array([1, 1.2, 1.5, 2])
    )
    return round(float(min(bounds)) / sigmas, 9)
