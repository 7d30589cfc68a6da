"""A gate for time evolution that can be shifted, undone, and run on any device.

``qml.evolve`` is not used because it hides its generator's coefficients, fails to take new
parameters if there are any, and has no decomposition for a sum.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operation, Operator
from pennylane.pauli import PauliSentence, PauliWord

from .shift_rules import Frequencies

Generator = tuple[tuple[str, float], ...]
"""Pauli words, with a letter for each wire, and their coefficients."""

# On more wires than this, a generator is not diagonalised, and its norm bounds its frequencies.
MAX_DIAGONALISED_WIRES = 6
MAX_MATRIX_WIRES = 10
# A trainable evolution takes a matrix exponential at each of 32 stops.
MAX_EVOLUTION_WIRES = 10


class PauliEvolution(Operation):
    """exp(-i Σ aₖGₖ), with one parameter aₖ for each generator Gₖ. They need not commute."""

    grad_method = None

    def __init__(
        self, *angles: Any, generators: tuple[Generator, ...], commuting: bool, wires: Any
    ) -> None:
        self.hyperparameters.update(generators=generators, commuting=commuting)
        super().__init__(*angles, wires=wires)

    @classmethod
    def of(
        cls, angles: Sequence[Any], sentences: Sequence[PauliSentence], wires: Any
    ) -> PauliEvolution | None:
        """Return the gate, or None if it would need a matrix on too many wires."""
        words = [word for sentence in sentences for word in sentence]
        commuting = all(a.commutes_with(b) for a, b in combinations(words, 2))
        if not commuting and len(wires) > MAX_MATRIX_WIRES:
            return None
        generators = tuple(
            tuple(
                ("".join(word.get(w, "I") for w in wires), float(c)) for word, c in sentence.items()
            )
            for sentence in sentences
        )
        return cls(*angles, generators=generators, commuting=commuting, wires=wires)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (0,) * len(self.data)

    def frequencies(self, place: int) -> Frequencies:
        """Return the frequencies of the parameter with the index ``place``."""
        generator = self.hyperparameters["generators"][place]
        norms = [abs(c) for word, c in generator if word.strip("I") and c]
        is_separable = len(self.data) == 1 or self.hyperparameters["commuting"]
        if not norms or (is_separable and len(norms) == 1):
            return Frequencies(tuple(2 * norm for norm in norms))
        if is_separable and len(self.wires) <= MAX_DIAGONALISED_WIRES:
            return Frequencies.of(_matrix(generator))
        # Whatever else is in the exponent, no frequency exceeds twice the generator's norm.
        return Frequencies((2 * sum(norms),), fill_band=True)

    def controlled_frequencies(self, place: int) -> Frequencies:
        """Return a parameter's frequencies when the gate is controlled.

        A control adds the eigenvalue zero, and makes the identity's coefficient matter.
        """
        generator = self.hyperparameters["generators"][place]
        if len(self.data) == 1 and len(self.wires) <= MAX_DIAGONALISED_WIRES:
            return Frequencies.of(np.pad(_matrix(generator), (0, 1)))
        return Frequencies((2 * sum(abs(c) for _, c in generator),), fill_band=True)

    def tangents_in(self, words: Sequence[str]) -> np.ndarray:
        """Return a matrix whose row j holds the words' coefficients in Ω, where ∂U/∂aⱼ = -iUΩ."""
        generators = np.array([_matrix(g) for g in self.hyperparameters["generators"]])
        energies, basis = np.linalg.eigh(np.tensordot(self.data, generators, 1))
        gaps = np.subtract.outer(energies, energies)
        mean_phases = np.exp(0.5j * gaps) * np.sinc(gaps / (2 * np.pi))
        omegas = basis @ (basis.conj().T @ generators @ basis * mean_phases) @ basis.conj().T
        paulis = np.array([_matrix(((word, 1.0),)) for word in words])
        return np.einsum("jab,kba->jk", omegas, paulis).real.round(14) / len(basis)

    def adjoint(self) -> PauliEvolution:
        return PauliEvolution(*(-x for x in self.data), wires=self.wires, **self.hyperparameters)

    @staticmethod
    def compute_decomposition(
        *angles: Any, wires: Any, generators: tuple[Generator, ...], commuting: bool
    ) -> list[Operator]:
        pairs = list(zip(angles, generators, strict=True))
        if commuting:
            return [_rotation(x * c, word, wires) for x, terms in pairs for word, c in terms]
        exponent = sum(np.multiply.outer(qml.math.unwrap([x])[0], _matrix(g)) for x, g in pairs)
        return [qml.QubitUnitary(qml.math.expm(-1j * exponent), wires=wires)]


def _rotation(angle: Any, word: str, wires: Any) -> Operator:
    support = [wire for wire, letter in zip(wires, word, strict=True) if letter != "I"]
    return (
        qml.PauliRot(2 * angle, word.replace("I", ""), support)
        if support
        else qml.GlobalPhase(angle)
    )


def _matrix(generator: Generator) -> np.ndarray:
    sentence = PauliSentence({PauliWord(dict(enumerate(word))): c for word, c in generator})
    return sentence.to_mat(range(len(generator[0][0])))
