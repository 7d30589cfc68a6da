"""Finds terms inside a gate's light cone that commute with everything the gate can change.

Such a term cancels in the slope, yet it costs gates, and it makes G oscillate in a way that Re G
hardly shows. The gate's generator is propagated to the end of the circuit as a set of Pauli words
that generate a group. Each word is held as the bit masks of its X and Z parts, without a sign,
since signs do not affect commutation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import pennylane as qml
from pennylane.operation import Operator

from ..paulis.cliffords import Bits, Mask, anticommute, conjugated, turns_of, word_bits
from ..paulis.observables import Word
from .gates import WITH_OWN_GENERATOR, generator
from .light_cones import all_wires

# After this many non-Clifford gates the group holds nearly every word, so it is not worth finding.
_MAX_NON_CLIFFORD_GATES = 24


class Commutation:
    """Propagates the Pauli words of a gate through the later gates of a circuit."""

    def __init__(self, gates: Sequence[Operator], mask: Mask) -> None:
        self._gates, self._mask = gates, mask
        self._words = cache(self._find_words)
        # Only gates without parameters count as Clifford. A rotation by a right angle may be
        # trainable, or one sample of a batch.
        self._turns = cache(lambda i: None if gates[i].data else turns_of(gates[i], mask))

    def changes(self, position: int, cone: Sequence[int]) -> frozenset[Bits] | None:
        """Return Pauli words such that the gate cannot change a term that commutes with them all.

        ``cone`` lists the later gates that the gate at ``position`` influences. The result is None
        if the words are unknown.
        """
        later = [self._gates[index] for index in cone]
        if sum(self._turns(index) is None for index in cone) > _MAX_NON_CLIFFORD_GATES:
            return None
        # A mid-circuit outcome carries classical influence, which Pauli words cannot describe.
        if any(isinstance(gate, qml.ops.MidMeasure | qml.ops.PauliMeasure) for gate in later):
            return None
        group = set(self._words(position))
        for index in cone:
            if (turns := self._turns(index)) is not None:
                if any(anticommute(axis, word) for axis, _ in turns for word in group):
                    group = set(conjugated(dict.fromkeys(group, 1.0), turns))
            elif any(anticommute(new, old) for new in self._words(index) for old in group):
                group.update(self._words(index))
        return frozenset(group)

    def _find_words(self, position: int) -> list[Bits]:
        """Return words whose products span the gate, at any value of its parameters.

        For a gate without a known generator, these are X and Z on each of its wires.
        """
        masks = [self._mask([wire]) for wire in all_wires(self._gates[position])]
        return self.known_words(position) or [w for bit in masks for w in ((bit, 0), (0, bit))]

    def known_words(self, position: int) -> list[Bits] | None:
        """Return the words of a standard gate's generator, or None for any other gate."""
        gate = self._gates[position]
        if isinstance(gate, WITH_OWN_GENERATOR) and (terms := generator(gate)) is not None:
            return [word_bits(word, self._mask) for word in terms.words]
        is_standard = (
            type(gate).__module__.startswith("pennylane.ops.qubit") and len(gate.data) == 1
        )
        if is_standard and gate.has_generator and not isinstance(gate, qml.PCPhase):
            settings = [gate.hyperparameters["pauli_word"]] if gate.name == "PauliRot" else []
            if (words := _generator_words(len(gate.wires), gate.__class__, *settings)) is not None:
                return [word_bits(((gate.wires[i], p) for i, p in w), self._mask) for w in words]
        return None


@lru_cache(maxsize=1024)
@qml.QueuingManager.stop_recording()
def _generator_words(
    width: int, gate_class: Callable[..., Operator], *settings: str
) -> list[Word] | None:
    terms = gate_class(0.0, *settings, wires=range(width)).generator().pauli_rep
    return None if terms is None else [tuple(word.items()) for word in terms]
