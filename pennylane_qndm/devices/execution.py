"""Runs batches of detector circuits on a user's device."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits.coupling import DetectorCoupling
from ..circuits.synthesis import Synthesiser
from ..internals import twin
from .description import DeviceInfo


class GateLists:
    """Replaces couplings by their gates, building each distinct coupling and gate once."""

    def __init__(self) -> None:
        self._synthesiser = Synthesiser(share=True)
        self._couplings: dict[Hashable, tuple[DetectorCoupling, list[Operator]]] = {}

    def gates(self, op: Operator) -> list[Operator]:
        if not isinstance(op, DetectorCoupling):
            return [op]
        key = op.structure, op.data
        if key not in self._couplings:  # holding the coupling keeps its observable's id unique
            self._couplings[key] = op, op.gates(self._synthesiser)
        return self._couplings[key][1]

    @qml.QueuingManager.stop_recording()
    def expand(self, tape: QuantumScript) -> QuantumScript:
        operations = list(itertools.chain.from_iterable(map(self.gates, tape.operations)))
        return QuantumScript(operations, tape.measurements, shots=tape.shots, trainable_params=[])


class _LightningGateLists(GateLists):
    """Also decomposes what Lightning cannot apply, once for each gate and not for each use."""

    def __init__(self, device: Device, config: ExecutionConfig) -> None:
        super().__init__()
        self._supports = device.capabilities.supports_operation
        self._pipeline = device.preprocess_transforms(config)
        self._native: dict[int, tuple[Operator, list[Operator]]] = {}

    def gates(self, op: Operator) -> list[Operator]:
        if id(op) not in self._native:
            if isinstance(op, DetectorCoupling) and _is_rotations(op):
                gates = super().gates(op)
            elif isinstance(op, DetectorCoupling):
                gates = [part for gate in super().gates(op) for part in self.gates(gate)]
            elif self._supports(op.name):
                gates = [op]
            else:
                gates = self._pipeline([QuantumScript([op])])[0][0].operations
            self._native[id(op)] = op, gates
        return self._native[id(op)][1]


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
    outcomes = max(sum(isinstance(op, qml.ops.MidMeasure) for op in t.operations) for t in tapes)
    target = _widened(device, tapes, outcomes) if info.own_simulator else device
    if info.skips_preprocessing and not outcomes and all(map(_reads_detector, tapes)):
        expand = _LightningGateLists(target, config).expand
        return target.execute(tuple(map(expand, tapes)), config)

    circuits, finish = target.preprocess_transforms(config)(tuple(map(GateLists().expand, tapes)))
    batches: dict[Any, list[int]] = {}
    for index, circuit in enumerate(circuits):
        batches.setdefault(info.even_shots and circuit.shots, []).append(index)
    results: dict[int, Any] = {}
    for batch in batches.values():
        results.update(
            zip(batch, target.execute(tuple(circuits[i] for i in batch), config), strict=True)
        )
    return finish(tuple(results[i] for i in range(len(circuits))))


def _reads_detector(tape: QuantumScript) -> bool:
    return bool(tape.operations) and isinstance(tape.operations[-1], DetectorCoupling)


def _widened(device: Device, tapes: Sequence[QuantumScript], outcomes: int) -> Device:
    """A twin of the simulator, with the wires that the circuits add to the user's."""
    if not device.wires:
        return twin(device, None)
    wires = dict.fromkeys([*device.wires, *(w for tape in tapes for w in tape.wires)])
    labels = [w for w in wires if not isinstance(w, qml.allocation.DynamicWire)]
    # Deferred measurements take the integers above the highest that a circuit uses.
    highest = max((w for w in labels if isinstance(w, int)), default=-1)
    deferred = [w for w in range(highest + 1 + outcomes) if w not in wires] if outcomes else []
    return twin(device, labels + deferred)
