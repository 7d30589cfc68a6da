"""What the other methods pay for a derivative, as expected values from exact state vectors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript


@dataclass(frozen=True)
class Baseline:
    """Shots × variance of one derivative, under three ways of measuring."""

    groups: int
    equal: float
    """Qubit-wise commuting groups with equal shots, as ``default.qubit`` runs them."""
    best: float
    """The same groups, with shots split by their true variances."""
    limit: float
    """The whole observable measured in its eigenbasis."""

    @classmethod
    def total(cls, rows: Sequence[Baseline]) -> Baseline:
        sums = {name: sum(getattr(row, name) for row in rows) for name in vars(rows[0])}
        return cls(**{**sums, "groups": max(row.groups for row in rows)})


class Baselines:
    """Evaluates the tapes of PennyLane's own transforms, grouping each observable only once."""

    def __init__(self) -> None:
        self._groups: dict[int, list] = {}

    def __call__(
        self, tapes: Sequence[QuantumScript], entry: Callable, spare: str | None = None
    ) -> Baseline:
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
        images = [matrix @ vectors for matrix in self._matrices(used[0].observables[0], wires)]
        if spare is not None:
            signed = qml.Y(spare).sparse_matrix(wires) @ vectors
            images = [x - signed * np.einsum("ij,ij->j", signed.conj(), x).real for x in images]
        variances = weights**2 * np.array([_variance(vectors, image) for image in images])
        return Baseline(
            groups=len(images),
            equal=variances.size * variances.sum(),
            best=np.sqrt(variances).sum() ** 2,
            limit=(np.abs(weights) @ np.sqrt(_variance(vectors, sum(images)))) ** 2,
        )

    def _matrices(self, observable: Operator, wires: list) -> list:
        sentence = observable.pauli_rep
        key = hash(frozenset(sentence.items()))
        if key not in self._groups:
            words = [word for word in sentence if set(word) - {"aux"}]
            groups = qml.pauli.compute_partition_indices([word.operation() for word in words])
            parts = ({words[i]: sentence[words[i]] for i in group} for group in groups)
            self._groups[key] = [
                qml.pauli.PauliSentence(part).to_mat(wires, format="csr", buffer_size=2**20)
                for part in parts
            ]
        return self._groups[key]


def _variance(vectors: np.ndarray, images: np.ndarray) -> np.ndarray:
    means = np.einsum("ij,ij->j", vectors.conj(), images).real
    return np.maximum(np.einsum("ij,ij->j", images.conj(), images).real - means**2, 0)
