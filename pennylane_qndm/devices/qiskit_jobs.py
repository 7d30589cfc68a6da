"""Runs many circuits as one job on the back end of ``qiskit.remote``.

The plug-in itself would submit one job for each circuit.
"""

import logging
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from .. import internals
from .description import DeviceInfo
from .meter import cost_of
from .qiskit_templates import Converter, measured_wires
from .qiskit_wires import qubit_numbers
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
    is_metered: bool,
) -> list[tuple[Any, ...]]:
    """Run preprocessed circuits as one job, and return results in the device's own format.

    Args:
        device: Its back end, session, compiler settings and options are used.
        info: Its description.
        circuits: All must suit the Estimator, if that is used.
        estimator: Whether the job goes to the Estimator, and not to the Sampler.
        ours: Whether they belong to a derivative, and not to the forward pass.
        receipt: It is told the job's id before the wait begins.
        is_metered: Whether every shot must be counted, which rules out a default mitigation.
    """
    from qiskit_ibm_runtime import EstimatorV2, SamplerV2

    converter = Converter(device, info, ours, measure=not estimator)
    entries = _entries(converter, circuits)
    templates = converter.templates({entry[0][1]: entry[0][2] for entry in entries})
    pubs: list[tuple[Any, ...]] = []
    for entry in entries:
        tape, (template, order) = circuits[entry[0][0]], templates[entry[0][1]]
        angles = np.array([[x for step in steps for x in step.angles] for *_, steps in entry])
        pairs = [(template, angles[:, order])]
        if template is None:
            fixed = converter.compiled([own[1:] for own in entry], free=False)
            pairs = [(circuit, np.zeros((1, 0))) for circuit in fixed]
        pubs += (_pub(tape, *pair, info.qiskit_qubits or {}, estimator) for pair in pairs)
    primitive = (EstimatorV2 if estimator else SamplerV2)(mode=device.session or device.backend)
    primitive.options.update(**internals.qiskit_options(device))
    if estimator and is_metered and not info.only_means:
        primitive.options.resilience_level = 0
    job = primitive.run(pubs)
    logger.info("Submitted job %s to %s", job.job_id(), device.backend.name)
    receipt.note(job.job_id())
    results = _read(circuits, entries, job.result(), estimator)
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
                info = DeviceInfo(qiskit_qubits=qubit_numbers(device.wires))
                entries = _entries(Converter(device, info, False, not estimator), circuits)
                return _read(circuits, entries, results, estimator)
    return []


def _looked_up(service: Any, job_id: str) -> Any:
    """A search leaves the service on the last instance that it tried, and bills that next."""
    before = dict(vars(service))
    try:
        return service.job(job_id)
    finally:
        vars(service).update(before)


def _entries(converter: Converter, circuits: Sequence[QuantumScript]) -> list[list[Any]]:
    """Group the circuits that can go out as one array of values. Each is (place, shape, steps)."""
    shapes = {id(c): converter.shape(c) for c in {id(c): c for c in circuits}.values()}
    entries = defaultdict(list)
    for place, circuit in enumerate(circuits):
        shape, steps = shapes[id(circuit)]
        outputs = tuple(m.hash for m in circuit.measurements)
        entries[shape, outputs, circuit.shots].append((place, shape, steps))
    return list(entries.values())


def _pub(
    tape: QuantumScript,
    circuit: Any,
    values: np.ndarray,
    qubits: Mapping[Hashable, int],
    estimator: bool,
) -> tuple[Any, ...]:
    from pennylane_qiskit.converter import mp_to_pauli

    shots = tape.shots.total_shots
    if not estimator:
        return circuit, {tuple(circuit.parameters): values}, shots
    relabelled = (m.map_wires(qubits) for m in tape.measurements)
    observables = [[mp_to_pauli(m, len(qubits)).apply_layout(circuit.layout)] for m in relabelled]
    # Qiskit runs ⌈1 / precision²⌉ shots, so a rounding error must not lift that over ours.
    return circuit, observables, {tuple(circuit.parameters): values}, (shots - 1e-3) ** -0.5


def _read(
    circuits: Sequence[QuantumScript], entries: list[list[Any]], results: Any, estimator: bool
) -> list[tuple[Any, ...]]:
    """Return the results in the order of the circuits."""
    places = [place for entry in entries for place, *_ in entry]
    rows: Any = [
        (r, (..., k)) for r in results for k in range(r.data.shape[-1] if r.data.ndim else 0)
    ]
    if results[0].data.ndim == estimator:  # a job that 0.4 sent has one entry for each circuit
        places, rows = list(range(len(circuits))), [(result, (...,)) for result in results]
    read = _read_estimator if estimator else _read_sampler
    found = {place: read(circuits[place], *row) for place, row in zip(places, rows, strict=True)}
    return [found[place] for place in range(len(circuits))]


def _read_sampler(circuit: QuantumScript, result: Any, row: Any) -> tuple[Any, ...]:
    (bits,) = result.data.values()
    # Qiskit packs each shot into bytes, with the first measured qubit in the last bit.
    samples = np.unpackbits(bits.array[row[1:]], axis=-1)[:, ::-1][:, : bits.num_bits]
    order = qml.wires.Wires(measured_wires(circuit))
    return tuple(m.process_samples(samples.astype(np.int64), order) for m in circuit.measurements)


def _read_estimator(circuit: QuantumScript, result: Any, row: Any) -> tuple[Any, ...]:
    variances = (result.data.stds[row] / result.metadata["target_precision"]) ** 2
    moments = zip(circuit.measurements, result.data.evs[row], variances, strict=True)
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
