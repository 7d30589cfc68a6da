"""Measures several commuting sums of Pauli words in one circuit, with their covariances."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import combinations
from operator import or_
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess

from ..chips import Chip
from ..circuits.light_cones import LightCones
from ..circuits.synthesis import Synthesiser
from ..devices.description import DeviceInfo
from ..paulis.cliffords import Sum, words_of
from ..synthesis.diagonalising import diagonalised

# Up to this many wires we ask for ``probs``, which is then a smaller result than the samples.
MAX_TALLIED_WIRES = 14


class Readout:
    """The gates and measurements that read commuting Pauli sums, and their post-processing.

    Clifford gates turn every word into a product of Z. With shots it asks for outcomes and not for
    expectation values, since Lightning would sample afresh for each of those.
    """

    @qml.QueuingManager.stop_recording()
    def __init__(
        self,
        sums: Sequence[Sum],
        cones: LightCones,
        device: DeviceInfo,
        first: Sequence[Hashable] = (),
    ) -> None:
        """The wires in ``first`` are measured, and listed first, even if no sum acts on them."""
        self._cones, self._device = cones, device
        words = list(dict.fromkeys(word for terms in sums for word in terms))
        pauli_words = words_of(dict.fromkeys(words, 1.0), cones.wires).words
        diagonal = diagonalised(pauli_words, Chip(device.chip.pairs))
        self.gates = Synthesiser(share=True).scheduled(diagonal.schedule.steps, diagonal.wires)
        wire_masks = np.array([cones.mask([wire]) for wire in diagonal.wires], object)
        self._words = [sum(wire_masks[support]) for support in diagonal.supports.T]
        self.wires = list(dict.fromkeys([*first, *cones.wires(reduce(or_, self._words)).values()]))
        rows = {word: row for row, word in enumerate(words)}
        self._coefficients = np.zeros((len(words), len(sums)))
        for column, terms in enumerate(sums):
            self._coefficients[[rows[word] for word in terms], column] = list(terms.values())
        self._coefficients *= diagonal.signs[:, None]
        self._counted_as: np.ndarray | None = None
        self.two_qubit_gates = diagonal.schedule.cnots
        self.largest = np.abs(self._coefficients).sum(axis=0)
        """The largest outcome of each sum."""
        squares = (self._coefficients**2).sum(axis=1)
        self.weight = float(diagonal.supports.sum(axis=0) @ squares / (squares.sum() or 1))
        """The mean number of wires that a word is read from, weighted by squared coefficients."""

    def corrected(self, counted_as: np.ndarray) -> Readout:
        """Return a copy that corrects for readout errors.

        ``counted_as`` has a row for each wire, with the values that replace 1 and -1 for the
        outcomes 0 and 1.
        """
        other = copy.copy(self)
        other._counted_as = counted_as
        return other

    def of_eigenstate(self, ones: bool) -> Readout:
        """Return a copy for a state that should give all zeros or, with ``ones``, all ones.

        The words' signs are chosen so that each sum has its largest value on that outcome. The mean
        of a sum then shows how much of it has survived the noise.
        """
        parities = np.array([(-1) ** (ones * word.bit_count()) for word in self._words])
        sizes = np.abs(self._coefficients)
        other = copy.copy(self)
        other._coefficients = parities[:, None] * sizes
        return other

    def measurements(self, exact: bool = False) -> list[MeasurementProcess]:
        """Return the measurements, for ``means`` if ``exact`` and otherwise for ``moments``."""
        if exact:
            return list(map(self._parity, self._words))
        if self._device.only_means:
            return list(map(self._parity, self._words_and_products))
        return [qml.probs(self.wires) if self.tallies else qml.sample(wires=self.wires)]

    def _parity(self, word: int) -> MeasurementProcess:
        wires = list(self._cones.wires(word).values())
        if self._device.transpiles:  # qml.transforms.transpile refuses to measure a product
            return qml.probs(wires)
        return qml.expval(qml.prod(*(qml.Z([wire]) for wire in wires)))

    @cached_property
    def _words_and_products(self) -> list[int]:
        """The words and their pairwise products, whose means determine the covariances."""
        products = (a ^ b for a, b in combinations(self._words, 2))
        return list(dict.fromkeys([*self._words, *products]))

    @property
    def tallies(self) -> bool:
        """Whether it measures ``probs`` and not ``sample``."""
        return len(self.wires) <= MAX_TALLIED_WIRES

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

    def moments(self, result: Any, samples: int = 1) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the sums' means and single-shot covariance, for each sample of a batch."""
        if not self._device.only_means:
            return (moments(*outcomes[:2]) for outcomes in self.outcomes(result, samples))
        return map(self._moments_from_means, self._parities(result).reshape(-1, samples).T)

    def _moments_from_means(self, parities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean_of = {0: 1.0, **dict(zip(self._words_and_products, parities, strict=True))}
        means = parities[: len(self._words)]
        second_moments = np.array([[mean_of[a ^ b] for b in self._words] for a in self._words])
        # Mitigated means need not be those of any distribution, and could make a variance negative.
        variances, axes = np.linalg.eigh(second_moments - np.outer(means, means))
        root = self._coefficients.T @ axes * np.sqrt(np.maximum(variances, 0))
        return means @ self._coefficients, root @ root.T

    def outcomes(self, result: Any, samples: int = 1) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield three arrays for each sample of a batch, with a row for each observed outcome.

        They hold the outcome's frequency, the value of each sum, and Z on the first wire.
        """
        array = np.asarray(qml.math.to_numpy(result))
        for sample_result in array.reshape(samples, -1):
            if self.tallies:
                observed = np.flatnonzero(sample_result)
                bit_places = np.arange(len(self.wires))[::-1]
                bits = (observed[:, None] >> bit_places) & 1
                frequencies = sample_result[observed]
            else:
                bits = sample_result.reshape(-1, len(self.wires))
                frequencies = np.full(len(bits), 1 / len(bits))
            yield frequencies, *self._values(bits)

    @cached_property
    def _supports(self) -> np.ndarray:
        """A matrix that is 1 where a word (a column) acts on a wire (a row)."""
        bits = (self._cones.mask([wire]) for wire in self.wires)
        return np.array([[bool(bit & word) for word in self._words] for bit in bits], np.float32)

    def _values(self, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the value of each sum, and Z on the first wire, for each row of bits."""
        parities = (bits.astype(np.float32) @ self._supports).astype(np.int32) & 1
        words = 1.0 - 2 * parities
        if self._counted_as is not None:
            logarithms = np.log(np.maximum(np.abs(self._counted_as), 1e-9))
            words *= np.exp(logarithms[np.arange(len(self.wires)), bits] @ self._supports)
        return words @ self._coefficients, 1.0 - 2 * bits[:, 0]


def moments(frequencies: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of each column of ``values``, and their single-shot covariance."""
    means = frequencies @ values
    centred = values - means
    return means, (centred.T * frequencies) @ centred


def variance_of_mean(observed: np.ndarray, largest: np.ndarray, shots: int) -> np.ndarray:
    """Return the variance of a mean over ``shots``, from the ``observed`` single-shot variance.

    A few shots may all agree by chance, so a part of the ``largest`` possible variance is added.
    """
    return (observed + largest * 3 / (shots + 2)) / max(shots - 1, 1)
