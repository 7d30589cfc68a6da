"""Measures several commuting sums of Pauli words in one circuit, with their covariances."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property, reduce
from operator import or_
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess

from ..circuits.light_cones import LightCones
from ..paulis.cliffords import Sum, diagonalise

# Up to this width, the frequency of every outcome is a smaller result than the samples are.
MAX_TALLIED_WIRES = 14


class Readout:
    """Asks for outcomes, since Lightning would draw fresh samples for each expectation value."""

    @qml.QueuingManager.stop_recording()
    def __init__(
        self, sums: Sequence[Sum], cones: LightCones, first: Sequence[Hashable] = ()
    ) -> None:
        """``first`` are wires whose outcomes lead, whether or not a sum has them."""
        support = reduce(or_, (x | z for terms in sums for x, z in terms))
        self.gates, diagonal = diagonalise(sums, cones.wires(support), cones.mask)
        words = list(dict.fromkeys(z for terms in diagonal for _, z in terms))
        named = cones.wires(reduce(or_, words))
        self.wires = list(dict.fromkeys([*first, *named.values()]))
        self._supports = np.array([[bool(cones.mask([w]) & z) for z in words] for w in self.wires])
        self._coefficients = np.array([[terms.get((0, z), 0) for terms in diagonal] for z in words])

    def measurements(self, exact: bool = False) -> list[MeasurementProcess]:
        """With ``exact``, one expectation value for each word, to be read by ``means``."""
        if exact:
            words = (
                [w for w, has in zip(self.wires, row, strict=True) if has]
                for row in self._supports.T
            )
            return [qml.expval(qml.prod(*(qml.Z([w]) for w in word))) for word in words]
        return [qml.probs(self.wires) if self.tallies else qml.sample(wires=self.wires)]

    @property
    def tallies(self) -> bool:
        return len(self.wires) <= MAX_TALLIED_WIRES

    def means(self, result: Any) -> np.ndarray:
        """A row for each sum."""
        values = np.real(
            [qml.math.to_numpy(x) for x in (result if isinstance(result, tuple) else [result])]
        )
        return np.tensordot(self._coefficients, values, (0, 0))

    def outcomes(self, result: Any, samples: int = 1) -> Iterator[tuple[np.ndarray, ...]]:
        """For each sample of a batch: each outcome's frequency, sums, and Z on the first wire."""
        array = np.asarray(qml.math.to_numpy(result))
        for one in array.reshape(samples, -1):
            if self.tallies:
                yield one, *self._table
            else:
                bits = one.reshape(-1, len(self.wires))
                yield np.full(len(bits), 1 / len(bits)), *self._values(bits)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        places = np.arange(len(self.wires))[::-1]
        return self._values(np.arange(2 ** len(self.wires))[:, None] >> places & 1)

    def _values(self, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parities = (bits.astype(np.float32) @ self._supports.astype(np.float32)).astype(
            np.int32
        ) & 1
        return (1.0 - 2 * parities) @ self._coefficients, 1.0 - 2 * bits[:, 0]


def moments(frequencies: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each column, and their covariance in one shot."""
    seen = np.flatnonzero(frequencies)
    frequencies, values = frequencies[seen], values[seen]
    centred = values - (means := frequencies @ values)
    return means, (centred.T * frequencies) @ centred


def variance_of_mean(observed: np.ndarray, largest: np.ndarray, shots: int) -> np.ndarray:
    """A few shots may all agree, so a part of the ``largest`` possible variance is added."""
    return (observed + largest * 3 / (shots + 2)) / max(shots - 1, 1)
