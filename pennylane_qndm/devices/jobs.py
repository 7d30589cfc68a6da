"""Divides a batch of circuits into the jobs that a device takes, and submits them."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Number
from typing import Any

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript

from ..errors import UnsupportedError
from ..progress import Progress
from .description import DeviceInfo
from .journal import Journal
from .qiskit_compiler import compiling_with, placed_settings
from .qiskit_jobs import run_job
from .qiskit_wires import on_qiskit_qubits, uses_estimator

logger = logging.getLogger("pennylane_qndm")

# A simulator reports nothing until its call returns. While a progress bar is visible, it is
# therefore sent only this many circuits at a time.
_CIRCUITS_BETWEEN_UPDATES = 16


def calls(
    circuits: Sequence[QuantumScript], info: DeviceInfo, ours: bool = True
) -> list[list[int]]:
    """Group the circuits into calls to the device, and return each call's positions in the batch.

    ``ours`` is True for circuits that this package built, and False for the user's forward pass.
    """
    open_calls: dict[Any, tuple[list[int], int]] = {}
    result: list[list[int]] = []
    for place, circuit in enumerate(circuits):
        kind = info.equal_shots and circuit.shots, _goes_to_estimator(circuit, info, ours)
        shots = circuit.shots.total_shots or 0
        call, call_shots = open_calls.get(kind, ([], 0))
        if not call or len(call) == info.job_circuits or call_shots + shots > info.job_shots:
            call = []
            result.append(call)
            call_shots = 0
        call.append(place)
        open_calls[kind] = call, call_shots + shots
    return result


def count_jobs(circuits: Sequence[QuantumScript], info: DeviceInfo) -> int:
    """The jobs, or billed tasks, that a batch of our circuits takes."""
    return len(circuits) if info.job_for_each_circuit else len(calls(circuits, info))


def _goes_to_estimator(circuit: QuantumScript, info: DeviceInfo, ours: bool) -> bool:
    """Whether we send the circuit to Qiskit's Estimator, and not to its Sampler.

    Only the Estimator mitigates errors, so either all the circuits of a derivative use it or none.
    """
    allowed = info.own_qiskit_jobs and (info.only_means or not ours)
    return allowed and uses_estimator(circuit.measurements[0])


@qml.QueuingManager.stop_recording()
def _with_a_trainable_angle(circuit: QuantumScript) -> QuantumScript:
    """Add a rotation by zero if need be: Braket's program sets fail on a circuit with no input."""
    if any(isinstance(value, Number) for value in circuit.get_parameters()) or not circuit.shots:
        return circuit
    index = sum(len(op.data) for op in circuit.operations)
    operations = [*circuit.operations, qml.RZ(0.0, circuit.wires[:1])]
    return circuit.copy(operations=operations, trainable_params=[index])


@qml.QueuingManager.stop_recording()
def _on_braket_qubits(circuit: QuantumScript, info: DeviceInfo, ours: bool) -> QuantumScript:
    """Move a circuit to its placement, by giving it the wires that Braket puts on those qubits.

    The user's own circuit is moved only if it would meet a broken part.
    """
    placement, wires = info.placement, info.wires or ()
    if placement is None or not all(m.wires for m in circuit.measurements):
        return circuit
    used = ([wires.index(wire) for wire in item.wires] for item in circuit)
    if not (ours or placement.machine.first_broken(used)):
        return circuit
    if placement.is_own_fault:
        raise UnsupportedError(info.refusal)
    moves = {wire: wires[qubit] for wire, qubit in placement.layout.items()}
    if all(wire == moves[wire] for wire in circuit.wires):
        return circuit
    return qml.map_wires(circuit, moves)[0][0]


@dataclass(frozen=True)
class Submitter:
    """Sends circuits to one device, on behalf of one call to a QNode."""

    device: Device
    info: DeviceInfo
    config: ExecutionConfig
    journal: Journal
    progress: Progress = field(default_factory=Progress)

    def submit(self, circuits: Sequence[QuantumScript], ours: bool) -> tuple[Any, ...]:
        """Run preprocessed circuits, reusing any results that were kept from a failed call."""
        results = self.journal.reuse(circuits)
        missing = [place for place in range(len(circuits)) if place not in results]
        self.progress.advance(len(results) / max(len(circuits), 1))
        info = self.info
        if self.progress.visible and info.runs_one_by_one:
            info = replace(info, job_circuits=_CIRCUITS_BETWEEN_UPDATES)
        with self.journal.keeping_on_failure():
            for call in calls([circuits[place] for place in missing], info, ours):
                job = [circuits[missing[number]] for number in call]
                answers = self._run_and_log(job, ours)
                self.journal.record(job, answers)
                results.update(zip((missing[number] for number in call), answers, strict=True))
                self.progress.advance(len(job) / len(circuits))
        return tuple(results[place] for place in range(len(circuits)))

    def _run_and_log(self, job: list[QuantumScript], ours: bool) -> Sequence[Any]:
        shots = sum(circuit.shots.total_shots or 0 for circuit in job)
        logger.info("Sending %d circuits with %d shots to %s", len(job), shots, self.info.name)
        if not (self.info.is_braket and logger.isEnabledFor(logging.INFO)):
            return self._run(job, ours)
        from braket.tracking import Tracker

        with Tracker() as tasks:
            try:
                return self._run(job, ours)
            finally:
                logger.info("Braket tasks: %s", ", ".join(tasks.tracked_resources()) or "none")

    def _run(self, job: list[QuantumScript], ours: bool) -> Sequence[Any]:
        info = self.info
        # Circuits with a shot vector, or with no shots, are left to the plug-in.
        if info.own_qiskit_jobs and all(circuit.shots.num_copies == 1 for circuit in job):
            return run_job(self.device, info, job, _goes_to_estimator(job[0], info, ours), ours)
        if info.is_braket:
            job = list(map(_with_a_trainable_angle, job)) if info.uses_program_sets else job
            job = [_on_braket_qubits(circuit, info, ours) for circuit in job]
        if info.qiskit_qubits is None:
            return self.device.execute(tuple(job), self.config)
        plug_in = self.device
        while hasattr(type(plug_in), "original_device"):
            plug_in = plug_in.original_device
        restore: Any = tuple
        if isinstance(plug_in, qml.devices.LegacyDeviceFacade):
            plug_in = plug_in.target_device
        else:
            job, restore = on_qiskit_qubits(job, info.qiskit_qubits)
        settings = {}
        if ours and info.placement is not None:
            settings = placed_settings(plug_in, info.placement, info.qiskit_qubits)
        with compiling_with(plug_in, settings):
            return restore(self.device.execute(tuple(job), self.config))
