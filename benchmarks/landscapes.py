"""Energies, gradients and states of a real ansatz, for many trainings at once."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript


class Landscape:
    """For RY gates, CNOTs and excitations. Every array of angles has a row for each training."""

    def __init__(self, tape: QuantumScript) -> None:
        wires = range(len(tape.wires))
        filled = [op.wires[0] for op in tape.operations if op.name == "PauliX"]
        # Excitations keep the number of electrons, so the other states are left out.
        states = [s for s in range(2 ** len(wires)) if not filled or s.bit_count() == len(filled)]

        def restricted(op: Any) -> Any:
            return op.pauli_rep.to_mat(wires, format="csr")[states][:, states]

        self._energy = restricted(tape.observables[0]).real
        self._start = np.array(states) == sum(1 << len(wires) - 1 - wire for wire in filled)
        # For each gate: its angle's number or None, and the pairs of states that it mixes.
        self._gates: list[tuple[int | None, np.ndarray, np.ndarray]] = []
        self.size = 0
        for op in tape.operations:
            if op.data:
                turn = (2j * restricted(op.generator())).real.tocoo()
                self._gates.append(
                    (self.size, turn.row[turn.data > 0.5], turn.col[turn.data > 0.5])
                )
                self.size += 1
            elif op.name == "CNOT":
                self._gates.append((None, *np.nonzero(np.tril(qml.matrix(op, wires), -1))))

    @staticmethod
    def _apply(vectors: np.ndarray, gate: tuple, angles: np.ndarray) -> None:
        number, to, away = gate
        a, b = vectors[..., to, :], vectors[..., away, :]
        if number is None:
            vectors[..., to, :], vectors[..., away, :] = b, a
            return
        cos, sin = np.cos(angles[:, number] / 2), np.sin(angles[:, number] / 2)
        vectors[..., to, :], vectors[..., away, :] = cos * a + sin * b, cos * b - sin * a

    def states(self, angles: np.ndarray) -> np.ndarray:
        """A column for each training."""
        state = np.outer(self._start, np.ones(len(angles)))
        for gate in self._gates:
            self._apply(state, gate, angles)
        return state

    def energies(self, angles: np.ndarray) -> np.ndarray:
        state = self.states(angles)
        return (state * (self._energy @ state)).sum(axis=0)

    def gradients(self, angles: np.ndarray) -> np.ndarray:
        state = self.states(angles)
        both, slopes, back = np.array([state, self._energy @ state]), 0 * angles, -angles
        for number, to, away in reversed(self._gates):
            if number is not None:
                products = both[1, to] * both[0, away] - both[1, away] * both[0, to]
                slopes[:, number] = products.sum(axis=0)
            self._apply(both, (number, to, away), back)
        return slopes

    def _moved(self, angles: np.ndarray, step: float) -> np.ndarray:
        return (angles[:, None] + step * np.eye(self.size)).reshape(-1, self.size)

    def hessians(self, angles: np.ndarray) -> np.ndarray:
        moved = self.gradients(self._moved(angles, 1e-6)).reshape(len(angles), self.size, -1)
        return (moved - self.gradients(angles)[:, None]) / 1e-6

    def metrics(self, angles: np.ndarray) -> np.ndarray:
        """A real state is orthogonal to its own slopes, so the metric is their Gram matrix."""
        moved = self.states(self._moved(angles, 1e-6)).T.reshape(len(angles), self.size, -1)
        slopes = (moved - self.states(angles).T[:, None]) / 1e-6
        return slopes @ slopes.transpose(0, 2, 1)
