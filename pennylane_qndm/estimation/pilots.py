"""The pilot: a reading of Re G that shows how widely the frequencies of this state are spread.

Spreads and strengths are in units where the band's limit is 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .bands import Band

# In units of 1 / the widest spread. A weaker pilot sees rare high frequencies better, and a
# stronger one needs fewer shots. Both are well below 2π, where a frequency would look like zero.
_WEAKEST, _STRONGEST = 2.6, 4.5
# The strength is chosen so that the pilot's standard error is this share of the typical spread.
_RESOLUTION = 1 / 8
# A rule keeps its bias below its noise in states whose spread is up to this many times its own.
TOLERANCE = 1.4
# Past this many times the typical spread a state is far from generic, so its tail is unknown too.
# Its rule gains a margin, which grows to the same factor.
_ALIGNED = 1.5
# A rule covers faint waves up to the first of these multiples of its spread, and a single wave of
# full amplitude up to the second.
_COVERS_FAINT, _COVERS_FULL = 2.7, 1.8


@dataclass(frozen=True)
class Pilot:
    band: Band
    strength: float
    shots: int
    """For each of its circuits."""
    visibility_shots: int = 0
    """Of the reading that tells damping from spread, if there is one."""

    @classmethod
    def of(cls, band: Band, shots: int, visibility_shots: int) -> Pilot:
        """On a noisy device it is as strong as it may be, to stand out from the damping."""
        resolving = band.widest_spread / (_RESOLUTION * band.typical * math.sqrt(shots))
        strength = _STRONGEST if visibility_shots else min(max(resolving, _WEAKEST), _STRONGEST)
        return cls(
            band, round(strength * band.limit / band.widest_spread, 9), shots, visibility_shots
        )

    def expected_spread(self, margin: float = 0, visibility: float = 1) -> float:
        """The spread that it would back in a generic state, with ``margin`` for bad luck."""
        generic = self.strength * self.band.typical / self.band.limit / math.sqrt(2)
        reading = np.array([visibility * math.exp(-(generic**2) / 2)])
        highest = self._spreads(reading, visibility, 2 + margin)
        return float(np.max(highest / TOLERANCE, initial=self.band.typical / self.band.limit))

    def backed_spreads(self, readings: np.ndarray, visibility: Any, doubt: float = 1) -> np.ndarray:
        """For each reading, the narrowest spread that a rule may assume.

        The rule must allow for a spread that the reading shows by ``doubt`` standard errors, and
        must tolerate any that it cannot rule out. A pilot that says little thus backs little.
        """
        typical = self.band.typical / self.band.limit
        by_chance = math.sqrt(math.log(readings.size) / 2)  # the largest of many is large by chance
        shown = self._spreads(readings, visibility, -doubt - by_chance)
        possible = self._spreads(readings, visibility, 3.5 - doubt - by_chance)
        with_margin = shown * np.clip(shown / typical / _ALIGNED, 1, _ALIGNED)
        backed = np.maximum(with_margin, possible / TOLERANCE)
        # No margin is needed for frequencies that the observable does not have.
        enough = np.maximum(
            self.band.reach / self.band.limit / _COVERS_FAINT, possible / _COVERS_FULL
        )
        backed = np.minimum(backed, enough)
        return np.minimum(backed, self.band.widest_spread / self.band.limit)

    def _spreads(self, readings: np.ndarray, visibility: Any, sigmas: float) -> np.ndarray:
        """The spreads that the readings show, plus so many standard errors."""
        error = _wilson_error(readings, self.shots, -sigmas)
        signal = np.maximum(visibility, 0.02)
        if self.visibility_shots:
            error = np.hypot(error, _wilson_error(signal, self.visibility_shots, sigmas))
        real_part = np.clip((readings - np.sign(sigmas) * error) / signal, 1e-9, 1)
        # A normal distribution of spread σ gives Re G = exp(-(σλ)²/2).
        spreads = np.sqrt(-2 * np.log(real_part)) / self.strength
        return np.minimum(spreads, self.band.widest_spread / self.band.limit)


def _wilson_error(mean: Any, shots: int, sigmas: float) -> np.ndarray:
    """The distance from a mean of ±1 outcomes to one end of its Wilson interval.

    Unlike the normal interval, it holds when nearly all the outcomes agree.
    """
    mean = np.clip(mean, -1, 1)
    half_width = sigmas * np.sqrt(shots * (1 - mean**2) + sigmas**2)
    return np.abs((shots * mean + half_width) / (shots + sigmas**2) - mean)
