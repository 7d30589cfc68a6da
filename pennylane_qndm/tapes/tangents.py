"""First derivatives of awkward gates, from rotations by zero that are put in front of them.

A small change of a parameter turns a gate U into U·exp(-iδΩ). The derivative by δ is therefore
that of a rotation about Ω, at the angle zero. Only Ω comes from the gate's matrix; the derivative
is still measured.
"""

from __future__ import annotations

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence

from ..circuits import gates
from ..circuits.evolution import MAX_DIAGONALISED_WIRES, PauliEvolution
from ..errors import UnsupportedError
from ..paulis.observables import pauli_sentence
from .gate_lists import Gates

_CENTRAL_WEIGHTS = {1: 4 / 5, 2: -1 / 5, 3: 4 / 105, 4: -1 / 280}


def has_only_a_matrix(op: Operator) -> bool:
    if isinstance(op, qml.ops.Conditional) or len(op.wires) > MAX_DIAGONALISED_WIRES:
        return False
    is_pulse = isinstance(gates.innermost(op), qml.pulse.ParametrizedEvolution)
    return op.has_matrix and not is_pulse and gates.can_undo(op)


def with_tangents(whole: Gates) -> Gates:
    """The new rotations take negative indices, and ``sums`` says how they make up the old ones."""
    wanted, result = whole.by_gate(), Gates([], {})

    def insert(rotation: Operator) -> int:
        index = -1 - len(result.slots)
        result.slots[index] = len(result.operations), 0
        result.operations.append(rotation)
        result.idle.add(index)
        return index

    for position, op in enumerate(whole.operations):
        indices = wanted.get(position, {})
        if isinstance(op, PauliEvolution) and 1 < len(indices) == 4 ** len(op.wires) - 1:
            # As many words as parameters, and each word has two stops in place of 32.
            words = [generator[0][0] for generator in op.hyperparameters["generators"]]
            new = [insert(qml.PauliRot(0.0, word, op.wires)) for word in words]
            for place, row in enumerate(op.tangents_in(words)):
                result.sums[indices[place]] = {k: 2 * w for k, w in zip(new, row, strict=True) if w}
        for place, index in indices.items():
            if gates.frequencies(op, place) is None and has_only_a_matrix(op):
                rotation = PauliEvolution.of([0.0], [_tangent(op, place)], op.wires)
                result.sums[index] = {insert(rotation): 1.0}
        here = len(result.operations)
        result.slots.update({i: (here, p) for p, i in indices.items() if i not in result.sums})
        result.operations.append(op)
    return result


def _tangent(op: Operator, place: int) -> PauliSentence:
    """Ω = i U† ∂U, by differences at ever smaller steps until two agree."""

    def omega(step: float) -> np.ndarray:
        moved = (
            sign * weight * np.asarray(gates.shifted(op, {place: sign * k * step}).matrix())
            for k, weight in _CENTRAL_WEIGHTS.items()
            for sign in (1, -1)
        )
        return 1j * np.asarray(op.matrix()).conj().T @ sum(moved) / step

    for step in 2e-2, 2e-3, 2e-4, 2e-5:
        coarse, fine = omega(step), omega(step / 2)
        floor = 1e-10 * max(np.abs(fine).max(), 1)
        if np.abs(coarse - fine.conj().T).max() < floor:
            terms = pauli_sentence(qml.Hermitian((fine + fine.conj().T) / 2, op.wires))
            kept = {word: c.real for word, c in terms.items() if abs(c) > floor}
            return PauliSentence(kept or {qml.pauli.PauliWord({}): 0.0})
    raise UnsupportedError(
        f"The matrix of {op.name} is not a smooth unitary function of its parameter here. Give "
        "the gate a decomposition into rotations, or make its parameter constant."
    )
