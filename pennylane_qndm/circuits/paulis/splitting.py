"""Splits each coefficient between the overlapping groups that hold its word.

This is iterative coefficient splitting: Yen, Ganeshram and Izmaylov, arXiv:2201.01471. Any split
that sums to the coefficient is unbiased. With shots in proportion to the groups' deviations, the
best split has the least sum of those. A *member* is one word in one group.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

# The benchmark "energy" checks that these are enough.
_ROUNDS, _STEPS_IN_A_ROUND = 8, 5


class State(NamedTuple):
    """A guess at the state, with few amplitudes. With none it stands for a generic state."""

    bits: np.ndarray
    """A row for each basis state, and a column for each wire."""
    amplitudes: np.ndarray
    doubt: float
    """The variance that each word has besides, apart from all the others."""


GENERIC = State(np.zeros((0, 0), np.uint8), np.zeros(0), 1.0)


def covariance(
    letters: np.ndarray, words: np.ndarray, groups: np.ndarray, state: State
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that multiplies the members' coefficients by their covariance matrix.

    ``letters`` has a row for each word. ``words`` and ``groups`` have an entry for each member.
    """
    bits, amplitudes, doubt = state
    if not (count := len(amplitudes)):
        return lambda coefficients: doubt * coefficients
    letters = np.pad(letters, ((0, 0), (0, bits.shape[1] - letters.shape[1])))
    # Each word takes each basis state to one other, with a phase. The first rows are the state's.
    reached = np.packbits(bits, axis=1) ^ np.packbits(letters & 1, axis=1)[:, None]
    listed = np.vstack([np.packbits(bits, axis=1), *reached])
    numbers = np.unique(listed.view(f"V{listed.shape[1]}").ravel(), return_inverse=True)[1]
    in_state = np.zeros(numbers.max() + 1, complex)
    in_state[numbers[:count]] = amplitudes
    targets = numbers[count:].reshape(len(letters), count)
    signs = 1 - 2 * ((letters >> 1).astype(np.float32) @ bits.T % 2)
    images = 1j ** (letters == 3).sum(axis=1, keepdims=True) * signs * amplitudes
    means = (in_state[targets].conj() * images).sum(axis=1).real[words]
    rows = np.unique(groups[:, None] * len(in_state) + targets[words], return_inverse=True)[1]
    starts = count * np.arange(len(words) + 1)
    table = csr_array((images[words].ravel(), rows.ravel(), starts))
    adjoint = table.conj().T

    def times(coefficients: np.ndarray) -> np.ndarray:
        of_groups = np.bincount(groups, means * coefficients)[groups]
        return (table @ (adjoint @ coefficients)).real - means * of_groups + doubt * coefficients

    return times


def best_split(
    coefficients: np.ndarray,
    words: np.ndarray,
    groups: np.ndarray,
    times: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Improve on the members' ``coefficients``, and return them with each group's deviation.

    Each round fixes the shots. It then lowers the variance by conjugate gradients, along
    directions that keep each word's sum.
    """

    def deviations() -> np.ndarray:
        return np.sqrt(np.bincount(groups, coefficients * times(coefficients)).clip(1e-200))

    for _ in range(_ROUNDS if len(words) > len(set(words.tolist())) else 0):
        shots = deviations()[groups]
        totals = np.bincount(words, shots)[words]
        slope, direction, before = times(coefficients) / shots, np.zeros(len(words)), np.inf
        for _ in range(_STEPS_IN_A_ROUND):
            excess = slope - np.bincount(words, shots * slope)[words] / totals
            if (size := excess @ (shots * excess)) <= 1e-12 * slope @ (shots * slope):
                break
            direction, before = size / before * direction - shots * excess, size
            change = times(direction) / shots
            length = size / (direction @ change)
            coefficients, slope = coefficients + length * direction, slope + length * change
    return coefficients, deviations()
