"""Slices: sets of gates whose generators can be measured together, once later gates are undone."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, reduce
from itertools import product
from operator import or_
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from . import gates
from .commutation import known_words, single_wire_words
from .light_cones import touched
from .paulis.cliffords import as_clifford, conjugated
from .paulis.observables import PauliSum
from .paulis.words import Word, commute


@dataclass(frozen=True)
class Slice:
    generators: dict[int, PauliSum]
    """For each gate exp(iθG), keyed by position, G conjugated to the point where it is measured."""
    undone: list[int]
    """The gates that depend on the slice, in circuit order."""
    crossed: tuple[int, ...] = ()
    """The Clifford gates through which generators were moved, which must therefore run."""
    commutes: bool = True
    """False for a pool of idle gates whose generators do not commute."""


class Slicer:
    """Divides gates into slices, using the graph of which gates depend on which.

    A gate depends on an earlier one unless all their Pauli words commute, or both are idle.
    """

    def __init__(
        self, operations: Sequence[Operator], idle: Collection[int], trained: Collection[int]
    ) -> None:
        """The gates in ``trained`` may be shifted, so they never count as Clifford gates."""
        self._operations, self._idle, self._trained = operations, idle, trained
        running = ~sum(1 << position for position in idle)
        self.generator: Callable[[int], Any] = cache(self._find_generator)
        self._words, self._slices = cache(self._find_words), lru_cache(64)(self._find_slices)
        self._parents: list[list[int]] = []
        self._ancestors: list[int] = []  # as bit masks over positions
        on_wire: dict[Hashable, int] = defaultdict(int)
        for position, gate in enumerate(operations):
            neighbours = reduce(or_, (on_wire[wire] for wire in touched(gate)), 0)
            self._link(position, neighbours & running if position in idle else neighbours)
            for wire in touched(gate):
                on_wire[wire] |= 1 << position

    def _link(self, position: int, neighbours: int) -> None:
        """Record a gate's parents and ancestors, given the mask of earlier gates on its wires."""
        parents, ancestors = [], 0
        while neighbours:
            other = neighbours.bit_length() - 1
            neighbours ^= 1 << other
            if not commute(self._words(position), self._words(other)):
                parents.append(other)
                ancestors |= self._ancestors[other] | 1 << other
                neighbours &= ~ancestors
        self._parents.append(parents)
        self._ancestors.append(ancestors)

    def _find_words(self, position: int) -> Collection[Word]:
        """Return Pauli words such that whatever commutes with them all commutes with the gate."""
        gate = self._operations[position]
        if not gate.data and (clifford := as_clifford(gate)):
            return [axis for axis, _ in clifford]
        words = None
        if gates.can_undo(gate) and not isinstance(gate, qml.ops.Conditional):
            words = known_words(gate) or getattr(self.generator(position), "words", None)
        return words or single_wire_words(gate)

    def _find_generator(self, position: int) -> PauliSum | None:
        """Return a gate's generator, or None unless it is a sum of commuting Pauli words."""
        terms = gates.generator(self._operations[position])
        return terms.scaled(1.0) if terms and commute(terms.words, terms.words) else None

    def independent(self, positions: Collection[int]) -> bool:
        """Whether none of these gates depends on another of them."""
        chosen = sum(1 << position for position in positions)
        return not any(self._ancestors[position] & chosen for position in positions)

    def slice_of(self, positions: Collection[int]) -> Slice:
        """Return the slice of these gates, which must be independent and have generators."""
        chosen = sum(1 << position for position in positions)
        later = range(min(positions), len(self._operations))
        undone = [i for i in later if i not in self._idle and self._ancestors[i] & chosen]
        return Slice({position: self.generator(position) for position in positions}, undone)

    def slices(self, positions: Collection[int]) -> list[Slice]:
        """Partition the gates at these positions into few slices.

        A gate's depth is the largest number of these gates on any chain of its ancestors. Gates of
        equal depth form a slice, and no partition into independent sets is smaller. Neighbouring
        slices are then merged where possible.
        """
        return self._slices(frozenset(positions))

    def _find_slices(self, positions: Collection[int]) -> list[Slice]:
        depths: list[int] = []
        for parents in self._parents:
            depths.append(max((depths[p] + (p in positions) for p in parents), default=0))
        levels: dict[int, list[int]] = defaultdict(list)
        for position in sorted(positions):
            levels[depths[position]].append(position)
        slices: list[Slice] = []
        for depth in sorted(levels):
            new = self.slice_of(levels[depth])
            joined = self._joined(slices[-1], new) if slices else None
            if joined is None:
                slices.append(new)
            else:
                slices[-1] = joined
        return slices

    def _joined(self, earlier: Slice, later: Slice) -> Slice | None:
        """Merge two slices into one at the later position, or return None if that is impossible.

        The earlier generators are moved forward through gates that are Clifford or commute with
        them. They must then commute with the later generators.
        """
        generators, crossed = dict(earlier.generators), list(earlier.crossed)
        for position in sorted(set(earlier.undone) - set(later.undone)):
            words = self._words(position)
            if all(commute(terms.words, words) for terms in generators.values()):
                continue
            clifford = as_clifford(self._operations[position])
            if clifford is None or position in self._trained:
                return None
            generators = {k: conjugated(terms, clifford) for k, terms in generators.items()}
            crossed.append(position)
        pairs = product(generators.values(), later.generators.values())
        if not all(commute(a.words, b.words) for a, b in pairs):
            return None
        return Slice({**generators, **later.generators}, later.undone, tuple(crossed))
