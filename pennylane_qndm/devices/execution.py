"""Runs batches of detector circuits on a user's device."""

import itertools
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from cachetools import LRUCache, cached
from pennylane.devices import Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits.couplings.building import SHARED_GATES
from ..circuits.couplings.operation import DetectorCoupling
from ..errors import UnsupportedError
from ..progress import Progress
from .description import DeviceInfo
from .jobs import Submitter, gates_in_a_job
from .kernels import has_kernel
from .twins import narrowed, widened

# Strengths lie on a grid, so the steps of a training share most of their couplings.
_KEPT_GATES = 100_000


@cached(
    LRUCache(_KEPT_GATES, getsizeof=lambda kept: len(kept[1])),
    key=lambda op: (op.structure, np.asarray(op.data).tobytes()),
    lock=threading.Lock(),
)
def _built(coupling: DetectorCoupling) -> tuple[DetectorCoupling, list[Operator]]:
    """Return a coupling with its gates. The key holds ids, so the coupling must stay alive."""
    return coupling, coupling.gates(SHARED_GATES)


class GateLists:
    """Replaces couplings by their gates, and looks at each gate object once."""

    def __init__(self, keeps: Callable[[Operator], bool] = lambda _: True) -> None:
        """Other gates are decomposed too, until ``keeps`` holds."""
        self._keeps = keeps
        self._known: dict[int, tuple[Operator, list[Operator]]] = {}

    def gates(self, op: Operator) -> list[Operator]:
        if id(op) not in self._known:
            self._known[id(op)] = op, self._parts(op)
        return self._known[id(op)][1]

    def _parts(self, op: Operator) -> list[Operator]:
        if isinstance(op, DetectorCoupling):
            parts = _built(op)[1]
        elif self._keeps(op) or not op.has_decomposition:
            return [op]
        else:
            parts = op.decomposition()
        return [gate for x in parts for gate in ([x] if self._keeps(x) else self.gates(x))]

    @qml.QueuingManager.stop_recording()
    def expand(self, tape: QuantumScript) -> QuantumScript:
        operations = list(itertools.chain.from_iterable(map(self.gates, tape.operations)))
        return QuantumScript(operations, tape.measurements, shots=tape.shots, trainable_params=[])


def _gate_lists(info: DeviceInfo) -> GateLists:
    """``qml.transforms.transpile`` refuses gates on more than two wires."""
    return GateLists(lambda op: len(op.wires) <= 2) if info.transpiles else GateLists()


class _NativeGateLists(GateLists):
    """Also decomposes gates that a simulator cannot apply, once for each gate object.

    This replaces the simulator's preprocessing, which would repeat the work for each use of a gate.
    """

    def __init__(self, device: Device, info: DeviceInfo, config: ExecutionConfig) -> None:
        super().__init__()
        self._device, self._has_kernel = device, info.has_kernel
        self._pipeline = device.preprocess_transforms(config)

    def _parts(self, op: Operator) -> list[Operator]:
        if not isinstance(op, DetectorCoupling):
            is_native = self._supports(op)
            return [op] if is_native else self._pipeline([QuantumScript([op])])[0][0].operations
        if self._has_kernel and has_kernel(op):
            return [op]
        gates = _built(op)[1]
        return gates if op.is_rotations else [part for gate in gates for part in self.gates(gate)]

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
    expand = _gate_lists(info).expand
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
    expand = _gate_lists(info).expand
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
