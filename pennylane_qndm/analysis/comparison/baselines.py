"""The methods that QNDM is measured against, as weighted sums over circuits."""

from __future__ import annotations

from collections.abc import Callable, Collection, Container, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ...circuits.structure import Circuit, Derivative
from ...paulis.grouping import Grouping
from ...paulis.observables import (
    PauliSum,
    parse_observable,
    pauli_sentence,
    pauli_sum,
)
from ...paulis.words import Word, letter_table
from ...protocols.fallback import shift_stops

# PennyLane's grouping holds a graph of all pairs of words, which takes gigabytes past this many.
# Taking the longest words first gives about as many groups.
_MOST_WORDS_TO_COLOUR = 4000

Point = tuple[tuple[int, float], ...]
"""The parameters that are shifted, and by how much."""


@dataclass(frozen=True)
class Baseline:
    tapes: list[QuantumScript]
    weighted_circuits: list[list[tuple[int, float]]]
    """For each derivative, the tapes that it sums, with their weights."""
    observables: list[Operator]
    factors: list[Word]
    """For each tape, the word on spare wires by which the observables are multiplied."""

    def of_one(self, row: int) -> Baseline:
        """The circuits of one derivative alone."""
        numbers, weights = zip(*self.weighted_circuits[row], strict=True)
        tapes, factors = [self.tapes[n] for n in numbers], [self.factors[n] for n in numbers]
        return Baseline(tapes, [list(enumerate(weights))], self.observables, factors)

    def combine(self, means: np.ndarray) -> np.ndarray:
        """From a row for each tape to a row for each derivative."""
        zero = np.zeros(means.shape[1:])
        return np.array(
            [sum((w * means[i] for i, w in row), zero) for row in self.weighted_circuits]
        )


def circuit_of(tape: QuantumScript) -> Circuit:
    places = {i: (info["op_idx"], info["p_idx"]) for i, info in enumerate(tape.par_info)}
    of_gates = {i: place for i, place in places.items() if place[0] < len(tape.operations)}
    return Circuit(tape.operations, of_gates, np.pi / 2)


def shift_points(
    tape: QuantumScript, derivatives: Sequence[Derivative]
) -> list[dict[Point, float]]:
    """The points that parameter shift measures for each derivative, with their weights.

    As in PennyLane, a parameter that no gate links to a measured wire is skipped.
    """
    circuit = circuit_of(tape)
    measured = circuit.cones.mask(w for m in tape.measurements for w in m.wires or tape.wires)
    tables = []
    for derivative in derivatives:
        angles = tuple(index for index in derivative if index in circuit.places)
        table: dict[Point, float] = {}
        if all(circuit.cones.future(p)[1] & measured for p in circuit.positions(angles)):
            for weight, shifts in shift_stops(circuit, angles, sampled=False):
                table[tuple(pair for pair in shifts.items() if pair[1])] = weight
        tables.append(table)
    return tables


@qml.QueuingManager.stop_recording()
def parameter_shift(tape: QuantumScript, derivatives: Sequence[Derivative]) -> Baseline:
    numbers: dict[Point, int] = {}
    terms = [
        [(numbers.setdefault(point, len(numbers)), weight) for point, weight in table.items()]
        for table in shift_points(tape, derivatives)
    ]
    circuit = circuit_of(tape)
    tapes = [QuantumScript(circuit.shifted(dict(p)).operations, tape.measurements) for p in numbers]
    return Baseline(tapes, terms, _observables(tape), [Word()] * len(tapes))


def _observables(tape: QuantumScript) -> list[Operator]:
    return [m.obs for m in tape.measurements]


@qml.QueuingManager.stop_recording()
def hadamard(tape: QuantumScript, derivatives: Sequence[Derivative]) -> Baseline | None:
    """PennyLane's Hadamard test, once for each order. None if some gate has no generator."""
    if not all(
        tape.par_info[i]["op"].has_generator for derivative in derivatives for i in derivative
    ):
        return None
    spare = [wire for wire in range(len(tape.wires) + 2) if wire not in tape.wires]
    observables, measured = (
        _observables(tape),
        qml.wires.Wires.all_wires([m.wires for m in tape.measurements]),
    )
    # A stand-in on the measured wires shows which factor the test puts on the spare ones.
    stand_in = qml.expval(qml.prod(*(qml.Z([wire]) for wire in measured)))
    tape = QuantumScript(tape.operations, [stand_in], trainable_params=tape.trainable_params)
    tapes: list[QuantumScript] = []
    terms = []
    for derivative in derivatives:
        weighted = [(tape, 1.0)]
        # Last gate first, so that the gates put in for one parameter cannot renumber the next.
        for index, wire in zip(sorted(derivative, reverse=True), spare, strict=False):
            weighted = [
                (t, w * v) for old, w in weighted for t, v in _hadamard_step(old, index, wire)
            ]
        terms.append([(len(tapes) + k, weight) for k, (_, weight) in enumerate(weighted)])
        tapes += [new for new, _ in weighted]
    words = (next(iter(t.measurements[0].obs.pauli_rep)) for t in tapes)
    factors = [Word((w, p) for w, p in word.items() if w in spare) for word in words]
    return Baseline(tapes, terms, observables, factors)


def _hadamard_step(tape: QuantumScript, index: int, wire: int) -> list[tuple[QuantumScript, float]]:
    one = QuantumScript(tape.operations, tape.measurements, trainable_params=[index])
    tapes, combine = qml.gradients.hadamard_grad(one, aux_wire=wire, mode="standard")
    weights = [float(combine(tuple(unit))) for unit in np.eye(len(tapes))]
    return list(zip(tapes, weights, strict=True))


def commuting_groups(words: Sequence[Word]) -> Sequence[Sequence[int]]:
    """The indices of words that commute qubit by qubit, grouped as ``default.qubit`` does."""
    if len(words) > _MOST_WORDS_TO_COLOUR:
        grouping = Grouping(letter_table(words)[0], np.array(list(map(len, words))))
        return list(map(sorted, grouping.groups(range(len(words)), qubit_wise=True)))
    with qml.QueuingManager.stop_recording():
        operators = [word.operator() for word in words]
    return qml.pauli.compute_partition_indices(operators) if operators else []


@dataclass(frozen=True)
class Group:
    """Words that one circuit measures together."""

    words: tuple[Word, ...]
    coefficients: np.ndarray
    """A row for each word, and a column for each output."""

    def only(self, words: Container[Hashable]) -> Group:
        rows = [row for row, word in enumerate(self.words) if word in words]
        return Group(tuple(self.words[row] for row in rows), self.coefficients[rows])


Partition = Callable[[Sequence[Word], np.ndarray], Sequence[Collection[int]]]
"""From words and the sizes of their coefficients, to the indices in each group."""


def default_groups(words: Sequence[Word], sizes: np.ndarray) -> Sequence[Collection[int]]:
    """PennyLane's groups, which take no account of the sizes."""
    return commuting_groups(words)


def sorted_groups(words: Sequence[Word], sizes: np.ndarray) -> Sequence[Collection[int]]:
    """The indices of words that commute, grouped by sorted insertion."""
    return Grouping(letter_table(words)[0], sizes).groups(range(len(words)), qubit_wise=False)


@qml.QueuingManager.stop_recording()
def groups_of(
    observables: Sequence[Operator], partition: Partition, weights: np.ndarray | None
) -> list[Group]:
    """The words of all the observables, in groups. A constant has no derivative, so it is cut.

    ``weights`` are those of a cost function, with a row for each sample.
    """
    rows: dict[Word, np.ndarray] = {}
    for output, observable in enumerate(observables):
        terms = pauli_sum(pauli_sentence(observable))
        for word, coefficient in terms.items():
            rows.setdefault(word, np.zeros(len(observables)))[output] = coefficient
    if not rows:
        return []
    words, table = list(rows), np.array(list(rows.values()))
    sizes = np.abs(table if weights is None else table @ weights.T).max(axis=1)
    groups = map(sorted, partition(words, sizes if sizes.any() else sizes + 1))
    return [Group(tuple(words[index] for index in group), table[group]) for group in groups]


def settings(tape: QuantumScript) -> tuple[int, int, int]:
    """The tape's Pauli terms, and the circuits that read them at one point: grouped, and singly."""
    words: dict[Word, None] = {}
    others = 0
    for m in tape.measurements:
        is_mean = isinstance(m, ExpectationMP) and m.obs is not None
        observable = parse_observable(m.obs) if is_mean else None
        if isinstance(observable, PauliSum):
            words.update(dict.fromkeys(observable.words))
        else:
            others += 1
    return len(words), len(commuting_groups(list(words))) + others, len(words) + others
