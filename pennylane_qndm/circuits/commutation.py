"""Finds terms inside a gate's light cone that commute with everything the gate can change.

Such a term cancels in the slope, yet it costs gates, and it makes G oscillate in a way that Re G
hardly shows. The gate's generator is followed to the end of the circuit as a group of Pauli words,
each held as the bit masks of its X and Z parts. Signs play no part in commutation.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache, lru_cache

import pennylane as qml
from pennylane.operation import Operator

from .light_cones import all_wires
from .observables import Word

Bits = tuple[int, int]
Mask = Callable[[Iterable[Hashable]], int]

# After this many gates that are not Clifford, the group holds nearly every word.
_PATIENCE = 24


def _flip(bits: int, where: int, condition: int) -> int:
    return bits ^ where if condition else bits


# How each Clifford gate, on wires with masks a and b, conjugates a word.
_CLIFFORDS: dict[str, Callable[..., Bits]] = {
    **dict.fromkeys(("PauliX", "PauliY", "PauliZ"), lambda x, z, a: (x, z)),
    **dict.fromkeys(("S", "Adjoint(S)"), lambda x, z, a: (x, z ^ (x & a))),
    "Hadamard": lambda x, z, a: (x ^ ((x ^ z) & a), z ^ ((x ^ z) & a)),
    "CNOT": lambda x, z, a, b: (_flip(x, b, x & a), _flip(z, a, z & b)),
    "CZ": lambda x, z, a, b: (x, _flip(_flip(z, b, x & a), a, x & b)),
}


def anticommute(first: Bits, second: Bits) -> bool:
    return bool(((first[0] & second[1]) ^ (first[1] & second[0])).bit_count() & 1)


def word_bits(word: Iterable[tuple[Hashable, str]], mask: Mask) -> Bits:
    letters = list(word)
    return mask(w for w, p in letters if p != "Z"), mask(w for w, p in letters if p != "X")


class Commutation:
    def __init__(self, gates: Sequence[Operator], mask: Mask) -> None:
        self._gates, self._mask = gates, mask
        self._words = cache(self._find_words)

    def changes(self, position: int, cone: Sequence[int]) -> frozenset[Bits] | None:
        """Words such that a term which commutes with them all cannot change. None if unknown."""
        later = [self._gates[index] for index in cone]
        if sum(gate.name not in _CLIFFORDS for gate in later) > _PATIENCE:
            return None
        # A measurement's outcome carries influence that no word on the wires describes.
        if any(isinstance(gate, qml.ops.MidMeasure | qml.ops.PauliMeasure) for gate in later):
            return None
        group = set(self._words(position))
        for index, gate in zip(cone, later, strict=True):
            if conjugate := _CLIFFORDS.get(gate.name):
                wires = [self._mask([wire]) for wire in gate.wires]
                group = {conjugate(*word, *wires) for word in group}
            elif any(anticommute(new, old) for new in self._words(index) for old in group):
                group.update(self._words(index))
        return frozenset(group)

    def _find_words(self, position: int) -> list[Bits]:
        """Words whose products span the gate, at any value of its parameters."""
        gate = self._gates[position]
        plain = type(gate).__module__.startswith("pennylane.ops.qubit") and len(gate.data) == 1
        if plain and gate.has_generator and not isinstance(gate, qml.PCPhase):
            settings = [gate.hyperparameters["pauli_word"]] if gate.name == "PauliRot" else []
            if (words := _generator_words(len(gate.wires), gate.__class__, *settings)) is not None:
                return [word_bits(((gate.wires[i], p) for i, p in w), self._mask) for w in words]
        masks = [self._mask([wire]) for wire in all_wires(gate)]
        return [word for wire in masks for word in ((wire, 0), (0, wire))]


@lru_cache(maxsize=1024)
@qml.QueuingManager.stop_recording()
def _generator_words(
    width: int, kind: Callable[..., Operator], *settings: str
) -> list[Word] | None:
    generator = kind(0.0, *settings, wires=range(width)).generator().pauli_rep
    return None if generator is None else [tuple(word.items()) for word in generator]
