"""What the other methods pay for a derivative, as expected values from exact state vectors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.tape import QuantumScript


@dataclass(frozen=True)
class Baseline:
    """Shots × variance of one derivative, under three ways of measuring."""

    groups: int
    equal: float
    """Qubit-wise commuting groups with equal shots, as ``default.qubit`` runs them."""
    qubit_wise: float
    """Such groups by sorted insertion, with shots split by their true variances."""
    expert: float
    """The same with groups that merely commute, each measured after a Clifford circuit."""

    @classmethod
    def total(cls, rows: Sequence[Baseline]) -> Baseline:
        sums = {name: sum(getattr(row, name) for row in rows) for name in vars(rows[0])}
        return cls(**{**sums, "groups": max(row.groups for row in rows)})


def baseline(tapes: Sequence[QuantumScript], entry: Callable, spare: str | None = None) -> Baseline:
    """``entry`` maps the results of the tapes to the derivative, which is linear in them.

    For a Hadamard test on the wire ``spare``, each group's own mean is subtracted, as in
    ``compare``.
    """
    weights = np.array([float(entry(tuple(unit))) for unit in np.eye(len(tapes))])
    used = [tape for tape, weight in zip(tapes, weights, strict=True) if weight]
    if not used:
        return Baseline(0, 0.0, 0.0, 0.0)
    weights = weights[weights != 0]
    wires = sorted(used[0].wires, key=str)
    device = qml.device("lightning.qubit", wires=wires)
    states = [tape.copy(measurements=[qml.state()]) for tape in used]
    vectors = np.array(qml.execute(states, device)).T
    variances = {}
    for name, matrices in _matrices(used[0].observables[0], wires).items():
        images = [matrix @ vectors for matrix in matrices]
        if spare is not None:
            signed = qml.Y(spare).sparse_matrix(wires) @ vectors
            images = [x - signed * np.einsum("ij,ij->j", signed.conj(), x).real for x in images]
        variances[name] = weights**2 * np.array([_variance(vectors, x) for x in images])
    return Baseline(
        groups=len(variances["equal"]),
        equal=variances["equal"].size * variances["equal"].sum(),
        qubit_wise=np.sqrt(variances["qubit_wise"]).sum() ** 2,
        expert=np.sqrt(variances["expert"]).sum() ** 2,
    )


def sorted_insertion(
    sentence: dict[PauliWord, float], fits: Callable[[PauliWord, PauliWord], bool]
) -> list[list[PauliWord]]:
    """Written apart from the package's own, so that the rival does not share its faults."""
    groups: list[list[PauliWord]] = []
    for word in sorted(sentence, key=lambda word: -abs(sentence[word])):
        group = next((g for g in groups if all(fits(word, other) for other in g)), None)
        groups.append([word]) if group is None else group.append(word)
    return groups


def _share_a_basis(first: PauliWord, second: PauliWord) -> bool:
    return all(second.get(wire, letter) == letter for wire, letter in first.items())


def _matrices(observable: Operator, wires: list) -> dict[str, list]:
    return _grouped_matrices(tuple(observable.pauli_rep.items()), tuple(wires))


@lru_cache(maxsize=2)
def _grouped_matrices(terms: tuple, wires: tuple) -> dict[str, list]:
    sentence = {word: size for word, size in terms if set(word) - {"aux"}}
    words = list(sentence)
    partition = qml.pauli.compute_partition_indices([word.operation() for word in words])
    groupings = {
        "equal": [[words[index] for index in group] for group in partition],
        "qubit_wise": sorted_insertion(sentence, _share_a_basis),
        "expert": sorted_insertion(sentence, PauliWord.commutes_with),
    }

    def matrix(group: list[PauliWord]) -> Any:
        part = PauliSentence({word: sentence[word] for word in group})
        return part.to_mat(list(wires), format="csr", buffer_size=2**20)

    return {name: list(map(matrix, groups)) for name, groups in groupings.items()}


def _variance(vectors: np.ndarray, images: np.ndarray) -> np.ndarray:
    means = np.einsum("ij,ij->j", vectors.conj(), images).real
    return np.maximum(np.einsum("ij,ij->j", images.conj(), images).real - means**2, 0)
