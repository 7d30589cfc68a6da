"""Observables in the two forms that a detector can couple to."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from ...errors import SizeLimitError, UnsupportedError
from .words import Word, letter_table

# Size limits that the manual states. A product may have more terms before they are merged.
MAX_TERMS = 100_000
_MAX_UNMERGED_TERMS = 10 * MAX_TERMS
MAX_DENSE_WIRES = 8
MAX_SPARSE_WIRES = 12
# A coefficient below this share of the largest is rounding error.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class PauliSum:
    """``constant`` plus real multiples of distinct Pauli words, in the order they are coupled."""

    words: tuple[Word, ...]
    coefficients: tuple[Any, ...]
    """Floats, or for a broadcast circuit tuples of them, with one for each sample."""
    constant: float = 0.0

    @classmethod
    def of(cls, terms: Mapping[Word, Any], constant: float = 0.0) -> PauliSum:
        return cls(tuple(terms), tuple(terms.values()), constant)

    def items(self) -> Iterator[tuple[Word, Any]]:
        return zip(self.words, self.coefficients, strict=True)

    def __len__(self) -> int:
        return len(self.words)

    @cached_property
    def table(self) -> np.ndarray:
        """The words' letter codes, with a row for each word and a column for each of ``wires``."""
        return letter_table(self.words)[0]

    @cached_property
    def wires(self) -> tuple[Hashable, ...]:
        return tuple(dict(itertools.chain.from_iterable(self.words)))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The size of each coefficient: for a batch, the root mean square."""
        sizes = np.abs(self.coefficients)
        return sizes if sizes.ndim == 1 else np.hypot.reduce(sizes, axis=1) / len(sizes.T) ** 0.5

    @cached_property
    def supports(self) -> list[list[Hashable]]:
        """The wires of each term."""
        return [word.wires for word in self.words]

    def select(self, indices: Iterable[int]) -> PauliSum:
        """Return the given terms in the given order, without the constant."""
        indices = list(indices)
        return PauliSum(
            tuple(self.words[i] for i in indices), tuple(self.coefficients[i] for i in indices)
        )

    def scaled(self, factor: float) -> PauliSum:
        return PauliSum(self.words, tuple(factor * c for c in self.coefficients))

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> PauliSum:
        words = tuple(Word((wire_map.get(w, w), p) for w, p in word) for word in self.words)
        return PauliSum(words, self.coefficients, self.constant)

    def sentence(self) -> PauliSentence:
        terms = {PauliWord(dict(w)): c for w, c in self.items()}
        if self.constant:
            terms[PauliWord({})] = self.constant
        return PauliSentence(terms)

    def operator(self) -> Operator:
        terms = self.sentence().items()
        words = [Word(word.items()).operator() if word else qml.I() for word, _ in terms]
        return qml.dot([c for _, c in terms], words)


def plain_label(wire: Hashable) -> Hashable:
    """Return a wire label as an int if it is a float like 1.0, as fermionic mappings produce."""
    return int(wire) if isinstance(wire, float | np.floating) and wire % 1 == 0 else wire


@dataclass(frozen=True)
class BasisProjector:
    """The projector on one basis state: a single term, where Pauli words would need 2ⁿ."""

    wires: tuple[Hashable, ...]
    bits: tuple[int, ...]

    coefficients = (1.0,)
    sizes = np.ones(1)
    constant = 0.0

    @property
    def supports(self) -> list[list[Hashable]]:
        return [list(self.wires)]

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> BasisProjector:
        return BasisProjector(tuple(wire_map.get(w, w) for w in self.wires), self.bits)

    def operator(self) -> Operator:
        return qml.Projector(np.array(self.bits), self.wires)


Observable = PauliSum | BasisProjector


@qml.QueuingManager.stop_recording()
def parse_observable(op: Operator) -> Observable:
    """Bring a Hermitian operator with plain numeric data to a form that can be coupled."""
    if _is_basis_projector(op) and len(op.wires) > 1:
        return BasisProjector(
            tuple(map(plain_label, op.wires)), tuple(int(bit) for bit in op.data[0])
        )
    return pauli_sum(pauli_sentence(op))


def pauli_sum(sentence: PauliSentence) -> PauliSum:
    """Convert a sentence to a ``PauliSum``, without its negligible terms.

    The sentence is refused if it has too many terms or is not Hermitian, or if its coefficients are
    batched, not finite or of an extreme scale.
    """
    _check_terms(len(sentence))
    if any(qml.math.ndim(c) for c in sentence.values() if not isinstance(c, float)):
        raise UnsupportedError(
            "The observable has a batch of coefficients. Call the circuit once for each of them."
        )
    values = np.array([complex(c) for c in sentence.values()], dtype=complex)
    if not np.all(np.isfinite(values)):
        raise UnsupportedError("The observable has a NaN or infinite coefficient. Check its terms.")
    scale = max((abs(v) for word, v in zip(sentence, values, strict=True) if word), default=0.0)
    if scale and not 1e-290 < scale < 1e290:
        raise UnsupportedError(
            f"The observable's largest coefficient is {scale:.1e}, and strengths of its inverse "
            "size leave the range of a float. Rescale the observable."
        )
    # Loose enough for a Hermitian matrix that was computed in single precision.
    if np.any(np.abs(values.imag) > 1e-6 * np.maximum(scale, np.abs(values.real))):
        worst = int(np.argmax(np.abs(values.imag)))
        raise UnsupportedError(
            f"The observable is not Hermitian: its term {list(sentence)[worst]} has the "
            f"coefficient {values[worst]}. Measure its Hermitian part, (M + M†)/2."
        )
    terms = dict(zip(sentence, values.real.tolist(), strict=True))
    constant = terms.pop(PauliWord({}), 0.0)
    kept = {
        Word((plain_label(wire), letter) for wire, letter in word.items()): c
        for word, c in terms.items()
        if abs(c) > _ROUNDING * scale
    }
    return PauliSum.of(kept, constant)


def weighted_sum(sums: Sequence[PauliSum], weights: np.ndarray) -> PauliSum:
    """Return a linear combination of sums.

    ``weights`` has a column for each sum. Several rows give a batch of coefficients.
    """
    terms: dict[Word, Any] = {}
    for observable, column in zip(sums, weights.T, strict=True):
        for word, coefficient in observable.items():
            terms[word] = terms.get(word, 0) + coefficient * column
    least = _ROUNDING * max((np.abs(c).max() for c in terms.values()), default=0)
    kept = {word: tuple(c.tolist()) for word, c in terms.items() if np.abs(c).max() > least}
    _check_terms(len(kept))
    constant = weights @ [observable.constant for observable in sums]
    if len(weights) > 1:  # a batch is only differentiated, so its constant does not matter
        return PauliSum.of(kept)
    return PauliSum(tuple(kept), tuple(c for (c,) in kept.values()), float(constant[0]))


def pauli_sentence(op: Operator) -> PauliSentence:
    """Expand an operator in Pauli words, using matrices only for its smallest parts."""
    if op.pauli_rep is not None:
        return op.pauli_rep
    if isinstance(op, qml.ops.Sum):
        total = PauliSentence()
        for operand in op.operands:
            total += pauli_sentence(operand)
        return total
    if isinstance(op, qml.ops.SProd):
        return pauli_sentence(op.base) * op.scalar
    if isinstance(op, qml.ops.Prod):
        return multiply(*(pauli_sentence(operand) for operand in op.operands))
    if _is_basis_projector(op):
        _check_terms(2 ** len(op.wires))
        return multiply(*map(bit_projector, op.wires, op.data[0]))
    return _decompose_matrix(op)


def sentence_derivative(op: Operator, indices: Sequence[int]) -> PauliSentence:
    """The derivative of an observable with respect to some entries of its ``data``."""
    if not indices:
        return pauli_sentence(op)
    if isinstance(op, qml.ops.SProd):
        base_indices = [i - 1 for i in indices if i]
        factor = (op.scalar, 1.0, 0.0)[min(len(indices) - len(base_indices), 2)]
        return sentence_derivative(op.base, base_indices) * factor
    if not isinstance(op, qml.ops.Sum | qml.ops.Prod):
        raise UnsupportedError(
            f"The parameter of the observable {op.name} cannot be differentiated. Write it as a "
            "sum of Pauli words with trainable coefficients."
        )
    parts, start = [], 0
    for operand in op.operands:
        stop = start + len(operand.data)
        parts.append((operand, [i - start for i in indices if start <= i < stop]))
        start = stop
    if isinstance(op, qml.ops.Prod):
        return multiply(*(sentence_derivative(*part) for part in parts))
    differentiated = [part for part in parts if part[1]]
    return sentence_derivative(*differentiated[0]) if len(differentiated) == 1 else PauliSentence()


def bit_projector(wire: Hashable, bit: int) -> PauliSentence:
    """|bit⟩⟨bit| on one wire."""
    return PauliSentence({PauliWord({}): 0.5, PauliWord({wire: "Z"}): 0.5 - int(bit)})


@lru_cache(maxsize=16)
def outcome_projectors(wires: tuple[Hashable, ...]) -> list[PauliSum]:
    """Return the projector on each outcome of some wires, in the order of ``qml.probs``."""
    outcomes = itertools.product((0, 1), repeat=len(wires))
    return [pauli_sum(multiply(*map(bit_projector, wires, bits))) for bits in outcomes]


def multiply(*factors: PauliSentence) -> PauliSentence:
    """The product of sentences, refused before it is formed if it would be too large."""
    pairs = math.prod(len(factor) for factor in factors)
    if pairs > _MAX_UNMERGED_TERMS:
        raise SizeLimitError(
            f"A product of observables (a variance squares its observable) has {pairs:,} terms "
            f"before merging; the limit is {_MAX_UNMERGED_TERMS:,}. Use an observable with fewer "
            "terms."
        )
    product = PauliSentence({PauliWord({}): 1.0})
    for factor in factors:
        product = product @ factor
    return product


def _is_basis_projector(op: Operator) -> bool:
    return isinstance(op, qml.Projector) and qml.math.shape(op.data[0]) == (len(op.wires),)


def _check_terms(count: int) -> None:
    if count > MAX_TERMS:
        raise SizeLimitError(
            f"The observable has up to {count:,} Pauli terms; the limit is {MAX_TERMS:,}. Split "
            "it over several measurements, or use diff_method='parameter-shift'."
        )


def _decompose_matrix(op: Operator) -> PauliSentence:
    """Expand an operator in Pauli words from its dense or sparse matrix."""
    sparse = isinstance(op, qml.SparseHamiltonian)
    limit = MAX_SPARSE_WIRES if sparse else MAX_DENSE_WIRES
    if len(op.wires) > limit:
        raise SizeLimitError(
            f"{op.name} acts on {len(op.wires)} wires; the limit for expanding it in Pauli words "
            f"is {limit}. Give the observable as a sum of Pauli words."
        )
    if sparse:
        entries = op.sparse_matrix().tocoo()
        entries.sum_duplicates()
        return _transform_entries(entries.row, entries.col, entries.data, list(op.wires))
    if not op.has_matrix:
        raise UnsupportedError(
            f"The observable {op.name} has neither a Pauli form nor a matrix. Give it as a sum "
            "of Pauli words."
        )
    matrix = np.asarray(op.matrix())
    if len(matrix) != 2 ** len(op.wires):
        raise UnsupportedError(f"{op.name} does not act on qubits. Use another diff_method.")
    rows, columns = np.nonzero(matrix)
    return _transform_entries(rows, columns, matrix[rows, columns], list(op.wires))


def _transform_entries(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, wires: list[Hashable]
) -> PauliSentence:
    """Pauli coefficients by one Walsh-Hadamard transform for each pattern of bit flips.

    ``qml.pauli_decompose`` drops coefficients below an absolute threshold, which would make the
    derivative depend on the observable's units.
    """
    num_wires = len(wires)
    threshold = _ROUNDING * np.max(np.abs(values), initial=0.0)
    flips = rows ^ columns
    terms: list[tuple[int, int, complex]] = []
    for flip in np.unique(flips):
        amplitudes = np.zeros(2**num_wires, dtype=complex)
        amplitudes[rows[flips == flip]] = values[flips == flip]
        for _ in range(num_wires):
            even, odd = amplitudes[::2], amplitudes[1::2]
            amplitudes = np.concatenate([even + odd, even - odd]) / 2
        terms += [
            (int(flip), int(z), amplitudes[z])
            for z in np.flatnonzero(np.abs(amplitudes) > threshold)
        ]
        _check_terms(len(terms))

    def word(x: int, z: int) -> PauliWord:
        bits = zip(wires, range(num_wires - 1, -1, -1), strict=True)
        return PauliWord({w: "IXZY"[(x >> b & 1) + 2 * (z >> b & 1)] for w, b in bits})

    return PauliSentence({word(x, z): c * 1j ** (x & z).bit_count() for x, z, c in terms})
