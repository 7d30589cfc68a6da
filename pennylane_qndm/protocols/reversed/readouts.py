"""Reads a slice's generators: in one circuit if they commute, and otherwise in several settings."""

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
from ..tasks import Setting

# A pool takes up to about this many circuits for each gate, beside its pilots.
_CIRCUITS_FOR_A_GATE = 2.2


def most_readings(signs: int) -> int:
    """Of a pool, each of whose readings takes many circuits."""
    return 5 if signs == 1 else 4


def scaled_generators(generators: Iterable[Sum]) -> list[Sum]:
    """Each is scaled to lie between ±1, with the sign that makes its slope the derivative's."""
    sized = ((generator, sum(map(abs, generator.values()))) for generator in generators)
    return [{word: -c / size for word, c in generator.items()} for generator, size in sized]


@dataclass(frozen=True)
class Settings:
    sums: list[list[Sum]]
    """For each setting, each generator's part of it. A generator is the sum of its parts."""
    variances: np.ndarray
    """Of each generator in one shot, when the shots are divided evenly between the settings."""


def overlapping_settings(generators: Sequence[Sum], signs: int) -> Settings | None:
    """A word is averaged over every setting that holds it. None if they would be too many."""
    squares: dict[tuple[int, int], float] = {}
    for generator in generators:
        for word, coefficient in generator.items():
            squares[word] = squares.get(word, 0) + coefficient**2
    affordable = int(_CIRCUITS_FOR_A_GATE * len(generators) / (signs * most_readings(signs)))
    holds = cover(tuple(squares), tuple(squares.values()), affordable, max(2 * len(generators), 9))
    if holds is None:
        return None
    times = dict(zip(squares, holds.sum(axis=0).tolist(), strict=True))
    sums = []
    for row in holds:
        held = {word for word, is_held in zip(squares, row.tolist(), strict=True) if is_held}
        sums.append([{w: c / times[w] for w, c in g.items() if w in held} for g in generators])
    variances = [sum(c**2 / times[word] for word, c in g.items()) for g in generators]
    return Settings(sums, len(holds) * np.array(variances))


Ending = tuple[list[Operator], list[MeasurementProcess]]
"""The last gates of a circuit, and its measurements."""


class SliceReadout:
    """With a ``detector``, it reads the generators' products with that wire's Z."""

    def __init__(
        self, setting: Setting, generators: list[Sum], commutes: bool, detector: Hashable | None
    ) -> None:
        self._setting, self._detector = setting, detector
        self._is_direct = not commutes and setting.reads_exact_means
        self._settings = Settings([generators], np.ones(len(generators)))
        if not (commutes or self._is_direct):
            signs = 2 if detector is None else 1
            self._settings = overlapping_settings(generators, signs) or _one_by_one(generators)
        self.circuits, self.variances = len(self._settings.sums), self._settings.variances

    def _with_detector(self, sums: list[Sum]) -> list[Sum]:
        if self._detector is None:
            return sums
        z = self._setting.circuit.cones.mask([self._detector])
        return [{(x, y | z): c for (x, y), c in terms.items()} for terms in sums]

    @cached_property
    def _plain(self) -> list[Readout]:
        cones, device = self._setting.circuit.cones, self._setting.device
        return [Readout(sums, cones, device) for sums in self._settings.sums]

    @cached_property
    def _readouts(self) -> list[Readout]:
        if self._detector is None:
            return self._plain
        cones, device = self._setting.circuit.cones, self._setting.device
        products = map(self._with_detector, self._settings.sums)
        return [Readout(sums, cones, device, first=[self._detector]) for sums in products]

    @property
    def deepest_gates(self) -> list[Operator]:
        if self._is_direct:
            return []
        return max(self._readouts, key=lambda readout: readout.two_qubit_gates).gates

    @property
    def weight(self) -> float:
        """How many wires a word is read from, on average."""
        return 1.0 if self._is_direct else float(np.mean([r.weight for r in self._readouts]))

    def endings(self, exact: bool) -> list[Ending]:
        if not self._is_direct:
            return [(readout.gates, readout.measurements(exact)) for readout in self._readouts]
        (sums,), wires = self._settings.sums, self._setting.circuit.cones.wires
        words = (
            word for terms in self._with_detector(sums) for word in words_of(terms, wires).words
        )
        return [([], [qml.expval(word_operator(word)) for word in words])]

    def round_trips(self, ones: bool, exact: bool) -> list[tuple[list[Operator], Ending]]:
        """For each setting, the gates that prepare an eigenstate of it, and the ending.

        The ending turns that state into all zeros or, with ``ones``, into all ones.
        """
        return [
            (
                [*(qml.X([w]) for w in r.wires if ones), *map(gates.inverse, reversed(r.gates))],
                (r.gates, r.measurements(exact)),
            )
            for r in self._plain
        ]

    def visibilities(self, ones: bool, results: Sequence[Any], shots: int | None) -> np.ndarray:
        """What is left of each generator after the round trips."""
        pairs = zip(self._plain, results, strict=True)
        return sum(self._one(r.of_eigenstate(ones), result, shots, False)[0] for r, result in pairs)  # type: ignore[return-value]

    def read(self, results: Sequence[Any], shots: int | None) -> Reading:
        """The generators' means, from one result for each setting, and their covariance."""
        if self._is_direct:
            values = iter(np.real(results[0]))
            rows = [
                sum(c * next(values) for c in terms.values()) for terms in self._settings.sums[0]
            ]
            return np.reshape(rows, (-1, *self._setting.batch)), None
        centres = self._detector is not None and not self._setting.device.only_means
        means: Any = 0
        covariance: Any = 0
        for readout, result in zip(self._readouts, results, strict=True):
            mean, more = self._one(readout, result, shots, centres)
            means, covariance = means + mean, covariance + more if shots else None
        return means, covariance

    def _one(self, readout: Readout, result: Any, shots: int | None, centres: bool) -> Reading:
        batch = self._setting.batch
        if shots is None:
            return readout.means(result).reshape(-1, *batch), None
        if centres:
            pairs = [_centred(shots, *seen) for seen in readout.outcomes(result, math.prod(batch))]
        else:
            pairs = list(readout.moments(result, math.prod(batch)))
        largest = np.diag(readout.largest**2)
        means = np.stack([mean for mean, _ in pairs], axis=-1)
        covariances = np.stack([variance_of_mean(c, largest, shots) for _, c in pairs], axis=-1)
        return (means, covariances) if batch else (means[..., 0], covariances[..., 0])


def _one_by_one(generators: Sequence[Sum]) -> Settings:
    """For a few gates of a pool, such as those that one block of terms serves."""
    sums = [[g if g is chosen else {} for g in generators] for chosen in generators]
    return Settings(sums, np.full(len(generators), float(len(generators))))


def _centred(
    shots: int, frequencies: np.ndarray, products: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The detector's ⟨Z⟩ is zero, so subtracting each generator's mean removes only noise."""
    if shots > 1:
        centres = (frequencies * signs) @ products
        products = (products - np.outer(signs, centres)) * shots / (shots - 1)
    return moments(frequencies, products)
