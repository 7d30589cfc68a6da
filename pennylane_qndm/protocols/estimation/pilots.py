"""The pilot: a reading of Re G that shows how widely the frequencies of this state are spread.

Frequencies with a normal spread σ give Re G = exp(-(σλ)²/2). Units are those in which B = 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .bands import Band
from .estimates import usable

# The benchmarks "trust", "trust-training" and "trust-search" check these constants.
# A pilot's strength is λ = 1 / (_RESOLUTION σ₀ √m), so its error in σ is _RESOLUTION σ₀.
_RESOLUTION = 1 / 8
# But λ times the widest spread stays in this range. A weaker pilot would need more shots. A
# stronger one would miss rare high frequencies, which alias to zero at 2π.
_MIN_STRENGTH = 2.6
_MAX_STRENGTH = 4.5
# A rule for σ keeps its bias below its noise in states whose spread is up to TOLERANCE σ.
TOLERANCE = 1.4
# It is accurate for a faint wave up to _COVERS_FAINT σ, and for a full one up to _COVERS_FULL σ.
_COVERS_FAINT = 2.7
_COVERS_FULL = 1.8
# A state far from generic may have a long tail too. So a spread σ that a pilot shows is multiplied
# by σ / (_NON_GENERIC_RATIO σ₀), but by at least 1 and at most _MAX_MARGIN.
_NON_GENERIC_RATIO = 1.5
_MAX_MARGIN = 1.5
# A pilot cannot rule out a spread this many standard errors above the one that it shows.
_UNSURE_SIGMAS = 3.5
# Predictions take that spread to lie this many standard errors above the true one.
_EXPECTED_SIGMAS = 2


@dataclass(frozen=True)
class Pilot:
    """A pilot's strength and shots, and the conversion of its readings to spreads."""

    band: Band
    strength: float
    shots: int
    """The shots of each pilot circuit."""
    visibility_shots: int = 0
    """The shots of the visibility reading, which separates damping from spread, or 0 if none."""

    @classmethod
    def of(cls, band: Band, shots: int, visibility_shots: int) -> Pilot:
        """Return the pilot for a band, with a strength that resolves the typical spread."""
        resolving_strength = band.widest_spread / (_RESOLUTION * band.typical * math.sqrt(shots))
        strength = min(max(resolving_strength, _MIN_STRENGTH), _MAX_STRENGTH)
        return cls(
            band, round(strength * band.bandwidth / band.widest_spread, 9), shots, visibility_shots
        )

    def expected_spread(self, margin: float = 0, visibility: float = 1) -> float:
        """Predict the spread that the rule will have to allow for in a generic state.

        ``margin`` adds that many standard errors, to allow for an unlucky reading.
        """
        # The typical spread is √2 times the standard deviation of the frequencies.
        phase_spread = self.strength * self.band.typical / self.band.bandwidth / math.sqrt(2)
        reading = np.array([visibility * math.exp(-(phase_spread**2) / 2)])
        highest = self._spreads(reading, visibility, _EXPECTED_SIGMAS + margin)
        return float(np.max(highest / TOLERANCE, initial=self.band.typical / self.band.bandwidth))

    def backed_spreads(
        self, readings: np.ndarray, visibility: Any, strengths: int, doubt: float = 1
    ) -> np.ndarray:
        """Return, for each reading, the narrowest spread for a rule with this many strengths.

        The rule must allow for a spread that the reading shows by ``doubt`` standard errors, and
        must tolerate any spread that the reading cannot rule out. A noisy pilot therefore leads to
        a rule for a wide spread.
        """
        typical = self.band.typical / self.band.bandwidth
        # The largest of many readings is large by chance, so more standard errors are required.
        by_chance = math.sqrt(math.log(readings.size) / 2)
        shown = self._spreads(readings, visibility, -doubt - by_chance)
        not_ruled_out = self._spreads(readings, visibility, _UNSURE_SIGMAS - doubt - by_chance)
        with_margin = shown * np.clip(shown / typical / _NON_GENERIC_RATIO, 1, _MAX_MARGIN)
        backed = np.maximum(with_margin, not_ruled_out / TOLERANCE)
        # With one or two strengths, a rule is accurate for a full wave only up to its own spread.
        covers_full = _COVERS_FULL if strengths > 2 else 1
        # No margin is needed for frequencies that the observable does not have.
        sufficient = np.maximum(
            self.band.reach / self.band.bandwidth / _COVERS_FAINT, not_ruled_out / covers_full
        )
        backed = np.minimum(backed, sufficient)
        return np.minimum(backed, self.band.widest_spread / self.band.bandwidth)

    def _spreads(self, readings: np.ndarray, visibility: Any, sigmas: float) -> np.ndarray:
        """Return the spread that each reading implies, raised by ``sigmas`` standard errors."""
        error = _wilson_error(readings, self.shots, -sigmas)
        signal = usable(visibility)
        if self.visibility_shots:
            error = np.hypot(error, _wilson_error(signal, self.visibility_shots, sigmas))
        real_part = np.clip((readings - np.sign(sigmas) * error) / signal, 1e-9, 1)
        # A normal distribution of spread σ gives Re G = exp(-(σλ)²/2).
        spreads = np.sqrt(-2 * np.log(real_part)) / self.strength
        return np.minimum(spreads, self.band.widest_spread / self.band.bandwidth)


def resolving_shots(band: Band) -> float:
    """Return the shots with which the strongest pilot has an error of σ₀ / 10."""
    return (10 * band.widest_spread / band.typical / _MAX_STRENGTH) ** 2


def _wilson_error(mean: Any, shots: int, sigmas: float) -> np.ndarray:
    """The distance from a mean of ±1 outcomes to one end of its Wilson interval.

    Unlike the normal interval, it holds when nearly all the outcomes agree.
    """
    mean = np.clip(mean, -1, 1)
    half_width = sigmas * np.sqrt(shots * (1 - mean**2) + sigmas**2)
    return np.abs((shots * mean + half_width) / (shots + sigmas**2) - mean)
