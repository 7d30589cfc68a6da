"""An order of Pauli terms in which neighbours differ on few wires."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .observables import PauliSum, Word

# Searching a window of the sorted terms, not all of them, keeps the time linear in their number.
_WINDOW = 768


def chain_terms(observable: PauliSum) -> PauliSum:
    """Order the terms greedily, each followed by its nearest unused neighbour."""
    return observable.select(_order(observable.words) if observable.words else ())


@lru_cache(maxsize=64)  # an optimiser asks for the same words at every step
def _order(words: tuple[Word, ...]) -> list[int]:
    wires, names = ([pair[k] for word in words for pair in word] for k in (0, 1))
    row = {wire: i for i, wire in enumerate(dict.fromkeys(wires))}
    letters = np.zeros((len(row), len(words)), dtype=np.uint8)
    terms = np.repeat(np.arange(len(words)), list(map(len, words)))
    letters[list(map(row.__getitem__, wires)), terms] = list("".join(map(str, names)).encode())

    ranked = np.lexsort(letters[::-1])
    order: list[int] = []
    current = np.zeros((len(row), 1), dtype=np.uint8)
    for start in range(0, len(ranked), _WINDOW):
        window = ranked[start : start + _WINDOW]
        candidates = letters[np.ix_(active := letters[:, window].any(axis=1), window)]
        marks = np.concatenate([candidates == letter for letter in b"\0XYZ"]).astype(np.float32)
        agreements = marks.T @ marks
        closeness = (candidates == current[active]).sum(axis=0)
        for _ in window:
            nearest = int(closeness.argmax())
            agreements[:, nearest] = -1
            closeness = agreements[nearest]
            order.append(int(window[nearest]))
        current = letters[:, order[-1], None]
    return order
