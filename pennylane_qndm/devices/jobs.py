"""Divides a batch of circuits into the jobs that a device takes, and submits them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript

from .description import DeviceInfo
from .qiskit_wires import on_qiskit_qubits


def calls(circuits: Sequence[QuantumScript], info: DeviceInfo) -> list[list[int]]:
    """The circuits that go to the device in one call, by their places in the batch."""
    groups: dict[Any, list[int]] = {}
    for place, circuit in enumerate(circuits):
        groups.setdefault(info.even_shots and circuit.shots, []).append(place)
    result = []
    for group in groups.values():
        shots = max(circuits[place].shots.total_shots or 1 for place in group)
        size = max(min(info.job_circuits, info.job_shots // shots), 1)
        result += [group[start : start + size] for start in range(0, len(group), size)]
    return result


def submit(
    device: Device, info: DeviceInfo, config: ExecutionConfig, circuits: Sequence[QuantumScript]
) -> tuple[Any, ...]:
    """The results of circuits that the device has already preprocessed."""
    finish: Any = tuple
    if info.qiskit_qubits is not None:
        circuits, finish = on_qiskit_qubits(circuits, info.qiskit_qubits)
    results: dict[int, Any] = {}
    for call in calls(circuits, info):
        answers = device.execute(tuple(circuits[place] for place in call), config)
        results.update(zip(call, answers, strict=True))
    return finish([results[place] for place in range(len(circuits))])
