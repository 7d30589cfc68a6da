"""Expert shift: commuting groups, shots divided by the variances, and parallel shifts.

Derivatives whose light cones share no term are shifted in the same circuits, and each is read from
the terms in its own cone. Where they share an argument, their errors count as independent.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pennylane.tape import QuantumScript

from ...circuits.colouring import Claim, coloured
from ...circuits.paulis.words import Word
from ...circuits.structure import Derivative
from .baselines import Baseline, Group, circuit_of, parameter_shift
from .variances import VariancesOf

Colour = Mapping[int, Container[Hashable]]
"""The indices of some derivatives, each with the words that it is read from."""


class Split(NamedTuple):
    """What some derivatives take at a budget of one shot for each."""

    squared_errors: Any
    """Of each derivative, or from ``best_split`` the sum over the entries."""
    shots: np.ndarray
    """Of each group."""
    circuits: int


def parallel_shifts(
    tape: QuantumScript, derivatives: Sequence[Derivative], groups: Sequence[Group]
) -> list[Colour]:
    """Return the sets of derivatives that are shifted together, if they hold more than one."""
    circuit = circuit_of(tape)
    supports = {word: circuit.cones.mask(word.wires) for group in groups for word in group.words}
    reached: dict[int, frozenset[Word]] = {}
    for index in set().union(*derivatives):
        reach = circuit.reach(circuit.positions([index]))
        reached[index] = frozenset(word for word, wires in supports.items() if wires & reach)
    by_rule: dict[tuple[float, ...], dict[int, Claim]] = defaultdict(dict)
    for row, points in enumerate(parameter_shift(tape, derivatives).rows):
        cones = [reached[index] for index in derivatives[row]]
        if points and cones and (reads := frozenset.intersection(*cones)):
            by_rule[tuple(points.values())][row] = Claim(reads, frozenset.union(*cones))

    def first_wire(row: int) -> int:
        reach = circuit.reach(circuit.positions(derivatives[row]))
        return reach & -reach

    return [
        {row: claims[row].reads for row in colour}
        for claims in by_rule.values()
        for colour in coloured({row: claims[row] for row in sorted(claims, key=first_wire)})
        if len(colour) > 1
    ]


def best_split(
    baseline: Baseline,
    groups: Sequence[Group],
    colours: Sequence[Colour],
    chain: Any,
    variances_of: VariancesOf,
) -> Split:
    """Divide each derivative's shots by the deviations of its circuits and groups.

    Derivatives that are in no colour pool their shots wherever they need the same circuit.
    """
    variances = variances_of(baseline, groups)
    pooled, coloured_rows = np.zeros(variances.shape), set().union(*colours)
    for number, row in enumerate(baseline.rows):
        if number not in coloured_rows:
            pooled[[*row]] += _shares(np.square([*row.values()])[:, None] * variances[[*row]])
    is_alone = np.isin(np.arange(len(baseline.rows)), [*coloured_rows], invert=True)
    square = baseline.squared_error(_of_means(variances, pooled), chain * is_alone[:, None])
    shots, circuits = pooled.sum(axis=0), int(pooled.any(axis=1).sum()) * len(groups)
    for colour in colours:
        together = in_parallel(baseline, groups, colour, variances_of)
        square += together.squared_errors @ chain[[*colour]].power(2).sum(axis=1)
        shots, circuits = shots + together.shots, circuits + together.circuits
    return Split(square, shots, circuits)


def in_parallel(
    baseline: Baseline, groups: Sequence[Group], colour: Colour, variances_of: VariancesOf
) -> Split:
    """The best split for the derivatives of one colour, which share all their shots."""
    squared_weights = np.square([*baseline.rows[min(colour)].values()])[:, None]
    cells = [
        squared_weights * variances_of(baseline.of_one(row), [g.only(words) for g in groups])
        for row, words in colour.items()
    ]
    shots = len(colour) * _shares(np.sum(cells, axis=0))
    squares = np.array([_of_means(own, shots).sum() for own in cells])
    return Split(squares, shots.sum(axis=0), int(np.count_nonzero(shots)))


def _shares(variances: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(variances) if variances.any() else np.ones(variances.shape)
    return deviations / deviations.sum()


def _of_means(variances: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """The variance of each circuit's mean. A group gets no shots only if it has no variance."""
    return np.sum(variances / np.where(shots > 0, shots, 1), axis=1)
