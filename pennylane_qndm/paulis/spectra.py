"""The shape of an observable's spectrum, found from its Pauli words without any matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .observables import Word
from .tables import letter_table, product_phases

# The pairs of terms that may be looked at. For a molecule this gives the result to a few per cent.
_PAIRS = 200_000


@dataclass(frozen=True)
class SpectrumShape:
    """The default is that of many unrelated terms, whose eigenvalues are normally distributed."""

    kurtosis: float = 3.0
    reach: float = 1.0
    """An estimate of half the range of the eigenvalues, over the summed sizes of the terms."""
    wires: float = math.inf


@lru_cache(maxsize=512)  # an optimiser asks about the same observable at every step
def spectrum_shape(words: tuple[Word, ...], coefficients: tuple[float, ...]) -> SpectrumShape:
    """The shape for M = Σ coefficient · word."""
    letters, wires = letter_table(words)
    if np.count_nonzero(coefficients) <= 1:
        return SpectrumShape(1.0, 1.0, len(wires))
    weights = np.array(coefficients) / np.max(np.abs(coefficients))
    weights /= np.linalg.norm(weights)
    kurtosis = _kurtosis(letters, weights)
    # The heaviest terms that share a basis can all be aligned. The others are taken as generic.
    shared = _sharing_a_basis(letters, weights)
    rest = 3 * np.linalg.norm(weights[~shared]) * math.sqrt(max(kurtosis / 3, 1))
    aligned = _half_range(letters[shared] > 0, weights[shared])
    reach = math.hypot(aligned, rest) / np.abs(weights).sum()
    return SpectrumShape(round(kurtosis, 6), round(min(float(reach), 1), 6), len(wires))


def _sharing_a_basis(letters: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Which words are diagonal in the basis that the heaviest of them fix, wire by wire."""
    basis = np.zeros(letters.shape[1], np.uint8)
    for word in letters[np.argsort(-np.abs(weights).round(9), kind="stable")]:
        if not np.any((basis * word > 0) & (basis != word)):
            basis |= word
            if basis.all():
                break
    return np.all((letters == 0) | (letters == basis), axis=1)


def _half_range(supports: np.ndarray, weights: np.ndarray, starts: int = 8) -> float:
    """Of a sum of products of bits ±1, by flipping single bits uphill from random starts."""
    rng, supports = np.random.default_rng(0), supports.astype(float)
    directions = np.repeat([[1], [-1]], starts, axis=0)
    bits = rng.integers(2, size=(2 * starts, supports.shape[1]))
    values = directions * weights * (1 - 2 * (bits @ supports.T % 2))
    while (gains := -(values @ supports)).max() > 1e-9:
        flipped = supports.T[gains.argmax(axis=1)] * (gains.max(axis=1) > 1e-9)[:, None]
        values *= 1 - 2 * flipped
    return float(values.sum(axis=1).reshape(2, -1).max(axis=1).mean())


def _kurtosis(letters: np.ndarray, weights: np.ndarray) -> float:
    """tr M⁴ over (tr M²)², with normalised traces, for weights whose squares sum to 1.

    It is 3 if the eigenvalues follow a normal distribution. It is far larger if a few of them lie
    far out, as for a projector or a squared penalty, whose terms can all pull the same way.

    tr M⁴ is the sum of the squared coefficients of M². That sum is estimated from a seeded sample
    of the words of M², each drawn as the product of two terms.
    """
    chances = np.abs(weights) / np.abs(weights).sum()
    count = min(max(_PAIRS // len(weights), 32), 1000)
    rng = np.random.default_rng(0)
    keys = _product_keys(letters, rng)
    order = np.argsort(keys)

    # The product of a term with itself is the identity, whose coefficient in M² is exactly 1.
    others = 1 - chances
    firsts = rng.choice(len(weights), count, p=chances * others / (chances @ others))
    points = rng.uniform(0, others[firsts])
    ends = np.cumsum(chances)
    points += chances[firsts] * (points >= ends[firsts] - chances[firsts])
    seconds = np.minimum(np.searchsorted(ends, points), len(weights) - 1)

    # For each sampled word, find every pair of terms that multiplies to it.
    wanted = (keys[firsts] ^ keys[seconds])[:, None] ^ keys
    partners = order[np.minimum(np.searchsorted(keys[order], wanted), len(weights) - 1)]
    samples, left = np.nonzero(keys[partners] == wanted)
    right = partners[samples, left]
    # Terms that anticommute have the phase ±i, and cancel between their two orders.
    signs = np.array([1, 0, -1, 0])[product_phases(letters[left], letters[right])]
    squared = np.bincount(samples, signs * weights[left] * weights[right], count) ** 2
    drawn = np.bincount(samples, chances[left] * chances[right], count) / (chances @ others)
    return 1 + float(np.mean(squared / drawn))


def _product_keys(letters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A hash of each word, such that the hash of a product is the exclusive or of the factors'."""
    x, z = rng.integers(2**63, size=(2, letters.shape[1]))
    by_letter = np.stack([0 * x, x, z, x ^ z])
    return np.bitwise_xor.reduce(by_letter[letters, np.arange(letters.shape[1])], axis=1)
