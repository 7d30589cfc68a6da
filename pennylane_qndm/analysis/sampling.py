"""Samples a baseline in qubit-wise commuting groups, which Lightning would not do by itself."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..paulis.observables import PauliSum, pauli_sentence, pauli_sum
from .baselines import Baseline, commuting_groups

_TO_Z = {"X": qml.X, "Y": qml.Y, "Z": qml.Z}


@dataclass(frozen=True)
class _Group:
    rotations: list[Operator]
    wires: list[Hashable]
    supports: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, terms: PauliSum) -> _Group:
        letters = {wire: letter for word in terms.words for wire, letter in word}
        rotations = [g for w, p in letters.items() for g in _TO_Z[p]([w]).diagonalizing_gates()]
        supports = np.array(
            [[wire in wires for wires in terms.supports] for wire in letters], float
        )
        return cls(rotations, list(letters), supports, np.array(terms.coefficients))

    def mean(self, bits: np.ndarray) -> float:
        parities = (np.reshape(bits, (-1, len(self.wires))) @ self.supports).astype(np.int8) & 1
        return float((1 - 2 * parities.mean(axis=0)) @ self.coefficients)


class GroupedSampler:
    """One circuit for each tape of a baseline and each group, all with the same shots."""

    @qml.QueuingManager.stop_recording()
    def __init__(self, baseline: Baseline) -> None:
        self._baseline = baseline
        known: dict[PauliSum, list[_Group]] = {}
        self._constants, self._work = [], []
        for index, tape in enumerate(baseline.tapes):
            terms = pauli_sum(pauli_sentence(tape.measurements[0].obs))
            if terms not in known:
                known[terms] = [_Group.of(terms.select(g)) for g in commuting_groups(terms.words)]
            self._constants.append(terms.constant)
            self._work += [(index, group) for group in known[terms]]

    def __len__(self) -> int:
        return len(self._work)

    @qml.QueuingManager.stop_recording()
    def run(self, device: Device, shots: int) -> np.ndarray:
        """The derivatives, from ``shots`` for each circuit."""
        means = np.array(self._constants)
        # In chunks, since samples are large.
        size = max(1, min(1000, 2_000_000 // shots))
        for start in range(0, len(self), size):
            chunk = self._work[start : start + size]
            tapes = [
                QuantumScript(
                    [*self._baseline.tapes[i].operations, *g.rotations],
                    [qml.sample(wires=g.wires)],
                    shots,
                )
                for i, g in chunk
            ]
            for (index, group), bits in zip(
                chunk, qml.execute(tapes, device, interface=None), strict=True
            ):
                means[index] += group.mean(bits)
        return self._baseline.combine(means.tolist())

    def circuits(self) -> list[QuantumScript]:
        """Each circuit without its change of basis, for counting."""
        return [self._baseline.tapes[index] for index, _ in self._work]
