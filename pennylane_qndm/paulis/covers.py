"""Covers Pauli words with settings. A setting is a letter for each wire, and reads its words."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .tables import table_of_bits

# A word that no setting holds yet counts this much more than one that a single setting holds.
_URGENCY = 8


@lru_cache(maxsize=32)  # ADAPT-VQE asks about the same pool at every step
def cover(
    words: tuple[tuple[int, int], ...], weights: tuple[float, ...], wanted: int, most: int
) -> np.ndarray | None:
    """Whether each setting (a row) holds each word (a column), or None if ``most`` are too few.

    Each setting in turn lowers Σ weight / (the settings that hold the word) as far as it can. There
    are as many as it takes to hold every word, or ``wanted`` if that is more.
    """
    letters = table_of_bits(words).T
    times = np.zeros(len(words))
    rows: list[np.ndarray] = []
    while not times.all() or len(rows) < wanted:
        if len(rows) == most:
            return None
        gains = np.array(weights) / np.where(times, times * (times + 1), 2 / _URGENCY)
        rows.append(
            _best_setting(letters, gains, seed=int(np.argmax(gains * (times == times.min()))))
        )
        times += rows[-1]
    return np.array(rows)


def _best_setting(letters: np.ndarray, gains: np.ndarray, seed: int) -> np.ndarray:
    """Holds one word for sure. Each other wire takes the letter with the best expected gain."""
    choices = np.array([max(len(set(row.tolist()) - {0}), 1) for row in letters])
    # The chance that a word is held, as a product over the wires: 1 / choices until one is chosen.
    chances = np.where(letters > 0, 1 / choices[:, None], 1.0)
    free = np.flatnonzero(letters[:, seed] == 0)
    for wire in np.flatnonzero(letters[:, seed]):
        chances[wire] = np.isin(letters[wire], (0, letters[wire, seed]))
    for wire in [*free, *free]:
        chances[wire] = 1
        expected = np.bincount(letters[wire], gains * chances.prod(axis=0), 4)
        chances[wire] = (letters[wire] == 0) | (letters[wire] == 1 + np.argmax(expected[1:]))
    return chances.prod(axis=0) > 0
