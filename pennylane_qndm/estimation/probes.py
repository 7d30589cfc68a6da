"""What an estimator is told, what it asks for, and what it returns."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Band:
    """What the coefficients alone say about the frequencies of G(λ)."""

    limit: float
    """No state gives a higher frequency."""
    typical: float
    """The scale of the spread in a generic state."""
    lines: int | None = None
    """If set, the only frequencies are this many equal steps up to the limit."""
    order: int = 1
    """How many different gate parameters are differentiated."""
    tail: float = 1.0
    """How far the frequencies of a generic state reach, over those of a normal distribution."""
    has_spread: bool = True
    """Whether a pilot can read the spread from Re G."""

    @classmethod
    def of(cls, coefficients: Any, weights: Sequence[float], order: int = 1) -> Band:
        """The band of Pauli words with these coefficients, along stops with these weights."""
        h, c = np.abs(coefficients), np.abs(weights)
        limit = float(h.sum() * c.sum())
        if h.size == c.size == 1:
            return cls(limit, limit, 1, order)
        # Ratios are rounded so that the observable's units cannot tip a later choice.
        ratio = round(math.sqrt(2 * np.sum((h / h.sum()) ** 2) * np.sum((c / c.sum()) ** 2)), 9)
        # Each term at each stop adds 0 or ±hc to a frequency.
        steps = np.concatenate([h / h.min(), c / c.min()])
        on_lattice = np.allclose(steps, np.round(steps), rtol=0, atol=1e-11)
        lines = round(limit / (h.min() * c.min())) if on_lattice else None
        return cls(limit, limit * min(ratio, 1.0), lines, order, _tail(h / h.max(), c / c.max()))


def _tail(coefficients: np.ndarray, weights: np.ndarray, sigmas: float = 3.5) -> float:
    """Chernoff's bound on a sum of ±hc with random signs. A few heavy terms shorten its tail."""
    sizes, counts = np.unique(weights, return_counts=True)
    steps = np.outer(sizes, coefficients) / np.linalg.norm(weights) / np.linalg.norm(coefficients)
    bounds = (
        (counts @ np.log(np.cosh(t * steps)).sum(axis=1) + sigmas**2 / 2) / t
        for t in sigmas * np.array([1, 1.2, 1.5, 2])
    )
    return round(min(bounds) / sigmas, 9)


@dataclass(frozen=True)
class Probe:
    """One circuit: it reads Re G, or Im G, at one strength."""

    strength: float
    shots: int | None
    real: bool = False


@dataclass(frozen=True)
class Estimate:
    """Its arrays have the shape of a reading: one row for each derivative that is served."""

    value: np.ndarray
    noise: Any = 0.0
    """The standard deviation that the shots cause."""
    probes: tuple[Probe, ...] = ()
    bias: Any = 0.0
    """The likely size of the bias."""
    suspect: bool = False
    """Whether the readings point to a bias well above the noise."""
    visibility: float = 1.0
    """The share of the detector's signal that is left, if it was read."""
    damping: float = 0.0
    """The share of the value by which the device's noise probably leaves it wrong."""
    weights: tuple[float, ...] = ()
    """Without calibration, the value is the readings of the probes, summed with these."""
    correlation: np.ndarray | None = None
    """Between the noises of the rows, unless they are independent."""

    def with_covariance(self, covariance: np.ndarray, unit: float = 1.0) -> Estimate:
        """``covariance`` is in squares of ``unit``."""
        noise = np.sqrt(np.einsum("ii...->i...", covariance))
        safe = np.where(noise, noise, 1)
        return replace(self, noise=unit * noise, correlation=covariance / safe / safe[:, None])

    def scaled(self, factor: Any) -> Estimate:
        return replace(
            self, value=self.value * factor, noise=self.noise * factor, bias=self.bias * factor
        )

    def errors_of_sums(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The noise and the bias of sums of the rows, one for each column of weights."""
        noise, bias = (np.broadcast_to(x, self.value.shape) for x in (self.noise, self.bias))
        unit = noise.max() or 1.0  # the square of a huge coefficient would overflow
        parts = np.einsum("i...,ik->i...k", noise / unit, weights)
        variance = (parts**2).sum(axis=0)
        if self.correlation is not None:
            mixed = np.einsum("ij...,j...k->i...k", self.correlation, parts)
            variance = np.maximum((mixed * parts).sum(axis=0), 0)
        return unit * np.sqrt(variance), np.tensordot(bias, abs(weights), (0, 0))


Estimator = Generator[list[Probe], list[np.ndarray], Estimate]
"""Yields a batch of probes, is sent their readings, and in the end returns the estimate."""


def reading_variance(reading: Any, shots: Any) -> Any:
    """The variance of a mean of ±1 outcomes, kept above zero when a few shots all agree."""
    return (1 - (np.clip(reading, -1, 1) * shots / (shots + 2)) ** 2) / shots


def usable(visibility: Any) -> Any:
    """A visibility that is safe to divide by. One this low is reported in any case."""
    return np.maximum(visibility, 0.02)


def plausible(reading: Any) -> Any:
    """Mitigated readings can pass ±1, and clipping them would bias. Only absurd ones are cut."""
    return np.clip(reading, -1e6, 1e6)


def damping_error(band: Band, visibility: float, calibrated: bool) -> float:
    """The share of a derivative that noise has probably taken.

    Errors that the detector does not feel still damage the state, and calibration cannot undo them.
    Each spoils a few terms, which matters less the more terms there are.
    """
    unseen = min(max(1.5 * band.typical / band.limit, 0.25), 0.75)
    return 1 - min(max(visibility, 0), 1) ** (unseen + (not calibrated))
