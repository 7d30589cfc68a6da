"""Infers the spectrum of G(λ) from pilot readings of Re G, and designs a rule for it.

A candidate spectrum is a *core* of some spread and shape, plus perhaps a *jump*: a far frequency
of small weight, as when a rare branch of the state flips many terms at once. A pilot at a small
strength sees the variance of both, and one at a larger strength mostly that of the core.
Frequencies are in units of the band's limit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.special

from .rules import Rule, best_rule, effective_shots

# Below π, so that no frequency in the band can hide from it.
_FIRST_PILOT = 2.6
# These are in units of the typical spread, or of its inverse.
_SECOND_PILOT = {1: 1.9, 2: 1.9, 3: 1.5}  # by the number of strengths in the rule that follows
_LARGEST_STRENGTH = 6.0
_USUAL_SPREAD = 0.8
_NARROWEST_CORE = 0.4
_WIDEST_USUAL_SPREAD = 1.2

_JUMP_PRIOR = 0.01
_UNEXPLAINED_PRIOR = 0.02
_FAINT_PRIOR = 0.3
# No real spectrum has exactly a candidate's shape, however many shots the pilots take.
_SHAPE_ERROR = 0.04
# Im G's amplitude at a frequency is at most the root of Re G's, and usually this share of it.
_USUAL_ASYMMETRY = 0.1
# A jump or a very wide core marks a state that is far from generic, where it is larger.
_UNUSUAL_ASYMMETRY = 0.5
_UNUSUAL_SPREAD = 2.5
# So does a faint core, where caution costs little.
_FAINT_ASYMMETRY = 0.3
# Error bars must cover most derivatives, and not only the usual one.
_CAUTIOUS_ASYMMETRY = 0.17
# Noise alone seldom takes the summed squares of three readings past this many variances.
_NOISE_FLOOR = 6


class Spectrum(NamedTuple):
    weights: np.ndarray
    """The weight of each positive frequency in Re G. The rest sits at zero."""
    asymmetry: float
    """The expected amplitude of Im G at a frequency, over the root of that weight."""


class Fit(NamedTuple):
    weights: np.ndarray
    likely_bias: float
    evident_bias: float
    """The part of the likely bias for which the readings of Im G give evidence."""


class SpectrumModel:
    """The candidate spectra for one ratio of typical spread to limit, with their prior."""

    def __init__(self, typical: float, circuits: int) -> None:
        self.pilots = (_FIRST_PILOT, max(_SECOND_PILOT[circuits] / typical, 1.5 * _FIRST_PILOT))
        self.frequencies = _ladder(typical / 16, 1, steps=8)
        self._strengths = 1 / _ladder(typical / _LARGEST_STRENGTH, 4, steps=4)[::-1]
        choices = _choices(len(self._strengths), circuits)
        # The strength with the most weight stays inside the range that the pilots have seen.
        self._choices = choices[self._strengths[choices[:, 0]] <= self.pilots[1]]
        self.unseen = Spectrum(self._bump(0, _WIDEST_USUAL_SPREAD * typical), _USUAL_ASYMMETRY)
        """The spectrum to design for when no pilot has been read."""
        cores, core_prior = self._cores(typical)
        jumps, jump_prior = self._jumps(typical)
        shares = jumps.sum(axis=1)
        self._spectra = np.concatenate(
            [(1 - q) * cores + j for q, j in zip(shares, jumps, strict=True)]
        )
        self._log_prior = np.log(np.outer(jump_prior, core_prior)).ravel()
        wide = cores @ self.frequencies**2 > (_UNUSUAL_SPREAD * typical) ** 2
        self._unusual = np.logical_or.outer(shares > 0, wide).ravel()
        self._faint = np.tile(cores.sum(axis=1) < 0.99, len(jumps))
        # A false alarm costs more, the wider the band is.
        self._log_unexplained = math.log(_UNEXPLAINED_PRIOR * typical**2)
        self._angles = [
            _angle(1 - self._spectra @ (1 - np.cos(strength * self.frequencies)))
            for strength in self.pilots
        ]
        # By the second pilot a jump may have wound on to any phase.
        unwound = _angle(np.cos(self._angles[1]) - 0.5 * np.repeat(shares, len(cores)))
        self._slack = [0.0, (unwound - self._angles[1]) ** 2]

    def _bump(self, centre: float, width: float) -> np.ndarray:
        density = np.exp(-0.5 * ((self.frequencies - centre) / width) ** 2) * self.frequencies
        return density / density.sum()

    def _cores(self, typical: float) -> tuple[np.ndarray, np.ndarray]:
        cores, prior = [], []
        for spread in _ladder(_NARROWEST_CORE * typical, 1, steps=6):
            cores += [self._bump(0, spread), self._bump(spread, spread / 4)]
            prior += [math.exp(-2 * math.log(spread / (_USUAL_SPREAD * typical)) ** 2) + 1e-7] * 2
        # A small spread does not mean low frequencies: the terms that commute with the shifted
        # gate add nothing to the spread, yet set the pace at which G oscillates.
        for weight in _ladder(1e-4, 0.8, steps=2):
            cores.append(weight * self._bump(0, _NARROWEST_CORE * typical))
            cores.append(weight / 4 * self._bump(0, 2 * _NARROWEST_CORE * typical))
            prior += [_FAINT_PRIOR] * 2
        return np.array(cores), np.array(prior)

    def _jumps(self, typical: float) -> tuple[np.ndarray, np.ndarray]:
        # Pilots cannot place a jump, so every candidate reaches up to the limit.
        jumps = []
        for start in (min(2 * typical, 0.5), 0.8):
            shape = np.where(self.frequencies >= start, 1 / self.frequencies, 0)
            jumps += [q * shape / shape.sum() for q in _ladder(2e-3 * typical**2, 1, steps=2)]
        prior = [_JUMP_PRIOR / len(jumps)] * len(jumps)
        return np.array([np.zeros_like(self.frequencies), *jumps]), np.array([1, *prior])

    def infer(self, readings: Sequence[tuple[float, float]]) -> Spectrum:
        """The expected spectrum, given Re G at the first pilots and the shots each is worth."""
        log_odds, log_unexplained = self._log_prior.copy(), self._log_unexplained
        for pilot, (reading, shots) in enumerate(readings):
            seen = _angle(reading * shots / (shots + 0.75))
            variance = 1 / shots + (_SHAPE_ERROR * seen) ** 2 + self._slack[pilot]
            log_odds -= ((self._angles[pilot] - seen) ** 2 / variance + np.log(variance)) / 2
            log_unexplained -= math.log(seen)
        evidence = scipy.special.logsumexp(log_odds)
        if evidence < log_unexplained:  # such pilots could come from any frequency in the band
            loss = min(2 * max(1 - reading + 1 / shots for reading, shots in readings), 1)
            return Spectrum(loss * self.frequencies / self.frequencies.sum(), _UNUSUAL_ASYMMETRY)
        odds = np.exp(log_odds - evidence)
        # These shares are near zero until the evidence is clear.
        unusual, faint = (odds @ self._unusual) ** 4, (odds @ self._faint) ** 4
        asymmetry = max(_USUAL_ASYMMETRY, _UNUSUAL_ASYMMETRY * unusual, _FAINT_ASYMMETRY * faint)
        return Spectrum(odds @ self._spectra, asymmetry)

    def design(self, spectrum: Spectrum, shots: int) -> Rule:
        power = spectrum.asymmetry**2 * spectrum.weights
        return best_rule(self._strengths, self._choices, self.frequencies, power, shots)

    def refit(
        self, spectrum: Spectrum, strengths: np.ndarray, readings: np.ndarray, shots: np.ndarray
    ) -> Fit:
        """Weights for the strengths that were run.

        The readings show how large Im G is, and a large one is given more cautious weights.
        """
        waves = np.sin(np.outer(strengths, self.frequencies))
        # Im G's share of the largest power that it could have: less the noise, and as read.
        power, largest = shots @ readings**2, shots @ waves**2 @ spectrum.weights
        seen, possible = np.clip([(power - _NOISE_FLOOR) / largest, power / largest], 0, 1)
        assumed = max(seen, spectrum.asymmetry**2)
        weighted = waves * assumed * spectrum.weights
        noise = np.diag(shots.sum() / effective_shots(shots.sum()) / shots)
        weights = np.linalg.solve(weighted @ waves.T + noise, weighted @ self.frequencies)
        misfit = spectrum.weights @ Rule(strengths, weights).errors(self.frequencies) ** 2
        return Fit(
            weights,
            math.sqrt(max(assumed, possible, _CAUTIOUS_ASYMMETRY**2) * misfit),
            math.sqrt(seen * misfit),
        )


def spectrum_model(typical: float, circuits: int) -> SpectrumModel:
    """The model for a ratio of typical spread to limit, and a rule of this many strengths."""
    return _model(round(4 * math.log2(typical)), circuits)


@lru_cache(maxsize=32)
def _model(rung: int, circuits: int) -> SpectrumModel:
    return SpectrumModel(2 ** (rung / 4), circuits)


def _ladder(low: float, high: float, steps: float) -> np.ndarray:
    """Values from ``high`` down to about ``low``, with this many to an octave, in rising order."""
    count = int(steps * math.log2(high / low) + 1e-9) + 1
    return high * 2 ** (-np.arange(count)[::-1] / steps)


def _angle(reading: np.ndarray | float) -> np.ndarray:
    """A mean of n outcomes ±1 has, on this scale, the variance 1/n whatever its value."""
    return np.arccos(np.clip(reading, -1, 1))


def _choices(rungs: int, circuits: int) -> np.ndarray:
    """Sets of rungs worth trying: neighbours are half an octave to two octaves apart."""
    sets = np.array(list(combinations(range(rungs), circuits)))
    gaps = np.diff(sets, axis=1)
    return sets[np.all((gaps >= 2) & (gaps <= 8), axis=1)]
