"""Pauli words as bit masks, and what Clifford gates do to them."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from pennylane.operation import Operator

from .observables import PauliSum
from .tables import LETTERS, product_power

Bits = tuple[int, int]
"""A word, as the masks of the wires on which it has an X part and a Z part."""
Mask = Callable[[Iterable[Hashable]], int]
Sum = dict[Bits, float]
Turn = tuple[Bits, int]
"""A rotation about a word, by a number of right angles."""

# Up to a phase, each of these is a sequence of turns.
_TURNS = {
    **{f"Pauli{letter}": [(letter, 2)] for letter in "XYZ"},
    "S": [("Z", 1)],
    "Adjoint(S)": [("Z", 3)],
    "RX(+)": [("X", 1)],
    "RX(-)": [("X", 3)],
    "Hadamard": [("Z", 1), ("X", 1), ("Z", 1)],
    "CNOT": [("ZI", 1), ("IX", 1), ("ZX", 3)],
    "CZ": [("ZI", 1), ("IZ", 1), ("ZZ", 3)],
}


def anticommute(first: Bits, second: Bits) -> bool:
    return bool(((first[0] & second[1]) ^ (first[1] & second[0])).bit_count() & 1)


def commute(first: Iterable[Bits], second: Iterable[Bits]) -> bool:
    """Whether every word of the first commutes with every word of the second."""
    return not any(anticommute(a, b) for a in first for b in second)


def word_bits(word: Iterable[tuple[Hashable, str]], mask: Mask) -> Bits:
    letters = list(word)
    return mask(w for w, p in letters if p in "XY"), mask(w for w, p in letters if p in "YZ")


def words_of(terms: Sum, wires: Callable[[int], Mapping[int, Hashable]]) -> PauliSum:
    """The inverse of ``word_bits``, for a whole sum. ``wires`` names the wires in a mask."""
    words = tuple(
        tuple(
            (wire, LETTERS[bool(x & bit) + 2 * bool(z & bit)]) for bit, wire in wires(x | z).items()
        )
        for x, z in terms
    )
    return PauliSum(words, tuple(terms.values()))


def turns_of(gate: Operator, mask: Mask) -> list[Turn] | None:
    """The gate as turns, or None if it is not known to be a Clifford gate."""
    turns = _TURNS.get(gate.name)
    if gate.name in ("RX", "RY", "RZ") and gate.batch_size is None:
        angle = float(gate.data[0]) / (math.pi / 2)
        turns = [(gate.name[1], round(angle) % 4)] if abs(angle - round(angle)) < 1e-14 else None
    if turns is None:
        return None
    return [(word_bits(zip(gate.wires, word, strict=True), mask), k) for word, k in turns]


def conjugated(terms: Sum, turns: Iterable[Turn]) -> Sum:
    """U · terms · U†, where U makes the turns."""
    for axis, count in turns:
        terms = dict(_turned(word, size, axis, count) for word, size in terms.items())
    return terms


def _turned(word: Bits, size: float, axis: Bits, count: int) -> tuple[Bits, float]:
    if not anticommute(word, axis) or count == 0:
        return word, size
    if count == 2:
        return word, -size
    # It becomes ∓i · axis · word.
    power = product_power(axis, word) - count
    return (word[0] ^ axis[0], word[1] ^ axis[1]), size if power % 4 == 0 else -size


@cache
def action(name: str) -> tuple[np.ndarray, np.ndarray]:
    """What a Clifford gate does to letters' codes: the new code on each wire (a row), and the sign.

    A column is one letter's code, or for two wires 4 times the first's plus the second's.
    """
    width = len(_TURNS[name][0][0])

    def mask(wires: Iterable[Any]) -> int:
        return sum(1 << wire for wire in wires)

    def bits(letters: Iterable[str]) -> Bits:
        return word_bits(enumerate(letters), mask)

    turns = [(bits(axis), count) for axis, count in _TURNS[name]]
    images, signs = [], []
    for letters in product(LETTERS, repeat=width):
        (((x, z), sign),) = conjugated({bits(letters): 1}, turns).items()
        images.append([(x >> wire & 1) + 2 * (z >> wire & 1) for wire in range(width)])
        signs.append(sign)
    return np.array(images, np.uint8).T, np.array(signs, np.int8)
