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
"""A function that returns the bit mask of some wires."""
Sum = dict[Bits, float]
"""A sum of words, as the coefficient of each."""
Turn = tuple[Bits, int]
"""A Clifford rotation: the Pauli word that is its axis, and its angle in multiples of π/2."""

# Up to a global phase, each of these gates is a sequence of Pauli rotations by multiples of π/2.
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
    """Convert a sum of bit masks back to a ``PauliSum``. ``wires`` names the wires in a mask."""
    words = tuple(
        tuple(
            (wire, LETTERS[bool(x & bit) + 2 * bool(z & bit)]) for bit, wire in wires(x | z).items()
        )
        for x, z in terms
    )
    return PauliSum(words, tuple(terms.values()))


def turns_of(gate: Operator, mask: Mask) -> list[Turn] | None:
    """Return the gate as Pauli rotations by multiples of π/2, or None if not a known Clifford."""
    turns = _TURNS.get(gate.name)
    if gate.name in ("RX", "RY", "RZ") and gate.batch_size is None:
        angle = float(gate.data[0]) / (math.pi / 2)
        turns = [(gate.name[1], round(angle) % 4)] if abs(angle - round(angle)) < 1e-14 else None
    if turns is None:
        return None
    return [(word_bits(zip(gate.wires, word, strict=True), mask), k) for word, k in turns]


def conjugated(terms: Sum, turns: Iterable[Turn]) -> Sum:
    """Return U · terms · U†, where U applies the rotations in order."""
    for axis, count in turns:
        terms = dict(_turned(word, coefficient, axis, count) for word, coefficient in terms.items())
    return terms


def _turned(word: Bits, coefficient: float, axis: Bits, count: int) -> tuple[Bits, float]:
    """Return a word and its coefficient after conjugation by one rotation."""
    if not anticommute(word, axis) or count == 0:
        return word, coefficient
    if count == 2:
        return word, -coefficient
    # It becomes ∓i · axis · word.
    power = product_power(axis, word) - count
    return (word[0] ^ axis[0], word[1] ^ axis[1]), coefficient if power % 4 == 0 else -coefficient


@cache
def action(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return lookup tables for conjugation by a Clifford gate: the new letter codes, and the signs.

    The codes have a row for each wire. A column is indexed by one letter's code, or for two wires
    by 4 times the first code plus the second.
    """
    width = len(_TURNS[name][0][0])

    def mask(wires: Iterable[Any]) -> int:
        return sum(1 << wire for wire in wires)

    def bits(letters: Iterable[str]) -> Bits:
        return word_bits(enumerate(letters), mask)

    turns = [(bits(axis), count) for axis, count in _TURNS[name]]
    images, signs = [], []
    for letters in product(LETTERS, repeat=width):
        image = conjugated({bits(letters): 1}, turns)
        [((x, z), sign)] = image.items()
        images.append([(x >> wire & 1) + 2 * (z >> wire & 1) for wire in range(width)])
        signs.append(sign)
    return np.array(images, np.uint8).T, np.array(signs, np.int8)
