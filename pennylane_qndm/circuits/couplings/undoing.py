"""Undoes Clifford gates. For a long sequence, resynthesis is shorter than running it backwards."""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np

from .schedules import Step, conjugate, undone
from .word_costs import ALL_PAIRS_SITUATION, COST_CHANGES, WordCosts, pair_gate

# Past this width, undoing wire by wire is slow to find, and seldom the shorter.
_MAX_WIRES = 32
# Shortening the partner counts as much as shortening this many other words. Checked by "couplings".
_PARTNER_WEIGHT = 8
_X, _Z = 1, 2


def cnots(steps: Sequence[Step]) -> int:
    return sum(step.gate == "CNOT" for step in steps)


def undoing(steps: Sequence[Step], wires: int, costs: WordCosts) -> list[Step]:
    """Return steps that undo the Clifford gates among ``steps``.

    They are the gates in reverse, or a wire-by-wire resynthesis if that is tried and has fewer
    CNOTs.
    """
    cliffords = [step for step in steps if step.term is None]
    backwards = list(undone(cliffords))
    if wires > _MAX_WIRES or cnots(backwards) < wires:
        return backwards
    return min(backwards, _wire_by_wire(cliffords, wires, costs), key=cnots)


def _wire_by_wire(cliffords: Sequence[Step], wires: int, costs: WordCosts) -> list[Step]:
    """Return the inverse of Clifford gates, synthesised one wire at a time.

    The gates map each wire's X and Z to two Pauli words, their images. Each round reduces one
    wire's images to X and Z on that wire, and later rounds do not touch it.
    """
    images = np.kron(np.eye(wires, dtype=np.uint8), np.array([_X, _Z], np.uint8))
    signs = np.ones(2 * wires, np.int8)
    conjugate(images, signs, cliffords)
    steps: list[Step] = []
    remaining = np.ones(wires, bool)
    while remaining.any():
        pairs = np.flatnonzero(remaining[costs.pairs].all(axis=1))
        # Taking an inner wire out of a tree would cut it in two.
        degrees = np.bincount(costs.pairs[pairs].ravel(), minlength=wires)
        candidates = np.flatnonzero(remaining & ((degrees <= 1) | (not costs.is_tree)))
        wire_costs = np.count_nonzero(images[:, ::2] | images[:, 1::2], axis=0) * 2
        wire_costs += costs.costs(images).reshape(-1, 2).sum(axis=1) * costs.is_tree
        wire = int(candidates[np.argmin(wire_costs[candidates])])
        first, second = 2 * wire, 2 * wire + 1
        if np.count_nonzero(images[:, second]) < np.count_nonzero(images[:, first]):
            first, second = second, first
        for word, partner in (first, second), (second, first):
            while np.flatnonzero(images[:, word]).tolist() != [wire]:
                gate = _next_gate(images, word, partner, wire, pairs, costs, word == second)
                conjugate(images, signs, gate)
                steps += gate
        wire_columns = slice(2 * wire, 2 * wire + 2)
        state = (*images[wire, wire_columns].tolist(), *signs[wire_columns].tolist())
        steps += [Step(name, (wire,)) for name in _one_qubit_undoings()[state]]
        remaining[wire] = False
    return steps


def _next_gate(
    images: np.ndarray,
    word: int,
    partner: int,
    wire: int,
    pairs: np.ndarray,
    costs: WordCosts,
    partner_is_done: bool,
) -> list[Step]:
    """Return a gate that brings a word closer to being a single letter on ``wire``.

    ``partner`` is the other image of that wire, and its cost must not change once it is done. Among
    the allowed gates, this takes the one that shortens the partner and the other words most.
    """
    word_changes, partner_changes = np.moveaxis(
        COST_CHANGES[costs.situations(images[:, [word, partner]], pairs, wire)], 1, 0
    )
    first, second = costs.pairs[pairs].T
    letters = 4 * images[first] + images[second]
    lengthening = COST_CHANGES[letters + ALL_PAIRS_SITUATION].sum(axis=1)
    allowed = (word_changes < 0) & ((partner_changes == 0) | (not partner_is_done))
    scores = np.where(allowed, _PARTNER_WEIGHT * partner_changes + lengthening, np.inf)
    pair, gate_number = np.unravel_index(np.argmin(scores), scores.shape)
    return pair_gate(int(gate_number), int(first[pair]), int(second[pair]))


@cache
def _one_qubit_undoings() -> dict[tuple[int, ...], list[str]]:
    """Return the fewest gates that undo each one-qubit Clifford, keyed by its images of X and Z."""
    names = ("Hadamard", "S", "Adjoint(S)", "RX(+)", "RX(-)", "PauliX", "PauliY", "PauliZ")
    undoings: dict[tuple[int, ...], list[str]] = {}
    for length in range(4):
        for gates in product(names, repeat=length):
            steps = [Step(name, (0,)) for name in gates]
            images, signs = np.array([[_X, _Z]], np.uint8), np.ones(2, np.int8)
            conjugate(images, signs, steps)
            state = (*images[0].tolist(), *signs.tolist())
            undoings.setdefault(state, [step.gate for step in undone(steps)])
    return undoings
