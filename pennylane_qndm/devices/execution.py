"""Runs batches of detector circuits on a user's device."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits.coupling import DetectorCoupling
from ..circuits.synthesis import Synthesiser
from ..internals import twin
from .description import DeviceInfo
from .kernels import has_kernel


class GateLists:
    """Replaces couplings by their gates, building each distinct coupling and gate once."""

    def __init__(self) -> None:
        self._synthesiser = Synthesiser(share=True)
        self._couplings: dict[Hashable, tuple[DetectorCoupling, list[Operator]]] = {}

    def gates(self, op: Operator) -> list[Operator]:
        if not isinstance(op, DetectorCoupling):
            return [op]
        key = op.structure, np.asarray(op.data).tobytes()
        if key not in self._couplings:  # holding the coupling keeps its observable's id unique
            self._couplings[key] = op, op.gates(self._synthesiser)
        return self._couplings[key][1]

    @qml.QueuingManager.stop_recording()
    def expand(self, tape: QuantumScript) -> QuantumScript:
        operations = list(itertools.chain.from_iterable(map(self.gates, tape.operations)))
        return QuantumScript(operations, tape.measurements, shots=tape.shots, trainable_params=[])


class _NativeGateLists(GateLists):
    """Also decomposes what a simulator cannot apply, once for each gate and not for each use."""

    def __init__(self, device: Device, info: DeviceInfo, config: ExecutionConfig) -> None:
        super().__init__()
        self._device, self._has_kernel = device, info.has_kernel
        self._pipeline = device.preprocess_transforms(config)
        self._native: dict[int, tuple[Operator, list[Operator]]] = {}

    def gates(self, op: Operator) -> list[Operator]:
        if id(op) not in self._native:
            if isinstance(op, DetectorCoupling) and self._has_kernel and has_kernel(op):
                gates = [op]
            elif isinstance(op, DetectorCoupling) and _is_rotations(op):
                gates = super().gates(op)
            elif isinstance(op, DetectorCoupling):
                gates = [part for gate in super().gates(op) for part in self.gates(gate)]
            elif self._supports(op):
                gates = [op]
            else:
                gates = self._pipeline([QuantumScript([op])])[0][0].operations
            self._native[id(op)] = op, gates
        return self._native[id(op)][1]

    def _supports(self, op: Operator) -> bool:
        if self._has_kernel:
            return qml.devices.default_qubit.stopping_condition(op)
        return self._device.capabilities.supports_operation(op.name)


def _is_rotations(op: DetectorCoupling) -> bool:
    settings = op.hyperparameters
    return settings["synthesis"] == "rotations" and hasattr(settings["observable"], "words")


def forward(device: Device, config: ExecutionConfig, tapes: list[QuantumScript]) -> Sequence[Any]:
    """The results of the user's own tapes, as the device would give them in any case."""
    circuits, finish = device.preprocess_transforms(config)(tuple(tapes))
    return finish(device.execute(circuits, config) if circuits else ())


def detectors(
    device: Device, info: DeviceInfo, config: ExecutionConfig, tapes: list[QuantumScript]
) -> Sequence[Any]:
    """The results of circuits on plain floats, in as few calls to the device as it allows."""
    if not info.own_simulator:
        return _execute(device, info, config, tapes)
    # A simulator finds the state once for all copies of a circuit, as for a shot vector.
    copies = Counter(map(id, tapes))
    distinct = {id(tape): tape for tape in tapes}
    merged = [
        t.copy(shots=[(t.shots.total_shots, copies[key])]) if copies[key] > 1 and t.shots else t
        for key, t in distinct.items()
    ]
    results = {
        key: iter(result) if tape.shots.has_partitioned_shots else itertools.repeat(result)
        for key, tape, result in zip(
            distinct, merged, _execute(device, info, config, merged), strict=True
        )
    }
    return [next(results[id(tape)]) for tape in tapes]


def _execute(
    device: Device, info: DeviceInfo, config: ExecutionConfig, tapes: list[QuantumScript]
) -> Sequence[Any]:
    gates = {id(op): op for tape in tapes for op in tape.operations}.values()  # most are shared
    outcomes = 0
    if measured := {id(op) for op in gates if isinstance(op, qml.ops.MidMeasure)}:
        outcomes = max(sum(id(op) in measured for op in tape.operations) for tape in tapes)
    used = itertools.chain(gates, (m for tape in tapes for m in tape.measurements))
    target = _widened(device, used, outcomes) if info.own_simulator else device
    native = _NativeGateLists(target, info, config) if info.skips_preprocessing else None
    ready = {
        number: native.expand(tape)
        for number, tape in enumerate(tapes)
        if native and not outcomes and _reads_detector(tape)
    }
    expand = GateLists().expand
    others = tuple(expand(tape) for number, tape in enumerate(tapes) if number not in ready)
    processed, finish = target.preprocess_transforms(config)(others)
    circuits = [*ready.values(), *processed]
    batches: dict[Any, list[int]] = {}
    for index, circuit in enumerate(circuits):
        batches.setdefault(info.even_shots and circuit.shots, []).append(index)
    results: dict[int, Any] = {}
    for batch in batches.values():
        answers = target.execute(tuple(circuits[i] for i in batch), config)
        results.update(zip(batch, answers, strict=True))
    first = iter(results[i] for i in range(len(ready)))
    rest = iter(finish(tuple(results[i] for i in range(len(ready), len(circuits)))))
    return [next(first if number in ready else rest) for number in range(len(tapes))]


def _reads_detector(tape: QuantumScript) -> bool:
    return any(isinstance(op, DetectorCoupling) for op in reversed(tape.operations))


def _widened(device: Device, used: Iterable[Any], outcomes: int) -> Device:
    """A twin of the simulator, with the wires that the circuits add to the user's."""
    if not device.wires:
        return twin(device, None)
    wires = dict.fromkeys([*device.wires, *(wire for item in used for wire in item.wires)])
    labels = [w for w in wires if not isinstance(w, qml.allocation.DynamicWire)]
    # Deferred measurements take the integers above the highest that a circuit uses.
    highest = max((w for w in labels if isinstance(w, int)), default=-1)
    deferred = [w for w in range(highest + 1 + outcomes) if w not in wires] if outcomes else []
    return twin(device, labels + deferred)
