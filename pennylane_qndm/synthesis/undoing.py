"""Undoes a sequence of Clifford gates wire by wire, which for a long one beats running it back."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np

from .schedules import Step, conjugate, undone
from .word_costs import ALL_PAIRS_SITUATION, COST_CHANGES, WordCosts, pair_gate

# Past this width, undoing wire by wire is slow to find, and seldom the shorter.
_MAX_WIRES = 32
_X, _Z = 1, 2


def cnots(steps: Sequence[Step]) -> int:
    return sum(step.gate == "CNOT" for step in steps)


def undoing(steps: Sequence[Step], wires: int, costs: WordCosts) -> list[Step]:
    """The shorter of the two ways to undo the Clifford gates among some steps."""
    cliffords = [step for step in steps if step.term is None]
    backwards = list(undone(cliffords))
    if wires > _MAX_WIRES or cnots(backwards) < wires:
        return backwards
    return min(backwards, _wire_by_wire(cliffords, wires, costs), key=cnots)


def _wire_by_wire(cliffords: Sequence[Step], wires: int, costs: WordCosts) -> list[Step]:
    """Brings the images of each wire's X and Z back to that wire, and then leaves it alone."""
    images = np.kron(np.eye(wires, dtype=np.uint8), np.array([_X, _Z], np.uint8))
    signs = np.ones(2 * wires, np.int8)
    conjugate(images, signs, cliffords)
    steps: list[Step] = []
    remaining = np.ones(wires, bool)
    while remaining.any():
        pairs = np.flatnonzero(remaining[costs.pairs].all(axis=1))
        # Taking an inner wire out of a tree would cut it in two.
        degrees = np.bincount(costs.pairs[pairs].ravel(), minlength=wires)
        free = np.flatnonzero(remaining & ((degrees <= 1) | (not costs.is_tree)))
        spans = np.count_nonzero(images[:, ::2] | images[:, 1::2], axis=0) * 2
        spans += costs.costs(images).reshape(-1, 2).sum(axis=1) * costs.is_tree
        home = int(free[np.argmin(spans[free])])
        first, second = 2 * home, 2 * home + 1
        if np.count_nonzero(images[:, second]) < np.count_nonzero(images[:, first]):
            first, second = second, first
        for word, partner in (first, second), (second, first):
            while np.flatnonzero(images[:, word]).tolist() != [home]:
                gate = _next_gate(images, word, partner, home, pairs, costs, word == second)
                conjugate(images, signs, gate)
                steps += gate
        own = slice(2 * home, 2 * home + 2)
        state = (*images[home, own].tolist(), *signs[own].tolist())
        steps += [Step(name, (home,)) for name in _one_qubit_undoings()[state]]
        remaining[home] = False
    return steps


def _next_gate(
    images: np.ndarray,
    word: int,
    partner: int,
    home: int,
    pairs: np.ndarray,
    costs: WordCosts,
    partner_is_home: bool,
) -> list[Step]:
    """A gate that brings a word nearer home, and does the most for its partner and the others."""
    own, partners = np.moveaxis(
        COST_CHANGES[costs.situations(images[:, [word, partner]], pairs, home)], 1, 0
    )
    first, second = costs.pairs[pairs].T
    letters = 4 * images[first] + images[second]
    lengthening = COST_CHANGES[letters + ALL_PAIRS_SITUATION].sum(axis=1)
    allowed = (own < 0) & ((partners == 0) | (not partner_is_home))
    scores = np.where(allowed, 8 * partners + lengthening, np.inf)
    pair, number = np.unravel_index(np.argmin(scores), scores.shape)
    return pair_gate(int(number), int(first[pair]), int(second[pair]))


@cache
def _one_qubit_undoings() -> dict[tuple[int, ...], list[str]]:
    """The fewest gates that undo each one-qubit Clifford, by the signed images of X and Z."""
    names = ("Hadamard", "S", "Adjoint(S)", "RX(+)", "RX(-)", "PauliX", "PauliY", "PauliZ")
    found: dict[tuple[int, ...], list[str]] = {}
    for length in range(4):
        for gates in product(names, repeat=length):
            steps = [Step(name, (0,)) for name in gates]
            conjugate(images := np.array([[_X, _Z]], np.uint8), signs := np.ones(2, np.int8), steps)
            state = (*images[0].tolist(), *signs.tolist())
            found.setdefault(state, [step.gate for step in undone(steps)])
    return found
