"""Divides a batch of circuits into the jobs that a device takes, and submits them."""

import logging
import math
import operator
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript

from ..errors import SizeLimitError, UnsupportedError
from ..progress import Progress
from .description import DeviceInfo
from .journal import Entry, Journal
from .meter import Meter, cost_of
from .qiskit_compiler import compiling_with, placed_settings
from .qiskit_jobs import collected, run_job
from .qiskit_wires import on_qiskit_qubits, uses_estimator
from .records.open_files import Receipt

logger = logging.getLogger("pennylane_qndm")

# A simulator reports nothing until its call returns. While a progress bar is visible, it is
# therefore sent only this many circuits at a time.
_CIRCUITS_BETWEEN_UPDATES = 16


def calls(
    circuits: Sequence[QuantumScript], info: DeviceInfo, ours: bool, gates: Sequence[int]
) -> list[list[int]]:
    """Group the circuits into calls to the device, and return each call's positions in the batch.

    ``ours`` is True for circuits that this package built, and False for the user's forward pass.
    ``gates`` holds the number of gates in each circuit.
    """
    limits = info.job_circuits, info.job_shots, info.job_gates or math.inf
    open_calls: dict[Any, tuple[list[int], list[int]]] = {}
    result: list[list[int]] = []
    for place, circuit in enumerate(circuits):
        kind = info.equal_shots and circuit.shots, _goes_to_estimator(circuit, info, ours)
        size = [1, circuit.shots.total_shots or 0, gates[place]]
        call, totals = open_calls.get(kind, ([], size))
        totals = list(map(operator.add, totals, size))
        if not call or any(map(operator.gt, totals, limits)):
            call, totals = [], size
            result.append(call)
        call.append(place)
        open_calls[kind] = call, totals
    return result


def count_jobs(circuits: Sequence[QuantumScript], info: DeviceInfo, gates: Sequence[int]) -> int:
    """The jobs, or billed tasks, that a batch of our circuits takes."""
    return len(circuits) if info.job_for_each_circuit else len(calls(circuits, info, True, gates))


def gates_in_a_job(circuit: QuantumScript, info: DeviceInfo) -> int:
    """Return the gates that a preprocessed circuit adds to a job, and raise if no job holds it."""
    if info.job_gates is None:
        return 0
    # An evolution is sent with all its terms, and a measured wire may need three gates to turn it.
    evolutions = (op for op in circuit.operations if isinstance(op, qml.ops.Evolution))
    count = len(circuit.operations) + sum(len(op.base.pauli_rep or ()) for op in evolutions)
    count += 3 * len({wire for m in circuit.measurements if m.obs is not None for wire in m.wires})
    if count > info.job_gates:
        raise SizeLimitError(
            f"A circuit has {count:,} gates, and a job on {info.name} holds {info.job_gates:,}. "
            "Set max_gates, or shorten the circuit."
        )
    return count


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


def _with_a_gate(circuit: QuantumScript) -> QuantumScript:
    """IonQ fails a job that holds a circuit without gates."""
    return circuit if circuit.operations else _with_a_trainable_angle(circuit)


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


def _asks_for_bits(circuit: QuantumScript) -> bool:
    first, *others = circuit.measurements
    is_table = isinstance(first, qml.measurements.SampleMP | qml.measurements.ProbabilityMP)
    return bool(is_table and circuit.shots and first.wires and first.obs is None and not others)


@qml.QueuingManager.stop_recording()
def _sampling_z(circuit: QuantumScript) -> QuantumScript:
    """Ask Braket for the samples of Z on each wire, in place of bits or their probabilities.

    Its plug-in takes ``qml.sample(wires=...)`` only in program sets, and not every device returns
    probabilities.
    """
    samples = [qml.sample(qml.Z([wire])) for wire in circuit.measurements[0].wires]
    return circuit.copy(measurements=samples, trainable_params=circuit.trainable_params)


def _from_z_samples(circuit: QuantumScript, result: Any) -> Any:
    (wanted,) = circuit.measurements
    bits = np.reshape(result, (len(wanted.wires), -1)).T < 0
    return wanted.process_samples(bits.astype(np.int64), wanted.wires)


@dataclass(frozen=True)
class Submitter:
    """Sends circuits to one device, on behalf of one call to a QNode."""

    device: Device
    info: DeviceInfo
    config: ExecutionConfig
    journal: Journal
    progress: Progress = field(default_factory=Progress)
    meter: Meter | None = None

    def submit(self, circuits: Sequence[QuantumScript], ours: bool) -> tuple[Any, ...]:
        """Run preprocessed circuits, reusing any results that the journal has kept."""
        info, meter = self.info, self.meter or Meter()
        # Grouping the terms of a user's circuit is slow, so only a bill that is read does it.
        counted = info if self.meter else replace(info, groups_terms=False)
        costs = [cost_of(circuit, counted, ours) for circuit in circuits]
        meter.admit(costs)
        entries = self._entries(circuits, ours)
        results = self.journal.reuse(entries, self.device)
        meter.count_replayed([costs[place] for place in results])
        missing = [place for place in range(len(circuits)) if place not in results]
        self.progress.advance(len(results) / max(len(circuits), 1))
        if self.progress.visible and info.runs_one_by_one:
            info = replace(info, job_circuits=_CIRCUITS_BETWEEN_UPDATES)
        gates = [gates_in_a_job(circuits[place], info) for place in missing]
        with self.journal.keeping_on_failure():
            for call in calls([circuits[place] for place in missing], info, ours, gates):
                places = [missing[number] for number in call]
                job = [circuits[place] for place in places]
                # It counts first, since a job that fails may still be billed.
                meter.count([costs[place] for place in places])
                send = partial(self._run_and_log, job, ours)
                meter.is_running = True
                answers = self.journal.run([entries[place] for place in places], self.device, send)
                meter.is_running = False
                results.update(zip(places, answers, strict=True))
                self.progress.advance(len(job) / len(circuits))
        return tuple(results[place] for place in range(len(circuits)))

    def _entries(self, circuits: Sequence[QuantumScript], ours: bool) -> list[Entry]:
        asked = replace(self.info, groups_terms=False)
        entries = [Entry(circuit, cost_of(circuit, asked, ours).shots) for circuit in circuits]
        layout = self.info.placement and self.info.placement.layout
        mid_measures = self.config.mcm_config.mcm_method, self.config.mcm_config.postselect_mode
        how = ours, layout, [getattr(choice, "value", choice) for choice in mid_measures]
        return self.journal.keyed(entries, self.device, how)

    def _run_and_log(self, job: list[QuantumScript], ours: bool, receipt: Receipt) -> Sequence[Any]:
        if self.info.own_qiskit_jobs and receipt.earlier:
            estimator = _goes_to_estimator(job[0], self.info, ours)
            if results := collected(self.device, job, estimator, receipt):
                return results
        shots = sum(circuit.shots.total_shots or 0 for circuit in job)
        logger.info("Sending %d circuits with %d shots to %s", len(job), shots, self.info.name)
        if not self.info.is_braket:
            return self._run(job, ours, receipt)
        from braket.tracking import Tracker

        class Recorder(Tracker):
            """A task is billed once it is created, and may then wait for hours."""

            def receive_event(self, event: Any) -> None:
                with noting:
                    known = self.tracked_resources()
                    super().receive_event(event)
                    if len(ids := self.tracked_resources()) > len(known):
                        logger.info("Created the Braket task %s", ids[-1])
                        receipt.note(" ".join(ids))

        noting = threading.Lock()  # a batch creates its tasks in several threads
        with Recorder():
            return self._run(job, ours, receipt)

    def _run_on_braket(self, job: list[QuantumScript], ours: bool) -> Sequence[Any]:
        if self.info.uses_program_sets:
            sent = list(map(_with_a_trainable_angle, job))
        else:
            sent = [_sampling_z(c) if ours and _asks_for_bits(c) else c for c in job]
        placed = tuple(_on_braket_qubits(circuit, self.info, ours) for circuit in sent)
        results = zip(job, sent, self.device.execute(placed, self.config), strict=True)
        return [
            result if self.info.uses_program_sets or new is old else _from_z_samples(old, result)
            for old, new, result in results
        ]

    def _run(self, job: list[QuantumScript], ours: bool, receipt: Receipt) -> Sequence[Any]:
        info = self.info
        # Circuits with a shot vector, or with no shots, are left to the plug-in.
        if info.own_qiskit_jobs and all(circuit.shots.num_copies == 1 for circuit in job):
            estimator = _goes_to_estimator(job[0], info, ours)
            return run_job(self.device, info, job, estimator, ours, receipt, bool(self.meter))
        if info.is_braket:
            return self._run_on_braket(job, ours)
        if info.qiskit_qubits is None:
            job = list(map(_with_a_gate, job)) if info.is_service else job
            return self.device.execute(tuple(job), self.config)
        plug_in = self.device
        while hasattr(type(plug_in), "original_device"):
            plug_in = plug_in.original_device
        restore: Any = tuple
        if isinstance(plug_in, qml.devices.LegacyDeviceFacade):
            plug_in = plug_in.target_device
        else:
            job, restore = on_qiskit_qubits(job, info.qiskit_qubits, ours and not info.only_means)
        settings = {}
        if ours and info.placement is not None:
            settings = placed_settings(plug_in, info.placement, info.qiskit_qubits)
        with compiling_with(plug_in, settings):
            return restore(self.device.execute(tuple(job), self.config))
