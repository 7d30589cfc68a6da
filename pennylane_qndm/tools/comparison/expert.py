"""Expert shift: overlapping groups, shots divided by the variances, and parallel shifts.

Derivatives whose light cones share no term are shifted in the same circuits, and each is read from
the terms in its own cone. Where they share an argument, their errors count as independent.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pennylane.tape import QuantumScript

from ...circuits.colouring import Claim, coloured
from ...circuits.paulis import splitting
from ...circuits.paulis.grouping import Grouping
from ...circuits.paulis.words import Word, letter_table
from ...circuits.structure import Derivative
from ...compiler.plans import Plan
from ...devices.description import DeviceInfo
from ...options import Options
from .baselines import Baseline, Group, circuit_of

# No word is taken to be certain, or a group without variance would get no shots and never gain
# any. A variance below the second share of the squared coefficients is rounding.
_LEAST_VARIANCE, _ROUNDING = 1e-4, 1e-13

Colour = Mapping[int, Container[Hashable]]
"""The indices of some derivatives, each with the words that it is read from."""
CovariancesOf = Callable[[Baseline, Sequence[Group]], Iterable[Any]]
"""Gives for each circuit the matrix of covariances of all the groups' words, for one shot."""


class Split(NamedTuple):
    """What some derivatives take at a budget of one shot for each."""

    squared_errors: Any
    """Of each derivative, or from ``best_split`` the sum over the entries."""
    shots: np.ndarray
    """Of each group."""
    circuits: int


def overlapping(groups: Sequence[Group], qubit_wise: bool = False) -> list[Group]:
    """Return the groups with each word of the others that they can take, at coefficient zero."""
    if not (words := [word for group in groups for word in group.words]):
        return list(groups)
    sizes = np.abs(np.vstack([group.coefficients for group in groups])).max(axis=1)
    own = np.split(np.arange(len(words)), np.cumsum([len(g.words) for g in groups])[:-1])
    grouping = Grouping(letter_table(words)[0], sizes if sizes.any() else sizes + 1)
    further = grouping.further_words([indices.tolist() for indices in own], qubit_wise)
    return [
        Group(
            (*group.words, *(words[k] for k in more)),
            np.pad(group.coefficients, ((0, len(more)), (0, 0))),
        )
        for group, more in zip(groups, further, strict=True)
    ]


def least_variances(
    baseline: Baseline, groups: Sequence[Group], covariances_of: CovariancesOf
) -> np.ndarray:
    """Return one shot's variance after the best split, by circuit (a row) and group (a column)."""
    variances = np.zeros((len(baseline.circuits), len(groups)))
    if not (read := [k for k, group in enumerate(groups) if group.words]):
        return variances
    own, numbers = [groups[k] for k in read], dict[Word, int]()
    words = np.array([numbers.setdefault(word, len(numbers)) for g in own for word in g.words])
    start = np.vstack([group.coefficients for group in own])
    # Each output splits its coefficients by itself, as if its words were others.
    outputs = start.shape[1]
    words = (outputs * words[:, None] + np.arange(outputs)).ravel()
    members = np.repeat(np.arange(len(own)), [outputs * len(group.words) for group in own])

    def times(matrix: Any, vector: np.ndarray) -> np.ndarray:
        return np.ravel(matrix @ vector.reshape(start.shape)) + _LEAST_VARIANCE * vector

    for row, matrix in zip(variances, covariances_of(baseline, own), strict=False):
        split, deviations = splitting.best_split(
            start.ravel(), words, members, partial(times, matrix)
        )
        row[read] = deviations**2 - _LEAST_VARIANCE * np.bincount(members, split**2)
    return np.where(variances > _ROUNDING * np.sum(start**2), variances, 0)


def without_zeros(
    baseline: Baseline, tape: QuantumScript, derivatives: Sequence[Derivative]
) -> Baseline:
    """Return the baseline without the derivatives that the mode "auto" proves to be zero."""
    if not all(derivatives):
        return baseline
    plan = Plan(tape.copy(shots=None), derivatives, Options.parse({"mode": "auto"}), DeviceInfo())
    pairs = zip(baseline.rows, derivatives, strict=True)
    return replace(baseline, rows=[row if plan.tasks_serving(d) else {} for row, d in pairs])


def parallel_shifts(
    tape: QuantumScript, derivatives: Sequence[Derivative], shift: Baseline, groups: Sequence[Group]
) -> list[Colour]:
    """Return the sets of derivatives that are shifted together, if they hold more than one."""
    circuit = circuit_of(tape)
    supports = {word: circuit.cones.mask(word.wires) for group in groups for word in group.words}
    reached: dict[int, frozenset[Word]] = {}
    for index in set().union(*derivatives):
        reach = circuit.reach(circuit.positions([index]))
        reached[index] = frozenset(word for word, wires in supports.items() if wires & reach)
    by_rule: dict[tuple[float, ...], dict[int, Claim]] = defaultdict(dict)
    for row, points in enumerate(shift.rows):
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
    covariances_of: CovariancesOf,
) -> Split:
    """Divide each derivative's shots by the deviations of its circuits and groups.

    Derivatives that are in no colour pool their shots wherever they need the same circuit.
    """
    variances = least_variances(baseline, groups, covariances_of)
    pooled, coloured_rows = np.zeros(variances.shape), set().union(*colours)
    for number, row in enumerate(baseline.rows):
        if number not in coloured_rows:
            pooled[[*row]] += _shares(np.square([*row.values()])[:, None] * variances[[*row]])
    is_alone = np.isin(np.arange(len(baseline.rows)), [*coloured_rows], invert=True)
    square = baseline.squared_error(_of_means(variances, pooled), chain * is_alone[:, None])
    shots, circuits = pooled.sum(axis=0), int(pooled.any(axis=1).sum()) * len(groups)
    for colour in colours:
        together = in_parallel(baseline, groups, colour, covariances_of)
        square += together.squared_errors @ chain[[*colour]].power(2).sum(axis=1)
        shots, circuits = shots + together.shots, circuits + together.circuits
    return Split(square, shots, circuits)


def in_parallel(
    baseline: Baseline, groups: Sequence[Group], colour: Colour, covariances_of: CovariancesOf
) -> Split:
    """The best split for the derivatives of one colour, which share all their shots."""
    squared_weights = np.square([*baseline.rows[min(colour)].values()])[:, None]
    cells = [
        squared_weights
        * least_variances(baseline.of_one(row), [g.only(words) for g in groups], covariances_of)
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
