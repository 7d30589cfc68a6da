"""Counts gates and depth in the basis of CNOTs and one-qubit gates."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits.coupling import DetectorCoupling
from ..devices.execution import GateLists


@dataclass(frozen=True)
class Resources:
    """What a set of circuits takes. Gates leave out the change of basis before a measurement."""

    qubits: int = 0
    """Of the widest circuit."""
    circuits: int = 0
    shots: int = 0
    gates: int = 0
    two_qubit_gates: int = 0
    depth: int = 0
    """Of the deepest circuit."""
    two_qubit_gates_run: int = 0
    """Each circuit's two-qubit gates, times its shots."""

    def __add__(self, other: Resources) -> Resources:
        sums = {name: count + getattr(other, name) for name, count in vars(self).items()}
        peaks = {
            name: max(getattr(self, name), getattr(other, name)) for name in ("qubits", "depth")
        }
        return Resources(**{**sums, **peaks})

    def __mul__(self, times: int) -> Resources:
        scaled = {name: count * times for name, count in vars(self).items()}
        return (
            Resources(**{**scaled, "qubits": self.qubits, "depth": self.depth})
            if times
            else Resources()
        )


class Counter:
    """Decomposes each gate once, and walks circuits that differ only in strength once."""

    def __init__(self) -> None:
        self._gate_lists = GateLists()
        self._supports: dict[int, tuple[Operator, list[tuple[Hashable, ...]]]] = {}
        self._circuits: dict[Hashable, tuple[QuantumScript, tuple[int, int, int, int]]] = {}

    @qml.QueuingManager.stop_recording()
    def count(self, tapes: Iterable[QuantumScript]) -> Resources:
        total = Resources()
        for tape in tapes:
            key = tuple(map(_identity, tape.operations))
            if key not in self._circuits:  # holding the tape keeps the ids in the key unique
                self._circuits[key] = tape, self._walk(tape)
            qubits, gates, pairs, depth = self._circuits[key][1]
            shots = tape.shots.total_shots or 0
            total += Resources(qubits, 1, shots, gates, pairs, depth, pairs * shots)
        return total

    def _walk(self, tape: QuantumScript) -> tuple[int, int, int, int]:
        depths: dict[Hashable, int] = defaultdict(int, dict.fromkeys(tape.wires, 0))
        gates = pairs = 0
        for op in self._gate_lists.expand(tape).operations:
            for wires in self._elementary(op):
                depth = 1 + max(depths[wire] for wire in wires)
                for wire in wires:
                    depths[wire] = depth
                gates += 1
                pairs += len(wires) > 1
        return len(depths), gates, pairs, max(depths.values(), default=0)

    def _elementary(self, op: Operator) -> list[tuple[Hashable, ...]]:
        """The wires of each elementary gate in an operation."""
        if id(op) not in self._supports:
            if isinstance(op, qml.GlobalPhase | qml.Identity | qml.Barrier | qml.Snapshot):
                supports = []
            elif (
                op.name == "CNOT"
                or not op.has_decomposition
                or (len(op.wires) == 1 and op.has_matrix)
            ):
                supports = [tuple(op.wires)]
            else:
                supports = [
                    wires for part in op.decomposition() for wires in self._elementary(part)
                ]
            self._supports[id(op)] = op, supports
        return self._supports[id(op)][1]


def _identity(op: Operator) -> Hashable:
    return op.structure if isinstance(op, DetectorCoupling) else id(op)
