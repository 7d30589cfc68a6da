"""The shape of an observable's spectrum, found from its Pauli words without any matrix."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .words import Word, letter_table, product_phases

NORMAL_KURTOSIS = 3.0
# Roughly how many pairs of terms the kurtosis estimate examines, and the range of the words that it
# samples. For a molecule this gives the result to a few per cent.
_SAMPLED_PAIRS, _FEWEST_SAMPLES, _MOST_SAMPLES = 200_000, 32, 1000
# A spin model lies in this many bases, but for terms with this share of the summed sizes. The
# benchmark "trust-training" checks these two, and the next two.
_MOST_BASES, _NEGLIGIBLE = 3, 0.1
# Generic terms reach this many standard deviations. Classical ones are searched from a few starts.
_GENERIC_SIGMAS, _STARTS = 3, 8


@dataclass(frozen=True)
class SpectrumShape:
    """Summary statistics of an observable's eigenvalues.

    The default is that of many unrelated terms, whose eigenvalues are normally distributed.
    """

    kurtosis: float = NORMAL_KURTOSIS
    reach: float = 1.0
    """An estimate of half the range of the eigenvalues, over the summed sizes of the terms."""
    wires: float = math.inf
    basis_kurtosis: float = NORMAL_KURTOSIS
    """For a spin model or a classical cost, the largest kurtosis of the terms in one basis."""


@lru_cache(maxsize=512)  # an optimiser asks about the same observable at every step
def spectrum_shape(words: tuple[Word, ...], coefficients: tuple[float, ...]) -> SpectrumShape:
    """Estimate the shape of the spectrum of M = Σ coefficient · word."""
    letters, wires = letter_table(words)
    if np.count_nonzero(coefficients) <= 1:
        return SpectrumShape(1.0, 1.0, len(wires))
    weights = np.array(coefficients) / np.max(np.abs(coefficients))
    weights /= np.linalg.norm(weights)
    kurtosis = _kurtosis(letters, weights)
    # The largest terms that share a basis are a classical problem, whose range is found by search.
    # The others are taken to add up as they would in a generic state.
    is_diagonal = _sharing_a_basis(letters, weights)
    heavy_tail = math.sqrt(max(kurtosis / NORMAL_KURTOSIS, 1))
    generic_range = _GENERIC_SIGMAS * np.linalg.norm(weights[~is_diagonal]) * heavy_tail
    diagonal_range = _half_range(letters[is_diagonal] > 0, weights[is_diagonal])
    reach = math.hypot(diagonal_range, generic_range) / np.abs(weights).sum()
    reach, by_basis = min(float(reach), 1), _basis_kurtosis(letters, weights)
    return SpectrumShape(round(kurtosis, 6), round(reach, 6), len(wires), round(by_basis, 6))


def _basis_kurtosis(letters: np.ndarray, weights: np.ndarray) -> float:
    """Return the largest kurtosis of the terms in one basis, or 3 if they need over three bases.

    A transverse field hides the far eigenvalues of all-to-all couplings from the kurtosis of the
    whole, but a state can still reach them. Molecules need many bases. They have such couplings
    too, but the benchmark ``trust`` finds no bias from them.
    """
    shares, left = np.abs(weights) / np.abs(weights).sum(), weights != 0
    parts: list[np.ndarray] = []
    while shares[left].sum() > _NEGLIGIBLE:
        if len(parts) == _MOST_BASES:
            return NORMAL_KURTOSIS
        parts.append(np.flatnonzero(left)[_sharing_a_basis(letters[left], weights[left])])
        left[parts[-1]] = False
    large = (part for part in parts if len(part) > 1 and shares[part].sum() > _NEGLIGIBLE)
    kurtoses = (_kurtosis(letters[p], weights[p] / np.linalg.norm(weights[p])) for p in large)
    return max(kurtoses, default=NORMAL_KURTOSIS)


def _sharing_a_basis(letters: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return which words are diagonal in a product basis chosen greedily from the largest terms."""
    basis = np.zeros(letters.shape[1], np.uint8)
    for word in letters[np.argsort(-np.abs(weights).round(9), kind="stable")]:
        if not np.any((basis * word > 0) & (basis != word)):
            basis |= word
            if basis.all():
                break
    return np.all((letters == 0) | (letters == basis), axis=1)


def _half_range(supports: np.ndarray, weights: np.ndarray) -> float:
    """Estimate half the range of a weighted sum of products of ±1 variables.

    Its maximum and minimum are found by flipping one variable at a time, from seeded random starts.
    """
    rng, supports = np.random.default_rng(0), supports.astype(float)
    directions = np.repeat([[1], [-1]], _STARTS, axis=0)
    bits = rng.integers(2, size=(2 * _STARTS, supports.shape[1]))
    values = directions * weights * (1 - 2 * (bits @ supports.T % 2))
    while (gains := -(values @ supports)).max() > 1e-9:
        flipped = supports.T[gains.argmax(axis=1)] * (gains.max(axis=1) > 1e-9)[:, None]
        values *= 1 - 2 * flipped
    extremes = values.sum(axis=1).reshape(2, -1).max(axis=1)  # the maximum, and minus the minimum
    return float(extremes.mean())


def _kurtosis(letters: np.ndarray, weights: np.ndarray) -> float:
    """tr M⁴ over (tr M²)², with normalised traces, for weights whose squares sum to 1.

    It is 3 if the eigenvalues follow a normal distribution. It is far larger if a few of them lie
    far out, as for a projector or a squared penalty, whose terms can all pull the same way.

    tr M⁴ is the sum of the squared coefficients of M². That sum is estimated from a seeded sample
    of the words of M², each drawn as the product of two terms.
    """
    chances = np.abs(weights) / np.abs(weights).sum()
    count = min(max(_SAMPLED_PAIRS // len(weights), _FEWEST_SAMPLES), _MOST_SAMPLES)
    rng = np.random.default_rng(0)
    keys = _product_keys(letters, rng)
    order = np.argsort(keys)

    # Draw pairs of different terms. The product of a term with itself is the identity, whose
    # coefficient in M² is exactly 1 and is added at the end.
    other_chances = 1 - chances
    firsts = rng.choice(len(weights), count, p=chances * other_chances / (chances @ other_chances))
    points = rng.uniform(0, other_chances[firsts])
    cumulative = np.cumsum(chances)
    points += chances[firsts] * (points >= cumulative[firsts] - chances[firsts])
    seconds = np.minimum(np.searchsorted(cumulative, points), len(weights) - 1)

    # For each sampled word, find every pair of terms that multiplies to it.
    partner_keys = (keys[firsts] ^ keys[seconds])[:, None] ^ keys
    # Few keys are a term's, and their last bits rule most out faster than a search would.
    samples, left = np.nonzero(np.isin(partner_keys & 0xFFFF, keys & 0xFFFF, kind="table"))
    wanted = partner_keys[samples, left]
    right = order[np.minimum(np.searchsorted(keys[order], wanted), len(weights) - 1)]
    samples, left, right = (x[keys[right] == wanted] for x in (samples, left, right))
    # Terms that anticommute have the phase ±i, and cancel between their two orders.
    signs = np.array([1, 0, -1, 0])[product_phases(letters[left], letters[right])]
    squared_coefficients = np.bincount(samples, signs * weights[left] * weights[right], count) ** 2
    sample_chances = np.bincount(samples, chances[left] * chances[right], count) / (
        chances @ other_chances
    )
    return 1 + float(np.mean(squared_coefficients / sample_chances))


def _product_keys(letters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A hash of each word, such that the hash of a product is the exclusive or of the factors'."""
    x, z = rng.integers(2**63, size=(2, letters.shape[1]))
    by_letter = np.stack([0 * x, x, z, x ^ z])
    return np.bitwise_xor.reduce(by_letter[letters, np.arange(letters.shape[1])], axis=1)
