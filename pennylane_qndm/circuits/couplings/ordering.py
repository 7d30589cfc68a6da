"""An order of Pauli terms in which neighbours differ on few wires."""

from functools import lru_cache

import numpy as np

from ..paulis.words import Word, letter_table

# Searching a window of the sorted terms, not all of them, keeps the time linear in their number.
_WINDOW = 768


@lru_cache(maxsize=64)  # an optimiser asks for the same words at every step
def chain_order(words: tuple[Word, ...]) -> list[int]:
    """Return the words' indices in a greedy order: each is followed by its nearest unused word."""
    # Recode the letters as I, X, Y, Z = 0, 1, 2, 3, so that the words sort alphabetically.
    letters = np.array([0, 1, 3, 2], np.uint8)[letter_table(words)[0].T]
    ranked = np.lexsort(letters[::-1])
    order: list[int] = []
    current = np.zeros((len(letters), 1), dtype=np.uint8)
    for start in range(0, len(ranked), _WINDOW):
        window = ranked[start : start + _WINDOW]
        active_wires = letters[:, window].any(axis=1)
        candidates = letters[np.ix_(active_wires, window)]
        one_hot = np.concatenate([candidates == letter for letter in range(4)]).astype(np.float32)
        agreements = one_hot.T @ one_hot
        closeness = (candidates == current[active_wires]).sum(axis=0)
        for _ in window:
            nearest = int(closeness.argmax())
            agreements[:, nearest] = -1
            closeness = agreements[nearest]
            order.append(int(window[nearest]))
        current = letters[:, order[-1], None]
    return order
