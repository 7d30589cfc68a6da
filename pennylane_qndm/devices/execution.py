"""Runs batches of detector circuits on a user's device."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits.couplings.building import Synthesiser
from ..circuits.couplings.operation import DetectorCoupling
from ..errors import UnsupportedError
from ..progress import Progress
from .description import DeviceInfo
from .jobs import Submitter, gates_in_a_job
from .kernels import has_kernel
from .twins import narrowed, widened


class GateLists:
    """Replaces couplings by their gates, building each distinct coupling and gate once."""

    def __init__(self) -> None:
        self._synthesiser = Synthesiser(share=True)
        self._couplings: dict[Hashable, tuple[DetectorCoupling, list[Operator]]] = {}

    def gates(self, op: Operator) -> list[Operator]:
        if not isinstance(op, DetectorCoupling):
            return [op]
        key = op.structure, np.asarray(op.data).tobytes()
        # The key contains the observable's id. Keeping the coupling alive stops that id being
        # reused.
        if key not in self._couplings:
            self._couplings[key] = op, op.gates(self._synthesiser)
        return self._couplings[key][1]

    @qml.QueuingManager.stop_recording()
    def expand(self, tape: QuantumScript) -> QuantumScript:
        operations = list(itertools.chain.from_iterable(map(self.gates, tape.operations)))
        return QuantumScript(operations, tape.measurements, shots=tape.shots, trainable_params=[])


class _NarrowGateLists(GateLists):
    """Also decomposes gates on more than two wires, which ``transpile`` refuses."""

    def gates(self, op: Operator) -> list[Operator]:
        if isinstance(op, DetectorCoupling):
            parts = super().gates(op)
        elif len(op.wires) > 2 and op.has_decomposition:
            parts = op.decomposition()
        else:
            return [op]
        return [gate for part in parts for gate in self.gates(part)]


class _NativeGateLists(GateLists):
    """Also decomposes gates that a simulator cannot apply, once for each gate object.

    This replaces the simulator's preprocessing, which would repeat the work for each use of a gate.
    """

    def __init__(self, device: Device, info: DeviceInfo, config: ExecutionConfig) -> None:
        super().__init__()
        self._device, self._has_kernel = device, info.has_kernel
        self._pipeline = device.preprocess_transforms(config)
        self._native: dict[int, tuple[Operator, list[Operator]]] = {}

    def gates(self, op: Operator) -> list[Operator]:
        if id(op) not in self._native:
            if isinstance(op, DetectorCoupling) and self._has_kernel and has_kernel(op):
                gates = [op]
            elif isinstance(op, DetectorCoupling) and op.is_rotations:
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


def forward(submitter: Submitter, tapes: list[QuantumScript]) -> Sequence[Any]:
    """Run tapes through the device's usual preprocessing, as for the user's forward pass."""
    circuits, finish = submitter.device.preprocess_transforms(submitter.config)(tuple(tapes))
    return finish(submitter.submit(circuits, ours=False))


def detectors(submitter: Submitter, tapes: list[QuantumScript]) -> Sequence[Any]:
    """Run the circuits of a derivative, in as few calls to the device as it allows.

    Their parameters must be plain floats. The same tape object may be listed several times.
    """
    info = submitter.info
    if not info.own_simulator:
        return _execute(submitter, tapes)
    # Merge the repeats of a circuit into one tape with a shot vector, so that the simulator
    # computes its state only once.
    copies = Counter(map(id, tapes))

    def can_merge(tape: QuantumScript) -> bool:
        count = copies[id(tape)]
        return count > 1 and 0 < count * (tape.shots.total_shots or 0) <= info.shots_range[1]

    keys = [(id(tape), 0 if can_merge(tape) else place) for place, tape in enumerate(tapes)]
    distinct = {
        key: tape.copy(shots=[(tape.shots.total_shots, copies[key[0]])])
        if can_merge(tape)
        else tape
        for key, tape in dict(zip(keys, tapes, strict=True)).items()
    }
    answers = _execute(submitter, list(distinct.values()))
    results = {
        key: iter(result if tape.shots.has_partitioned_shots else [result])
        for (key, tape), result in zip(distinct.items(), answers, strict=True)
    }
    return [next(results[key]) for key in keys]


def check_accepted(submitter: Submitter, tapes: list[QuantumScript]) -> None:
    """Raise if the device would refuse these circuits of a derivative. Nothing is run."""
    info, pipeline = submitter.info, submitter.device.preprocess_transforms(submitter.config)
    expand = (_NarrowGateLists() if info.transpiles else GateLists()).expand
    try:
        circuits, _ = pipeline(tuple(map(expand, {id(tape): tape for tape in tapes}.values())))
        for circuit in circuits:
            gates_in_a_job(circuit, info)
            if hasattr(submitter.device, "check_validity"):  # a legacy device checks only this late
                submitter.device.check_validity(circuit.operations, circuit.observables)
    except qml.exceptions.DeviceError as error:
        raise UnsupportedError(
            f"{info.name} refuses the circuits of the derivative ({error}). Use a device, or a "
            "gate set, that takes CNOT and the rotations RX, RY and RZ."
        ) from error


def _execute(submitter: Submitter, tapes: list[QuantumScript]) -> Sequence[Any]:
    """Expand the couplings as the device needs, run the tapes, and return the results in order."""
    device, info, config = submitter.device, submitter.info, submitter.config
    # Tapes share most of their gate objects, so look at each only once.
    gates = {id(op): op for tape in tapes for op in tape.operations}.values()
    mid_measure_count = 0
    if mid_measure_ids := {id(op) for op in gates if isinstance(op, qml.ops.MidMeasure)}:
        mid_measure_count = max(
            sum(id(op) in mid_measure_ids for op in tape.operations) for tape in tapes
        )
    expand = (_NarrowGateLists() if info.transpiles else GateLists()).expand
    if info.tensor_network and info.noiseless and not mid_measure_count:
        results: Any = []
        for twin, tape in (narrowed(device, expand(tape)) for tape in tapes):
            results += forward(replace(submitter, device=twin, progress=Progress()), [tape])
            submitter.progress.advance(1 / len(tapes))
        return results
    ops_and_measurements = itertools.chain(gates, (m for tape in tapes for m in tape.measurements))
    target = (
        widened(device, ops_and_measurements, mid_measure_count) if info.own_simulator else device
    )
    native = _NativeGateLists(target, info, config) if info.skips_preprocessing else None
    pipeline = target.preprocess_transforms(config)
    # A repeated tape is prepared once. Its repeats stay one object, which is compiled only once.
    distinct = {id(tape): tape for tape in tapes}
    native_tapes = {
        key: native.expand(tape)
        for key, tape in distinct.items()
        if native and not mid_measure_count and _has_coupling(tape)
    }
    prepared = {
        key: ([native_tapes[key]], tuple) if key in native_tapes else pipeline((expand(tape),))
        for key, tape in distinct.items()
    }
    keys = sorted(enumerate(map(id, tapes)), key=lambda pair: pair[1] not in native_tapes)
    circuits = [circuit for _, key in keys for circuit in prepared[key][0]]
    answers = iter(replace(submitter, device=target).submit(circuits, ours=True))
    results = [None] * len(tapes)
    for number, key in keys:
        parts, finish = prepared[key]
        (results[number],) = finish(tuple(next(answers) for _ in parts))
    return results


def _has_coupling(tape: QuantumScript) -> bool:
    return any(isinstance(op, DetectorCoupling) for op in reversed(tape.operations))
