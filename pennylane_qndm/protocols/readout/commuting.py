"""Measures several commuting sums of Pauli words in one circuit, with their covariances."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations, compress, product
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from ...circuits.couplings.building import SHARED_GATES
from ...circuits.couplings.diagonalising import diagonalised
from ...circuits.paulis.observables import PauliSum
from ...circuits.paulis.words import Word
from ...devices.description import DeviceInfo
from .misreads import Misreads

# Up to this many wires we ask for ``probs``, which is then a smaller result than the samples.
MAX_TALLIED_WIRES = 14
_VALUES_AT_ONCE = 2**19
# This many made-up outcomes give a variance to within a few per cent.
_STAND_INS = 4096


class Moments(NamedTuple):
    """The mean of each sum, and the covariance of the sums in one shot."""

    means: np.ndarray
    covariance: np.ndarray
    moves: np.ndarray
    """How each error of a readout correction (a row) moves the means. Without one it is empty."""


class Readout:
    """The gates and measurements that read commuting Pauli sums, and their post-processing.

    Clifford gates turn every word into a product of Z. With shots it asks for outcomes and not for
    expectation values, since Lightning would sample afresh for each of those.
    """

    def __init__(self, sums: Sequence[PauliSum], device: DeviceInfo, tallies: bool = False) -> None:
        """With ``tallies`` it asks for ``probs`` at any width, as a device without shots needs."""
        self._device = device
        words = tuple(dict.fromkeys(word for terms in sums for word in terms.words))
        self._diagonal = diagonal = diagonalised(words, device.chip.geometry)
        self.two_qubit_gates = diagonal.schedule.cnots
        is_read: Any = diagonal.supports.any(axis=1)
        self.wires = list(compress(diagonal.wires, is_read))
        self._tallies = tallies or len(self.wires) <= MAX_TALLIED_WIRES
        # Whether each word (a column) is read from each wire (a row).
        self._supports = diagonal.supports[is_read]
        self._rows = {word: row for row, word in enumerate(words)}
        self._misreads: Misreads | None = None
        self._take(sums)

    def _take(self, sums: Sequence[PauliSum]) -> None:
        self._coefficients = np.zeros((len(self._rows), len(sums)))
        for column, terms in enumerate(sums):
            self._coefficients[[self._rows[w] for w in terms.words], column] = terms.coefficients
        self._coefficients *= self._diagonal.signs[:, None]
        self.largest = np.abs(self._coefficients).sum(axis=0)
        """The largest outcome of each sum."""
        squares = (self._coefficients**2).sum(axis=1)
        self.weight = float(self._supports.sum(axis=0) @ squares / (squares.sum() or 1))
        """The mean number of wires that a word is read from, weighted by squared coefficients."""

    def of_sums(self, sums: Sequence[PauliSum]) -> Readout:
        """Return a copy that reads other sums of its words from the same results."""
        other = copy.copy(self)
        other._take(sums)
        return other

    def with_coefficients(self, coefficients: np.ndarray) -> Readout:
        """Return a copy that reads one other sum, given in the order of its words.

        It is one of many parts, so its ``largest`` is only that of a typical outcome.
        """
        other = copy.copy(self)
        other._coefficients = (coefficients * self._diagonal.signs)[:, None]
        other.largest = np.linalg.norm(other._coefficients, axis=0)
        return other

    @cached_property
    @qml.QueuingManager.stop_recording()
    def gates(self) -> list[Operator]:
        return SHARED_GATES.scheduled(self._diagonal.schedule.steps, self._diagonal.wires)

    def corrected(self, misreads: Misreads | None) -> Readout:
        """Return a copy that corrects for misread bits, if they were measured."""
        other = copy.copy(self)
        other._misreads = misreads
        return other

    def lost(self, contrasts: np.ndarray) -> np.ndarray:
        """Return the share of each sum that is lost if its wires are read with these contrasts.

        It is a root mean square over the sum's words.
        """
        kept = np.where(self._supports, contrasts[:, None], 1).prod(axis=0)
        squares = self._coefficients**2
        return np.sqrt((1 - kept) ** 2 @ squares / np.where(squares.any(0), squares.sum(0), 1))

    def of_eigenstate(self, ones: bool) -> Readout:
        """Return a copy for a state that should give all zeros or, with ``ones``, all ones.

        The words' signs are chosen so that each sum has its largest value on that outcome. The mean
        of a sum then shows how much of it has survived the noise.
        """
        parities = (-1) ** (ones * self._supports.sum(axis=0))
        other = copy.copy(self)
        other._coefficients = parities[:, None] * np.abs(self._coefficients)
        return other

    def measurements(self, exact: bool = False) -> list[MeasurementProcess]:
        """Return the measurements, for ``means`` if ``exact`` and otherwise for ``moments``."""
        if exact:
            return list(map(self._parity, self._words))
        if self._device.only_means:
            return list(map(self._parity, self._words_and_products))
        return [qml.probs(self.wires) if self._tallies else qml.sample(wires=self.wires)]

    def _parity(self, word: Word) -> MeasurementProcess:
        if self._device.transpiles:  # qml.transforms.transpile refuses to measure a product
            return qml.probs(word.wires)
        return qml.expval(word.operator())

    @cached_property
    def _words(self) -> list[Word]:
        """The words after the Clifford gates."""
        return [Word((w, "Z") for w in compress(self.wires, on)) for on in self._supports.T]

    @cached_property
    def _words_and_products(self) -> list[Word]:
        """The words and their pairwise products, whose means determine the covariances."""
        products = (a.times(b)[1] for a, b in combinations(self._words, 2))
        return list(dict.fromkeys([*self._words, *products]))

    def _parities(self, result: Any) -> np.ndarray:
        """Return the mean of each product of Z that was measured."""
        values = [qml.math.to_numpy(x) for x in (result if isinstance(result, tuple) else [result])]
        if self._device.transpiles:
            signs = ((-1.0) ** np.bitwise_count(np.arange(p.shape[-1])) for p in values)
            values = [p @ sign for p, sign in zip(values, signs, strict=True)]
        return np.real(values)

    def means(self, result: Any) -> np.ndarray:
        """Return the mean of each sum, one in each row, from the exact measurements."""
        return np.tensordot(self._coefficients, self._parities(result), (0, 0))

    def moments(self, result: Any, samples: int = 1, own_sums: bool = False) -> Iterator[Moments]:
        """Yield the moments for each sample of a batch.

        With ``own_sums``, the sums are dealt out to the samples in turn, and not shared by all.
        """
        columns = (
            self._coefficients[:, sample::samples] if own_sums else self._coefficients
            for sample in range(samples)
        )
        if self._device.only_means:
            parities = self._parities(result).reshape(-1, samples).T
            return map(self._moments_from_means, parities, columns)
        array = np.asarray(qml.math.to_numpy(result))
        return map(self._moments_from_outcomes, array.reshape(samples, -1), columns)

    def _moments_from_means(self, parities: np.ndarray, coefficients: np.ndarray) -> Moments:
        mean_of = {Word(): 1.0, **dict(zip(self._words_and_products, parities, strict=True))}
        means = parities[: len(self._words)]
        products = np.array([[mean_of[a.times(b)[1]] for b in self._words] for a in self._words])
        # Mitigated means need not be those of any distribution, and could make a variance negative.
        variances, axes = np.linalg.eigh(products - np.outer(means, means))
        root = coefficients.T @ axes * np.sqrt(np.maximum(variances, 0))
        return Moments(means @ coefficients, root @ root.T, np.zeros((0, len(root))))

    def _outcomes(self, result: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the frequency and the bits of each outcome that was seen."""
        if not self._tallies:
            bits = result.reshape(-1, len(self.wires))
            return np.full(len(bits), 1 / len(bits)), bits
        observed = np.flatnonzero(result)
        return result[observed], (observed[:, None] >> np.arange(len(self.wires))[::-1]) & 1

    def _moments_from_outcomes(self, result: np.ndarray, coefficients: np.ndarray) -> Moments:
        frequencies, bits = self._outcomes(result)
        # The shots are taken a few at a time, to bound the memory. Measuring every value from the
        # first keeps a small variance from being lost in the rounding of a large mean.
        step = max(_VALUES_AT_ONCE // max(self._supports.shape), 1)
        origin = self._word_values(bits[:1])[0] @ coefficients
        means, squares = np.zeros(len(origin)), np.zeros((len(origin), len(origin)))
        # Each word's mean (a column), and its part from the shots with a 1 on each wire (a row).
        whole, of_ones = np.zeros(self._supports.shape[1]), np.zeros(self._supports.shape)
        for start in range(0, len(bits), step):
            some = slice(start, start + step)
            words = self._word_values(bits[some])
            values = words @ coefficients - origin
            means += frequencies[some] @ values
            squares += (values.T * frequencies[some]) @ values
            if self._misreads:
                whole += frequencies[some] @ words
                of_ones += (frequencies[some] * bits[some].T) @ words
        covariance = squares - np.outer(means, means)
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
        moves = np.zeros((0, len(means)))
        if self._misreads:
            zero, one = self._factors.T[:, :, None]
            rest = (whole - of_ones) / zero + of_ones / one  # without each wire's own factor
            by_wire = ((self._supports * x) @ coefficients for x in (whole, rest))
            moves = self._misreads.moves(self.wires, *by_wire)
        return Moments(origin + means, covariance, moves)

    def deviations(self, result: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return each outcome's frequency, and each sum's deviation from its mean (a column)."""
        means, covariance, _ = next(self.moments(result))
        if self._device.only_means:  # there are no outcomes, so normal ones stand in for them
            draws = np.random.default_rng(0).multivariate_normal(means, covariance, _STAND_INS)
            return np.full(_STAND_INS, 1 / _STAND_INS), draws - means
        frequencies, values = self.values(result)
        return frequencies, values - means

    def values(self, result: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the frequency of each outcome that was seen, and each sum's value in it."""
        frequencies, bits = self._outcomes(np.ravel(qml.math.to_numpy(result)))
        return frequencies, self._word_values(bits) @ self._coefficients

    def covariances(self, result: Any, pairs: Sequence[Sequence[int]]) -> Moments:
        """Return the state's covariance of each pair of sums, as the ``means``.

        The result's ``covariance`` has only the variance of each, for one shot. The products of the
        words are read as words of their own, since a wire that two share has nothing to correct.
        """
        (means, covariance, moves), (left, right) = next(self.moments(result)), np.transpose(pairs)
        values = covariance[left, right]
        if self._device.only_means:  # as for a normal distribution
            variances = np.diag(covariance)[left] * np.diag(covariance)[right] + values**2
            return Moments(values, variances, moves[:, left])
        frequencies, deviations = self.deviations(result)
        squares = deviations**2
        variances = ((squares.T * frequencies) @ squares)[left, right] - values**2
        if not self._misreads:
            return Moments(values, variances, moves[:, left])
        seconds, _, own_moves = next(self._of_products(pairs).moments(result))
        moves = own_moves - means[left] * moves[:, right] - means[right] * moves[:, left]
        return Moments(seconds - means[left] * means[right], variances, moves)

    def _of_products(self, pairs: Sequence[Sequence[int]]) -> Readout:
        """Return a copy whose sums are the products of these pairs of sums."""
        words = [np.flatnonzero(column) for column in self._coefficients.T]
        listed = [
            (k, i, j, a, b)
            for k, (i, j) in enumerate(pairs)
            for a, b in product(words[i], words[j])
        ]
        sums, first, second, left, right = np.array(listed).T
        other = copy.copy(self)
        other._supports = self._supports[:, left] ^ self._supports[:, right]
        other._coefficients = np.zeros((len(listed), len(pairs)))
        sizes = self._coefficients[left, first] * self._coefficients[right, second]
        other._coefficients[np.arange(len(listed)), sums] = sizes
        return other

    @property
    def _factors(self) -> np.ndarray:
        """The corrected value of Z on each wire (a row), for its outcomes 0 and 1."""
        assert self._misreads
        values = self._misreads.counted_as(self.wires)
        return np.where(values, values, 1e-9)

    def _word_values(self, bits: np.ndarray) -> np.ndarray:
        """Return the value of each product of Z (a column), for each row of bits."""
        supports = self._supports.astype(np.float32)
        values = 1.0 - 2 * ((bits.astype(np.float32) @ supports).astype(np.int32) & 1)
        if self._misreads:
            zero, one = np.log(np.abs(self._factors)).T
            values *= np.exp(zero @ supports + bits @ ((one - zero)[:, None] * supports))
        return values
