"""Measures how a device misreads each wire, so that a readout can correct for it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from .commuting import Readout


class Misreads:
    """Prepares all zeros and all ones, and finds each wire's mean Z in both."""

    def __init__(self, wires: Iterable[Hashable]) -> None:
        self._columns = {wire: column for column, wire in enumerate(dict.fromkeys(wires))}
        self._means = np.outer([1.0, -1.0], np.ones(len(self._columns)))
        self._shots = 1

    @qml.QueuingManager.stop_recording()
    def circuits(self, shots: int) -> list[QuantumScript]:
        wires = list(self._columns)
        preparations = [qml.RZ(0.0, [wire]) for wire in wires], [qml.X([wire]) for wire in wires]
        return [
            QuantumScript(gates, [qml.sample(wires=wires)], shots, trainable_params=[])
            for gates in preparations
        ]

    def record(self, samples: Sequence[Any]) -> None:
        tables = [np.reshape(qml.math.to_numpy(x), (-1, len(self._columns))) for x in samples]
        self._means = np.array([1 - 2 * bits.mean(axis=0) for bits in tables])
        self._shots = len(tables[0])

    def corrected(self, readout: Readout) -> Readout:
        """Return the readout, with values for the outcomes 0 and 1 that unbias each ⟨Z⟩."""
        of_zero, of_one = self._means[:, [self._columns[wire] for wire in readout.wires]]
        # A wire that is read little better than by chance is corrected only in part.
        contrast, offset = np.maximum((of_zero - of_one) / 2, 0.25), (of_zero + of_one) / 2
        return readout.corrected((np.array([1, -1]) - offset[:, None]) / contrast[:, None])

    def relative_error(self, weight: float) -> float:
        """Return the relative shot noise of the correction to a word on ``weight`` wires."""
        return float(np.sqrt(weight * np.mean(1 - self._means**2) / (2 * self._shots)))
