"""What a Pauli word costs on a chip, and how each two-qubit Clifford gate changes that.

A word's cost is the number of two-qubit gates that would shrink it to one letter. That is its Pauli
weight minus one, plus two for each identity on the tree that joins its letters. Tables here have a
row for each wire, and a column for each word.
"""

from collections.abc import Sequence
from itertools import combinations, product

import networkx as nx
import numpy as np

from .schedules import TO_X, TO_Z, Step, conjugate

# Up to one-qubit gates after it, there are nine entangling gates to choose from on a pair: a CNOT
# after one of three basis changes on each wire.
_BASIS_CHANGES = list(product(TO_Z.values(), TO_X.values()))


def pair_gate(number: int, control: int, target: int) -> list[Step]:
    """Return the steps of one of the nine gates on a pair."""
    first, second = _BASIS_CHANGES[number]
    basis_changes = [*(Step(g, (control,)) for g in first), *(Step(g, (target,)) for g in second)]
    return [*basis_changes, Step("CNOT", (control, target))]


def _cost_changes() -> np.ndarray:
    """Return the change in a word's cost, for each situation (a row) and gate (a column).

    A situation is an integer that holds all that decides how a gate on a pair changes a word's
    cost. It is the code of the word's two letters there, plus 16 if the word has other letters on
    the first wire's side of the tree, and 32 if it has others on the second's. On a chip with all
    pairs, 64 is added instead.
    """

    def costs(letters: np.ndarray) -> np.ndarray:
        first, second = letters > 0
        weight = first.astype(int) + second
        on_tree = [2 * ((first | a) & (second | b)) - weight for b in (0, 1) for a in (0, 1)]
        return np.concatenate([*on_tree, weight])

    before = np.array(np.divmod(np.arange(16), 4), np.uint8)
    changes = []
    for number in range(len(_BASIS_CHANGES)):
        after = before.copy()
        conjugate(after, np.ones(16, np.int8), pair_gate(number, 0, 1))
        changes.append(costs(after) - costs(before))
    return np.transpose(changes)


COST_CHANGES = _cost_changes()
ALL_PAIRS_SITUATION = 64


class WordCosts:
    """The costs of words on a tree with the given edges, or on all pairs if ``edges`` is None."""

    def __init__(self, wires: int, edges: Sequence[tuple[int, int]] | None) -> None:
        self.is_tree = edges is not None
        pairs = list(combinations(range(wires), 2) if edges is None else edges)
        self.pairs = np.array(pairs, int).reshape(-1, 2)
        self._beyond = np.zeros((len(pairs), wires), np.float32)
        """For each edge, the wires on its second wire's side."""
        # Each wire's way up to a root crosses just those edges that have it on their lower side.
        below, parents = np.zeros((wires, wires), bool), {}
        tree = nx.Graph(edges or ())
        for root in map(min, nx.connected_components(tree)):
            for parent, child in nx.bfs_edges(tree, root):
                below[:, child], parents[child] = below[:, parent], parent
                below[child, child] = True
        for number, (first, second) in enumerate(edges or ()):
            self._beyond[number] = below[second] if parents.get(second) == first else ~below[first]
        self._others_on_each_side = np.array([1 - self._beyond, self._beyond])
        self._others_on_each_side[:, np.arange(len(pairs))[:, None], self.pairs] = 0

    def costs(self, letters: np.ndarray) -> np.ndarray:
        weights = np.count_nonzero(letters, axis=0)
        if not self.is_tree:
            return weights - 1
        beyond = self._beyond @ (letters > 0)
        return 2 * np.count_nonzero((beyond > 0) & (beyond < weights), axis=0) - weights + 1

    def situations(
        self, letters: np.ndarray, pairs: np.ndarray, final_wire: int | None = None
    ) -> np.ndarray:
        """Return each word's row of ``COST_CHANGES``, for some pairs (rows) and words (columns).

        With ``final_wire``, the cost is that of shrinking a word onto that particular wire.
        """
        first, second = self.pairs[pairs].T
        on_first, on_second = letters[first], letters[second]
        codes = 4 * on_first + on_second
        if not self.is_tree:
            sides = np.where(
                first == final_wire, 16, np.where(second == final_wire, 32, ALL_PAIRS_SITUATION)
            )
            return codes + sides[:, None]
        occupied = (letters > 0).astype(np.float32)
        sides = self._others_on_each_side[:, pairs]
        others = sides @ occupied > 0
        if final_wire is not None:  # as if the word had one more letter, just past that wire
            beyond = self._beyond[pairs, final_wire] > 0
            others |= np.array([~beyond, beyond])[:, :, None]
        on_first_side, on_second_side = others.view(np.uint8)
        return codes + 16 * on_first_side + 32 * on_second_side
