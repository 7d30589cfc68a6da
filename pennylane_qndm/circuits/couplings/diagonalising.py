"""Clifford gates after which commuting Pauli words hold only Z, so that one circuit reads them."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...chips import Chip
from ..paulis.words import Word, letter_table
from .schedules import TO_Z, Schedule, Step, conjugate
from .term_by_term import gathering


@dataclass(frozen=True)
class Diagonalised:
    """The Clifford gates that diagonalise some words, and the signed Z words that result."""

    schedule: Schedule
    wires: tuple[Hashable, ...]
    supports: np.ndarray
    """Whether each word (a column) has a Z on each wire (a row) after the gates."""
    signs: np.ndarray


@lru_cache(maxsize=4096)  # an optimiser measures the same words at every step
def diagonalised(words: tuple[Word, ...], chip: Chip) -> Diagonalised:
    """Return Clifford gates on the chip's pairs that turn commuting words into words of Z."""
    letters, wires = letter_table(words)
    shares_a_basis = ((letters == 0) | (letters == letters.max(axis=0, initial=0))).all()
    if chip.pairs is not None and not shares_a_basis:
        # Gates may pass through any wire between the words' own.
        wires = list(dict.fromkeys([*wires, *chip.joining(wires)]))
        chip = chip.on(wires)
    table = np.pad(letters.T, ((0, len(wires) - letters.shape[1]), (0, 0)))
    signs, steps = np.ones(len(words), np.int8), []

    def apply(new_steps: list[Step]) -> None:
        conjugate(table, signs, new_steps)
        steps.extend(new_steps)

    # Each wire's commonest letter becomes Z. That is all it takes if the words share a basis.
    for wire, row in enumerate(table):
        commonest = max((2, 1, 3), key=np.bincount(row, minlength=4).__getitem__)
        apply([Step(gate, (wire,)) for gate in TO_Z[commonest]])
    # CNOTs reduce one word's X and Y letters to a single one, which is then rotated to Z. Words
    # that hold only Z stay so throughout.
    while (x_parts := table & 1).any():
        word, gates = _cheapest_gathering(x_parts, wires, chip)
        apply([Step("CNOT", pair) for pair in gates])
        pivot = int((table[:, word] & 1).argmax())
        apply([Step(gate, (pivot,)) for gate in TO_Z[table[pivot, word]]])
    return Diagonalised(Schedule(tuple(steps)), tuple(wires), table > 0, signs)


def _cheapest_gathering(
    x_parts: np.ndarray, wires: list[Hashable], chip: Chip
) -> tuple[int, list[tuple[int, int]]]:
    """Choose a word, and return it with few CNOTs that leave it only one X or Y letter."""
    distinct: dict[bytes, int] = {}
    for word, packed in enumerate(np.packbits(x_parts, axis=0).T):
        distinct.setdefault(packed.tobytes(), word)
    first_words = [distinct[key] for key in sorted(distinct)]
    patterns = x_parts[:, first_words]
    weights = patterns.sum(axis=0)
    candidates = [place for place in np.argsort(weights) if weights[place]]
    if chip.pairs is None:
        return first_words[candidates[0]], list(_on_all_pairs(patterns.astype(int), candidates[0]))

    def on_the_chip(place: int) -> list[tuple[int, int]]:
        support = [wires[row] for row in np.flatnonzero(patterns[:, place])]
        # A CNOT does to X what the opposite CNOT does to Z.
        return [(wires.index(b), wires.index(a)) for a, b in gathering(support, chip)]

    best, gates = candidates[0], on_the_chip(candidates[0])
    for place in candidates[1:]:
        if weights[place] - 1 >= len(gates):  # each letter but one takes a CNOT
            break
        if len(other := on_the_chip(place)) < len(gates):
            best, gates = place, other
    return first_words[best], gates


def _on_all_pairs(x_parts: np.ndarray, word: int) -> Iterator[tuple[int, int]]:
    """Yield CNOTs that each clear one X part of the word, and as many others as possible."""
    while len(support := np.flatnonzero(x_parts[:, word])) > 1:
        rows = x_parts[support]
        cleared = 2.0 * rows @ rows.T - rows.sum(axis=1)[:, None]
        np.fill_diagonal(cleared, -np.inf)
        control, target = support[list(divmod(int(cleared.argmax()), len(support)))].tolist()
        x_parts[target] ^= x_parts[control]
        yield control, target
