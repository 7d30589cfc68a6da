"""The methods that QNDM is measured against, as weighted sums over circuits."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Container, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from scipy.sparse import dok_array

from ...circuits.paulis.grouping import Grouping
from ...circuits.paulis.observables import PauliSum, parse_observable
from ...circuits.paulis.words import Word, letter_table
from ...circuits.structure import Circuit, Derivative
from ...compiler.tapes.measurements import is_mean
from ...protocols.fallback import shift_stops

# PennyLane's grouping holds a graph of all pairs of words, which takes gigabytes past this many.
# Taking the longest words first gives about as many groups. The number is a judgement.
MOST_WORDS_TO_COLOUR = 4000

_IDENTITY = Word()


@dataclass(frozen=True, eq=False)
class Baseline:
    """Its circuits are built only if they are simulated, since a prediction needs none."""

    circuits: Sequence[Callable[[], QuantumScript]]
    rows: Sequence[dict[int, float]]
    """For each derivative, the circuits that it sums, with their weights."""
    added_gates: Sequence[Operator] = ()
    """What all the circuits together hold beside the user's gates."""
    factor: Word = _IDENTITY
    """The word on spare wires by which the observables are multiplied."""

    @cached_property
    @qml.QueuingManager.stop_recording()
    def tapes(self) -> list[QuantumScript]:
        return [build() for build in self.circuits]

    def of_one(self, row: int) -> Baseline:
        """The circuits of one shifted derivative alone."""
        own = self.rows[row]
        return Baseline([self.circuits[n] for n in own], [dict(enumerate(own.values()))])

    def combine(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """From a row for each circuit to one for each derivative. Variances take the power 2."""
        return np.array([np.power([*row.values()], power) @ values[[*row]] for row in self.rows])

    def squared_error(self, variances: np.ndarray, chain: Any) -> float:
        """Return that of all the sums of derivatives in ``chain``, from each circuit's variance."""
        weights = dok_array((len(self.circuits), len(self.rows)))
        for number, row in enumerate(self.rows):
            for circuit, weight in row.items():
                weights[circuit, number] = weight
        return float(variances @ (weights.tocsr() @ chain).power(2).sum(axis=1))


def circuit_of(tape: QuantumScript) -> Circuit:
    places = {i: (info["op_idx"], info["p_idx"]) for i, info in enumerate(tape.par_info)}
    of_gates = {i: place for i, place in places.items() if place[0] < len(tape.operations)}
    return Circuit(tape.operations, of_gates, np.pi / 2)


def parameter_shift(tape: QuantumScript, derivatives: Sequence[Derivative]) -> Baseline:
    """As in PennyLane, a parameter that no gate links to a measured wire is skipped."""
    circuit = circuit_of(tape)
    measured = circuit.cones.mask(w for m in tape.measurements for w in m.wires or tape.wires)
    points: dict[tuple[tuple[int, float], ...], int] = {}
    rows: list[dict[int, float]] = [{} for _ in derivatives]
    for row, derivative in zip(rows, derivatives, strict=True):
        angles = tuple(index for index in derivative if index in circuit.places)
        if all(circuit.cones.future(p)[1] & measured for p in circuit.positions(angles)):
            for weight, shifts in shift_stops(circuit, angles, sampled=False):
                point = tuple(pair for pair in shifts.items() if pair[1])
                row[points.setdefault(point, len(points))] = weight

    def build(shifts: dict[int, float]) -> QuantumScript:
        return QuantumScript(circuit.shifted(shifts).operations, tape.measurements)

    return Baseline([partial(build, dict(point)) for point in points], rows)


@qml.QueuingManager.stop_recording()
def hadamard(tape: QuantumScript, derivatives: Sequence[Derivative]) -> Baseline | None:
    """PennyLane's Hadamard test, once for each order. None if some gate has no generator."""
    if not all(tape.par_info[i]["op"].has_generator for i in set().union(*derivatives)):
        return None
    order = len(derivatives[0])
    spare = [wire for wire in range(len(tape.wires) + order) if wire not in tape.wires][:order]

    @cache
    def tests(index: int, wire: int) -> list[tuple[float, int, list[Operator]]]:
        """For each word of a generator: its weight, the gate's position, and what follows it."""
        info = tape.par_info[index]
        stand_in = qml.expval(qml.Z([info["op"].wires[0] if info["op"].wires else tape.wires[0]]))
        alone = QuantumScript([info["op"]], [stand_in], trainable_params=[info["p_idx"]])
        tapes, combine = qml.gradients.hadamard_grad(alone, aux_wire=wire, mode="standard")
        pairs = zip(np.eye(len(tapes)), tapes, strict=True)
        return [(float(combine(tuple(u))), info["op_idx"], t.operations[1:]) for u, t in pairs]

    def build(chosen: Sequence[tuple[float, int, list[Operator]]]) -> QuantumScript:
        operations = list(tape.operations)
        for _, position, gates in chosen:
            operations[position + 1 : position + 1] = gates
        return QuantumScript(operations, tape.measurements)

    circuits: list[Callable[[], QuantumScript]] = []
    rows, added = [], []
    for derivative in derivatives:
        row = {}
        # Last gate first, so that the gates put in for one parameter cannot move the next.
        for chosen in product(*map(tests, sorted(derivative, reverse=True), spare)):
            row[len(circuits)] = math.prod(weight for weight, *_ in chosen)
            circuits.append(partial(build, chosen))
            added += [gate for *_, gates in chosen for gate in gates]
        rows.append(row)
    return Baseline(circuits, rows, added, Word((wire, "Y") for wire in spare))


MakeBaseline = Callable[[QuantumScript, Sequence[Derivative]], Baseline | None]


def default_groups(words: Sequence[Word], sizes: object = None) -> Sequence[Sequence[int]]:
    """The indices of words that commute qubit by qubit, grouped as ``default.qubit`` does."""
    if len(words) > MOST_WORDS_TO_COLOUR:
        grouping = Grouping(letter_table(words)[0], np.array(list(map(len, words))))
        return list(map(sorted, grouping.groups(range(len(words)), qubit_wise=True)))
    with qml.QueuingManager.stop_recording():
        operators = [word.operator() for word in words]
    return qml.pauli.compute_partition_indices(operators) if operators else []


@dataclass(frozen=True, eq=False)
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


def sorted_groups(words: Sequence[Word], sizes: np.ndarray) -> Sequence[Collection[int]]:
    """The indices of words that commute, grouped by sorted insertion."""
    return Grouping(letter_table(words)[0], sizes).groups(range(len(words)), qubit_wise=False)


def settings(tape: QuantumScript) -> tuple[int, int, int]:
    """The tape's Pauli terms, and the circuits that read them at one point: grouped, and singly."""
    words: dict[Word, None] = {}
    others = 0
    for m in tape.measurements:
        observable = parse_observable(m.obs) if is_mean(m) else None
        if isinstance(observable, PauliSum):
            words.update(dict.fromkeys(observable.words))
        else:
            others += 1
    return len(words), len(default_groups(list(words))) + others, len(words) + others
