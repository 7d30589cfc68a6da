"""What an estimator asks for, and what it returns."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..chips import DRIFT, LEFT_BY_A_DETECTOR
from .bands import Band


@dataclass(frozen=True)
class Probe:
    """One circuit: it reads Re G, or Im G, at one strength."""

    strength: float
    shots: int | None
    real: bool = False
    pilot: int | None = None
    """For a pilot, which of the task's pilot circuits it is."""


@dataclass(frozen=True)
class Estimate:
    """Its arrays have the shape of a reading: one row for each derivative that is served."""

    value: np.ndarray
    noise: Any = 0.0
    """The standard deviation that the shots cause."""
    probes: tuple[Probe, ...] = ()
    bias: Any = 0.0
    """The likely size of the bias."""
    further_noise: Any = 0.0
    """What error bars add to it: from calibration, and outcomes that were too rare to be seen."""
    suspect: bool = False
    """Whether the readings point to a bias well above the noise."""
    visibility: float = 1.0
    """The share of the detector's signal that is left, if it was read."""
    highest_visibility: Any = None
    """For each row, what that share is at most, in all likelihood, if it was read."""
    calibrated: bool = False
    """Whether the visibility was divided out."""
    damping: Any = 0.0
    """For each row, the share of the value by which the device's noise probably leaves it wrong."""
    weights: tuple[Any, ...] = ()
    """The value is the readings of the probes, summed with these, times the band's limit."""
    correlation: np.ndarray | None = None
    """Between the noises of the rows, unless they are independent."""

    def with_covariance(self, covariance: np.ndarray, unit: float = 1.0) -> Estimate:
        """``covariance`` is in squares of ``unit``."""
        noise = np.sqrt(np.einsum("ii...->i...", covariance))
        safe = np.where(noise, noise, 1)
        return replace(self, noise=unit * noise, correlation=covariance / safe / safe[:, None])

    @classmethod
    def sum(cls, parts: Sequence[Estimate]) -> Estimate:
        """Of estimates from different shots, each of one derivative."""

        def in_quadrature(name: str) -> np.ndarray:
            return np.hypot.reduce(np.broadcast_arrays(*(getattr(part, name) for part in parts)))

        return cls(
            value=np.sum([part.value for part in parts], axis=0),
            noise=in_quadrature("noise"),
            probes=tuple(probe for part in parts for probe in part.probes),
            bias=in_quadrature("bias"),
            further_noise=in_quadrature("further_noise"),
        )

    def damped(self, damping: Any, norm: float) -> Estimate:
        """With an error bar that allows for the damping, for terms of some ``norm``."""
        if not np.any(damping):
            return self
        lost = damping * np.hypot(self.value / np.maximum(1 - damping, 0.1), DRIFT * norm)
        return replace(self, damping=damping, bias=np.hypot(self.bias, lost))

    def scaled(self, factor: Any) -> Estimate:
        sizes = {
            name: getattr(self, name) * factor
            for name in ("value", "noise", "bias", "further_noise")
        }
        return replace(self, **sizes)

    def errors_of_sums(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The noise and the bias of sums of the rows, one for each column of weights."""
        noise = np.broadcast_to(np.hypot(self.noise, self.further_noise), self.value.shape)
        bias = np.broadcast_to(self.bias, self.value.shape)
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


def damping_error(band: Band, visibility: Any, calibrated: bool) -> Any:
    """The share of a derivative that noise has probably taken on the paper's path."""
    power = np.clip(1.5 * band.typical / band.limit, *LEFT_BY_A_DETECTOR)
    return 1 - np.clip(visibility, 0, 1) ** (power + (not calibrated))
