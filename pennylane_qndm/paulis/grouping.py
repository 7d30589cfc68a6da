"""Groups of words that one circuit can measure, by sorted insertion.

The words are taken heaviest first, and each joins the first group that it fits: Crawford et al.,
arXiv:1908.06942. Sets of words are held as the bits of an integer, with the heaviest word lowest.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cache, reduce
from operator import or_, xor

import numpy as np

from .tables import table_of_bits


class Grouping:
    def __init__(self, letters: np.ndarray, sizes: np.ndarray) -> None:
        """``letters`` has a row for each word, and a column for each wire."""
        self._by_size = np.argsort(-(sizes / sizes.max()).round(12), kind="stable")
        self._ranks = np.argsort(self._by_size)
        self._letters = letters[self._by_size]
        # For each wire and letter, the words that have another letter there.
        self._clashing = [
            [_as_bits((column != 0) & (column != letter)) for letter in range(4)]
            for column in self._letters.T
        ]
        self.conflicts = cache(self._find_conflicts)

    def groups(self, indices: Collection[int], qubit_wise: bool) -> list[frozenset[int]]:
        """Words that commute. With ``qubit_wise`` they share a basis, and need no CNOT."""
        chosen = np.zeros(len(self._ranks), bool)
        chosen[self._ranks[list(indices)]] = True
        left, groups = _as_bits(chosen), []
        while left:
            fitting, ranks = left, []
            while fitting:
                heaviest = fitting & -fitting
                ranks.append(heaviest.bit_length() - 1)
                left ^= heaviest
                fitting &= left & ~self.conflicts(ranks[-1], qubit_wise)
            groups.append(frozenset(self._by_size[ranks].tolist()))
        return groups

    def _find_conflicts(self, rank: int, qubit_wise: bool) -> int:
        """Words anticommute if they clash on an odd number of wires."""
        letters = enumerate(self._letters[rank].tolist())
        clashes = (self._clashing[wire][letter] for wire, letter in letters if letter)
        return reduce(or_ if qubit_wise else xor, clashes)


def commuting_sets(sums: Sequence[Collection[tuple[int, int]]]) -> list[list[int]]:
    """Sums of words, given as masks, in sets that commute. Each joins the first set that it can."""
    words = [word for terms in sums for word in terms]
    grouping, start = Grouping(table_of_bits(words), np.ones(len(words))), 0
    sets: list[list[int]] = []
    held: list[int] = []  # each set's words
    for number, terms in enumerate(sums):
        ranks = range(start, start := start + len(terms))
        conflicts = reduce(or_, (grouping.conflicts(rank, False) for rank in ranks))
        place = next((k for k, bits in enumerate(held) if not bits & conflicts), len(sets))
        if place == len(sets):
            sets.append([])
            held.append(0)
        sets[place].append(number)
        held[place] |= (1 << ranks.stop) - (1 << ranks.start)
    return sets


def _as_bits(flags: np.ndarray) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")
