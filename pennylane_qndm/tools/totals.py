"""What a set of circuits takes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits.couplings.counting import GateCounter
from ..circuits.couplings.operation import DetectorCoupling
from ..circuits.light_cones import all_wires


@dataclass(frozen=True)
class Resources:
    """Gates are CNOTs and one-qubit gates, and leave out the measurement's change of basis."""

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
        peaks = {"qubits": self.qubits, "depth": self.depth} if times else {}
        return Resources(**scaled | peaks)


def count_resources(
    tapes: Sequence[QuantumScript], counter: GateCounter | None = None
) -> Resources:
    return sum(count_each(tapes, counter or GateCounter()), Resources())


def count_each(tapes: Sequence[QuantumScript], counter: GateCounter) -> list[Resources]:
    """Circuits that differ only in strength are walked once."""
    shapes = [tuple(map(_identity, tape.operations)) for tape in tapes]
    distinct = dict(zip(shapes, tapes, strict=True))
    gates = {_identity(op): op for tape in distinct.values() for op in tape.operations}
    supports = {key: all_wires(op) for key, op in gates.items()}
    wires = {
        shape: set().union(*(m.wires for m in tape.measurements), *map(supports.__getitem__, shape))
        for shape, tape in distinct.items()
    }
    counts = {shape: counter.count(tape.operations) for shape, tape in distinct.items()}
    each = []
    for shape, tape in zip(shapes, tapes, strict=True):
        (gates, pairs, depth), shots = counts[shape], tape.shots.total_shots or 0
        each.append(Resources(len(wires[shape]), 1, shots, gates, pairs, depth, pairs * shots))
    return each


def _identity(op: Operator) -> Hashable:
    return op.structure if isinstance(op, DetectorCoupling) else id(op)
