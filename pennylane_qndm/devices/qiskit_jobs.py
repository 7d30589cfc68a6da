"""Runs many circuits as one job on the back end of ``qiskit.remote``.

The plug-in itself would submit one job for each circuit.
"""

from __future__ import annotations

import logging
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from .. import internals
from .description import DeviceInfo
from .meter import cost_of
from .qiskit_compiler import compiled
from .records.open_files import Receipt

logger = logging.getLogger("pennylane_qndm")


@qml.QueuingManager.stop_recording()
def run_job(
    device: Any,
    info: DeviceInfo,
    circuits: Sequence[QuantumScript],
    estimator: bool,
    ours: bool,
    receipt: Receipt,
) -> list[tuple[Any, ...]]:
    """Run preprocessed circuits as one job, and return results in the device's own format.

    Args:
        device: Its back end, session, compiler settings and options are used.
        info: Its description.
        circuits: All must suit the Estimator, if that is used.
        estimator: Whether the job goes to the Estimator, and not to the Sampler.
        ours: Whether they belong to a derivative, and not to the forward pass.
        receipt: It is told the job's id before the wait begins.
    """
    from qiskit_ibm_runtime import EstimatorV2, SamplerV2

    # On a noisy chip the compiler must not shorten some circuits of a derivative more than others.
    # keep_pairs puts a barrier after each two-qubit gate, so that none of them is cancelled.
    converter = _Converter(info.qiskit_qubits or {}, keep_pairs=ours and not info.noiseless)
    distinct = {id(circuit): circuit for circuit in circuits}  # a circuit may be repeated
    converted = [converter.convert(circuit, measure=not estimator) for circuit in distinct.values()]
    ready = compiled(converted, device, info.placement, info.qiskit_qubits or {}, ours)
    ready_by_id = dict(zip(distinct, ready, strict=True))
    primitive = (EstimatorV2 if estimator else SamplerV2)(mode=device.session or device.backend)
    primitive.options.update(**internals.qiskit_options(device))
    pub = converter.estimator_pub if estimator else _sampler_pub
    job = primitive.run([pub(circuit, ready_by_id[id(circuit)]) for circuit in circuits])
    logger.info("Submitted job %s to %s", job.job_id(), device.backend.name)
    receipt.note(job.job_id())
    read = _read_estimator if estimator else _read_sampler
    results = list(map(read, circuits, job.result()))
    _track(device.tracker, info, circuits, results)
    return results


@qml.QueuingManager.stop_recording()
def collected(
    device: Any, circuits: Sequence[QuantumScript], estimator: bool, receipt: Receipt
) -> list[tuple[Any, ...]]:
    """Return the results of a job that was sent earlier, or none if it must be sent again.

    If the service cannot be reached, its error comes through: the job may still be there.
    """
    from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

    for job_id in receipt.earlier if hasattr(device.backend, "service") else ():
        with suppress(RuntimeJobNotFound):
            job = _looked_up(device.backend.service, job_id)
            logger.info("Collecting job %s from %s", job_id, device.backend.name)
            if job.status() not in ("ERROR", "CANCELLED") and (results := job.result()):
                receipt.note(job_id)
                return list(map(_read_estimator if estimator else _read_sampler, circuits, results))
    return []


def _looked_up(service: Any, job_id: str) -> Any:
    """A search leaves the service on the last instance that it tried, and bills that next."""
    before = dict(vars(service))
    try:
        return service.job(job_id)
    finally:
        vars(service).update(before)


class _Converter:
    """Converts tapes to Qiskit circuits, and each distinct gate only once.

    The plug-in's converter would build a graph for every use of a gate.
    """

    def __init__(self, qubits: Mapping[Hashable, int], keep_pairs: bool) -> None:
        self._qubits, self._keep_pairs = qubits, keep_pairs
        self._gates: dict[Hashable, list[tuple[Any, list[int]]]] = {}

    def convert(self, circuit: QuantumScript, measure: bool) -> Any:
        from qiskit import QuantumCircuit

        measured = [self._qubits[wire] for wire in _measured_wires(circuit, self._qubits)]
        result = QuantumCircuit(len(self._qubits), len(measured) * measure)
        for op in [*circuit.operations, *(circuit.diagonalizing_gates if measure else ())]:
            for gate, qubits in self._instructions(op):
                result.append(gate, qubits, copy=False)
                if self._keep_pairs and len(qubits) == 2:
                    result.barrier(qubits[1])
        if measure:
            result.measure(measured, range(len(measured)))
        return result

    def _instructions(self, op: qml.operation.Operator) -> list[tuple[Any, list[int]]]:
        """Return the Qiskit instructions for one gate, each with the numbers of its qubits."""
        from pennylane_qiskit.converter import circuit_to_qiskit

        key = op.name, op.wires, *(np.asarray(x).tobytes() for x in op.data)
        if key not in self._gates:
            alone = QuantumScript([op.map_wires(self._qubits)])
            converted = circuit_to_qiskit(alone, len(self._qubits), measure=False)
            self._gates[key] = [
                (entry.operation, [converted.find_bit(qubit).index for qubit in entry.qubits])
                for entry in converted.data
            ]
        return self._gates[key]

    def estimator_pub(self, circuit: QuantumScript, compiled: Any) -> tuple[Any, ...]:
        """Return the Estimator's input: circuit, observables, parameter values and precision."""
        from pennylane_qiskit.converter import mp_to_pauli

        relabelled = (m.map_wires(self._qubits) for m in circuit.measurements)
        observables = [
            mp_to_pauli(m, len(self._qubits)).apply_layout(compiled.layout) for m in relabelled
        ]
        shots = circuit.shots.total_shots
        # Qiskit runs ⌈1 / precision²⌉ shots, so a rounding error must not lift that over ours.
        precision = shots and (shots - 1e-3) ** -0.5
        return compiled, observables, None, precision


def _measured_wires(circuit: QuantumScript, all_wires: Any = ()) -> list[Hashable]:
    """Return the measured wires in order. A measurement without wires measures ``all_wires``."""
    return list(dict.fromkeys(w for m in circuit.measurements for w in m.wires or all_wires))


def _sampler_pub(circuit: QuantumScript, compiled: Any) -> tuple[Any, ...]:
    return compiled, None, circuit.shots.total_shots


def _read_sampler(circuit: QuantumScript, result: Any) -> tuple[Any, ...]:
    bits = result.join_data()
    # Qiskit packs each shot into bytes, with the first measured qubit in the last bit.
    samples = np.unpackbits(bits.array, axis=-1)[:, ::-1][:, : bits.num_bits].astype(np.int64)
    order = qml.wires.Wires(_measured_wires(circuit))
    return tuple(m.process_samples(samples, order) for m in circuit.measurements)


def _read_estimator(circuit: QuantumScript, result: Any) -> tuple[Any, ...]:
    variances = (result.data.stds / result.metadata["target_precision"]) ** 2
    moments = zip(circuit.measurements, result.data.evs, variances, strict=True)
    return tuple(
        v if isinstance(m, qml.measurements.VarianceMP) else mean for m, mean, v in moments
    )


def _track(
    tracker: qml.Tracker,
    info: DeviceInfo,
    circuits: Sequence[QuantumScript],
    results: Sequence[Any],
) -> None:
    """Record the job in the device's tracker, since ``device.execute`` was bypassed."""
    if not tracker.active:
        return
    tracker.update(batches=1)
    tracker.record()
    for circuit, result in zip(circuits, results, strict=True):
        cost = cost_of(circuit, info, ours=True)
        tracker.update(
            executions=cost.circuits,
            shots=cost.shots,
            results=result[0] if len(result) == 1 else result,
            resources=circuit.specs["resources"],
        )
        tracker.record()
