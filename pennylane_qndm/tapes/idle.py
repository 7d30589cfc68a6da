"""Gates at angle zero do nothing, and nor do the Clifford gates that a template puts round them.

Such gates are marked idle, so that they run only where they are shifted. All the gates of an
ADAPT-VQE pool then sit at one point of the circuit.
"""

from __future__ import annotations

from bisect import bisect_right, insort
from collections import defaultdict
from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits import gates
from ..circuits.evolution import PauliEvolution
from ..circuits.light_cones import LightCones, all_wires
from ..paulis.cliffords import Sum, conjugated, turns_of, word_bits, words_of
from .gate_lists import Gates


def is_at_zero(op: Operator) -> bool:
    if len(op.data) != 1 or np.ndim(op.data[0]) or op.data[0] != 0:
        return False
    is_rotation = isinstance(op, gates.WITH_OWN_GENERATOR) or op.has_generator
    return is_rotation and not isinstance(op, qml.ops.Conditional)


def with_idle_gates(flat: Gates) -> Gates:
    """The differentiated gates at angle zero become idle, and the ladders round them cancel."""
    differentiated = {position for position, _ in flat.slots.values()}
    idle = {position for position in differentiated if is_at_zero(flat.operations[position])}
    if not idle:
        return flat
    kept = _Ladders(flat.operations, idle, differentiated).cancelled()
    moved = {old: new for new, old in enumerate(kept)}
    return replace(
        flat,
        operations=list(kept.values()),
        slots={index: (moved[position], place) for index, (position, place) in flat.slots.items()},
        idle={index for index, (position, _) in flat.slots.items() if position in idle},
    )


@qml.QueuingManager.stop_recording()
def without_idle_gates(tape: QuantumScript, parameters: Collection[int]) -> QuantumScript:
    """For a forward pass. Only the gates of these parameters are dropped, with their ladders."""
    positions = {tape.par_info[index]["op_idx"] for index in parameters}
    idle = {i for i, op in enumerate(tape.operations) if i in positions and is_at_zero(op)}
    if not idle:
        return tape
    kept = _Ladders(tape.operations, idle, ()).cancelled()
    operations = [op for position, op in kept.items() if position not in idle]
    return QuantumScript(operations, tape.measurements, tape.shots)


class _Ladders:
    """Cancels a Clifford gate against its inverse, where only idle gates lie between them."""

    def __init__(
        self, operations: list[Operator], idle: Collection[int], differentiated: Collection[int]
    ) -> None:
        self._operations, self._idle, self._differentiated = operations, idle, differentiated
        self._cones = LightCones(())
        self._generators: dict[int, Sum | None] = {}

    def cancelled(self) -> dict[int, Operator]:
        """The gates that are left, by their old positions."""
        kept = dict(enumerate(self._operations))
        running: dict[Hashable, list[int]] = defaultdict(list)  # on each wire, the gates that act
        waiting: dict[Hashable, list[int]] = defaultdict(list)  # and those that are idle
        for position, op in enumerate(self._operations):
            wires = all_wires(op)
            if position in self._idle:
                for wire in wires:
                    waiting[wire].append(position)
                continue
            last = {running[wire][-1] if running[wire] else None for wire in wires}
            opening = last.pop() if len(last) == 1 else None
            if (
                opening is not None
                and position not in self._differentiated
                and self._close(opening, op, waiting)
            ):
                del kept[opening], kept[position]
                for wire in wires:
                    running[wire].pop()
            else:
                for wire in wires:
                    running[wire].append(position)
        for position, generator in self._generators.items():
            if generator is not None:
                terms = words_of({word: -c for word, c in generator.items()}, self._cones.wires)
                kept[position] = PauliEvolution.of([0.0], [terms.sentence()], list(terms.wires))
        return kept

    def _close(self, opening: int, closing: Operator, waiting: dict[Hashable, list[int]]) -> bool:
        """If the two gates cancel, moves the idle gates between them to outside both."""
        first = self._operations[opening]
        if opening in self._differentiated:
            return False
        turns = turns_of(closing, self._cones.mask)
        if (
            turns is None
            or first.wires != closing.wires
            or turns_of(first, self._cones.mask) is None
        ):
            return False
        between = {i for wire in closing.wires for i in _after(waiting[wire], opening)}
        if not between or not _are_inverses(_described(first), _described(closing)):
            return False
        if any(self._generator(position) is None for position in between):
            return False
        for position in between:
            self._generators[position] = conjugated(self._generators[position] or {}, turns)
            for wire in closing.wires:  # it may now act on these wires too
                if position not in _after(waiting[wire], opening):
                    insort(waiting[wire], position)
        return True

    def _generator(self, position: int) -> Sum | None:
        if position not in self._generators:
            terms = gates.generator(self._operations[position])
            pairs = zip(terms.words, terms.coefficients, strict=True) if terms else ()
            self._generators[position] = {
                word_bits(w, self._cones.mask): c for w, c in pairs
            } or None
        return self._generators[position]


def _after(positions: list[int], start: int) -> list[int]:
    """The end of a sorted list."""
    return positions[bisect_right(positions, start) :]


def _described(clifford: Operator) -> tuple[str, float]:
    return clifford.name, float(clifford.data[0]) if clifford.data else 0.0


def _are_inverses(first: tuple[str, float], second: tuple[str, float]) -> bool:
    if {first[0], second[0]} == {"S", "Adjoint(S)"}:
        return True
    return first[0] == second[0] not in ("S", "Adjoint(S)") and first[1] == -second[1]
