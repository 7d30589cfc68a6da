"""Many Pauli words at once, as a table with a row for each word and a column for each wire."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import reduce
from operator import itemgetter, or_

import numpy as np

from .observables import Word

LETTERS = "IXZY"
"""A letter's code is its place here: bit 0 is its X part, and bit 1 its Z part.

The code of a product of two letters is therefore the exclusive or of their codes.
"""
_CODES = bytes.maketrans(LETTERS.encode(), bytes(range(4)))


def product_power(left: tuple[int, int], right: tuple[int, int]) -> int:
    """The power of i in the product of two words, each given as its masks of X and Z parts.

    A word is i^(its number of Ys) X^x Z^z.
    """
    (x, z), (u, v) = left, right
    y_count = (x & z).bit_count() + (u & v).bit_count() - ((x ^ u) & (z ^ v)).bit_count()
    return (y_count + 2 * (z & u).bit_count()) % 4


_PHASES = np.array(
    [[product_power((a & 1, a >> 1), (b & 1, b >> 1)) for b in range(4)] for a in range(4)],
    np.uint8,
)


def letter_table(
    words: Sequence[Word], wires: Sequence[Hashable] | None = None
) -> tuple[np.ndarray, list[Hashable]]:
    """Return the table of the words' letter codes, and the wire of each column."""
    pairs = [pair for word in words for pair in word]
    wires = list(dict(pairs) if wires is None else wires)
    column = {wire: place for place, wire in enumerate(wires)}
    table = np.zeros((len(words), len(wires)), np.uint8)
    rows = np.repeat(np.arange(len(words)), list(map(len, words)))
    columns = list(map(column.__getitem__, map(itemgetter(0), pairs)))
    table[rows, columns] = list("".join(map(itemgetter(1), pairs)).encode().translate(_CODES))
    return table, wires


def table_of_bits(
    words: Sequence[tuple[int, int]], columns: Sequence[int] | None = None
) -> np.ndarray:
    """Return the table of letter codes for words that are given as bit masks.

    ``columns`` holds each column's bit. By default there is a column for every bit that occurs.
    """
    if columns is None:
        support = reduce(or_, (x | z for x, z in words))
        columns = [1 << place for place in range(support.bit_length()) if support >> place & 1]
    codes = [[bool(x & bit) + 2 * bool(z & bit) for bit in columns] for x, z in words]
    return np.array(codes, np.uint8)


def product_phases(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The power of i in the product of each row on the left with the same row on the right."""
    return _PHASES[left, right].sum(axis=-1) % 4


def anticommuting(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Whether each word on the left (a row) anticommutes with each on the right (a column)."""
    parts = np.hstack([left & 1, left >> 1]).astype(np.float32)
    swapped = np.hstack([right >> 1, right & 1]).astype(np.float32)
    return (parts @ swapped.T).astype(np.int32) & 1 == 1
