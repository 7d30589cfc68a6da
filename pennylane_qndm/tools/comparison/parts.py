"""Finds the tapes of a comparison, each with the circuits and groups of the rivals.

An *entry* is one derivative by the user's arguments. It has a *value* for each output and sample,
or for a cost just one. Methods measure derivatives by a tape's parameters, and are scored on the
entries to which those add up.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from scipy.sparse import csr_array

from ...circuits.gates import can_undo
from ...circuits.paulis.observables import (
    PauliSum,
    pauli_sentence,
    pauli_sum,
    plain_label,
    sentence_derivative,
)
from ...circuits.paulis.words import Word
from ...circuits.structure import Derivative
from ...compiler.plans import Plan, chain_rule
from ...compiler.tapes.measurements import is_mean, with_integer_wires
from ...compiler.tapes.parameters import count_gate_parameters, of_order
from ...devices.description import DeviceInfo
from ...devices.plug_ins import describe
from ...errors import SizeLimitError, UnsupportedError
from ...frontend.autodiff.backend import Selection
from ...frontend.transforms.jacobians import Call, flat, leaves_of
from ...frontend.transforms.through_costs import DRY_RUN, CostDerivatives, Dependence
from ...frontend.transforms.tracing import one_circuit, with_qndm
from ...options import Options
from .baselines import Baseline, Group, MakeBaseline, Partition

MAX_SIMULATED_WIRES = 26
NOTHING_TO_COMPARE = "Every derivative is zero by structure: there is nothing to compare."
_NOT_COMPARABLE = (
    "compare needs circuits of unitary gates in which each output is one qml.expval. Leave the "
    "other outputs, and any noise, out."
)


@dataclass(eq=False)
class Part:
    """Some derivatives by the parameters of one tape's gates."""

    tape: QuantumScript
    options: dict[str, Any]
    wanted: list[Derivative]
    chain: csr_array
    """The weight of each of those derivatives (a row) in each entry (a column)."""
    weights: np.ndarray | None
    """The cost's slope by each output, with a row for each sample. It is None for a QNode."""

    def __post_init__(self) -> None:
        tape = self.tape
        self.samples = qml.transforms.broadcast_expand(tape)[0] if tape.batch_size else [tape]
        self.outputs = len(tape.measurements) if self.weights is None else 1
        self.shifted, self.rival_chain, self.budgets_for_a_row = self._for_rivals()
        self.budgets = len(self.shifted) * len(self.samples) * self.budgets_for_a_row
        """How many times the budget a method may spend."""
        self.groups = cache(self._groups)
        self._baselines = cache(lambda make: [make(one, self.shifted) for one in self.samples])

    def _for_rivals(self) -> tuple[list[Derivative], csr_array, int]:
        """Return the rows of a baseline, their weights in the entries, and the budgets of each."""
        return self.wanted, self.chain, self.outputs

    def plan(self, options: Options, device: DeviceInfo) -> Plan:
        return Plan(self.tape, self.wanted, options, device, weights=self.weights)

    def rival(
        self, make: MakeBaseline, partition: Partition
    ) -> list[tuple[Baseline, tuple[Group, ...]]]:
        """The circuits and groups for each sample, or none if the method cannot serve the tape."""
        pairs = zip(self._baselines(make), self.groups(partition), strict=True)
        return [(baseline, groups) for baseline, groups in pairs if baseline]

    def _words(self) -> dict[Word, np.ndarray]:
        """Return each word's coefficients, in a table with a column for each output."""
        rows: dict[Word, np.ndarray] = defaultdict(
            partial(np.zeros, (1, len(self.tape.measurements)))
        )
        for output, m in enumerate(self.tape.measurements):
            for word, coefficient in pauli_sum(pauli_sentence(m.obs)).items():
                rows[word][0, output] = coefficient
        return rows

    @qml.QueuingManager.stop_recording()
    def _groups(self, partition: Partition) -> list[tuple[Group, ...]]:
        """The words of all outputs, for each sample. A constant has no noise, and is cut."""
        if not (rows := self._words()):
            return [()] * len(self.samples)
        words, table = list(rows), np.array(list(rows.values()))
        tables = np.array([table] if self.weights is None else [table @ w for w in self.weights])
        tables = tables.reshape(len(tables), len(words), -1)
        sizes = np.abs(tables).max(axis=(0, 2))
        groups = list(map(sorted, partition(words, sizes if sizes.any() else sizes + 1)))
        each = [tuple(Group(tuple(words[k] for k in g), own[g]) for g in groups) for own in tables]
        return each * (len(self.samples) // len(each))

    def from_plan(self, table: np.ndarray, power: int = 1) -> np.ndarray:
        """From rows by outputs and then samples, to values. Variances take the power 2."""
        return table if self.weights is None else table.sum(axis=1, keepdims=True)

    def squared_weights(self) -> np.ndarray:
        """Return the factor with which the variance of each derivative enters all the entries."""
        return self.chain.power(2).sum(axis=1)

    def from_rival(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """From a baseline's table for each sample, to the values of the entries."""
        return self.from_plan(self.chain.T @ np.stack(tables, -1).reshape(len(self.wanted), -1))


class Coefficients(Part):
    """The first derivatives by the parameters of the observables, such as a force.

    As in PennyLane, every rival reads all the words in the circuit as it is. Its groups have a
    column for each entry and output, since the words of one group have correlated errors.
    """

    def _for_rivals(self) -> tuple[list[Derivative], csr_array, int]:
        return [()], csr_array([[1.0]]), len(self.wanted)

    def plan(self, options: Options, device: DeviceInfo) -> Plan:
        return Plan(self.tape, self.wanted, options, device)

    def _slopes(self) -> Iterator[tuple[int, PauliSum, np.ndarray]]:
        """Yield each derivative's output, its observable, and its weight in each entry."""
        for row, (index,) in enumerate(self.wanted):
            info = self.tape.par_info[index]
            slope = pauli_sum(sentence_derivative(info["op"], [info["p_idx"]]))
            yield info["op_idx"] - len(self.tape.operations), slope, self.chain[[row]].toarray()[0]

    def _words(self) -> dict[Word, np.ndarray]:
        zeros = partial(np.zeros, (self.chain.shape[1], len(self.tape.measurements)))
        rows = defaultdict(zeros, {word: zeros() for word in super()._words()})
        for output, slope, weights in self._slopes():
            for word, coefficient in slope.items():
                rows[word][:, output] += coefficient * weights
        return rows

    def from_plan(self, table: np.ndarray, power: int = 1) -> np.ndarray:
        return table if self.weights is None else table @ self.weights.T.reshape(-1, 1) ** power

    def squared_weights(self) -> np.ndarray:
        slopes = np.ones((1, len(self.tape.measurements))) if self.weights is None else self.weights
        return super().squared_weights() * np.mean(slopes**2, 0)[[m for m, *_ in self._slopes()]]

    def from_rival(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        constants = np.zeros((self.chain.shape[1], len(self.tape.measurements), len(self.samples)))
        for output, slope, weights in self._slopes():
            constants[:, output] += slope.constant * weights[:, None]
        exact = self.from_plan(constants.reshape(len(constants), -1))
        if not self._words():
            return exact
        return exact + super().from_plan(np.stack(tables, -1).reshape(len(exact), -1))


def joined(tables: Mapping[Part, np.ndarray]) -> np.ndarray:
    """Add up the parts' shares of each value. A QNode's tapes each have values of their own."""
    totals: dict[int, Any] = defaultdict(float)
    for part, table in tables.items():
        totals[id(part.tape) if part.weights is None else 0] += table
    return np.hstack(list(totals.values()))


def parts_of(
    target: Callable, call: Call, options: dict[str, Any], order: int, device: Device | None = None
) -> list[Part]:
    """Return those of a QNode or a cost. Only a cost is run, on an exact simulator."""

    def summed(*args: Any, **kwargs: Any) -> Any:
        if not all(map(is_mean, one_circuit(target, args, kwargs)[0].measurements)):
            raise UnsupportedError(_NOT_COMPARABLE)
        return qml.math.sum(flat(leaves_of(target(*args, **kwargs))))

    is_cost = not isinstance(target, qml.QNode)
    found = CostDerivatives(target if is_cost else summed, call, _on_a_simulator, DRY_RUN).circuits
    if not found:
        raise UnsupportedError(
            "compare needs a QNode, or a function that calls one and returns a single number."
        )
    if is_cost:
        if (width := max(len(circuit.tape.wires) for circuit in found)) > MAX_SIMULATED_WIRES:
            raise SizeLimitError(
                f"compare must run a cost function, and this one has a circuit of {width} wires; "
                f"the limit is {MAX_SIMULATED_WIRES}. Pass the QNode itself, for which the errors "
                "can be predicted."
            )
        found = CostDerivatives(target, call, _on_a_simulator).circuits
    parts = [part for circuit in found for part in _parts(circuit, is_cost, options, order, device)]
    if not parts and order == 2 and found[0].tape.trainable_params:
        raise UnsupportedError("compare scores a Hessian only through gates. Use order=1.")
    if not parts:
        raise UnsupportedError(NOTHING_TO_COMPARE)
    sizes = sum(abs(part.chain).sum(axis=0) for part in parts)
    if order == 2:
        sizes = np.triu(np.reshape(sizes, (math.isqrt(np.size(sizes)), -1)))
    if not (np.any(sizes) and np.isfinite(sizes).all()):
        raise UnsupportedError(
            "The circuit's parameters have a zero or an infinite slope by these arguments. Compare "
            "at another point."
        )
    return [replace(part, chain=part.chain[:, np.flatnonzero(sizes)]) for part in parts]


def _parts(
    circuit: Dependence, of_cost: bool, given: dict[str, Any], order: int, device: Device | None
) -> Iterator[Part]:
    tape, own = _comparable(circuit.tape), with_qndm(circuit.qnode, {}).device
    options = own.options | given
    info = (
        describe(own.device) if device is None or describe(device).noiseless else describe(device)
    )
    options["mode"] = info.with_mode(Options.parse(options)).mode
    weights = circuit.weights.reshape(len(tape.measurements), -1).T if of_cost else None
    wanted, count = of_order(tape, order, Options.parse(options)), count_gate_parameters(tape)
    by_gates = [derivative for derivative in wanted if derivative[-1] < count]
    for kind, some in (Part, by_gates), (Coefficients, wanted[len(by_gates) :] * (order == 1)):
        if some:
            chain = chain_rule(some, circuit.tape.trainable_params, circuit.jacobian())
            yield kind(tape, options, some, csr_array(chain), weights)


def _on_a_simulator(qnode: qml.QNode, selection: Selection) -> qml.QNode:
    local = qnode.update(device=qml.device("default.qubit"), diff_method=None, device_vjp=False)
    return with_qndm(qml.set_shots(local, None), {"mode": "reversed"}, selection)


@qml.QueuingManager.stop_recording()
def _comparable(tape: QuantumScript) -> QuantumScript:
    gates = with_integer_wires(tape).operations
    is_unitary = all(can_undo(op) or isinstance(op, qml.operation.StatePrepBase) for op in gates)
    if not (is_unitary and all(map(is_mean, tape.measurements))):
        raise UnsupportedError(_NOT_COMPARABLE)
    outputs = [m.map_wires({w: plain_label(w) for w in m.wires}) for m in tape.measurements]
    return QuantumScript(gates, outputs, trainable_params=tape.trainable_params)
