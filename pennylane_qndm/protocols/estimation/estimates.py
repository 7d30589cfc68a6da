"""What an estimator asks for, and what it returns."""

from __future__ import annotations

from collections.abc import Generator, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import chdtri

from ...chips import DAMPING_SCATTER, DRIFT, LEFT_BY_A_DETECTOR
from .bands import Band
from .shot_splits import MAX_CIRCUITS

# A value is never taken to have shrunk to less than this share, since it would then be all noise.
_LEAST_KEPT = 0.2
# The floor on a visibility that is divided by. It only keeps the quotient finite: a visibility this
# low is reported to the user in any case.
LEAST_VISIBILITY = 0.02
# Error bars allow for this many more shots, each with the most extreme outcome. Checked by "trust".
MISSED_OUTCOMES = 2
# Within ``LEFT_BY_A_DETECTOR``, the power is this times typical / limit. Checked by "noise".
_POWER_PER_SPREAD = 1.5
# The chance that shot noise passes for a scatter between twirled variants.
_FALSE_ALARM = 0.02
# A spectral norm varies little between draws, so a few are enough.
_NORM_DRAWS = 6
# How the fields of estimates from separate circuits add up. Their estimators' biases may all point
# one way.
_ADDED_BY = {
    **dict.fromkeys(("value", "bias", "loss"), np.add),
    **dict.fromkeys(("noise", "further_noise", "drift"), np.hypot),
}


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
    most_readings: int = MAX_CIRCUITS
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
    """The likely size of the estimator's own bias."""
    further_noise: Any = 0.0
    """Extra noise for error bars, from calibration and from outcomes too rare to be sampled."""
    suspect: bool = False
    """Whether the readings point to a bias well above the noise."""
    window_bias: float = 0.0
    """How many times the noise the bias of a window certainly is."""
    highest_visibility: Any = None
    """An upper confidence bound on each row's visibility, or None if it was not read."""
    calibrated: bool = False
    """Whether the visibility was divided out."""
    damping: Any = 0.0
    """For each row, the likely relative error that the device's noise leaves in the value."""
    weights: tuple[Any, ...] = ()
    """The value's slope by each reading, in units of the bandwidth."""
    correlation: np.ndarray | None = None
    """The correlation matrix of the rows' noise, or None if the rows are independent."""
    shared_noise: Mapping[Hashable, np.ndarray] = field(default_factory=dict)
    """For each calibration that other estimates use too, how its errors move the value.

    The array has a first axis over the calibration's independent errors, at one standard deviation
    each. In a sum these moves add with their signs.
    """
    loss: Any = 0.0
    """What the device's damping has probably taken from the value, with its sign."""
    drift: Any = 0.0
    """The likely size of the rest of the device's bias, whose sign is unknown."""

    @property
    def scatter(self) -> np.ndarray:
        """The standard deviation over repeats of the whole measurement."""
        shared = (move for moves in self.shared_noise.values() for move in moves)
        return _in_quadrature(self.value, self.noise, self.further_noise, *shared)

    @property
    def two_scatters(self) -> tuple[np.ndarray, np.ndarray]:
        """The scatter without ``further_noise``, and that alone."""
        further = _in_quadrature(self.value, self.further_noise)
        return replace(self, further_noise=0.0).scatter, further

    @property
    def likely_bias(self) -> np.ndarray:
        """The part of the error that repeats do not average away."""
        return _in_quadrature(self.value, self.bias, self.loss, self.drift)

    @property
    def standard_error(self) -> np.ndarray:
        return np.hypot(self.scatter, self.likely_bias)

    def with_covariance(self, covariance: np.ndarray, unit: float = 1.0) -> Estimate:
        """Return a copy with the noise and correlation of ``covariance``, given in ``unit``²."""
        noise = np.sqrt(np.einsum("ii...->i...", covariance))
        divisor = np.where(noise, noise, 1)
        return replace(
            self, noise=unit * noise, correlation=covariance / divisor / divisor[:, None]
        )

    def covariance_of(self, weights: np.ndarray) -> np.ndarray:
        """Return the covariance of the noise of the sums that ``combined`` gives."""
        parts = np.einsum("i...,ik->ik...", np.broadcast_to(self.noise, self.value.shape), weights)
        return np.einsum("ik...,il...->kl...", parts, _correlated(parts, self.correlation))

    @classmethod
    def gathered(cls, shape: tuple[int, ...], parts: Iterable[tuple[Any, Estimate]]) -> Estimate:
        """Add estimates from separate circuits, each to the rows that come with it."""
        totals: dict[str, Any] = {name: np.zeros(shape) for name in _ADDED_BY}
        shared: dict[Hashable, np.ndarray] = {}
        for rows, part in parts:
            for name, add in _ADDED_BY.items():
                totals[name][rows] = add(totals[name][rows], getattr(part, name))
            for source, moves in part.shared_noise.items():
                shared.setdefault(source, np.zeros((len(moves), *shape)))[:, rows] += moves
        return cls(**totals, shared_noise=shared)

    @classmethod
    def sum(cls, parts: Sequence[Estimate]) -> Estimate:
        """Add estimates of the same rows, and keep their readings and correlations."""
        shape = np.shape(parts[0].value)
        total, correlation = cls.gathered(shape, ((slice(None), part) for part in parts)), None
        if any(part.correlation is not None for part in parts):
            independent = np.eye(shape[0]).reshape(shape[0], shape[0], *[1] * len(shape[1:]))
            shares = (part.noise / np.where(total.noise, total.noise, 1) for part in parts)
            correlation = sum(
                (independent if part.correlation is None else part.correlation) * f * f[:, None]
                for part, f in zip(parts, shares, strict=True)
            )
        return replace(
            total,
            readings=tuple(reading for part in parts for reading in part.readings),
            suspect=any(part.suspect for part in parts),
            damping=sum(part.damping for part in parts) / len(parts),
            correlation=correlation,  # type: ignore[arg-type]
        )

    @classmethod
    def stack(cls, samples: Sequence[Estimate]) -> Estimate:
        """Join the estimates of a batch's samples, which share no circuit, along a second axis."""

        def stacked(name: str) -> np.ndarray:
            return np.stack([getattr(x, name) + np.zeros(x.value.shape) for x in samples], axis=1)

        kept = {name: stacked(name) for name in ("bias", "loss", "drift")}
        return cls(stacked("value"), stacked("scatter"), **kept)  # type: ignore[arg-type]

    def damped(self, damping: Any, norm: Any, drift: Any = DRIFT) -> Estimate:
        """Return a copy whose errors include the damping. ``norm`` is that of the terms read."""
        if not np.any(damping):
            return self
        kept = np.maximum(1 - damping, _LEAST_KEPT)
        # Undoing the damping magnifies the noise too. So the true value is taken to be above the
        # norm only as far as the reading stands clear of its noise.
        most = np.maximum(kept * norm, np.abs(self.value) - 2 * self.scatter)
        loss = damping * np.clip(self.value, -most, most) / kept
        unsigned = np.hypot(DAMPING_SCATTER * loss, drift * damping * norm)
        return replace(self, damping=damping, loss=loss, drift=np.hypot(self.drift, unsigned))

    def with_variants(self, values: Sequence[Any]) -> Estimate:
        """Return a copy whose errors include what twirling has left of any coherent errors.

        ``values`` are those of the variants. Where they scatter clearly more than their shots
        explain, the excess is taken for the standard error of their mean.
        """
        count, unit = len(values), np.max(np.abs(values)) or 1.0
        between = np.var(np.divide(values, unit), axis=0, ddof=1) / count
        by_chance = (self.scatter / unit) ** 2 * chdtri(count - 1, _FALSE_ALARM) / (count - 1)
        return replace(self, drift=unit * np.sqrt(np.maximum(between - by_chance, 0)))

    def scaled(self, factor: Any) -> Estimate:
        """Return a copy with the value and its errors multiplied by ``factor``."""
        sizes = ("noise", "bias", "further_noise", "drift")
        return replace(
            self,
            value=self.value * factor,
            loss=self.loss * factor,
            shared_noise={source: moves * factor for source, moves in self.shared_noise.items()},
            **{name: getattr(self, name) * abs(factor) for name in sizes},
        )

    def combined(self, weights: np.ndarray) -> Estimate:
        """Return weighted sums of the rows, with one row for each column of ``weights``.

        The correlations between the new rows are not kept.
        """

        def rows(array: Any) -> np.ndarray:
            return np.broadcast_to(array, self.value.shape)

        def summed(array: Any, factors: np.ndarray = weights) -> np.ndarray:
            return np.tensordot(factors, rows(array), (0, 0))

        def in_quadrature(array: Any, correlation: np.ndarray | None = None) -> np.ndarray:
            unit = np.max(array) or 1.0  # the square of a huge coefficient would overflow
            parts = np.einsum("i...,ik->ik...", rows(array) / unit, weights)
            others = _correlated(parts, correlation)
            return unit * np.sqrt(np.maximum((parts * others).sum(axis=0), 0))

        return Estimate(
            value=summed(self.value),
            noise=in_quadrature(self.noise, self.correlation),
            bias=summed(self.bias, abs(weights)),
            further_noise=in_quadrature(self.further_noise, self.correlation),
            shared_noise={
                source: np.einsum("si...,ik->sk...", moves, weights)
                for source, moves in self.shared_noise.items()
            },
            loss=summed(self.loss),
            drift=in_quadrature(self.drift),
        )


def _correlated(parts: np.ndarray, correlation: np.ndarray | None) -> np.ndarray:
    """Multiply by the correlation matrix, where None stands for the identity."""
    if correlation is None:
        return parts
    # A row whose shots all agreed has no correlations, even with itself.
    alone = 1 - np.einsum("ii...->i...", correlation)[:, None]
    return np.einsum("ij...,jk...->ik...", correlation, parts, optimize=True) + alone * parts


def _in_quadrature(like: np.ndarray, *parts: Any) -> np.ndarray:
    return reduce(np.hypot, parts, np.zeros(np.shape(like)))


Estimator = Generator[list[Reading], Sequence[tuple[Any, int | None]], Estimate]
"""Yields a batch of readings, and is sent each one's result with the shots that it really took.

In the end it returns the estimate.
"""


def noise_norm(errors: np.ndarray) -> float:
    """Return how far independent errors of these sizes move a symmetric matrix's eigenvalues.

    It is the root mean square of their spectral norm, over a few seeded draws.
    """
    draws = np.random.default_rng(0).normal(size=(_NORM_DRAWS, *errors.shape))
    norms = np.abs(np.linalg.eigvalsh(draws * errors)).max(axis=1, initial=0)
    return float(np.sqrt(np.mean(norms**2)))


def reading_variance(reading: Any, shots: Any) -> Any:
    """The variance of a mean of ±1 outcomes, kept above zero when a few shots all agree."""
    return (1 - (np.clip(reading, -1, 1) * shots / (shots + 2)) ** 2) / shots


def relative_noise(divisor: Any, noise: Any) -> Any:
    """Return the relative error of a quotient, given the noise of its measured divisor.

    A divisor that came out too large hides part of its own effect, so it is lowered by its noise.
    """
    return noise / np.maximum(divisor - noise, divisor / 2)


def usable(visibility: Any) -> Any:
    """Return the visibility, raised to a floor so that it is safe to divide by."""
    return np.maximum(visibility, LEAST_VISIBILITY)


def plausible(reading: Any) -> Any:
    """Clip only absurdly large readings.

    Error mitigation can give readings beyond ±1, and clipping to that range would bias them.
    """
    return np.clip(reading, -1e6, 1e6)


def damping_error(band: Band, visibility: Any, calibrated: bool) -> Any:
    """Return the fraction of a derivative that device noise probably removes in standard mode."""
    power = np.clip(_POWER_PER_SPREAD * band.typical / band.bandwidth, *LEFT_BY_A_DETECTOR)
    return 1 - np.clip(visibility, 0, 1) ** (power + (not calibrated))
