"""Finds gates at angle zero, and cancels the Clifford gates that templates put around them.

A gate at angle zero does nothing. It is marked as idle, and is applied only when it is shifted. The
Clifford gates on its two sides, such as CNOT ladders, then cancel. All the gates of an ADAPT-VQE
pool thus end up at one point of the circuit.
"""

from bisect import bisect_right, insort
from collections import defaultdict
from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ...circuits import gates
from ...circuits.evolution import PauliEvolution
from ...circuits.light_cones import all_wires
from ...circuits.paulis.cliffords import as_clifford, conjugated
from ...circuits.paulis.observables import PauliSum
from .gate_lists import Gates


def is_at_zero(op: Operator) -> bool:
    """Whether it is an unconditional one-parameter rotation whose angle is exactly zero."""
    if len(op.data) != 1 or np.ndim(op.data[0]) or op.data[0] != 0:
        return False
    is_rotation = isinstance(op, gates.WITH_OWN_GENERATOR) or op.has_generator
    return is_rotation and not isinstance(op, qml.ops.Conditional)


def with_idle_gates(flat: Gates) -> Gates:
    """Mark the differentiated gates at angle zero as idle, and cancel the ladders around them."""
    differentiated = {position for position, _ in flat.places.values()}
    idle = {position for position in differentiated if is_at_zero(flat.operations[position])}
    if not idle:
        return flat
    kept = _LadderCanceller(flat.operations, idle, differentiated).cancelled()
    new_positions = {old: new for new, old in enumerate(kept)}
    return replace(
        flat,
        operations=list(kept.values()),
        places={
            index: (new_positions[position], place)
            for index, (position, place) in flat.places.items()
        },
        idle=flat.idle | {i for i, (position, _) in flat.places.items() if position in idle},
    )


@qml.QueuingManager.stop_recording()
def without_idle_gates(tape: QuantumScript, parameters: Collection[int]) -> QuantumScript:
    """Return the tape for a forward pass, without the idle gates of these parameters.

    The ladders around those gates are dropped too. Other gates at angle zero are kept.
    """
    positions = {tape.par_info[index]["op_idx"] for index in parameters}
    idle = {i for i, op in enumerate(tape.operations) if i in positions and is_at_zero(op)}
    if not idle:
        return tape
    kept = _LadderCanceller(tape.operations, idle, ()).cancelled()
    operations = [op for position, op in kept.items() if position not in idle]
    return QuantumScript(operations, tape.measurements, tape.shots)


class _LadderCanceller:
    """Cancels a Clifford gate against its inverse, where only idle gates lie between them."""

    def __init__(
        self, operations: list[Operator], idle: Collection[int], differentiated: Collection[int]
    ) -> None:
        self._operations, self._idle, self._differentiated = operations, idle, differentiated
        self._generators: dict[int, PauliSum | None] = {}

    def cancelled(self) -> dict[int, Operator]:
        """Return the gates that remain, by their old positions.

        An idle gate that lay between cancelled gates is replaced by an evolution under its
        conjugated generator.
        """
        kept = dict(enumerate(self._operations))
        # For each wire, the positions of the gates so far that act on it, and of the idle ones.
        acting_on: dict[Hashable, list[int]] = defaultdict(list)
        idle_on: dict[Hashable, list[int]] = defaultdict(list)
        for position, op in enumerate(self._operations):
            wires = all_wires(op)
            if position in self._idle:
                for wire in wires:
                    idle_on[wire].append(position)
                continue
            # This gate can only cancel one that is the latest to act on all of its wires.
            last = {acting_on[wire][-1] if acting_on[wire] else None for wire in wires}
            opening = last.pop() if len(last) == 1 else None
            is_constant = position not in self._differentiated
            if opening is not None and is_constant and self._try_cancel(opening, op, idle_on):
                del kept[opening], kept[position]
                for wire in wires:
                    acting_on[wire].pop()
            else:
                for wire in wires:
                    acting_on[wire].append(position)
        for position, generator in self._generators.items():
            if generator is not None:
                terms = generator.scaled(-1)
                kept[position] = PauliEvolution.of([0.0], [terms.sentence()], list(terms.wires))
        return kept

    def _try_cancel(
        self, opening: int, closing: Operator, idle_on: dict[Hashable, list[int]]
    ) -> bool:
        """Return whether the two gates cancel. If so, conjugate the idle gates between them."""
        first = self._operations[opening]
        if opening in self._differentiated:
            return False
        clifford = as_clifford(closing)
        if clifford is None or first.wires != closing.wires or as_clifford(first) is None:
            return False
        between = {i for wire in closing.wires for i in _after(idle_on[wire], opening)}
        if not between or not _are_inverses(_name_and_angle(first), _name_and_angle(closing)):
            return False
        if any(self._generator(position) is None for position in between):
            return False
        for position in between:
            self._generators[position] = conjugated(self._generator(position), clifford)
            # After conjugation, the idle gate may act on these wires too.
            for wire in closing.wires:
                if position not in _after(idle_on[wire], opening):
                    insort(idle_on[wire], position)
        return True

    def _generator(self, position: int) -> Any:
        """Return an idle gate's generator as conjugated so far, or None if it has none."""
        if position not in self._generators:
            self._generators[position] = gates.generator(self._operations[position]) or None
        return self._generators[position]


def _after(positions: list[int], start: int) -> list[int]:
    """Return the entries of a sorted list that are greater than ``start``."""
    return positions[bisect_right(positions, start) :]


def _name_and_angle(clifford: Operator) -> tuple[str, float]:
    return clifford.name, float(clifford.data[0]) if clifford.data else 0.0


def _are_inverses(first: tuple[str, float], second: tuple[str, float]) -> bool:
    """Whether two Clifford gates on the same wires, each given by name and angle, cancel."""
    (name, angle), (other_name, other_angle) = first, second
    if {name, other_name} == {"S", "Adjoint(S)"}:
        return True
    return name == other_name and name not in ("S", "Adjoint(S)") and angle == -other_angle
