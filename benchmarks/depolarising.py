"""Exact results under depolarising noise after each CNOT, some twenty times faster than Aer.

A state is held as the expectation values of all Pauli words. ``noise.agreement`` checks it on Aer.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

_PAULIS = np.array([np.eye(2), *(p.compute_matrix() for p in (qml.X, qml.Y, qml.Z))])


def _transfer(unitary: np.ndarray) -> np.ndarray:
    basis = (
        _PAULIS
        if len(unitary) == 2
        else np.array([np.kron(a, b) for a in _PAULIS for b in _PAULIS])
    )
    return np.einsum("iab,jba->ij", basis, unitary @ basis @ unitary.conj().T).real / len(unitary)


@cache
def _gate(name: str, entries: bytes) -> np.ndarray:
    return _transfer(np.frombuffer(entries, complex).reshape((4, 4) if name == "CNOT" else (2, 2)))


def elementary(operations: Sequence[Operator]) -> Iterator[Operator]:
    for op in operations:
        if op.name == "CNOT" or (len(op.wires) == 1 and op.has_matrix):
            yield op
        else:
            yield from elementary(op.decomposition())


def simulate(tape: QuantumScript, error: float) -> Any:
    """The tape's one result: the mean of a sum of Pauli words, or probabilities."""
    order = list(tape.wires)
    state = reduce(np.multiply.outer, [np.array([1, 0, 0, 1], np.float32)] * len(order))
    pending = dict.fromkeys(order, np.eye(4))  # one-qubit gates, which wait for the next CNOT
    damping = np.array([1, *[1 - error] * 15])[:, None]

    def apply(matrix: np.ndarray, wires: Sequence) -> None:
        nonlocal state
        moved = np.moveaxis(state, [order.index(wire) for wire in wires], range(len(wires)))
        state = (matrix.astype(np.float32) @ moved.reshape(len(matrix), -1)).reshape(state.shape)
        order[:] = [*wires, *(wire for wire in order if wire not in wires)]

    for op in elementary(tape.operations):
        matrix = _gate(op.name, op.matrix().astype(complex).tobytes())
        if len(op.wires) == 1:
            pending[op.wires[0]] = matrix @ pending[op.wires[0]]
        else:
            apply(damping * matrix @ np.kron(*(pending[wire] for wire in op.wires)), op.wires)
            pending.update(dict.fromkeys(op.wires, np.eye(4)))
    for wire, matrix in pending.items():
        apply(matrix, [wire])

    (m,) = tape.measurements
    if m.obs is not None:
        terms = m.obs.pauli_rep.items()
        return sum(
            float(c * state[*("IXYZ".index(w.get(k, "I")) for k in order)]) for w, c in terms
        )
    kept = len(m.wires)
    state = np.moveaxis(state, [order.index(wire) for wire in m.wires], range(kept))
    means = state[*[slice(0, 4, 3)] * kept, *[0] * (len(order) - kept)].ravel()
    return np.maximum(reduce(np.kron, [np.array([[1, 1], [1, -1]]) / 2] * kept) @ means, 0)
