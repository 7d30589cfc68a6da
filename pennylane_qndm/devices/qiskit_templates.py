"""Turns tapes into Qiskit circuits with parameters, each of which is compiled only once.

A *template* is a tape without its angles. Each run of one-qubit gates that holds a free angle
becomes one gate U(θ, φ, λ), which takes as few pulses as the compiler would have made of the run.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from cachetools import LRUCache
from pennylane.tape import QuantumScript

from .description import DeviceInfo
from .qiskit_compiler import backend_of, compiled, settings_of

_KEPT = 4096
_templates: WeakKeyDictionary[Any, LRUCache] = WeakKeyDictionary()


class _Step(NamedTuple):
    """One instruction. Its ``key`` holds all of it but its free ``angles``."""

    key: Hashable
    gate: Any
    qubits: tuple[int, ...]
    angles: tuple[float, ...]


class Template(NamedTuple):
    circuit: Any
    """It is compiled. It is None where fixed angles give the better circuit."""
    order: list[int]
    """For each of its parameters, the place of that angle among a tape's."""


class Converter:
    """Converts the tapes of one job, and each distinct gate only once."""

    def __init__(self, device: Any, info: DeviceInfo, ours: bool, measure: bool) -> None:
        self._device, self._info, self._ours, self._measure = device, info, ours, measure
        self._qubits: Mapping[Hashable, int] = info.qiskit_qubits or {}
        # On a noisy chip the compiler must not shorten some circuits of a derivative more than
        # others. A barrier after each two-qubit gate keeps it from cancelling any.
        self._keeps_pairs = ours and not info.noiseless
        self._merges = settings_of(device).get("optimization_level") != 0
        self._gates: dict[Hashable, list[_Step]] = {}
        self._by_id: dict[int, tuple[Any, list[_Step]]] = {}
        self._runs: dict[tuple[int, ...], list[_Step]] = {}

    def shape(self, tape: QuantumScript) -> tuple[Hashable, list[_Step]]:
        """Return what the tapes of one template share, and this one's instructions."""
        steps: list[_Step] = []
        runs: dict[int, list[_Step]] = defaultdict(list)
        for op in [*tape.operations, *(tape.diagonalizing_gates if self._measure else ())]:
            for step in self._steps_of(op):
                if self._merges and len(step.qubits) == 1 and hasattr(step.gate, "__array__"):
                    runs[step.qubits[0]].append(step)
                    continue
                for qubit in step.qubits:
                    steps += self._merged(runs.pop(qubit, ()))
                steps.append(step)
        steps += (step for run in runs.values() for step in self._merged(run))
        return (tuple(step.key for step in steps), self._measured(tape)), steps

    def _measured(self, tape: QuantumScript) -> tuple[int, ...]:
        return tuple(self._qubits[w] for w in measured_wires(tape, self._qubits) if self._measure)

    def _steps_of(self, op: qml.operation.Operator) -> list[_Step]:
        if id(op) not in self._by_id:
            self._by_id[id(op)] = op, self._converted(op)
        return self._by_id[id(op)][1]

    def _converted(self, op: qml.operation.Operator) -> list[_Step]:
        from pennylane_qiskit.converter import QISKIT_OPERATION_MAP, circuit_to_qiskit

        qubits = tuple(self._qubits[wire] for wire in op.wires)
        if op.name in ("RX", "RY", "RZ"):  # most are, and the plug-in's converter builds a graph
            return [_step(QISKIT_OPERATION_MAP[op.name](float(op.data[0])), qubits)]
        if (
            key := (op.name, qubits, *(np.asarray(x).tobytes() for x in op.data))
        ) not in self._gates:
            alone = QuantumScript([op.map_wires({wire: k for k, wire in enumerate(op.wires)})])
            circuit = circuit_to_qiskit(alone, len(qubits), measure=False)
            self._gates[key] = [
                _step(x.operation, tuple(qubits[circuit.find_bit(q).index] for q in x.qubits))
                for x in circuit.data
            ]
        return self._gates[key]

    def _merged(self, run: Sequence[_Step]) -> Sequence[_Step]:
        from qiskit.circuit.library import RZGate, UGate
        from qiskit.synthesis import OneQubitEulerDecomposer

        if len(run) < 2 or not any(step.angles for step in run):
            return run
        if (key := tuple(map(id, run))) not in self._runs:
            matrix = reduce(lambda product, step: step.gate.to_matrix() @ product, run, np.eye(2))
            theta, phi, lam = OneQubitEulerDecomposer("U").angles(matrix)
            gate = RZGate(phi + lam) if abs(theta) < 1e-12 else UGate(theta, phi, lam)
            self._runs[key] = [
                _Step((gate.name, run[0].qubits), gate, run[0].qubits, (*gate.params,))
            ]
        return self._runs[key]

    def _circuit(self, shape: Any, steps: Sequence[_Step], with_parameters: bool) -> Any:
        from qiskit.circuit import ParameterVector, QuantumCircuit

        circuit = QuantumCircuit(len(self._qubits), len(measured := shape[1]))
        free = iter(ParameterVector("θ", with_parameters * sum(len(step.angles) for step in steps)))
        for _, gate, qubits, angles in steps:
            if angles and with_parameters:
                gate = gate.base_class(*(next(free) for _ in angles))
            circuit.append(gate, qubits, copy=False)
            if self._keeps_pairs and len(qubits) == 2:
                circuit.barrier(qubits[1])
        if measured:
            circuit.measure(measured, range(len(measured)))
        return circuit

    def compiled(self, shapes: Sequence[tuple[Any, Sequence[_Step]]], free: bool) -> list[Any]:
        circuits = [self._circuit(*shape, free) for shape in shapes]
        place = self._info.placement, self._qubits, self._ours
        return compiled(circuits, self._device, *place) if circuits else []

    def templates(self, shapes: Mapping[Hashable, Sequence[_Step]]) -> dict[Hashable, Template]:
        """Return the template of each shape, and compile those that the device has not met."""
        kept = _templates.setdefault(self._device, LRUCache(_KEPT))
        target = backend_of(self._device).target
        settings = repr(settings_of(self._device)), *sorted(target.operation_names)
        context = self._info.placement, self._ours, self._keeps_pairs, settings
        found = {shape: kept.get((shape, context)) for shape in shapes}
        new = [(shape, shapes[shape]) for shape, template in found.items() if template is None]
        free = self.compiled(new, free=True)
        # Given the angles, the compiler may shorten a block of two-qubit gates.
        fixed = free if self._keeps_pairs else self.compiled(new, free=False)
        for (shape, _), circuit, rival in zip(new, free, fixed, strict=True):
            # IBM takes only some angles of an RZZ, which the compiler must see to correct.
            is_worse = circuit.num_nonlocal_gates() > rival.num_nonlocal_gates()
            is_worse |= self._info.is_service and "rzz" in circuit.count_ops()
            order = [parameter.index for parameter in circuit.parameters]
            found[shape] = kept[shape, context] = Template(None if is_worse else circuit, order)
        return found  # type: ignore[return-value]


def _step(gate: Any, qubits: tuple[int, ...]) -> _Step:
    """A standard gate's angles are free, unless they are multiples of π/2, which save pulses."""
    is_standard = gate.base_class.__module__.startswith("qiskit.circuit.library.standard_gates")
    if is_standard and any(abs(math.remainder(x, math.pi / 2)) > 1e-12 for x in gate.params):
        return _Step((gate.name, qubits), gate, qubits, tuple(gate.params))
    return _Step(
        (gate.name, qubits, *(np.asarray(x).tobytes() for x in gate.params)), gate, qubits, ()
    )


def measured_wires(circuit: QuantumScript, all_wires: Any = ()) -> list[Hashable]:
    """Return the measured wires in order. A measurement without wires measures ``all_wires``."""
    return list(dict.fromkeys(w for m in circuit.measurements for w in m.wires or all_wires))
