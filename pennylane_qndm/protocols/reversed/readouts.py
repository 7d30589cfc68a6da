"""Reads a slice's generators: in one circuit if they commute, and otherwise in several settings.

A *setting* here is a measurement basis, with one Pauli letter for each wire. It is unrelated to the
class ``Setting``.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from ...circuits import gates
from ...paulis.cliffords import Sum, words_of
from ...paulis.covers import cover
from ...paulis.observables import word_operator
from ..detector_tasks import Reading
from ..readout import Readout, moments, variance_of_mean
from ..tasks import Result, Setting

# A pool may take about this many circuits for each of its gates, not counting pilots.
_CIRCUITS_FOR_A_GATE = 2.2


def most_readings(signs: int) -> int:
    """Return how many strengths a pool may read, each of which takes many circuits.

    ``signs`` is 1 with a detector, and 2 if each sign of the strength needs its own circuits.
    """
    return 5 if signs == 1 else 4


def scaled_generators(generators: Iterable[Sum]) -> list[Sum]:
    """Scale each generator to lie within ±1, and negate it to give its slope the right sign."""
    sized = ((generator, sum(map(abs, generator.values()))) for generator in generators)
    return [{word: -c / size for word, c in generator.items()} for generator, size in sized]


@dataclass(frozen=True)
class MeasurementBases:
    """How the generators are divided between measurement bases."""

    sums: list[list[Sum]]
    """For each setting, each generator's part of it. A generator is the sum of its parts."""
    variances: np.ndarray
    """Each generator's single-shot variance, if the settings get equal shots."""


def overlapping_settings(generators: Sequence[Sum], signs: int) -> MeasurementBases | None:
    """Return settings that cover the generators' words, or None if too many would be needed.

    A word is averaged over all the settings that can measure it.
    """
    squares: dict[tuple[int, int], float] = {}
    for generator in generators:
        for word, coefficient in generator.items():
            squares[word] = squares.get(word, 0) + coefficient**2
    affordable = int(_CIRCUITS_FOR_A_GATE * len(generators) / (signs * most_readings(signs)))
    holds = cover(tuple(squares), tuple(squares.values()), affordable, max(2 * len(generators), 9))
    if holds is None:
        return None
    times_measured = dict(zip(squares, holds.sum(axis=0).tolist(), strict=True))
    sums = []
    for row in holds:
        held = {word for word, is_held in zip(squares, row.tolist(), strict=True) if is_held}
        sums.append(
            [{w: c / times_measured[w] for w, c in g.items() if w in held} for g in generators]
        )
    variances = [sum(c**2 / times_measured[word] for word, c in g.items()) for g in generators]
    return MeasurementBases(sums, len(holds) * np.array(variances))


Ending = tuple[list[Operator], list[MeasurementProcess]]
"""The last gates of a circuit, and its measurements."""


class SliceReadout:
    """The final gates, measurements and post-processing that read the generators of a slice.

    With a ``detector``, it reads the product of each generator with Z on that wire.
    """

    def __init__(
        self, setting: Setting, generators: list[Sum], commutes: bool, detector: Hashable | None
    ) -> None:
        self._setting, self._detector = setting, detector
        self._uses_expvals = not commutes and setting.reads_exact_means
        self._bases = MeasurementBases([generators], np.ones(len(generators)))
        if not (commutes or self._uses_expvals):
            signs = 2 if detector is None else 1
            self._bases = overlapping_settings(generators, signs) or _one_by_one(generators)
        self.circuits, self.variances = len(self._bases.sums), self._bases.variances

    def _with_detector(self, sums: list[Sum]) -> list[Sum]:
        if self._detector is None:
            return sums
        z = self._setting.circuit.cones.mask([self._detector])
        return [{(x, y | z): c for (x, y), c in terms.items()} for terms in sums]

    @cached_property
    def _readouts_without_detector(self) -> list[Readout]:
        cones, device = self._setting.circuit.cones, self._setting.device
        return [Readout(sums, cones, device) for sums in self._bases.sums]

    @cached_property
    def _readouts(self) -> list[Readout]:
        if self._detector is None:
            return self._readouts_without_detector
        cones, device = self._setting.circuit.cones, self._setting.device
        products = map(self._with_detector, self._bases.sums)
        return [Readout(sums, cones, device, first=[self._detector]) for sums in products]

    @property
    def deepest_gates(self) -> list[Operator]:
        if self._uses_expvals:
            return []
        return max(self._readouts, key=lambda readout: readout.two_qubit_gates).gates

    @property
    def weight(self) -> float:
        """How many wires a word is read from, on average."""
        return 1.0 if self._uses_expvals else float(np.mean([r.weight for r in self._readouts]))

    def endings(self, exact: bool) -> list[Ending]:
        """Return the final gates and the measurements of the circuit for each setting."""
        if not self._uses_expvals:
            return [(readout.gates, readout.measurements(exact)) for readout in self._readouts]
        (sums,), wires = self._bases.sums, self._setting.circuit.cones.wires
        words = (
            word for terms in self._with_detector(sums) for word in words_of(terms, wires).words
        )
        return [([], [qml.expval(word_operator(word)) for word in words])]

    def round_trips(self, ones: bool, exact: bool) -> list[tuple[list[Operator], Ending]]:
        """Return, for each setting, the gates that prepare an eigenstate of it, and the ending.

        The ending turns that state into all zeros or, with ``ones``, into all ones.
        """
        trips = []
        for readout in self._readouts_without_detector:
            flips = [qml.X([wire]) for wire in readout.wires if ones]
            preparation = [*flips, *map(gates.inverse, reversed(readout.gates))]
            trips.append((preparation, (readout.gates, readout.measurements(exact))))
        return trips

    def visibilities(self, ones: bool, results: Sequence[Result]) -> np.ndarray:
        """Return the fraction of each generator that has survived the round trips."""
        pairs = zip(self._readouts_without_detector, results, strict=True)
        readings = (
            self._read_setting(readout.of_eigenstate(ones), *result, centre=False)
            for readout, result in pairs
        )
        return sum(means for means, _ in readings)  # type: ignore[return-value]

    def read(self, results: Sequence[Result]) -> Reading:
        """Return the generators' means and their covariance, from one result for each setting."""
        if self._uses_expvals:
            values = iter(np.real(results[0].value))
            rows = [sum(c * next(values) for c in terms.values()) for terms in self._bases.sums[0]]
            return np.reshape(rows, (-1, *self._setting.batch)), None
        centre = self._detector is not None and not self._setting.device.only_means
        means: Any = 0
        covariance: Any = 0
        for readout, (result, shots) in zip(self._readouts, results, strict=True):
            setting_means, setting_covariance = self._read_setting(readout, result, shots, centre)
            means = means + setting_means
            covariance = covariance + setting_covariance if shots else None
        return means, covariance

    def _read_setting(
        self, readout: Readout, result: Any, shots: int | None, centre: bool
    ) -> Reading:
        batch = self._setting.batch
        if shots is None:
            return readout.means(result).reshape(-1, *batch), None
        if centre:
            by_sample = [
                _centred_moments(shots, *outcomes)
                for outcomes in readout.outcomes(result, math.prod(batch))
            ]
        else:
            by_sample = list(readout.moments(result, math.prod(batch)))
        largest = np.diag(readout.largest**2)
        means = np.stack([mean for mean, _ in by_sample], axis=-1)
        covariances = np.stack([variance_of_mean(c, largest, shots) for _, c in by_sample], axis=-1)
        return (means, covariances) if batch else (means[..., 0], covariances[..., 0])


def _one_by_one(generators: Sequence[Sum]) -> MeasurementBases:
    """Give each generator its own setting.

    This suits a few gates of a pool, such as those that one block of terms serves.
    """
    sums = [[g if g is chosen else {} for g in generators] for chosen in generators]
    return MeasurementBases(sums, np.full(len(generators), float(len(generators))))


def _centred_moments(
    shots: int, frequencies: np.ndarray, products: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments of Z ⊗ G, after subtracting from each generator G its own mean.

    The detector's ⟨Z⟩ is zero, so the subtraction removes only noise.
    """
    if shots > 1:
        generator_means = (frequencies * signs) @ products
        products = (products - np.outer(signs, generator_means)) * shots / (shots - 1)
    return moments(frequencies, products)
