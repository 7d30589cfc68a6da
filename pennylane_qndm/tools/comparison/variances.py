"""The exact means and variances of a baseline's circuits, from their state vectors."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from scipy.sparse import block_diag, csc_array, csr_array

from ...circuits.paulis.words import Word, letter_table, product_phases
from .baselines import Baseline, Group

MAX_WIRES = 18
"""Past this width, the sparse matrix of one group can take gigabytes."""
# Both are judgements. The first bounds the memory, and a smaller share of ⟨G²⟩ than the second is
# rounding and not a variance.
_AMPLITUDES_AT_ONCE = 2**22
_ROUNDING = 1e-13


class ExactMoments:
    """Of each group G in each circuit of a baseline, whose factor on the spare wires is F."""

    @qml.QueuingManager.stop_recording()
    def __init__(self, baseline: Baseline, groups: Sequence[Group]) -> None:
        self._factor, count = baseline.factor, len(baseline.tapes)
        # ⟨G²⟩, ⟨G⟩² and ⟨GF⟩², summed over the outputs.
        self._moments = np.zeros((3, count, len(groups)))
        self.means = np.zeros((count, groups[0].coefficients.shape[1] if groups else 1))
        """Of each circuit and output, over all the groups."""
        wires = list(dict.fromkeys(wire for tape in baseline.tapes for wire in tape.wires))
        step = max(1, _AMPLITUDES_AT_ONCE >> len(wires))
        for rows in (slice(start, start + step) for start in range(0, count, step)):
            states = _States(baseline.tapes[rows], wires)
            signed = states.times([(self._factor, 1.0)])
            for column, group in enumerate(groups):
                for output in np.flatnonzero(group.coefficients.any(axis=0)):
                    sizes = group.coefficients[:, output]
                    images = states.times(zip(group.words, sizes, strict=True))
                    means = _real_products(states.amplitudes, images[states.occupied])
                    results = _real_products(signed, images) if self._factor else means
                    self.means[rows, output] += means
                    squares = _real_products(images, images)
                    self._moments[:, rows, column] += [squares, means**2, results**2]

    def variances(self, shots: int = 1) -> np.ndarray:
        """Shots × variance, for each circuit (a row) and group (a column)."""
        squares, squared_means, results = self._moments
        if len(self._factor) == 1 and shots > 1:
            # With one spare wire, the sampler takes the covariance of the group and that wire.
            # This is the variance of a sample covariance, in which the group's mean has no part.
            spread = squares - squared_means
            return np.maximum(spread - results + (spread + results) / (shots - 1), 0)
        return np.where(squares - results > _ROUNDING * squares, squares - results, 0)


@qml.QueuingManager.stop_recording()
def true_covariances(baseline: Baseline, groups: Sequence[Group]) -> Iterator[Any]:
    """Yield for each circuit the covariances of each group's words, as blocks of a matrix."""
    wires = list(dict.fromkeys(wire for tape in baseline.tapes for wire in tape.wires))
    sizes = [len(group.words) for group in groups]
    rows, columns = block_diag([np.ones((n, n)) for n in sizes], "coo").coords
    letters = letter_table([word for group in groups for word in group.words], wires)[0]
    # Commuting words have a real product. The words themselves come first in the table.
    phases = np.append(np.zeros(len(letters)), product_phases(letters[rows], letters[columns]))
    table = np.vstack([letters, letters[rows] ^ letters[columns]])
    x, z = (part @ (1 << np.arange(len(wires))[::-1]) for part in (table & 1, table >> 1))
    distinct, places = np.unique(x << len(wires) | z, return_inverse=True)
    step = max(1, _AMPLITUDES_AT_ONCE // max(2 ** len(wires), len(distinct) // 4))
    for start in range(0, len(baseline.tapes), step):
        states = _States(baseline.tapes[start : start + step], wires)
        for own in states.means(*np.divmod(distinct, 2 ** len(wires))).T:
            means, products = np.split(own[places] * (1 - phases), [len(letters)])
            yield csr_array((products - means[rows] * means[columns], (rows, columns)))


@qml.QueuingManager.stop_recording()
def exact_means(baseline: Baseline, groups: Sequence[Group]) -> np.ndarray:
    """Return only the ``means`` of ``ExactMoments``, for parameter shift at any width."""
    if not groups:
        return np.zeros((len(baseline.tapes), 1))
    outputs = [qml.expval(word.operator()) for group in groups for word in group.words]
    tapes = [QuantumScript(tape.operations, outputs) for tape in baseline.tapes]
    means = qml.execute(tapes, qml.device("lightning.qubit"), interface=None)
    return np.reshape(means, (-1, len(outputs))) @ np.vstack([g.coefficients for g in groups])


class _States:
    """State vectors, as columns. Only their occupied rows are kept, and a molecule has few."""

    def __init__(self, tapes: Sequence[QuantumScript], wires: Sequence[Hashable]) -> None:
        self._bits = {wire: 1 << place for place, wire in enumerate(reversed(wires))}
        states = [QuantumScript(tape.operations, [qml.state()]) for tape in tapes]
        device = qml.device("lightning.qubit", wires=wires)
        vectors = np.stack(qml.execute(states, device, interface=None), axis=1)
        self.occupied = np.flatnonzero(vectors.any(axis=1))
        self._vectors, self.amplitudes = vectors, vectors[self.occupied]

    def means(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The mean of each word (a row), from the masks of its X and Z parts, sorted by X."""
        means = []
        for own in np.split(np.arange(len(x)), np.flatnonzero(np.diff(x)) + 1):
            products = self._vectors[self.occupied ^ x[own[0]]].conj() * self.amplitudes
            rows = products.any(axis=1)
            signs = 1.0 - 2 * (np.bitwise_count(z[own, None] & self.occupied[rows]) & 1)
            sums = (signs @ products[rows].view(float)).view(complex)
            means.append((1j ** np.bitwise_count(x[own] & z[own])[:, None] * sums).real)
        return np.vstack(means)

    def times(self, terms: Iterable[tuple[Word, float]]) -> np.ndarray:
        """The whole vectors that a sum of words makes of the states."""
        by_flip: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(self.occupied), complex))
        for word, size in terms:
            x, z = (sum(self._bits[w] for w, p in word if p in among) for among in ("XY", "YZ"))
            signs = 1.0 - 2 * (np.bitwise_count(self.occupied & z) & 1)
            by_flip[x] += size * 1j ** (x & z).bit_count() * signs
        rows, entries = self.occupied[:, None] ^ list(by_flip), np.stack([*by_flip.values()], 1)
        starts, shape = np.arange(0, rows.size + 1, len(by_flip)), (2 ** len(self._bits), len(rows))
        matrix = csc_array((entries.ravel(), rows.ravel(), starts), shape)
        matrix.eliminate_zeros()
        return matrix @ self.amplitudes


def _real_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The real part of the inner product of each column with the same column."""
    # Viewed as floats, the real and the imaginary part are neighbouring columns.
    return np.einsum("ij,ij->j", left.view(float), right.view(float)).reshape(-1, 2).sum(axis=1)
