"""Finds terms inside a gate's light cone that commute with everything the gate can change.

Such a term cancels in the slope, yet it costs gates, and it makes G oscillate in a way that Re G
hardly shows. The gate's generator is propagated to the end of the circuit as a set of Pauli words
that generate a group. Their signs are dropped, since those do not affect commutation.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import pennylane as qml
from pennylane.operation import Operator

from .gates import WITH_OWN_GENERATOR, generator
from .light_cones import touched
from .paulis.cliffords import as_clifford, conjugated_word
from .paulis.words import Word, commute

# After this many non-Clifford gates a group that grows holds nearly every word, so it is given up.
_MAX_NON_CLIFFORD_GATES = 24


class Commutation:
    """Propagates the Pauli words of a gate through the later gates of a circuit."""

    def __init__(self, gates: Sequence[Operator]) -> None:
        self._gates, self._words = gates, cache(self._find_words)
        # Only gates without parameters count as Clifford. A rotation by a right angle may be
        # trainable, or one sample of a batch.
        self._clifford = cache(lambda i: None if gates[i].data else as_clifford(gates[i]))

    def changes(self, position: int, cone: Sequence[int]) -> frozenset[Word] | None:
        """Return Pauli words such that the gate cannot change a term that commutes with them all.

        ``cone`` lists the later gates that the gate at ``position`` influences. The result is None
        if the words are unknown.
        """
        may_grow = sum(self._clifford(index) is None for index in cone) <= _MAX_NON_CLIFFORD_GATES
        group = set(self._words(position))
        for index in cone:
            if (clifford := self._clifford(index)) is not None:
                group = {conjugated_word(word, clifford)[0] for word in group}
            # A mid-circuit outcome carries classical influence, which Pauli words cannot describe.
            elif isinstance(self._gates[index], qml.ops.MidMeasure | qml.ops.PauliMeasure):
                return None
            elif not commute(self._words(index), group):
                if not may_grow:
                    return None
                group.update(self._words(index))
        return frozenset(group)

    def is_a_phase(self, position: int, cone: Sequence[int]) -> bool:
        """Whether the gate only multiplies the state by a phase, as RZ does on a fresh wire.

        That is so if its words hold only Z once they are moved back through the gates of ``cone``.
        """
        words = self._words(position)
        for index in reversed(cone):
            if (clifford := self._clifford(index)) is not None:
                undone = [(axis, -count % 4) for axis, count in reversed(clifford)]
                words = [conjugated_word(word, undone)[0] for word in words]
            elif not commute(self._words(index), words):
                return False
        return not any(word.x for word in words)

    def _find_words(self, position: int) -> Sequence[Word]:
        """Return words whose products span the gate, at any value of its parameters."""
        return known_words(self._gates[position]) or single_wire_words(self._gates[position])


def single_wire_words(gate: Operator) -> list[Word]:
    """Return X and Z on each of a gate's wires, whose products span any gate there."""
    return [Word([(wire, letter)]) for wire in touched(gate) for letter in "XZ"]


def known_words(gate: Operator) -> Sequence[Word] | None:
    """Return the words of a standard gate's generator, or None for any other gate."""
    if isinstance(gate, WITH_OWN_GENERATOR) and (terms := generator(gate)) is not None:
        return terms.words
    is_standard = type(gate).__module__.startswith("pennylane.ops.qubit") and len(gate.data) == 1
    if is_standard and gate.has_generator and not isinstance(gate, qml.PCPhase):
        settings = [gate.hyperparameters["pauli_word"]] if gate.name == "PauliRot" else []
        if (words := _generator_words(len(gate.wires), gate.__class__, *settings)) is not None:
            return [Word((gate.wires[i], letter) for i, letter in word) for word in words]
    return None


@lru_cache(maxsize=1024)
@qml.QueuingManager.stop_recording()
def _generator_words(
    width: int, gate_class: Callable[..., Operator], *settings: str
) -> list[Word] | None:
    terms = gate_class(0.0, *settings, wires=range(width)).generator().pauli_rep
    return None if terms is None else [Word(word.items()) for word in terms]
