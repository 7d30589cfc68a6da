"""An order of Pauli terms in which neighbours differ on few wires."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .observables import PauliSum, Word

# Searching a window of the sorted terms, not all of them, keeps the time linear in their number.
_WINDOW = 768


def chain_terms(observable: PauliSum) -> PauliSum:
    """Order the terms greedily, each followed by its nearest unused neighbour."""
    return observable.select(_order(observable.words))


@lru_cache(maxsize=64)  # an optimiser asks for the same words at every step
def _order(words: tuple[Word, ...]) -> list[int]:
    column = {wire: i for i, wire in enumerate(dict.fromkeys(w for word in words for w, _ in word))}
    letters = np.zeros((len(column), len(words)), dtype=np.uint8)
    for term, word in enumerate(words):
        for wire, letter in word:
            letters[column[wire], term] = ord(letter)

    ranked = np.lexsort(letters[::-1])
    order: list[int] = []
    current = np.zeros((len(column), 1), dtype=np.uint8)
    for start in range(0, len(ranked), _WINDOW):
        window = ranked[start : start + _WINDOW]
        active = letters[:, window].any(axis=1)
        candidates, here = letters[np.ix_(active, window)], current[active]
        penalty = np.zeros(len(window), dtype=np.int32)
        for _ in window:
            nearest = int(np.argmin((candidates != here).sum(axis=0, dtype=np.int32) + penalty))
            penalty[nearest] = len(column) + 1
            here = candidates[:, nearest, None]
            order.append(int(window[nearest]))
        current = letters[:, order[-1], None]
    return order
