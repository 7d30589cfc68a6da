"""Counts gates and depth in the basis of CNOTs and one-qubit gates.

A coupling can have millions of gates, so it is counted from its Pauli words, without building them.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..paulis.observables import PauliSum, Word
from .coupling import DetectorCoupling
from .light_cones import all_wires

# The code of a product of two letters is the exclusive or of their codes.
_CODES = {"X": 1, "Z": 2, "Y": 3}
# The power of i in the product of the row's letter and the column's.
_POWERS = np.array([[0, 0, 0, 0], [0, 0, 3, 1], [0, 1, 0, 3], [0, 3, 1, 0]])


class GateCounter:
    """Decomposes each gate, and encodes each Pauli word, once."""

    def __init__(self, wires: Iterable[Hashable]) -> None:
        self._columns = {wire: column for column, wire in enumerate(wires)}
        self._parts: dict[int, tuple[Operator, list[list[int]]]] = {}
        self._letters, self._ladder = cache(self._encode), cache(self._find_ladder)

    @qml.QueuingManager.stop_recording()
    def count(self, operations: Sequence[Operator]) -> tuple[int, int, int]:
        """The gates, the two-qubit gates, and the depth."""
        depths, gates, pairs = [0] * len(self._columns), 0, 0
        for op in operations:
            if (shortcut := self._shortcut(op)) is not None:
                array = np.array(depths)
                more, more_pairs = shortcut(op, array)
                depths, gates, pairs = array.tolist(), gates + more, pairs + more_pairs
                continue
            for columns in self._elementary(op):
                depth = 1 + max(depths[column] for column in columns)
                for column in columns:
                    depths[column] = depth
                gates, pairs = gates + 1, pairs + (len(columns) > 1)
        return gates, pairs, max(depths, default=0)

    def _elementary(self, op: Operator) -> list[list[int]]:
        """The wires of each elementary gate in an operation."""
        if id(op) not in self._parts:  # holding the operation keeps its id unique
            whole = op.name == "CNOT" or (len(op.wires) == 1 and op.has_matrix)
            if isinstance(op, qml.GlobalPhase | qml.Identity | qml.Barrier | qml.Snapshot):
                parts = []
            elif isinstance(op, qml.ops.MidMeasure):  # deferred, it is copied to another wire
                parts = [[self._columns[op.wires[0]]] * 2] * (1 + op.reset)
            elif isinstance(op, qml.ops.Conditional):
                parts = self._deferred(op)
            elif whole or not op.has_decomposition:
                parts = [[self._columns[wire] for wire in op.wires]]
            else:
                parts = [wires for part in op.decomposition() for wires in self._elementary(part)]
            self._parts[id(op)] = op, parts
        return self._parts[id(op)][1]

    def _deferred(self, op: Operator) -> list[list[int]]:
        """A device may defer a condition: each true branch becomes a controlled gate."""
        outcomes = {("outcome", m.meas_uid): m.wires[0] for m in op.meas_val.measurements}
        for stand_in, wire in outcomes.items():
            self._columns[stand_in] = self._columns[wire]
        branches = [bits for bits, value in op.meas_val.items() if value]
        gates = (qml.ctrl(op.base, qml.wires.Wires(list(outcomes)), bits) for bits in branches)
        return [wires for gate in gates for wires in self._elementary(gate)]

    def _shortcut(self, op: Operator) -> Callable[[Any, np.ndarray], tuple[int, int]] | None:
        if not isinstance(op, DetectorCoupling):
            return None
        observable, synthesis = (op.hyperparameters[key] for key in ("observable", "synthesis"))
        if not isinstance(observable, PauliSum) or observable.constant or synthesis == "ancilla":
            return None
        if op.detector is None:
            return None
        return self._rotations if synthesis == "rotations" else self._compact

    def _find_ladder(self, word: Word, detector: Hashable) -> tuple[np.ndarray, np.ndarray, int]:
        """A Pauli rotation's wires, the gates between each and its central RZ, and their total."""
        columns = [self._columns[wire] for wire, _ in (*word, (detector, "Z"))]
        turns = [letter != "Z" for _, letter in word] + [False]
        distances = np.minimum(np.arange(len(columns)) + 1, len(word)) + turns
        return np.array(columns), distances, 2 * (len(word) + sum(turns)) + 1

    def _rotations(self, op: DetectorCoupling, depths: np.ndarray) -> tuple[int, int]:
        gates = pairs = 0
        for word in _words(op):
            columns, distances, size = self._ladder(word, op.wires[-1])
            depths[columns] = (depths[columns] + distances).max() + 1 + distances
            gates, pairs = gates + size, pairs + 2 * len(word)
        return gates, pairs

    def _encode(self, word: Word) -> np.ndarray:
        letters = np.zeros(len(self._columns), np.int8)
        letters[[self._columns[wire] for wire, _ in word]] = [_CODES[p] for _, p in word]
        return letters

    def _compact(self, op: DetectorCoupling, depths: np.ndarray) -> tuple[int, int]:
        """Every CNOT is on the detector, which waits only for a wire's change of basis."""
        *columns, detector = (self._columns[wire] for wire in op.wires)
        table = np.array([self._letters(word) for word in ((), *_words(op), ())])[:, columns]
        rows, places = np.nonzero(changes := table[1:] ^ table[:-1])
        letters, wires = changes[rows, places], np.array(columns)[places]
        between = 1 + (_POWERS[table[1:], table[:-1]].sum(axis=1) % 4 > 0)  # an RX, perhaps a phase
        times = depths[detector] + 2 + np.arange(len(rows)) + (np.cumsum(between) - between)[rows]

        order = np.argsort(places.astype(np.int16), kind="stable")
        follows = places[order[1:]] == places[order[:-1]]
        previous = np.full(len(rows), -1)
        previous[order[1:][follows]] = order[:-1][follows]
        before = np.where(previous < 0, 1, letters[previous])
        turns = (letters != before) * (1 * (letters != 1) + (before != 1))
        waits = np.where(previous < 0, depths[wires], times[previous]) + turns + 1 - times
        starts, delays = [0], [0]
        for cnot in np.flatnonzero(waits > 0).tolist():
            carried = delays[bisect_right(starts, previous[cnot]) - 1] if previous[cnot] >= 0 else 0
            starts.append(cnot)
            delays.append(max(delays[-1], carried + waits[cnot]))

        last = order[np.append(~follows, True)]
        closing = letters[last] != 1
        lateness = np.array(delays)[np.searchsorted(starts, last, side="right") - 1]
        on_detector = 1 + len(rows) + int(between.sum())  # the closing Hadamard stands for an RX
        depths[wires[last]] = times[last] + lateness + closing
        depths[detector] += on_detector + delays[-1]
        return on_detector + int(turns.sum() + closing.sum()), len(rows)


def _words(op: DetectorCoupling) -> Sequence[Word]:
    return op.hyperparameters["observable"].words[:: -1 if op.hyperparameters["reverse"] else 1]


def two_qubit_gates(operations: Sequence[Operator]) -> int:
    return GateCounter({wire for op in operations for wire in all_wires(op)}).count(operations)[1]
