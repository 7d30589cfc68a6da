"""A user's circuit, with the analyses that all its derivatives share."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cache, cached_property, lru_cache, partial, reduce
from operator import or_

import pennylane as qml
from pennylane.operation import Operator

from ..errors import SizeLimitError, UnsupportedError
from . import gates
from .commutation import Commutation
from .light_cones import LightCones
from .paulis.words import Word
from .shift_rules import ShiftRule, shift_rule
from .slices import Slicer
from .symmetries import zero_by_symmetry
from .terms import Terms

Derivative = tuple[int, ...]
"""A mixed partial derivative, as a sorted tuple of parameters. ``()`` is the value itself.

A parameter is an index into a tape's. It is negative for an angle that a rewrite has introduced.
"""

MAX_GATES = 5_000_000


def check_size(size: int) -> None:
    if size > MAX_GATES:
        raise SizeLimitError(
            f"This derivative needs a circuit of {size:,} gates and coupled terms; the limit "
            f"is {MAX_GATES:,}. Lower the order, or split the observable."
        )


class Circuit:
    """A list of gates, and where the differentiated parameters are among them."""

    def __init__(
        self,
        operations: Sequence[Operator],
        places: Mapping[int, tuple[int, int]],
        shift: float,
        idle: Collection[int] = (),
        proves_zeros: bool = True,
        origin: tuple[Circuit, Callable[[Sequence[Operator]], list[Operator]]] | None = None,
    ) -> None:
        """
        Args:
            operations: The gates. A gate's *position* is its index here.
            places: For each parameter, its gate's position and its index in that gate's data.
            shift: The paper's s.
            idle: The positions of rotations by zero, which run only where they are shifted.
            proves_zeros: Whether commutation may rule out a whole derivative. Otherwise light
                cones alone decide whether a circuit runs, as they do for parameter shift.
            origin: If it is derived from the user's circuit: that, and the function that gives
                these gates from the user's.
        """
        self.operations, self.places = operations, places
        self.shift, self.idle, self._proves_zeros = shift, frozenset(idle), proves_zeros
        self._derive = origin[1] if origin else list
        self.cones: LightCones = LightCones(
            operations, self.idle, origin[0].cones if origin else None
        )
        self.parameter_at = {position: index for index, (position, _) in places.items()}
        """The parameter of each gate that has just one."""
        self.hadamard = cache(lambda wire: qml.Hadamard([wire]))
        self._unshifted, self._commutation = operations, Commutation(operations)
        self._inverses: dict[int, Operator] = {}
        self.row: Derivative = ()
        """In a row of a Hessian, the parameter that is shifted around the gradient."""
        self._frequencies = cache(lambda position, k: gates.frequencies(operations[position], k))
        self._influence = cache(self._find_influence)
        self._past = lru_cache(1024)(self.cones.past)
        self._slicer = cache(partial(Slicer, operations, self.idle, self.parameter_at))
        zeros = partial(zero_by_symmetry, operations, self.idle, self.parameter_at)
        self._zeros_of = lru_cache(64)(lambda terms: zeros(terms.observable))
        self._changed = lru_cache(4096)(self._find_changed)

    def positions(self, parameters: Iterable[int]) -> list[int]:
        return [self.places[index][0] for index in parameters]

    @qml.QueuingManager.stop_recording()
    def shifted(self, shifts: Mapping[int, float]) -> Circuit:
        """Return the circuit with some parameters moved. The analyses hold at any angles."""
        by_gate: dict[int, dict[int, float]] = defaultdict(dict)
        for index, shift in shifts.items():
            by_gate[self.places[index][0]][self.places[index][1]] = shift
        moved, operations = copy.copy(self), list(self.operations)
        for position, own in by_gate.items():
            operations[position] = gates.shifted(operations[position], own)
        moved.operations = operations
        return moved

    @qml.QueuingManager.stop_recording()
    def bound(self, operations: Sequence[Operator]) -> Circuit:
        """Return the circuit at the angles of these gates, which are the user's."""
        other = copy.copy(self)
        other.operations = other._unshifted = self._derive(operations)
        other._inverses = {}
        return other

    def in_row(self, parameter: int) -> Circuit:
        """Return the circuit for a Hessian's row, whose gradient has only terms that it changes."""
        narrowed = copy.copy(self)
        narrowed.row = (parameter,)
        return narrowed

    def inverse(self, position: int) -> Operator:
        gate = self.operations[position]
        if gate is not self._unshifted[position]:
            return gates.inverse(gate)
        if position not in self._inverses:
            self._inverses[position] = gates.inverse(gate)
        return self._inverses[position]

    def rule(self, parameter: int, order: int) -> ShiftRule:
        """Return a parameter's shift rule. It is empty if the parameter has no effect."""
        position, place = self.places[parameter]
        if (frequencies := self._frequencies(position, place)) is None:
            raise UnsupportedError(
                f"The trainable parameter of {self.operations[position].name} has no shift rule. "
                "Build the gate from rotations, or make its parameter constant."
            )
        return shift_rule(frequencies, order, self.shift)

    def needed(self, wires: int, positions: Collection[int]) -> list[int]:
        """Return the positions of the gates that influence a mask of wires or the given gates.

        Idle rotations are left out, unless they are among the given gates.
        """
        return self._past(wires, tuple(positions))

    def reach(self, positions: Iterable[int]) -> int:
        """Return the mask of the wires that some gates influence."""
        return reduce(or_, (self.cones.future(position)[1] for position in positions), 0)

    def changed(self, terms: Terms, derivative: Derivative) -> frozenset[int]:
        """Return the indices of the terms that every one of the parameters can change."""
        return self._changed(terms, (*derivative, *self.row))

    def _find_changed(self, terms: Terms, parameters: Derivative) -> frozenset[int]:
        positions = self.positions(parameters)
        is_idle = self._proves_zeros and len(positions) == 1 and positions[0] in self.idle
        if is_idle and positions[0] in self._zeros_of(terms):
            return frozenset()
        influences = list(map(self._influence, positions))
        reached = [terms.reached(wires) for wires, _ in influences]
        in_cones = frozenset.intersection(*reached) if reached else terms.everything
        changed = (terms.changed(words) for _, words in influences if words is not None)
        found = in_cones.intersection(*changed)
        return found if found or self._proves_zeros else in_cones

    def _find_influence(self, position: int) -> tuple[int, frozenset[Word] | None]:
        """Return the mask of wires that a gate reaches, and its ``Commutation.changes``."""
        cone, reach = self.cones.future(position)
        earlier = self.needed(0, [position])[:-1] if self._proves_zeros else None
        if earlier is not None and self._commutation.is_a_phase(position, earlier):
            return reach, frozenset()
        return reach, self._commutation.changes(position, cone)

    @property
    def slicer(self) -> Slicer:
        return self._slicer()

    @cached_property
    def has_only_excitations(self) -> bool:
        """Whether each gate but X flips one set of several wires, as a molecule's do."""
        others = (k for k, op in enumerate(self.operations) if op.name != "PauliX")
        flips = ({w.x for w in g.words} if g else () for g in map(self.slicer.generator, others))
        return all(len(own) == 1 and len(min(own)) > 1 for own in flips)

    def obstacle(self, derivative: Derivative, wires: int) -> Operator | None:
        """Return an irreversible operation that moving these parameters must undo, if any."""
        if not self._irreversible:
            return None
        irreversible = self._irreversible.intersection(self.cones.past(wires))
        undone = (i for p in self.positions(derivative) for i in (p, *self.cones.future(p)[0]))
        return next((self.operations[i] for i in undone if i in irreversible), None)

    @cached_property
    def _irreversible(self) -> set[int]:
        return {i for i, op in enumerate(self.operations) if not gates.can_undo(op)}
