"""Samples a baseline in qubit-wise commuting groups, which Lightning would not do by itself."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from ...paulis.words import Word
from .baselines import Baseline, Group


@dataclass(frozen=True)
class _Reader:
    """Turns the bits that a group's circuit measured into the group's mean for each output."""

    letters: dict[Hashable, str]
    supports: np.ndarray
    coefficients: np.ndarray
    """A row for each word, and a column for each output."""

    @classmethod
    def of(cls, words: Sequence[Word], coefficients: np.ndarray) -> _Reader:
        letters = {wire: letter for word in words for wire, letter in word}
        supports = np.array(
            [[wire in dict(word) for word in words] for wire in letters], np.float32
        )
        return cls(letters, supports, coefficients)

    def mean(self, bits: np.ndarray) -> np.ndarray:
        """Any bits after the group's own are those of a Hadamard test's spare wires."""
        own, spare = np.split(bits.astype(np.float32), [len(self.letters)], axis=1)
        values = (1 - 2 * ((own @ self.supports).astype(np.int8) & 1)) @ self.coefficients
        # One spare wire has the mean zero, so the group's own mean would add nothing but noise.
        if spare.shape[1] == 1 and (shots := len(bits)) > 1:
            values = (values - values.mean(axis=0)) * shots / (shots - 1)
        return (1 - 2 * (spare.sum(axis=1) % 2)) @ values / len(bits)


class GroupedSampler:
    """One circuit for each circuit of a baseline and each group, all with the same shots."""

    def __init__(self, baseline: Baseline, groups: Sequence[Group]) -> None:
        self._baseline, self._outputs = baseline, len(baseline.observables)
        readers = [_Reader.of(group.words, group.coefficients) for group in groups]
        self._work = [(index, reader) for index in range(len(baseline.tapes)) for reader in readers]

    @qml.QueuingManager.stop_recording()
    def run(self, device: Device, shots: int) -> np.ndarray:
        """A table of derivatives by outputs, from ``shots`` for each circuit."""
        means = np.zeros((len(self._baseline.tapes), self._outputs))
        size = max(1, min(1000, 2_000_000 // shots))  # in chunks, since samples are large
        for start in range(0, len(self._work), size):
            chunk = self._work[start : start + size]
            tapes = [self._tape(index, group, shots) for index, group in chunk]
            for (index, group), bits in zip(
                chunk, qml.execute(tapes, device, interface=None), strict=True
            ):
                means[index] += group.mean(np.reshape(bits, (shots, -1)))
        return self._baseline.combine(means)

    def _tape(self, index: int, group: _Reader, shots: int) -> QuantumScript:
        letters = {**group.letters, **dict(self._baseline.factors[index])}
        turns = [g for w, p in letters.items() for g in getattr(qml, p)([w]).diagonalizing_gates()]
        gates = [*self._baseline.tapes[index].operations, *turns]
        return QuantumScript(gates, [qml.sample(wires=list(letters))], shots)
