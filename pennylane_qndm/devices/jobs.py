"""Divides a batch of circuits into the jobs that a device takes, and submits them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript

from .description import DeviceInfo
from .qiskit_jobs import run_job
from .qiskit_wires import on_qiskit_qubits, uses_estimator


def calls(
    circuits: Sequence[QuantumScript], info: DeviceInfo, ours: bool = True
) -> list[list[int]]:
    """The circuits that go to the device in one call, by their places in the batch.

    They are ``ours`` if they belong to a derivative, and not to the forward pass.
    """
    open_calls: dict[Any, tuple[list[int], int]] = {}
    result: list[list[int]] = []
    for place, circuit in enumerate(circuits):
        kind = info.even_shots and circuit.shots, _goes_to_estimator(circuit, info, ours)
        shots = circuit.shots.total_shots or 0
        call, spent = open_calls.get(kind, ([], 0))
        if not call or len(call) == info.job_circuits or spent + shots > info.job_shots:
            result.append(call := [])
            spent = 0
        call.append(place)
        open_calls[kind] = call, spent + shots
    return result


def _goes_to_estimator(circuit: QuantumScript, info: DeviceInfo, ours: bool) -> bool:
    """Only the Estimator mitigates errors, so a derivative's readings all use it, or none."""
    allowed = info.own_qiskit_jobs and (info.only_means or not ours)
    return allowed and uses_estimator(circuit.measurements[0])


def submit(
    device: Device,
    info: DeviceInfo,
    config: ExecutionConfig,
    circuits: Sequence[QuantumScript],
    ours: bool,
) -> tuple[Any, ...]:
    """The results of circuits that the device has already preprocessed."""
    results: dict[int, Any] = {}
    for call in calls(circuits, info, ours):
        answers = _run(device, info, config, [circuits[place] for place in call], ours)
        results.update(zip(call, answers, strict=True))
    return tuple(results[place] for place in range(len(circuits)))


def _run(
    device: Device,
    info: DeviceInfo,
    config: ExecutionConfig,
    circuits: list[QuantumScript],
    ours: bool,
) -> Sequence[Any]:
    # The device has its own ways with a shot vector, or with no shots.
    if info.own_qiskit_jobs and all(c.shots.num_copies == 1 for c in circuits):
        return run_job(device, info, circuits, _goes_to_estimator(circuits[0], info, ours), ours)
    if info.qiskit_qubits is None:
        return device.execute(tuple(circuits), config)
    moved, restore = on_qiskit_qubits(circuits, info.qiskit_qubits)
    return restore(device.execute(tuple(moved), config))
