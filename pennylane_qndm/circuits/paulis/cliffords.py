"""What Clifford gates do to Pauli words."""

import math
from collections.abc import Hashable, Iterable, Sequence
from functools import cache, lru_cache
from itertools import product

import numpy as np
from pennylane.operation import Operator

from .observables import PauliSum
from .words import LETTERS, Word

Clifford = Sequence[tuple[Word, int]]
"""A Clifford gate as Pauli rotations: the axis of each, and its angle in multiples of π/2."""

# Up to a global phase, each of these gates is such a sequence.
_ROTATIONS = {
    **{f"Pauli{letter}": ((letter, 2),) for letter in "XYZ"},
    "S": (("Z", 1),),
    "Adjoint(S)": (("Z", 3),),
    "RX(+)": (("X", 1),),
    "RX(-)": (("X", 3),),
    "Hadamard": (("Z", 1), ("X", 1), ("Z", 1)),
    "CNOT": (("ZI", 1), ("IX", 1), ("ZX", 3)),
    "CZ": (("ZI", 1), ("IZ", 1), ("ZZ", 3)),
}


def as_clifford(gate: Operator) -> Clifford | None:
    """Return the gate as rotations by multiples of π/2, or None if it is not a known Clifford."""
    rotations = _ROTATIONS.get(gate.name)
    if gate.name in ("RX", "RY", "RZ") and gate.batch_size is None:
        angle = float(gate.data[0]) / (math.pi / 2)
        is_whole = abs(angle - round(angle)) < 1e-14
        rotations = ((gate.name[1], round(angle) % 4),) if is_whole else None
    return None if rotations is None else _on_wires(rotations, gate.wires.labels)


@lru_cache(maxsize=4096)
def _on_wires(rotations: tuple[tuple[str, int], ...], wires: tuple[Hashable, ...]) -> Clifford:
    return [(Word.of(wires, letters), count) for letters, count in rotations]


def conjugated_word(word: Word, clifford: Clifford) -> tuple[Word, int]:
    """Return U · word · U†, as a word and a sign."""
    sign = 1
    for axis, count in clifford:
        if count == 2 and word.anticommutes(axis):
            sign = -sign
        elif count % 2 and word.anticommutes(axis):  # it becomes ∓i · axis · word
            power, word = axis.times(word)
            sign = sign if (power - count) % 4 == 0 else -sign
    return word, sign


def conjugated(terms: PauliSum, clifford: Clifford) -> PauliSum:
    images = (conjugated_word(word, clifford) for word in terms.words)
    pairs: Iterable = zip(images, terms.coefficients, strict=True)
    return PauliSum.of({word: sign * coefficient for (word, sign), coefficient in pairs})


@cache
def action(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return lookup tables for conjugation by a Clifford gate: the new letter codes, and the signs.

    The codes have a row for each wire. A column is indexed by one letter's code, or for two wires
    by 4 times the first code plus the second.
    """
    wires = tuple(range(len(_ROTATIONS[name][0][0])))
    images, signs = [], []
    for letters in product(LETTERS, repeat=len(wires)):
        image, sign = conjugated_word(Word.of(wires, letters), _on_wires(_ROTATIONS[name], wires))
        images.append([LETTERS.index(dict(image).get(wire, "I")) for wire in wires])
        signs.append(sign)
    return np.array(images, np.uint8).T, np.array(signs, np.int8)
