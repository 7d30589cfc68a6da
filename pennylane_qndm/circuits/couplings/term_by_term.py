"""Schedules that take the terms in their given order. Each table has a row for each word."""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from ...chips import Chip
from ..paulis.words import product_phases
from .schedules import INVERSES, TO_X, TO_Z, Schedule, Step, undone


def compact(letters: np.ndarray) -> Schedule:
    """Return a schedule that needs no ancilla. The detector is the column after the table's.

    Between Hadamards on the detector, a term is an RX between two detector-controlled copies of its
    word. Where two terms meet, their words multiply: one CNOT for each wire on which they differ,
    and a power of i on the detector.
    """
    detector = letters.shape[1]
    padded = np.pad(letters, ((1, 1), (0, 0)))
    changes, phases = padded[1:] ^ padded[:-1], product_phases(padded[1:], padded[:-1])
    # A CNOT is a controlled X, so each wire is rotated to the basis in which the letter it needs is
    # X. It stays in that basis until it needs another letter.
    basis_changes = {
        (wire, old, new): [
            *(Step(INVERSES.get(gate, gate), (wire,)) for gate in TO_X[old] if old != new),
            *(Step(gate, (wire,)) for gate in TO_X[new] if old != new),
        ]
        for wire in range(detector)
        for old in TO_X
        for new in TO_X
    }
    cnots = [Step("CNOT", (detector, wire)) for wire in range(detector)]
    bases, steps = [1] * detector, [Step("Hadamard", (detector,))]
    for term, (change, phase) in enumerate(zip(changes.tolist(), phases.tolist(), strict=True)):
        for wire, letter in enumerate(change):
            if letter:
                steps += basis_changes[wire, bases[wire], letter]
                steps.append(cnots[wire])
                bases[wire] = letter
        if phase:
            steps.append(Step(("S", "PauliZ", "Adjoint(S)")[phase - 1], (detector,)))
        if term < len(letters):
            steps.append(Step("RX", (detector,), term))
    steps += (step for wire, basis in enumerate(bases) for step in basis_changes[wire, basis, 1])
    return Schedule((*steps, steps[0]))


def with_ancilla(letters: np.ndarray) -> Schedule:
    """Return the schedule of the paper's Appendix C, where an ancilla collects each parity.

    The ancilla is the column after the table's.
    """
    ancilla, steps = letters.shape[1], []
    for term, word in enumerate(letters.tolist()):
        gather = _to_z(word) + [
            Step("CNOT", (w, ancilla)) for w, letter in enumerate(word) if letter
        ]
        steps += [*gather, Step("RZ", (ancilla,), term), *undone(gather)]
    return Schedule(tuple(steps))


def ladders(letters: np.ndarray, wires: list[Hashable], chip: Chip) -> Schedule:
    """Return a schedule that collects each word's parity on one of its wires, along chip pairs.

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
    """Yield the CNOTs that turn a word of Zs on these wires into one Z on the first of them."""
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
    """Return the steps with a bridge for each CNOT on a pair that the chip does not couple.

    Any wires that are only passed through are added to ``wires``.
    """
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
    """Return CNOTs between neighbours on a path that equal one CNOT from its start to its end."""
    hops = list(itertools.pairwise(path))
    if len(hops) == 1:
        return hops
    # The first sweep, out and back, adds the bits of all the earlier wires to the last wire. The
    # second removes them again, except that of the first wire.
    return [*hops, *hops[-2::-1], *hops[1:], *hops[-2:0:-1]]
