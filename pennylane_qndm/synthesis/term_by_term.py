"""Schedules that take the terms in their given order. Each table has a row for each word."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from ..chips import Chip
from ..paulis.tables import product_phases
from .schedules import INVERSES, TO_X, TO_Z, Schedule, Step, undone


def compact(letters: np.ndarray) -> Schedule:
    """The detector, whose column follows the table's, holds each word's parity itself.

    Between Hadamards on the detector, a term is an RX between two detector-controlled copies of its
    word. Where two terms meet, their words multiply: one CNOT for each wire on which they differ,
    and a power of i on the detector.
    """
    detector = letters.shape[1]
    padded = np.pad(letters, ((1, 1), (0, 0)))
    changes, phases = padded[1:] ^ padded[:-1], product_phases(padded[1:], padded[:-1])
    # A CNOT is a controlled X, so each wire is kept turned to make the letter that it needs an X.
    turns = {
        (wire, old, new): [
            *(Step(INVERSES.get(gate, gate), (wire,)) for gate in TO_X[old] if old != new),
            *(Step(gate, (wire,)) for gate in TO_X[new] if old != new),
        ]
        for wire in range(detector)
        for old in TO_X
        for new in TO_X
    }
    cnots = [Step("CNOT", (detector, wire)) for wire in range(detector)]
    frames, steps = [1] * detector, [Step("Hadamard", (detector,))]
    for term, (change, phase) in enumerate(zip(changes.tolist(), phases.tolist(), strict=True)):
        for wire, letter in enumerate(change):
            if letter:
                steps += turns[wire, frames[wire], letter]
                steps.append(cnots[wire])
                frames[wire] = letter
        if phase:
            steps.append(Step(("S", "PauliZ", "Adjoint(S)")[phase - 1], (detector,)))
        if term < len(letters):
            steps.append(Step("RX", (detector,), term))
    steps += (step for wire, frame in enumerate(frames) for step in turns[wire, frame, 1])
    return Schedule((*steps, steps[0]))


def with_ancilla(letters: np.ndarray) -> Schedule:
    """Appendix C of the paper: a qubit in the next column collects the parity of each word."""
    ancilla, steps = letters.shape[1], []
    for term, word in enumerate(letters.tolist()):
        gather = _to_z(word) + [
            Step("CNOT", (w, ancilla)) for w, letter in enumerate(word) if letter
        ]
        steps += [*gather, Step("RZ", (ancilla,), term), *undone(gather)]
    return Schedule(tuple(steps))


def ladders(letters: np.ndarray, wires: list[Hashable], chip: Chip) -> Schedule:
    """Each word's parity is gathered on one of its own wires, along the chip's pairs.

    Any wires that are only passed through are added to ``wires``.
    """
    columns, steps = {wire: column for column, wire in enumerate(wires)}, []
    for term, word in enumerate(letters.tolist()):
        support = [wires[column] for column, letter in enumerate(word) if letter]
        gather = _to_z(word)
        for pair in gathering(support, chip):
            gather.append(Step("CNOT", tuple(columns.setdefault(w, len(columns)) for w in pair)))
        steps += [*gather, Step("RZ", (columns[support[0]],), term), *undone(gather)]
    wires[:] = columns
    return Schedule(tuple(steps))


def gathering(support: Sequence[Hashable], chip: Chip) -> Iterator[tuple[Hashable, Hashable]]:
    """The CNOTs that turn a word of Zs on these wires into one Z on the first of them."""
    holds_z = set(support)
    for child, parent in reversed(chip.joining(support).items()):
        if parent is not None:
            if parent not in holds_z:
                holds_z.add(parent)
                yield parent, child
            yield child, parent


def _to_z(word: Sequence[int]) -> list[Step]:
    return [Step(gate, (w,)) for w, letter in enumerate(word) if letter for gate in TO_Z[letter]]


def bridged(steps: Iterable[Step], wires: list[Hashable], chip: Chip) -> Schedule:
    """The same gates, with each CNOT between far wires replaced. ``wires`` may grow."""
    columns, result = {wire: column for column, wire in enumerate(wires)}, []
    for step in steps:
        if step.gate == "CNOT":
            pairs = bridge(chip.path(*(wires[column] for column in step.wires)))
            result += [
                Step("CNOT", tuple(columns.setdefault(w, len(columns)) for w in p)) for p in pairs
            ]
        else:
            result.append(step)
    wires[:] = columns
    return Schedule(tuple(result))


def bridge(path: Sequence[Hashable]) -> list[tuple[Hashable, Hashable]]:
    """CNOTs along a path that make one from its start to its end, and leave the rest as it was."""
    hops = list(itertools.pairwise(path))
    if len(hops) == 1:
        return hops
    # The first sweep adds every wire's bit to the last, and the second takes all but one's away.
    return [*hops, *hops[-2::-1], *hops[1:], *hops[-2:0:-1]]
