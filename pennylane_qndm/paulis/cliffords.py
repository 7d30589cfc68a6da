"""Pauli words as bit masks, and what Clifford gates do to them."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import pennylane as qml
from pennylane.operation import Operator

from .observables import PauliSum
from .tables import LETTERS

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
    # It becomes ∓i · axis · word, and a word is i^(number of Ys) X^x Z^z.
    (x, z), (u, v) = word, axis
    ys = (x & z).bit_count() + (u & v).bit_count() - ((x ^ u) & (z ^ v)).bit_count()
    power = ys + 2 * (v & x).bit_count() - count
    return (x ^ u, z ^ v), size if power % 4 == 0 else -size


def diagonalise(
    sums: Sequence[Sum], wires: Mapping[int, Hashable], mask: Mask
) -> tuple[list[Operator], list[Sum]]:
    """Gates after which commuting words hold only Z, and the sums as they then are."""
    gates: list[Operator] = []
    sums = list(sums)

    def apply(kind: Callable[..., Operator], *bits: int) -> None:
        gates.append(kind(wires=[wires[bit] for bit in bits]))
        turns = turns_of(gates[-1], mask) or []
        sums[:] = [conjugated(terms, turns) for terms in sums]

    def to_z(bit: int, is_y: int) -> None:
        if is_y:
            apply(lambda wires: qml.ops.Adjoint(qml.S(wires)), bit)
        apply(qml.Hadamard, bit)

    # A wire on which all words have the same letter needs no two-qubit gate.
    for bit in wires:
        letters = {(x & bit, z & bit) for terms in sums for x, z in terms} - {(0, 0)}
        if len(letters) == 1 and (letter := letters.pop())[0]:
            to_z(bit, letter[1])
    # Gather one word's flips on one wire, and turn that. Words of Z alone stay so.
    while found := [(k, i) for k, terms in enumerate(sums) for i, w in enumerate(terms) if w[0]]:
        number, place = found[0]
        pivot, *others = (bit for bit in wires if list(sums[number])[place][0] & bit)
        for bit in others:
            apply(qml.CNOT, pivot, bit)
        to_z(pivot, list(sums[number])[place][1] & pivot)
    return gates, sums
