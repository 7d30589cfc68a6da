"""What a Pauli word costs on a chip, and how each two-qubit Clifford gate changes that.

A word's cost is the gates that would shrink it to one letter: its weight less one, and two more for
each empty wire on the tree that joins its letters. Tables here have a row for each wire, and a
column for each word.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from .schedules import TO_X, TO_Z, Step, conjugate

# Up to one-qubit gates there are nine gates on a pair: a CNOT after turning either wire.
_TURNS = list(product(TO_Z.values(), TO_X.values()))


def pair_gate(number: int, control: int, target: int) -> list[Step]:
    first, second = _TURNS[number]
    turns = [*(Step(g, (control,)) for g in first), *(Step(g, (target,)) for g in second)]
    return [*turns, Step("CNOT", (control, target))]


def _cost_changes() -> np.ndarray:
    """A row for each situation of a word on a pair, and a column for each gate.

    A situation is the word's two letters, plus 16 if it has others on the first wire's side of the
    tree, and 32 if it has others on the second's. Where all pairs exist, 64 is added instead.
    """

    def costs(letters: np.ndarray) -> np.ndarray:
        first, second = letters > 0
        weight = first.astype(int) + second
        on_tree = [2 * ((first | a) & (second | b)) - weight for b in (0, 1) for a in (0, 1)]
        return np.concatenate([*on_tree, weight])

    before = np.array(np.divmod(np.arange(16), 4), np.uint8)
    changes = []
    for number in range(len(_TURNS)):
        conjugate(after := before.copy(), np.ones(16, np.int8), pair_gate(number, 0, 1))
        changes.append(costs(after) - costs(before))
    return np.transpose(changes)


COST_CHANGES = _cost_changes()
ALL_PAIRS_SITUATION = 64


class WordCosts:
    """For a tree, given as its edges, or for all pairs of so many wires."""

    def __init__(self, wires: int, edges: Sequence[tuple[int, int]] | None) -> None:
        self.is_tree = edges is not None
        pairs = list(combinations(range(wires), 2) if edges is None else edges)
        self.pairs = np.array(pairs, int).reshape(-1, 2)
        self._beyond = np.zeros((len(pairs), wires), np.float32)
        """For each edge, the wires on its second wire's side."""
        for number, (first, second) in enumerate(edges or ()):
            side = [second]
            for wire in side:
                neighbours = (a + b - wire for a, b in pairs if wire in (a, b))
                side += [other for other in neighbours if other != first and other not in side]
            self._beyond[number, side] = 1
        self._others_on_each_side = np.array([1 - self._beyond, self._beyond])
        self._others_on_each_side[:, np.arange(len(pairs))[:, None], self.pairs] = 0

    def costs(self, letters: np.ndarray) -> np.ndarray:
        weights = np.count_nonzero(letters, axis=0)
        if not self.is_tree:
            return weights - 1
        beyond = self._beyond @ (letters > 0)
        return 2 * np.count_nonzero((beyond > 0) & (beyond < weights), axis=0) - weights + 1

    def situations(
        self, letters: np.ndarray, pairs: np.ndarray, home: int | None = None
    ) -> np.ndarray:
        """For some pairs (rows) and each word. With ``home``, words must end on that wire."""
        first, second = self.pairs[pairs].T
        on_first, on_second = letters[first], letters[second]
        codes = 4 * on_first + on_second
        if not self.is_tree:
            sides = np.where(first == home, 16, np.where(second == home, 32, ALL_PAIRS_SITUATION))
            return codes + sides[:, None]
        occupied = (letters > 0).astype(np.float32)
        sides = self._others_on_each_side[:, pairs]
        others = sides @ occupied > 0
        if home is not None:  # as if the word had one more letter, just past that wire
            beyond = self._beyond[pairs, home] > 0
            others |= np.array([~beyond, beyond])[:, :, None]
        near, far = others.view(np.uint8)
        return codes + 16 * near + 32 * far
