"""Clifford gates after which commuting Pauli words hold only Z, so that one circuit reads them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..chips import Chip
from ..paulis.observables import Word
from ..paulis.tables import letter_table
from .schedules import TO_Z, Schedule, Step, conjugate
from .term_by_term import gathering


@dataclass(frozen=True)
class Diagonalised:
    schedule: Schedule
    wires: tuple[Hashable, ...]
    supports: np.ndarray
    """Whether each wire (a row) then holds a Z of each word (a column)."""
    signs: np.ndarray


@lru_cache(maxsize=4096)  # an optimiser measures the same words at every step
def diagonalised(words: tuple[Word, ...], chip: Chip) -> Diagonalised:
    letters, wires = letter_table(words)
    if chip.pairs is not None:  # gates may pass through any wire between the words' own
        wires = list(dict.fromkeys([*wires, *chip.joining(wires)]))
        chip = chip.on(wires)
    table = np.pad(letters.T, ((0, len(wires) - letters.shape[1]), (0, 0)))
    signs, steps = np.ones(len(words), np.int8), []

    def apply(more: list[Step]) -> None:
        conjugate(table, signs, more)
        steps.extend(more)

    # Each wire's commonest letter becomes Z. That is all it takes if the words share a basis.
    for wire, row in enumerate(table):
        commonest = max((2, 1, 3), key=np.bincount(row, minlength=4).__getitem__)
        apply([Step(gate, (wire,)) for gate in TO_Z[commonest]])
    # Gather one word's flips on one wire, and turn that. Words of Z alone stay so throughout.
    while (flips := table & 1).any():
        word, gates = _cheapest_gathering(flips, wires, chip)
        apply([Step("CNOT", pair) for pair in gates])
        pivot = int((table[:, word] & 1).argmax())
        apply([Step(gate, (pivot,)) for gate in TO_Z[table[pivot, word]]])
    return Diagonalised(Schedule(tuple(steps)), tuple(wires), table > 0, signs)


def _cheapest_gathering(
    flips: np.ndarray, wires: list[Hashable], chip: Chip
) -> tuple[int, list[tuple[int, int]]]:
    """A word, and the few CNOTs that leave it a single flip."""
    patterns, firsts = np.unique(flips, axis=1, return_index=True)
    candidates = [place for place in np.argsort(patterns.sum(axis=0)) if patterns[:, place].any()]
    if chip.pairs is None:
        return firsts[candidates[0]], list(_on_all_pairs(patterns.astype(int), candidates[0]))

    def on_the_chip(place: int) -> list[tuple[int, int]]:
        support = [wires[row] for row in np.flatnonzero(patterns[:, place])]
        # A CNOT does to X what the opposite CNOT does to Z.
        return [(wires.index(b), wires.index(a)) for a, b in gathering(support, chip)]

    return min(((firsts[p], on_the_chip(p)) for p in candidates), key=lambda pair: len(pair[1]))


def _on_all_pairs(flips: np.ndarray, word: int) -> Iterator[tuple[int, int]]:
    """Each CNOT clears one flip of the word, and as many of the other words' as it can."""
    while len(support := np.flatnonzero(flips[:, word])) > 1:
        rows = flips[support]
        cleared = 2.0 * rows @ rows.T - rows.sum(axis=1)[:, None]
        np.fill_diagonal(cleared, -np.inf)
        control, target = support[list(divmod(int(cleared.argmax()), len(support)))].tolist()
        flips[target] ^= flips[control]
        yield control, target
