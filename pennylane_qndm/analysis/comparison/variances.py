"""The exact variances of a baseline's circuits, from their state vectors."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.tape import QuantumScript
from scipy.sparse import csr_matrix

from ...paulis.words import Word
from .baselines import Baseline, Group

MAX_WIRES = 18
"""Past this width, the sparse matrix of one group can take gigabytes."""
_AMPLITUDES_AT_ONCE = 2**22


class Variances:
    """The single-shot variance of each group (a column) in each circuit of a baseline (a row).

    They are summed over the outputs.
    """

    @qml.QueuingManager.stop_recording()
    def __init__(
        self, baseline: Baseline, groups: Sequence[Group], output_weights: np.ndarray | None
    ) -> None:
        """With ``output_weights``, the only output is that weighted sum of the observables."""
        self._baseline, self._groups, self._output_weights = baseline, groups, output_weights
        measured = [wire for group in groups for word in group.words for wire, _ in word]
        acted_on = [wire for tape in baseline.tapes for wire in tape.wires]
        self._wires = list(dict.fromkeys([*acted_on, *measured]))
        count, step = len(baseline.tapes), max(1, _AMPLITUDES_AT_ONCE >> len(self._wires))
        # For a group G, and a Hadamard test's word F on the spare wires: ⟨G²⟩, ⟨G⟩² and ⟨GF⟩².
        moments = np.zeros((3, count, len(groups)))
        self._squares, self._squared_means, self._squared_results = moments
        self.means = np.zeros((count, len(baseline.observables) if output_weights is None else 1))
        """Of each circuit and output, over all the groups."""
        for start in range(0, count, step):
            self._fill(slice(start, start + step))

    def _matrix(self, words: Sequence[Word], coefficients: Sequence[float]) -> csr_matrix:
        pairs = zip(words, coefficients, strict=True)
        sentence = PauliSentence({PauliWord(dict(word)): size for word, size in pairs if size})
        return sentence.to_mat(self._wires, format="csr", buffer_size=2**24)

    def _fill(self, rows: slice) -> None:
        tapes = [QuantumScript(t.operations, [qml.state()]) for t in self._baseline.tapes[rows]]
        device = qml.device("lightning.qubit", wires=self._wires)
        states = np.stack(qml.execute(tapes, device, interface=None), axis=1)
        factors = self._baseline.factors[rows]
        signed = states.copy()  # each state, times its Hadamard test's word on the spare wires
        for factor in set(factors) - {Word()}:
            columns = [k for k, other in enumerate(factors) if other == factor]
            signed[:, columns] = self._matrix([factor], [1.0]) @ states[:, columns]
        for column, group in enumerate(self._groups):
            table, weights = group.coefficients, self._output_weights
            by_output = table.T if weights is None else [table @ weights]
            for output, coefficients in enumerate(by_output):
                if not coefficients.any():
                    continue
                images = self._matrix(group.words, coefficients) @ states
                means = _real_products(states, images)
                self.means[rows, output] += means
                self._squares[rows, column] += _real_products(images, images)
                self._squared_means[rows, column] += means**2
                if any(factors):
                    self._squared_results[rows, column] += _real_products(signed, images) ** 2

    def _of_one_shot(self) -> np.ndarray:
        is_shifted = np.array([not factor for factor in self._baseline.factors])[:, None]
        # It is ⟨G²⟩ − ⟨G⟩² for parameter shift, and ⟨G²⟩ − ⟨GF⟩² for a Hadamard test.
        variances = self._squares - is_shifted * self._squared_means - self._squared_results
        return np.where(variances > 1e-13 * self._squares, variances, 0)  # less is rounding

    def at_equal_shots(self, shots: int) -> float:
        """The squared error, summed over the derivatives, if each circuit takes ``shots``."""
        variances = self._of_one_shot() / shots
        if shots > 1:
            # With one spare wire, the sampler takes the covariance of the group and that wire.
            # This is the variance of a sample covariance, in which the group's mean has no part.
            spread, results = self._squares - self._squared_means, self._squared_results
            centred = (spread - results + (spread + results) / (shots - 1)) / shots
            is_centred = np.array([len(factor) == 1 for factor in self._baseline.factors])
            variances = np.where(is_centred[:, None], np.maximum(centred, 0), variances)
        return float(self._squared_weights() @ variances.sum(axis=1))

    def weighted(self) -> np.ndarray:
        """What one shot of each circuit and group adds to the squared error of the derivatives."""
        return self._squared_weights()[:, None] * self._of_one_shot()

    def at_ideal_shots(self, budget: float, skipped: Collection[int]) -> tuple[float, np.ndarray]:
        """The squared error if each derivative divides a budget by its circuits' deviations.

        It also returns the shots of each circuit and group. The derivatives at the indices
        ``skipped`` are left out.
        """
        variances = self._of_one_shot()
        shots, squared_weights = np.zeros(variances.shape), np.zeros(len(variances))
        for number, row in enumerate(self._baseline.weighted_circuits):
            if row and number not in skipped:
                circuits, weights = map(list, zip(*row, strict=True))
                deviations = np.abs(weights)[:, None] * np.sqrt(variances[circuits])
                shares = deviations if deviations.any() else np.ones(deviations.shape)
                shots[circuits] += budget * shares / shares.sum()
                squared_weights[circuits] += np.square(weights)
        of_means = variances / np.where(shots > 0, shots, 1)
        return float(squared_weights @ of_means.sum(axis=1)), shots

    def _squared_weights(self) -> np.ndarray:
        """For each circuit, summed over the derivatives that use it."""
        totals = np.zeros(len(self._baseline.tapes))
        for row in self._baseline.weighted_circuits:
            for circuit, weight in row:
                totals[circuit] += weight**2
        return totals


def _real_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The real part of the inner product of each column with the same column."""
    # Viewed as floats, the real and the imaginary part are neighbouring columns.
    return np.einsum("ij,ij->j", left.view(float), right.view(float)).reshape(-1, 2).sum(axis=1)
