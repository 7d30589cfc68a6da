"""Detector circuits: the gates between the stops of a path, and a coupling at each stop."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from functools import cache, cached_property
from itertools import pairwise
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from ..errors import SizeLimitError, UnsupportedError
from ..paulis.cliffords import Bits
from ..paulis.observables import Observable
from . import gates
from .commutation import Commutation
from .couplers import Coupler
from .light_cones import LightCones
from .paths import Path, Slot, orders
from .shift_rules import Frequencies, ShiftRule, shift_rule
from .slices import Slice, Slicer
from .terms import Terms

MAX_GATES = 5_000_000


def check_size(size: int) -> None:
    if size > MAX_GATES:
        raise SizeLimitError(
            f"This derivative needs a circuit of {size:,} gates and coupled terms; the limit "
            f"is {MAX_GATES:,}. Lower the order, or split the observable."
        )


class Circuit:
    """The gates of a user's circuit, with cached analyses that its derivatives share."""

    def __init__(
        self, operations: Sequence[Operator], shift: float, idle: Collection[int] = ()
    ) -> None:
        """``idle`` lists rotations by zero, which run only where they are shifted."""
        self.operations = operations
        self.shift, self.idle = shift, frozenset(idle)
        self.cones = LightCones(operations, self.idle)
        self._frequencies: dict[Slot, Frequencies | None] = {}
        self.hadamard = cache(lambda wire: qml.Hadamard([wire]))
        self._inverses: dict[int, Operator] = {}
        self._commutation = Commutation(operations, self.cones.mask)
        self._influences: dict[int, tuple[int, frozenset[Bits] | None]] = {}
        self._terms: dict[int, Terms] = {}

    def inverse(self, position: int) -> Operator:
        if position not in self._inverses:
            self._inverses[position] = gates.inverse(self.operations[position])
        return self._inverses[position]

    def rule(self, slot: Slot, order: int) -> ShiftRule:
        """Return the shift rule of one gate parameter, for a derivative of the given order."""
        if slot not in self._frequencies:
            self._frequencies[slot] = gates.frequencies(self.operations[slot[0]], slot[1])
        frequencies = self._frequencies[slot]
        if frequencies is None:
            raise UnsupportedError(
                f"The trainable parameter of {self.operations[slot[0]].name} has no shift rule. "
                "Build the gate from rotations, or make its parameter constant."
            )
        return shift_rule(frequencies, order, self.shift)

    def path(self, slots: Sequence[Slot]) -> Path:
        """Return the path of a mixed partial derivative. A slot repeats for a higher order."""
        counts = orders(slots)
        return Path(tuple(counts), tuple(self.rule(*count) for count in counts.items()))

    def visible_terms(
        self, observable: Observable, slots: Sequence[Slot]
    ) -> tuple[Observable | None, int]:
        """Return the terms that ``changed`` selects (None if none), and the mask of their wires."""
        terms, indices = self.changed(observable, slots)
        return (terms.unordered(indices), terms.wires_of(indices)) if indices else (None, 0)

    def changed_by_each(
        self, observable: Observable, positions: Iterable[int]
    ) -> tuple[Terms, dict[int, frozenset[int]]]:
        """Return the observable's terms, and the indices of those that each gate can change."""
        by_position = {
            position: self.changed(observable, [(position, 0)]) for position in positions
        }
        return self._terms[id(observable)], {p: indices for p, (_, indices) in by_position.items()}

    def needed(self, wires: int, positions: Collection[int]) -> list[int]:
        """Return the positions of the gates that influence a mask of wires or the given gates.

        Idle rotations are left out, unless they are among the given gates.
        """
        return self.cones.past(wires, positions)

    def changed(
        self, observable: Observable, slots: Sequence[Slot]
    ) -> tuple[Terms, frozenset[int]]:
        """Return the observable's terms, and the indices of those that every slot can change.

        If commutation rules out every term in the light cones, those terms are returned all the
        same. Light cones alone then decide whether a circuit runs, as they do for parameter shift.
        """
        if id(observable) not in self._terms:
            self._terms[id(observable)] = Terms(observable, self.cones)
        terms = self._terms[id(observable)]
        influences = [self._influence(position) for position, _ in slots]
        reached_by_slot = [terms.reached(wires) for wires, _ in influences]
        changed_by_slot = [terms.changed(words) for _, words in influences if words is not None]
        in_cones = terms.everything.intersection(*reached_by_slot)
        changed = in_cones.intersection(*changed_by_slot)
        return terms, changed or in_cones

    @cached_property
    def slicer(self) -> Slicer:
        return Slicer(self.operations, self.cones, self.idle)

    def _influence(self, position: int) -> tuple[int, frozenset[Bits] | None]:
        """Return the mask of wires that a gate reaches, and its ``Commutation.changes``."""
        if position not in self._influences:
            cone, reach = self.cones.future(position)
            self._influences[position] = reach, self._commutation.changes(position, cone)
        return self._influences[position]

    def obstacle(self, slots: Sequence[Slot], wires: int) -> Operator | None:
        """Return an irreversible operation that a path over the slots must undo, if any."""
        if not self._irreversible:
            return None
        irreversible = self._irreversible.intersection(self.cones.past(wires))
        undone = (i for position, _ in slots for i in (position, *self.cones.future(position)[0]))
        return next((self.operations[i] for i in undone if i in irreversible), None)

    @cached_property
    def _irreversible(self) -> set[int]:
        return {i for i, op in enumerate(self.operations) if not gates.can_undo(op)}


class DetectorCircuit:
    """The circuit that reads one derivative of one observable, at any strength."""

    def __init__(self, circuit: Circuit, path: Path, terms: int, wires: int) -> None:
        """``terms`` is the number of coupled terms, and ``wires`` is the mask of their wires."""
        self.stops = path.stops()
        self._circuit = circuit
        self._path = path
        self._kept = circuit.needed(wires, [position for position, _ in path.slots])
        kept = set(self._kept)
        self._undone = [
            [i for i in circuit.cones.future(position)[0] if i in kept]
            for position, _ in path.slots
        ]
        moves_and_cones = zip(path.moves(), self._undone, strict=True)
        size = len(kept) + sum(count * (2 * len(cone) + 1) for count, cone in moves_and_cones)
        check_size(size + len(path) * terms)

    @cached_property
    @qml.QueuingManager.stop_recording()
    def _segments(self) -> list[list[Operator]]:
        """The gates that lead to each stop.

        The first segment is the shifted circuit. Each later one undoes the gates after the shifted
        gate, moves that gate to its next shift, and applies those gates again.
        """
        circuit, path = self._circuit, self._path
        original = circuit.operations
        shifted_gates = {
            position: gates.shifted(original[position], shifts)
            for position, shifts in path.shifts_by_gate(self.stops[0]).items()
        }
        segments = [[shifted_gates[i] if i in shifted_gates else original[i] for i in self._kept]]
        for old, new in pairwise(self.stops):
            moved = next(k for k, shift in enumerate(new.shifts) if shift != old.shifts[k])
            position, cone = path.slots[moved][0], self._undone[moved]
            gate = gates.shifted(original[position], path.shifts_by_gate(new)[position])
            segment = [
                gates.inverse(shifted_gates[i]) if i in shifted_gates else circuit.inverse(i)
                for i in cone[::-1]
            ]
            segment += gates.replacement(shifted_gates[position], gate)
            segment += [shifted_gates[i] if i in shifted_gates else original[i] for i in cone]
            segments.append(segment)
            shifted_gates[position] = gate
        return segments

    def own_gates(self) -> list[Operator]:
        """Return the gates that lead to the stops, without the couplings."""
        return [gate for segment in self._segments for gate in segment]

    @qml.QueuingManager.stop_recording()
    def operations(self, strength: Any, coupler: Coupler) -> list[Operator]:
        """The gates after which the detector has ⟨X⟩ = Re G(strength), ⟨Y⟩ = -Im G(strength)."""
        operations: list[Operator] = []
        for index, (segment, stop) in enumerate(zip(self._segments, self.stops, strict=True)):
            operations += segment
            if index == 0:  # after the first segment, so that a state preparation stays first
                operations.append(self._circuit.hadamard(coupler.detector))
            # With the terms in alternating order, neighbouring couplings undo each other wherever
            # the shift has no effect, which keeps G(λ) straight for longer.
            operations += coupler.gates(strength * stop.weight, reverse=bool(index % 2))
        return operations


class SliceCircuit:
    """The gates that affect a slice or the terms on some wires, split at the slice.

    ``after`` holds the gates that depend on the slice and must be undone, and ``before`` the rest.
    """

    def __init__(self, circuit: Circuit, gate_slice: Slice, wires: int) -> None:
        needed = circuit.needed(wires, [*gate_slice.generators, *gate_slice.crossed])
        kept, undone = [i for i in needed if i not in circuit.idle], set(gate_slice.undone)
        self._circuit, self._undone = circuit, [i for i in kept if i in undone]
        self.before = [circuit.operations[i] for i in kept if i not in undone]
        self.after = [circuit.operations[i] for i in self._undone]

    def check_size(self, terms: int) -> None:
        check_size(len(self.before) + 2 * len(self.after) + terms)

    def there_and_back(self, coupling: Sequence[Operator]) -> list[Operator]:
        """Return the gates after the slice, then the coupling, then those gates' inverses."""
        return [*self.after, *coupling, *map(self._circuit.inverse, reversed(self._undone))]
