"""Counts gates and depth in the basis of CNOTs and one-qubit gates, as a chip would run them.

A coupling can have millions of gates, so it is counted from its schedule, without building them.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..chips import ALL_PAIRS, Chip
from ..paulis.observables import Word
from ..synthesis.term_by_term import bridge
from .coupling import DetectorCoupling

Columns = tuple[int, ...]


@dataclass(frozen=True)
class _Counted:
    operation: Operator
    """Holding it keeps its id unique."""
    gates: Sequence[Columns]
    """The wires of each elementary gate."""
    pairs: int


class GateCounter:
    """Decomposes each gate once."""

    def __init__(self, chip: Chip = ALL_PAIRS) -> None:
        self._chip = chip
        self._columns: dict[Hashable, int] = {}
        self._stand_ins: dict[Hashable, Hashable] = {}
        self._counted: dict[Hashable, _Counted] = {}
        self._ladder = cache(self._find_ladder)
        self.guessed_routing = False
        """Whether it has met a gate on a pair that the chip does not couple."""

    @qml.QueuingManager.stop_recording()
    def two_qubit_gates(self, operations: Sequence[Operator]) -> int:
        return sum(
            sum(2 * (len(word) - 1) for word in op.words())
            if self._is_ladders(op)
            else self._elementary(op).pairs
            for op in operations
        )

    @qml.QueuingManager.stop_recording()
    def count(self, operations: Sequence[Operator]) -> tuple[int, int, int]:
        """The gates, the two-qubit gates, and the depth."""
        depths: list[int] = []
        gates = 0
        for op in operations:
            if self._is_ladders(op):
                gates += self._through_ladders(op, depths)
                continue
            parts = self._elementary(op).gates
            gates += len(parts)
            depths += [0] * (len(self._columns) - len(depths))
            for columns in parts:
                if len(columns) == 1:
                    depths[columns[0]] += 1
                else:
                    first, second = columns[0], columns[-1]
                    later = depths[first] if depths[first] > depths[second] else depths[second]
                    depths[first] = depths[second] = later + 1
        return gates, self.two_qubit_gates(operations), max(depths, default=0)

    def _column(self, wire: Hashable) -> int:
        return self._columns.setdefault(self._stand_ins.get(wire, wire), len(self._columns))

    def _elementary(self, op: Operator) -> _Counted:
        key = op.structure if isinstance(op, DetectorCoupling) else id(op)
        if key not in self._counted:
            gates = self._decompose(op)
            self._counted[key] = _Counted(op, gates, len(gates) - list(map(len, gates)).count(1))
        return self._counted[key]

    def _decompose(self, op: Operator) -> list[Columns]:
        if isinstance(op, qml.GlobalPhase | qml.Identity | qml.Barrier | qml.Snapshot):
            return []
        if isinstance(op, DetectorCoupling) and (scheduled := op.gate_wires()) is not None:
            steps, wires = scheduled
            routed = {c: self._routed([wires[k] for k in c]) for c in set(steps)}
            return list(chain.from_iterable(map(routed.__getitem__, steps)))
        if isinstance(op, qml.ops.MidMeasure):  # deferred, it is copied to another wire
            return [(self._column(op.wires[0]),) * 2] * (1 + op.reset)
        if isinstance(op, qml.ops.Conditional):
            parts = list(self._deferred(op))
        elif op.name == "CY":  # which PennyLane builds from two CNOTs, and a chip from one
            parts = [qml.S(op.wires[1:]), qml.CNOT(op.wires), qml.S(op.wires[1:])]
        elif (
            op.name == "CNOT" or (len(op.wires) == 1 and op.has_matrix) or not op.has_decomposition
        ):
            return self._routed(list(op.wires))
        else:
            parts = op.decomposition()
        return [columns for part in parts for columns in self._elementary(part).gates]

    def _routed(self, wires: list[Hashable]) -> list[Columns]:
        """A compiler would route a far pair by swaps. We guess at their cost by a bridge."""
        gates: Sequence[Sequence[Hashable]] = [wires]
        if len(wires) == 2 and len(path := self._chip.path(*wires)) > 2:
            self.guessed_routing, gates = True, bridge(path)
        return [tuple(map(self._column, gate)) for gate in gates]

    def _deferred(self, op: Operator) -> Iterator[Operator]:
        """A device may defer a condition: each true branch becomes a controlled gate."""
        outcomes = {("outcome", m.meas_uid): m.wires[0] for m in op.meas_val.measurements}
        self._stand_ins.update(outcomes)
        for bits, value in op.meas_val.items():
            if value:
                yield qml.ctrl(op.base, qml.wires.Wires(list(outcomes)), bits)

    def _is_ladders(self, op: Operator) -> bool:
        """Whether it is a list of ``PauliRot``, each of which PennyLane makes a ladder of CNOTs."""
        if not isinstance(op, DetectorCoupling) or self._chip.pairs is not None:
            return False
        return op.is_rotations and not op.hyperparameters["observable"].constant

    def _find_ladder(self, word: Word) -> tuple[np.ndarray, np.ndarray, int]:
        """A ladder's wires, the gates between each and its central RZ, and all its gates."""
        turns = [letter != "Z" for _, letter in word]
        distances = np.minimum(np.arange(len(word)) + 1, len(word) - 1) + turns
        columns = np.array([self._column(wire) for wire, _ in word])
        return columns, distances, 2 * (len(word) - 1 + sum(turns)) + 1

    def _through_ladders(self, op: Any, depths: list[int]) -> int:
        ladders = list(map(self._ladder, op.words()))
        array = np.pad(np.array(depths, int), (0, len(self._columns) - len(depths)))
        for columns, distances, _ in ladders:
            array[columns] = (array[columns] + distances).max() + 1 + distances
        depths[:] = array.tolist()
        return sum(size for *_, size in ladders)
