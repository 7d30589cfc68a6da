"""Groups of words that one circuit can measure, by sorted insertion.

The words are taken in order of falling coefficient size, and each joins the first group that it
fits: Crawford et al., arXiv:1908.06942. A word's rank is its place in that order. A set of words is
held as an integer, with a bit for each rank.
"""

from collections.abc import Collection, Sequence
from functools import cache, lru_cache, reduce
from operator import or_, xor

import numpy as np

from .observables import PauliSum
from .words import Word, letter_table

# A group takes at most this many times the mean group's words from others, so that the work stays
# in proportion to the terms.
_MOST_OVERLAP = 8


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
        self._groups = lru_cache(maxsize=1024)(self._find_groups)

    def groups(self, indices: Collection[int], qubit_wise: bool) -> list[frozenset[int]]:
        """Partition the words at these indices into groups that commute.

        With ``qubit_wise``, the words of a group share a basis, so measuring them needs no CNOT.
        """
        return list(self._groups(frozenset(indices), qubit_wise))

    def further_words(
        self, groups: Sequence[Collection[int]], qubit_wise: bool
    ) -> list[frozenset[int]]:
        """Return for each group the words of the others that it can take too, heaviest first."""
        indices, found = frozenset().union(*groups), []
        offered, most = self._chosen(indices), _MOST_OVERLAP * len(indices) // len(groups)
        for group in groups:
            fitting, ranks = offered & ~self._chosen(group), list[int]()
            for rank in self._ranks[list(group)].tolist():
                fitting = fitting and fitting & ~self.conflicts(rank, qubit_wise)
            while fitting and len(ranks) < most:
                ranks.append((heaviest := fitting & -fitting).bit_length() - 1)
                fitting &= ~(heaviest | self.conflicts(ranks[-1], qubit_wise))
            found.append(frozenset(self._by_size[ranks].tolist()))
        return found

    def _chosen(self, indices: Collection[int]) -> int:
        chosen = np.zeros(len(self._ranks), bool)
        chosen[self._ranks[list(indices)]] = True
        return _as_bits(chosen)

    def _find_groups(self, indices: frozenset[int], qubit_wise: bool) -> list[frozenset[int]]:
        ungrouped, groups = self._chosen(indices), []
        while ungrouped:
            fitting, ranks = ungrouped, []
            while fitting:
                heaviest = fitting & -fitting
                ranks.append(heaviest.bit_length() - 1)
                ungrouped ^= heaviest
                fitting &= ungrouped & ~self.conflicts(ranks[-1], qubit_wise)
            groups.append(frozenset(self._by_size[ranks].tolist()))
        return groups

    def _find_conflicts(self, rank: int, qubit_wise: bool) -> int:
        """Return the set of words that cannot share a group with the word of this rank.

        Two words clash on a wire if they have different letters there, and neither is the identity.
        They anticommute if they clash on an odd number of wires, and any clash rules out a shared
        basis.
        """
        letters = enumerate(self._letters[rank].tolist())
        clashes = (self._clashing[wire][letter] for wire, letter in letters if letter)
        return reduce(or_ if qubit_wise else xor, clashes)


@lru_cache(maxsize=4)  # an optimiser groups the same terms at every step
def grouping_of(words: tuple[Word, ...], sizes: tuple[float, ...]) -> Grouping:
    return Grouping(letter_table(words)[0], np.array(sizes))


def commuting_sets(sums: Sequence[PauliSum], qubit_wise: bool = False) -> list[list[int]]:
    """Partition sums of words into sets that commute, and return the sums' indices in each set.

    Each sum joins the first set that it commutes with.
    """
    words = [word for terms in sums for word in terms.words]
    grouping, start = Grouping(letter_table(words)[0], np.ones(len(words))), 0
    sets: list[list[int]] = []
    words_by_set: list[int] = []  # as bit masks over the ranks
    for number, terms in enumerate(sums):
        ranks = range(start, start + len(terms))
        start = ranks.stop
        conflicts = reduce(or_, (grouping.conflicts(rank, qubit_wise) for rank in ranks))
        place = next((k for k, bits in enumerate(words_by_set) if not bits & conflicts), len(sets))
        if place == len(sets):
            sets.append([])
            words_by_set.append(0)
        sets[place].append(number)
        words_by_set[place] |= (1 << ranks.stop) - (1 << ranks.start)
    return sets


def _as_bits(flags: np.ndarray) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")
