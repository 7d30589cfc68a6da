"""Chooses measurement bases that cover a set of Pauli words.

A basis has a Pauli letter for each wire. It holds, and so measures, the words that agree with it on
all of their wires.
"""

from functools import lru_cache

import numpy as np

from ...circuits.paulis.words import Word, letter_table

# A word that no basis holds yet counts this much more than one that a single basis holds.
_UNCOVERED_FACTOR = 8


@lru_cache(maxsize=32)  # ADAPT-VQE asks about the same pool at every step
def cover(
    words: tuple[Word, ...], weights: tuple[float, ...], wanted: int, most: int
) -> np.ndarray | None:
    """Whether each basis (a row) holds each word (a column), or None if ``most`` are too few.

    Each basis in turn lowers Σ weight / (the bases that hold the word) as far as it can. There
    are as many as it takes to hold every word, or ``wanted`` if that is more.
    """
    letters = letter_table(words)[0].T
    times_held = np.zeros(len(words))
    rows: list[np.ndarray] = []
    while not times_held.all() or len(rows) < wanted:
        if len(rows) == most:
            return None
        gains = np.array(weights) / np.where(
            times_held, times_held * (times_held + 1), 2 / _UNCOVERED_FACTOR
        )
        first_word = int(np.argmax(gains * (times_held == times_held.min())))
        rows.append(_best_basis(letters, gains, first_word))
        times_held += rows[-1]
    return np.array(rows)


def _best_basis(letters: np.ndarray, gains: np.ndarray, first_word: int) -> np.ndarray:
    """Choose a basis that holds ``first_word``, and return whether it holds each word.

    Each other wire takes the letter with the best expected gain, in two passes.
    """
    choices = np.array([max(len(set(row.tolist()) - {0}), 1) for row in letters])
    # The chance that a word is held, as a product over the wires: 1 / choices until one is chosen.
    chances = np.where(letters > 0, 1 / choices[:, None], 1.0)
    free_wires = np.flatnonzero(letters[:, first_word] == 0)
    for wire in np.flatnonzero(letters[:, first_word]):
        chances[wire] = np.isin(letters[wire], (0, letters[wire, first_word]))
    for wire in [*free_wires, *free_wires]:
        chances[wire] = 1
        expected = np.bincount(letters[wire], gains * chances.prod(axis=0), 4)
        chances[wire] = (letters[wire] == 0) | (letters[wire] == 1 + np.argmax(expected[1:]))
    return chances.prod(axis=0) > 0
