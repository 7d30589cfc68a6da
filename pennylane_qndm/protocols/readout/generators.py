"""Reads a slice's generators: in one circuit if they commute, and otherwise in several bases."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from ...circuits import gates
from ...circuits.paulis.observables import PauliSum
from ...circuits.paulis.words import Word
from ...devices.description import DeviceInfo
from .commuting import Readout
from .covers import cover
from .equator import Azimuths, on_the_equator

# A pool may take about this many circuits for each of its gates, not counting pilots. It reads at
# most this many strengths, each with two signs and in every basis.
_CIRCUITS_FOR_A_GATE, POOL_STRENGTHS = 2.2, 4
# A few shots may all agree by chance, so the variance allows for this many more, each with the
# largest outcome. Checked by "trust-few-shots".
_UNSEEN_SHOTS = 3

Ending = tuple[list[Operator], list[MeasurementProcess]]
"""The last gates of a circuit, and its measurements."""


def scaled_generators(generators: Iterable[PauliSum]) -> list[PauliSum]:
    """Scale each generator to lie within ±1, and negate it to give its slope the right sign."""
    return [generator.scaled(-1 / generator.sizes.sum()) for generator in generators]


@dataclass(frozen=True)
class Bases:
    """How the generators are divided between measurement bases."""

    sums: list[list[PauliSum]]
    """For each basis, each generator's part in it. A generator is the sum of its parts."""
    variances: np.ndarray
    """Each generator's single-shot variance, if the bases get equal shots."""
    azimuths: Sequence[Azimuths] = ()
    """For each basis on the equator, the direction on each wire that its X stands for."""

    def turns(self, basis: int) -> list[Operator]:
        azimuths = self.azimuths[basis] if self.azimuths else {}
        return [qml.RZ(-azimuth, [wire]) for wire, azimuth in azimuths.items()]


def overlapping_bases(generators: Sequence[PauliSum]) -> Bases | None:
    """Return bases that cover the generators' words, or None if too many would be needed.

    A word is averaged over all the bases that can measure it.
    """
    if equator := on_the_equator(generators):
        azimuths, parts = map(list, zip(*equator, strict=True))
        sizes = np.array([[part.sizes[0] for part in own] for own in parts])
        return Bases(parts, len(parts) * (sizes**2).sum(axis=0), azimuths)
    squares: dict[Word, float] = {}
    for generator in generators:
        for word, coefficient in generator.items():
            squares[word] = squares.get(word, 0) + coefficient**2
    affordable = int(_CIRCUITS_FOR_A_GATE * len(generators) / (2 * POOL_STRENGTHS))
    holds = cover(tuple(squares), tuple(squares.values()), affordable, max(2 * len(generators), 9))
    if holds is None:
        return None
    times = dict(zip(squares, holds.sum(axis=0).tolist(), strict=True))
    sums = []
    for row in holds:
        held = {word for word, is_held in zip(squares, row.tolist(), strict=True) if is_held}
        sums.append(
            [PauliSum.of({w: c / times[w] for w, c in g.items() if w in held}) for g in generators]
        )
    variances = [sum(c**2 / times[word] for word, c in g.items()) for g in generators]
    return Bases(sums, len(holds) * np.array(variances))


def _one_by_one(generators: Sequence[PauliSum]) -> Bases:
    """Give each generator its own basis.

    This suits a few gates of a pool, such as those that one block of terms serves.
    """
    sums = [[g if g is chosen else PauliSum.of({}) for g in generators] for chosen in generators]
    return Bases(sums, np.full(len(generators), float(len(generators))))


class GeneratorReadout:
    """The final gates, measurements and post-processing that read the generators of a slice."""

    def __init__(
        self,
        generators: list[PauliSum],
        commutes: bool,
        device: DeviceInfo,
        batch: tuple[int, ...],
        reads_exact_means: bool,
    ) -> None:
        """With ``reads_exact_means``, one circuit can give the means of any words."""
        self._generators, self._device, self._batch = generators, device, batch
        self._uses_expvals = not commutes and reads_exact_means
        self._bases = Bases([generators], np.ones(len(generators)))
        if not (commutes or self._uses_expvals):
            self._bases = overlapping_bases(generators) or _one_by_one(generators)
        self.circuits, self.variances = len(self._bases.sums), self._bases.variances

    @cached_property
    def _readouts(self) -> list[Readout]:
        return [] if self._uses_expvals else [Readout(s, self._device) for s in self._bases.sums]

    @property
    def deepest_gates(self) -> list[Operator]:
        deepest = max(self._readouts, key=lambda readout: readout.two_qubit_gates, default=None)
        return deepest.gates if deepest else []

    @property
    def weight(self) -> float:
        """How many wires a word is read from, on average."""
        return float(np.mean([readout.weight for readout in self._readouts] or [1]))

    def endings(self, exact: bool) -> list[Ending]:
        """Return the final gates and the measurements of the circuit for each basis."""
        if self._uses_expvals:
            return [([], [qml.expval(w.operator()) for g in self._generators for w in g.words])]
        return [
            (last, r.measurements(exact))
            for last, r in zip(self._last, self._readouts, strict=True)
        ]

    @cached_property
    def _last(self) -> list[list[Operator]]:
        return [[*self._bases.turns(k), *readout.gates] for k, readout in enumerate(self._readouts)]

    def round_trips(self, ones: bool, exact: bool) -> list[tuple[list[Operator], Ending]]:
        """Return, for each basis, the gates that prepare an eigenstate of it, and the ending.

        The ending turns that state into all zeros or, with ``ones``, into all ones.
        """
        trips = []
        for readout, last in zip(self._readouts, self._last, strict=True):
            flips = [qml.X([wire]) for wire in readout.wires if ones]
            preparation = [*flips, *map(gates.inverse, reversed(last))]
            trips.append((preparation, (last, readout.measurements(exact))))
        return trips

    def visibilities(self, ones: bool, results: Sequence[Any]) -> tuple[np.ndarray, Any]:
        """Return the fraction of each generator that survived the round trips, as ``read`` does."""
        means, covariance = self._summed([r.of_eigenstate(ones) for r in self._readouts], results)
        # The parts on the equator add up to more than 1, and to the same for every generator.
        whole = sum(readout.largest[0] for readout in self._readouts)
        return means / whole, covariance / whole**2

    def read(self, results: Sequence[Any]) -> tuple[np.ndarray, Any]:
        """Return the generators' means and the covariance of those, which is 0 without shots.

        ``results`` holds a value and its shots for each basis.
        """
        if self._uses_expvals:
            values = iter(np.real(results[0][0]))
            rows = [sum(c * next(values) for c in g.coefficients) for g in self._generators]
            return np.reshape(rows, (-1, *self._batch)), 0
        return self._summed(self._readouts, results)

    def _summed(self, readouts: list[Readout], results: Sequence[Any]) -> tuple[np.ndarray, Any]:
        parts = [self._read(r, x.value, x.shots) for r, x in zip(readouts, results, strict=True)]
        return np.sum([means for means, _ in parts], 0), sum(covariance for _, covariance in parts)

    def _read(self, readout: Readout, result: Any, shots: int | None) -> tuple[np.ndarray, Any]:
        if shots is None:
            return readout.means(result).reshape(-1, *self._batch), 0
        by_sample = list(readout.moments(result, math.prod(self._batch)))
        means, observed, _ = (np.stack(arrays, axis=-1) for arrays in zip(*by_sample, strict=True))
        unseen = np.diag(readout.largest**2)[..., None] * _UNSEEN_SHOTS / (shots + 2)
        covariances = (observed + unseen) / max(shots - 1, 1)
        return (means, covariances) if self._batch else (means[..., 0], covariances[..., 0])
