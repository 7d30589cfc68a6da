"""The Pauli word, and its algebra: for one word at a time, and for a table of many."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml

LETTERS = "IXZY"
"""A letter's code is its place here: bit 0 is its X part, and bit 1 its Z part.

The code of a product of two letters is therefore the exclusive or of their codes.
"""
_CODES = bytes.maketrans(LETTERS.encode(), bytes(range(4)))
# The power of i in the product of two letters, by their codes. XZ = -iY, for example.
_PHASES = np.array([[0, 0, 0, 0], [0, 0, 3, 1], [0, 1, 0, 3], [0, 3, 1, 0]], np.uint8)


class Word(tuple):
    """A product of Pauli operators, as pairs of a wire and a letter, without identities.

    The order of the pairs is kept, since it orders the wires of gates, but it does not affect
    equality.
    """

    @classmethod
    def of(cls, wires: Iterable[Hashable], letters: Iterable[str]) -> Word:
        return cls(pair for pair in zip(wires, letters, strict=True) if pair[1] != "I")

    @cached_property
    def x(self) -> frozenset[Hashable]:
        """The wires that it flips, which are those with X or Y."""
        return frozenset(wire for wire, letter in self if letter != "Z")

    @cached_property
    def z(self) -> frozenset[Hashable]:
        """The wires with Z or Y."""
        return frozenset(wire for wire, letter in self if letter != "X")

    @cached_property
    def _hash(self) -> int:
        return hash(frozenset(self))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        is_tuple = isinstance(other, tuple)
        return is_tuple and (tuple.__eq__(self, other) or set(self) == set(other))  # type: ignore[call-overload]

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[Any, ...]:
        return Word, (tuple(self),)  # the cached hash would be wrong in another process

    @property
    def wires(self) -> list[Hashable]:
        return [wire for wire, _ in self]

    def anticommutes(self, other: Word) -> bool:
        return (len(self.x & other.z) + len(self.z & other.x)) % 2 == 1

    def times(self, other: Word) -> tuple[int, Word]:
        """Return the product, as a power of i and a word."""
        letters, power = dict(self), 0
        for wire, letter in other:
            left, right = LETTERS.index(letters.get(wire, "I")), LETTERS.index(letter)
            letters[wire] = LETTERS[left ^ right]
            power += int(_PHASES[left, right])
        return power % 4, Word.of(letters, letters.values())

    def operator(self) -> qml.operation.Operator:
        # The list keeps a label that is a tuple as one wire.
        return qml.prod(*(getattr(qml, letter)([wire]) for wire, letter in self))


def commute(first: Iterable[Word], second: Iterable[Word]) -> bool:
    """Whether every word of the first commutes with every word of the second."""
    return not any(a.anticommutes(b) for a in first for b in second)


def letter_table(
    words: Sequence[Word], wires: Sequence[Hashable] | None = None
) -> tuple[np.ndarray, list[Hashable]]:
    """Return the words' letter codes, with a row for each word, and the wire of each column.

    If ``wires`` is given, letters on other wires are left out.
    """
    pairs = [pair for word in words for pair in word]
    wires = list(dict(pairs) if wires is None else wires)
    column = {wire: place for place, wire in enumerate(wires)}
    table = np.zeros((len(words), len(wires) + 1), np.uint8)
    rows = np.repeat(np.arange(len(words)), list(map(len, words)))
    columns = [column.get(wire, -1) for wire, _ in pairs]
    table[rows, columns] = list("".join(map(itemgetter(1), pairs)).encode().translate(_CODES))
    return table[:, :-1], wires


def product_phases(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The power of i in the product of each row of one table with the same row of another."""
    return _PHASES[left, right].sum(axis=-1) % 4


def anticommuting(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Whether each word of one table (a row) anticommutes with each of another (a column)."""
    parts = np.hstack([left & 1, left >> 1]).astype(np.float32)
    swapped = np.hstack([right >> 1, right & 1]).astype(np.float32)
    return (parts @ swapped.T).astype(np.int32) & 1 == 1
