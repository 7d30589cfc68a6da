"""What an estimator asks for, and what it returns."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..chips import DRIFT, LEFT_BY_A_DETECTOR
from .bands import Band


@dataclass(frozen=True)
class Reading:
    """A reading of Im G, or with ``real`` of Re G, at one strength, which is 0 if uncoupled."""

    strength: float
    shots: int | None
    real: bool = False
    pilot: int | None = None
    """For a pilot, which of the task's pilot circuits it is."""


@dataclass(frozen=True)
class Apparatus:
    """How a task takes its readings, as far as an estimator has to know."""

    order: int = 1
    """How many different gate parameters are differentiated."""
    pilots: int = 1
    """The number of pilot circuits needed to measure the spread, or 0 if none can run."""
    is_slice: bool = False
    """Whether the task reads a slice, which has a row of results and a pilot for each gate."""
    circuits_per_reading: int = 1
    """How many circuits share the shots of each reading, apart from a pilot."""
    most_readings: int = 5
    """The most readings that the default estimator takes, not counting a slice's pilots."""
    variance: float = 1.0
    """A bound on the variance of one shot. It is higher if only some circuits measure a word."""


ONE_DETECTOR = Apparatus()


@dataclass(frozen=True)
class Estimate:
    """Estimated derivatives with their errors.

    The arrays have the shape of a reading, with one row for each derivative.
    """

    value: np.ndarray
    noise: Any = 0.0
    """The standard deviation that the shots cause."""
    readings: tuple[Reading, ...] = ()
    bias: Any = 0.0
    """The likely size of the bias."""
    further_noise: Any = 0.0
    """Extra noise for error bars, from calibration and from outcomes too rare to be sampled."""
    suspect: bool = False
    """Whether the readings point to a bias well above the noise."""
    visibility: float = 1.0
    """The share of the detector's signal that is left, if it was read."""
    highest_visibility: Any = None
    """An upper confidence bound on each row's visibility, or None if it was not read."""
    calibrated: bool = False
    """Whether the visibility was divided out."""
    damping: Any = 0.0
    """For each row, the likely relative error that the device's noise leaves in the value."""
    weights: tuple[Any, ...] = ()
    """Each reading's weight. The value is the weighted sum of readings times the band's limit."""
    correlation: np.ndarray | None = None
    """The correlation matrix of the rows' noise, or None if the rows are independent."""

    def with_covariance(self, covariance: np.ndarray, unit: float = 1.0) -> Estimate:
        """Return a copy with the noise and correlation of ``covariance``, given in ``unit``²."""
        noise = np.sqrt(np.einsum("ii...->i...", covariance))
        divisor = np.where(noise, noise, 1)
        return replace(
            self, noise=unit * noise, correlation=covariance / divisor / divisor[:, None]
        )

    @classmethod
    def sum(cls, parts: Sequence[Estimate]) -> Estimate:
        """Add estimates with independent noise. Their biases may all point the same way."""
        shape = np.shape(parts[0].value)

        def listed(name: str) -> np.ndarray:
            return np.array([np.broadcast_to(getattr(part, name), shape) for part in parts])

        noise, correlation = np.hypot.reduce(listed("noise")), None
        if any(part.correlation is not None for part in parts):
            independent = np.eye(shape[0]).reshape(shape[0], shape[0], *[1] * len(shape[1:]))
            correlation = sum(
                (independent if part.correlation is None else part.correlation) * f * f[:, None]
                for part, f in zip(parts, listed("noise") / np.where(noise, noise, 1), strict=True)
            )
        return cls(
            value=listed("value").sum(axis=0),
            noise=noise,
            readings=tuple(reading for part in parts for reading in part.readings),
            bias=listed("bias").sum(axis=0),
            further_noise=np.hypot.reduce(listed("further_noise")),
            suspect=any(part.suspect for part in parts),
            damping=listed("damping").mean(axis=0),
            correlation=correlation,  # type: ignore[arg-type]
        )

    def damped(self, damping: Any, norm: Any) -> Estimate:
        """Return a copy whose bias includes the damping. ``norm`` is that of the terms read."""
        if not np.any(damping):
            return self
        damping_bias = damping * np.hypot(self.value / np.maximum(1 - damping, 0.1), DRIFT * norm)
        return replace(self, damping=damping, bias=np.hypot(self.bias, damping_bias))

    def scaled(self, factor: Any) -> Estimate:
        """Return a copy with the value and its errors multiplied by ``factor``."""
        errors = {
            name: getattr(self, name) * abs(factor) for name in ("noise", "bias", "further_noise")
        }
        return replace(self, value=self.value * factor, **errors)

    def errors_of_sums(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the noise and the bias of weighted sums of the rows, one for each column."""
        noise = np.broadcast_to(np.hypot(self.noise, self.further_noise), self.value.shape)
        bias = np.broadcast_to(self.bias, self.value.shape)
        unit = noise.max() or 1.0  # the square of a huge coefficient would overflow
        parts = np.einsum("i...,ik->i...k", noise / unit, weights)
        variance = (parts**2).sum(axis=0)
        if self.correlation is not None:
            correlated = np.einsum("ij...,j...k->i...k", self.correlation, parts)
            # A row whose shots all agreed has no correlations, even with itself.
            alone = 1 - np.einsum("ii...->i...", self.correlation)[..., None]
            variance = np.maximum(((correlated + alone * parts) * parts).sum(axis=0), 0)
        return unit * np.sqrt(variance), np.tensordot(bias, abs(weights), (0, 0))


Estimator = Generator[list[Reading], Sequence[tuple[Any, int | None]], Estimate]
"""Yields a batch of readings, and is sent each one's result with the shots that it really took.

In the end it returns the estimate.
"""


def reading_variance(reading: Any, shots: Any) -> Any:
    """The variance of a mean of ±1 outcomes, kept above zero when a few shots all agree."""
    return (1 - (np.clip(reading, -1, 1) * shots / (shots + 2)) ** 2) / shots


def usable(visibility: Any) -> Any:
    """Return the visibility, raised to a floor so that it is safe to divide by.

    A visibility as low as the floor is reported to the user in any case.
    """
    return np.maximum(visibility, 0.02)


def plausible(reading: Any) -> Any:
    """Clip only absurdly large readings.

    Error mitigation can give readings beyond ±1, and clipping to that range would bias them.
    """
    return np.clip(reading, -1e6, 1e6)


def damping_error(band: Band, visibility: Any, calibrated: bool) -> Any:
    """Return the fraction of a derivative that device noise probably removes in standard mode."""
    power = np.clip(1.5 * band.typical / band.limit, *LEFT_BY_A_DETECTOR)
    return 1 - np.clip(visibility, 0, 1) ** (power + (not calibrated))
