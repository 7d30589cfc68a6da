"""Counts gates and depth in the basis of CNOTs and one-qubit gates, as a chip would run them.

A coupling can have millions of gates, so it is counted from its schedule, without building them.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import chain
from operator import or_
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ...chips import ALL_PAIRS, Chip
from ..structure import Circuit, Derivative
from ..terms import Terms
from .operation import DetectorCoupling
from .term_by_term import bridge

Columns = tuple[int, ...]

# A compiler leaves a wire where it has swapped it, so it needs fewer gates than our bridges of
# CNOTs would. Set by the benchmark "chip-coverage".
_SWAPS_OVER_BRIDGES = 0.6


@dataclass(frozen=True)
class _Counted:
    """The decomposition of one operation into elementary gates."""

    operation: Operator
    """Kept alive so that its id, which is the cache key, is not reused."""
    gates: Sequence[Columns]
    """The wires of each elementary gate, as column numbers."""
    pairs: int
    """The number of two-qubit gates."""


class GateCounter:
    """Counts the gates that a chip would run, and caches each operation's decomposition."""

    def __init__(self, chip: Chip = ALL_PAIRS) -> None:
        self._chip = chip
        self._columns: dict[Hashable, int] = {}
        self._outcome_wires: dict[Hashable, Hashable] = {}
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
    def exposure(self, operations: Sequence[Operator]) -> float:
        """Return how many average two-qubit gates would make as many errors as these gates do."""
        if not (errors := self._chip.relative_errors):
            return self.two_qubit_gates(operations)
        counted, wires, total = list(map(self._elementary, operations)), list(self._columns), 0.0
        for one in counted:
            gates = (frozenset(wires[column] for column in gate) for gate in one.gates)
            own = sum(errors.get(gate, len(gate) > 1) for gate in gates)
            is_routed = self.guessed_routing and self.needs_routing([one.operation])
            total += own * (_SWAPS_OVER_BRIDGES if is_routed else 1)
        return total

    def needs_routing(self, operations: Sequence[Operator]) -> bool:
        """Whether any of these gates acts on a pair that the chip does not couple."""
        fresh = GateCounter(self._chip)
        fresh.two_qubit_gates(operations)
        return fresh.guessed_routing

    @qml.QueuingManager.stop_recording()
    def count(self, operations: Sequence[Operator]) -> tuple[int, int, int]:
        """Return the number of gates, the number of two-qubit gates, and the depth."""
        depths: list[int] = []
        gates = 0
        for op in operations:
            if self._is_ladders(op):
                gates += self._count_ladders(op, depths)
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
        """Return a wire's index among the depths. An outcome counts as its measured wire."""
        return self._columns.setdefault(self._outcome_wires.get(wire, wire), len(self._columns))

    def _elementary(self, op: Operator) -> _Counted:
        key = op.structure if isinstance(op, DetectorCoupling) else id(op)
        if key not in self._counted:
            gates = self._decompose(op)
            one_qubit_gates = list(map(len, gates)).count(1)
            self._counted[key] = _Counted(op, gates, len(gates) - one_qubit_gates)
        return self._counted[key]

    def _decompose(self, op: Operator) -> list[Columns]:
        if isinstance(op, qml.GlobalPhase | qml.Identity | qml.Barrier | qml.Snapshot):
            return []
        if isinstance(op, DetectorCoupling) and (scheduled := op.gate_wires()) is not None:
            steps, wires = scheduled
            routed = {step: self._routed([wires[k] for k in step]) for step in set(steps)}
            return list(chain.from_iterable(map(routed.__getitem__, steps)))
        if isinstance(op, qml.ops.MidMeasure):  # deferring it takes a CNOT, and a reset another
            return [(self._column(op.wires[0]),) * 2] * (1 + op.reset)
        if isinstance(op, qml.ops.Conditional):
            parts = list(self._deferred(op))
        elif op.name == "CY":  # PennyLane decomposes it into two CNOTs, but a chip needs one
            parts = [qml.S(op.wires[1:]), qml.CNOT(op.wires), qml.S(op.wires[1:])]
        elif (
            op.name == "CNOT" or (len(op.wires) == 1 and op.has_matrix) or not op.has_decomposition
        ):
            return self._routed(list(op.wires))
        else:
            parts = op.decomposition()
        return [columns for part in parts for columns in self._elementary(part).gates]

    def _routed(self, wires: list[Hashable]) -> list[Columns]:
        """Return the columns of the gates that apply one gate on these wires.

        A compiler would route a pair that the chip does not couple with swaps. Their cost is
        estimated as that of a bridge of CNOTs.
        """
        gates: Sequence[Sequence[Hashable]] = [wires]
        if len(wires) == 2 and len(path := self._chip.path(*wires)) > 2:
            self.guessed_routing, gates = True, bridge(path)
        return [tuple(map(self._column, gate)) for gate in gates]

    def _deferred(self, op: Operator) -> Iterator[Operator]:
        """Yield a controlled gate for each true branch of a condition, as deferring it would."""
        outcomes = {("outcome", m.meas_uid): m.wires[0] for m in op.meas_val.measurements}
        self._outcome_wires.update(outcomes)
        for bits, value in op.meas_val.items():
            if value:
                yield qml.ctrl(op.base, qml.wires.Wires(list(outcomes)), bits)

    def _is_ladders(self, op: Operator) -> bool:
        """Whether it is a coupling of ``PauliRot`` gates, which decompose into CNOT ladders."""
        if not isinstance(op, DetectorCoupling) or self._chip.pairs is not None:
            return False
        return op.is_rotations and not op.hyperparameters["observable"].constant

    def _find_ladder(self, word: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray, int]:
        """Return a ladder's columns, the depth from each to the central RZ, and its gate count."""
        basis_changes = [letter != "Z" for _, letter in word]
        distances = np.minimum(np.arange(len(word)) + 1, len(word) - 1) + basis_changes
        columns = np.array([self._column(wire) for wire, _ in word])
        return columns, distances, 2 * (len(word) - 1 + sum(basis_changes)) + 1

    def _count_ladders(self, op: Any, depths: list[int]) -> int:
        """Return the gate count of a coupling's ladders, and update ``depths`` in place."""
        ladders = [self._ladder(word) for word in op.words()]
        new_depths = np.pad(np.array(depths, int), (0, len(self._columns) - len(depths)))
        for columns, distances, _ in ladders:
            new_depths[columns] = (new_depths[columns] + distances).max() + 1 + distances
        depths[:] = new_depths.tolist()
        return sum(size for *_, size in ladders)


class ConeCounter:
    """Gives the ``exposure`` of the user's gates in a light cone. Only they can damp a reading."""

    def __init__(self, circuit: Circuit, counter: GateCounter) -> None:
        self._circuit, self._counter = circuit, counter
        self.behind = cache(self._behind)

    @cached_property
    def _positions_by_cost(self) -> dict[float, int]:
        masks: dict[float, int] = defaultdict(int)
        for position, op in enumerate(self._circuit.operations):
            masks[self._counter.exposure([op])] |= 1 << position
        return masks

    def _behind(self, wires: int, among: int = -1) -> float:
        """Count those that influence a mask of wires, among a mask of positions."""
        cone = self._circuit.cones.past_mask(wires) & among
        return sum(n * (cone & mask).bit_count() for n, mask in self._positions_by_cost.items())

    def behind_a_term(self, terms: Terms, indices: Iterable[int], derivative: Derivative) -> float:
        """Return the largest count for any of these terms, while a derivative is shifted."""
        circuit, supports = self._circuit, {terms.supports[index] for index in indices}
        positions = circuit.positions(derivative)
        if circuit.idle.isdisjoint(positions):
            return max(map(self.behind, supports), default=0)
        kept = circuit.needed(reduce(or_, supports, 0), positions)
        return self._counter.exposure([circuit.operations[i] for i in kept])
