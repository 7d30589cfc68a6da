"""Finds idle gates whose derivative a symmetry proves to be zero.

The circuit starts in an eigenstate of every product of Z. Carry one such product S through the
Clifford gates. If it commutes with all the other gates that run, and in the end with the
observable, then ⟨[G, M]⟩ is zero for any idle generator G that anticommutes with it.

A word's *flips* are the wires whose Z it anticommutes with, as a mask. Such an S exists unless the
flips of G are an exclusive or of those of the gates and the terms.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from functools import reduce
from operator import xor

from pennylane.operation import Operator

from .commutation import known_words, single_wire_words
from .paulis.cliffords import as_clifford
from .paulis.observables import Observable, PauliSum
from .paulis.words import Word


class _Stabilisers:
    """For each wire, which of the carried Z operators have an X part there, and which a Z part."""

    def __init__(self) -> None:
        self._x: dict[Hashable, int] = defaultdict(int)
        self._z: dict[Hashable, int] = defaultdict(lambda: 1 << len(self._z))

    def flips(self, word: Word) -> int:
        return reduce(xor, [*(self._z[w] for w in word.x), *(self._x[w] for w in word.z)], 0)

    def turn(self, axis: Word) -> None:
        """A rotation by a right angle multiplies those that anticommute with its axis by it."""
        flips = self.flips(axis)
        for parts, wires in (self._x, axis.x), (self._z, axis.z):
            for wire in wires:
                parts[wire] ^= flips


def zero_by_symmetry(
    gates: Sequence[Operator], idle: Collection[int], trained: Collection[int], terms: Observable
) -> frozenset[int]:
    """Return the positions of those gates."""
    stabilisers, of_idle, span = _Stabilisers(), {}, _Span()
    for position, gate in enumerate(gates):
        if position not in trained and (clifford := as_clifford(gate)) is not None:
            for axis in (axis for axis, count in clifford if count % 2):
                stabilisers.turn(axis)
            continue
        flips = set(map(stabilisers.flips, known_words(gate) or single_wire_words(gate)))
        if position not in idle:
            span.add(flips)
        elif known_words(gate):
            of_idle[position] = flips
    words = terms.words if isinstance(terms, PauliSum) else [Word([(w, "Z")]) for w in terms.wires]
    span.add(set(map(stabilisers.flips, words)))
    return frozenset(p for p, flips in of_idle.items() if all(map(span.remainder, flips)))


class _Span:
    """All exclusive ors of some masks. Its basis has one mask for each highest bit."""

    def __init__(self) -> None:
        self._basis: dict[int, int] = {}

    def remainder(self, mask: int) -> int:
        while mask.bit_length() in self._basis:
            mask ^= self._basis[mask.bit_length()]
        return mask

    def add(self, masks: Iterable[int]) -> None:
        for mask in filter(None, map(self.remainder, masks)):
            self._basis[mask.bit_length()] = mask
