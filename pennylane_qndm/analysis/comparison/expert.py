"""Expert shift: commuting groups, shots divided by the variances, and parallel shifts.

Derivatives whose light cones share no term are shifted in the same circuits, and each is read from
the terms in its own cone.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pennylane.tape import QuantumScript

from ...circuits.colouring import Claim, coloured
from ...circuits.structure import Derivative
from ...paulis.words import Word
from .baselines import Group, circuit_of, shift_points


class Cost(NamedTuple):
    """What some derivatives take at a budget of one shot."""

    squared_error: float
    shots: float
    two_qubit_gates: float
    circuits: int


def parallel_shifts(
    tape: QuantumScript, derivatives: Sequence[Derivative], groups: Sequence[Group]
) -> list[dict[int, list[Group]]]:
    """Return the sets of derivatives that are shifted together, with their part of each group.

    The keys are indices into ``derivatives``. One that shares with no other is in no set.
    """
    circuit = circuit_of(tape)
    supports = {word: circuit.cones.mask(word.wires) for group in groups for word in group.words}
    reached: dict[int, frozenset[Word]] = {}
    for index in set().union(*derivatives):
        reach = circuit.reach(circuit.positions([index]))
        reached[index] = frozenset(word for word, wires in supports.items() if wires & reach)
    by_rule: dict[tuple[float, ...], dict[int, Claim]] = defaultdict(dict)
    for row, points in enumerate(shift_points(tape, derivatives)):
        cones = [reached[index] for index in derivatives[row]]
        if points and (reads := frozenset.intersection(*cones)):
            by_rule[tuple(points.values())][row] = Claim(reads, frozenset.union(*cones))

    def first_wire(row: int) -> int:
        reach = circuit.reach(circuit.positions(derivatives[row]))
        return reach & -reach

    return [
        {row: [group.only(claims[row].reads) for group in groups] for row in colour}
        for claims in by_rule.values()
        for colour in coloured({row: claims[row] for row in sorted(claims, key=first_wire)})
        if len(colour) > 1
    ]


def at_best_split(variances: np.ndarray, budget: float, gates: np.ndarray) -> Cost:
    """Divide a budget between circuits, given what one shot of each adds to the squared error."""
    deviations = np.sqrt(variances)
    shares = deviations if deviations.any() else np.ones(deviations.shape)
    run = budget * float(np.sum(shares * gates) / shares.sum())
    return Cost(float(deviations.sum() ** 2 / budget), budget, run, int(np.count_nonzero(shares)))
