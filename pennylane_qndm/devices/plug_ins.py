"""Describes a device, with one function for each family of them."""

import math
import sys
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from inspect import isfunction
from typing import Any

import networkx as nx
import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript

from .. import internals
from ..chips import ALL_PAIRS
from ..options import Options
from .description import CLIFFORD_PAIR_GATES, DeviceInfo
from .ibm_options import IBM_JOB_SHOTS, options_facts
from .qiskit_wires import qubit_numbers
from .regions.by_vendor import braket_region, qiskit_region
from .regions.machines import Dating

Facts = dict[str, Any]
"""Some of the fields of a ``DeviceInfo``, by name."""

# A simulator holds all of a circuit's samples in memory, so more shots are split into several runs.
_SIMULATED_SHOTS = 30_000_000
# On default.qubit a ``PauliRot`` beats its decomposition up to this width. No benchmark checks it.
_WIDEST_ROTATION = 5
# The fewest shots that IonQ debiases, and the most of one circuit.
_IONQ_DEBIASED_SHOTS, _IONQ_MOST_SHOTS = 500, 1_000_000
# IonQ takes 5,000 circuits, 150,000 gates and 10 MB in a job. A gate takes up to 80 bytes, so the
# megabytes run out before the gates do.
_IONQ_JOB_CIRCUITS, _IONQ_JOB_GATES = 5_000, 120_000
# Trapped ions, and some of IBM's chips, turn a pair by any angle in one gate.
_WITH_PAIR_ROTATIONS = CLIFFORD_PAIR_GATES | {"IsingXX", "IsingYY", "IsingZZ"}

_SHARPENED = (
    "With sharpen=True IonQ returns votes, which are not the circuit's probabilities. Make the "
    "device without it."
)


@qml.QueuingManager.stop_recording()
def describe(
    device: Device,
    tapes: Sequence[QuantumScript] = (),
    options: Options | None = None,
    as_planned: Dating = lambda machine: machine,
) -> DeviceInfo:
    """Return what is known about a device.

    Of a large chip, only the region on which the ``tapes`` would run is described.
    ``as_planned`` may give the chip the error rates that a journal has kept.
    """
    inner, coupling_map, by_measurement, layers, runs = device, None, False, [device], 1
    while hasattr(type(inner), "original_device"):  # a device transform, such as qml.add_noise
        if inner.transform is qml.transforms.transpile:
            coupling_map = inner.targs[0] if inner.targs else inner.tkwargs["coupling_map"]
        else:
            wires_in_use = {wire for tape in tapes for wire in tape.wires} or {0}
            by_measurement |= _tells_measurements_apart(inner, wires_in_use)
            runs *= len(_probed(inner, qml.expval(qml.Z([*wires_in_use][:1])))) or 1
        layers.append(inner := inner.original_device)
    transformed, legacy = inner is not device, isinstance(inner, qml.devices.LegacyDeviceFacade)
    inner = inner.target_device if legacy else inner
    facts = {
        "name": device.name,
        "wires": tuple(device.wires) if device.wires else None,
        "precision": float(np.finfo(np.float32).eps),
        "noiseless": False,
        "noise_by_measurement": by_measurement,
    }
    for package, family in _FAMILIES.items():
        if any(cls.__module__.startswith(package) for cls in type(inner).__mro__):
            # The user's own code may model anything, and must not be bypassed.
            is_own = type(inner).__module__.startswith(package)
            facts.update(family(inner, is_own and not any(map(attachments, [*layers, inner]))))
    facts["extrapolated"] = len({sum(len(op.wires) > 1 for op in t.operations) for t in tapes}) > 1
    options = options or Options()
    if "qiskit_qubits" in facts:
        facts.update(qiskit_region(inner, facts["qiskit_qubits"], tapes, options, as_planned))
    elif facts.get("is_braket"):
        facts.update(braket_region(inner, tapes, options, as_planned))
    if legacy:
        facts.update(own_simulator=False, equal_shots=True, groups_terms=False)
    if runs > 1:  # the transform mixes their results, which only means survive
        facts.update(transform_runs=runs, only_means=True)
    if transformed or getattr(inner, "readout_err", None):
        facts.update(noisy=True, noiseless=False, native_gates=None)
        facts.update(skips_preprocessing=False, has_kernel=False, widest_rotation=0)
    if coupling_map is not None:
        graph = nx.Graph(coupling_map)
        wires = tuple(wire for wire in device.wires or graph if wire in graph)
        chip = replace(facts.get("chip", ALL_PAIRS), pairs=tuple(graph.edges)).on(wires)
        facts.update(transpiles=True, wires=wires, chip=chip)
    return DeviceInfo(**facts)


def attachments(device: Any) -> list[str]:
    """Return the methods that have been replaced on this very object, as by a timer or a spy."""
    return [name for name in vars(device) if isfunction(getattr(type(device), name, None))]


def _probed(transformed: Any, measurement: MeasurementProcess) -> Sequence[QuantumScript]:
    """Return what a device's outermost transform makes of a circuit of one gate."""
    tape = QuantumScript([qml.RX(1.0, measurement.wires)], [measurement], 1)
    with suppress(ValueError, LookupError):  # it need not accept such a circuit
        return transformed.transform(tape, *transformed.targs, **transformed.tkwargs)[0]
    return []


def _tells_measurements_apart(transformed: Any, wires: Iterable[Hashable]) -> bool:
    """Whether a device's outermost transform adds gates that depend on what is measured."""
    arguments = *transformed.targs, *transformed.tkwargs.values()
    if any(getattr(argument, "meas_map", None) for argument in arguments):
        return True

    def gates(measurement: MeasurementProcess) -> list[Any]:
        return [op for tape in _probed(transformed, measurement) for op in tape.operations]

    return any(
        gates(qml.expval(qml.Z([wire]))) != gates(bits(wires=[wire]))
        for wire in wires
        for bits in (qml.probs, qml.sample)
    )


def _simulator(device: Device, is_builtin: bool) -> Facts:
    """Return what PennyLane's simulators have in common.

    Only one without any of the user's code is taken to be noiseless, and safe to copy.
    """
    precision = float(np.finfo(getattr(device, "c_dtype", complex)).eps)
    facts = {"precision": precision, "own_simulator": is_builtin, "noiseless": is_builtin}
    facts["runs_one_by_one"] = is_builtin and not internals.has_workers(device)
    return {**facts, "shots_range": (1, _SIMULATED_SHOTS), "native_gates": None}


def _pennylane(device: Device, is_builtin: bool) -> Facts:
    pure = isinstance(device, qml.devices.DefaultQubit)
    if not (is_builtin or pure or isinstance(device, qml.devices.DefaultMixed)):
        return {}
    facts = _simulator(device, is_builtin)
    facts["tensor_network"] = is_builtin and device.name == "default.tensor"
    if is_builtin and pure:
        facts.update(skips_preprocessing=True, has_kernel=True, widest_rotation=_WIDEST_ROTATION)
    return facts


def _lightning(device: Device, is_builtin: bool) -> Facts:
    facts = _simulator(device, is_builtin)
    if device.name == "lightning.tensor" or internals.uses_mpi(device):
        facts.update(own_simulator=False)
    elif is_builtin and device.name in ("lightning.qubit", "lightning.kokkos"):
        facts.update(skips_preprocessing=device.name == "lightning.qubit", widest_rotation=math.inf)
    return facts


def _qiskit(device: Any, is_builtin: bool) -> Facts:
    legacy, backend = isinstance(device, qml.devices.LegacyDevice), device.backend
    simulated = type(backend).__module__.startswith(("qiskit_aer.", "qiskit.providers.basic"))
    noise = getattr(backend.options, "noise_model", None)
    is_ideal = noise is None or noise.is_ideal()
    single_precision = getattr(backend.options, "precision", None) == "single"
    facts = {
        "always_samples": not (legacy and device.capabilities()["returns_state"]),
        "rounds_angles": True,
        "noiseless": is_builtin and simulated and is_ideal,
        "noisy": not is_ideal,
        "precision": float(np.finfo(np.float32 if single_precision else float).eps),
        "job_for_each_circuit": not legacy,
    }
    facts["qiskit_qubits"] = dict(device.wire_map) if legacy else qubit_numbers(device.wires)
    if "rzz" in backend.target.operation_names:
        facts["native_gates"] = _WITH_PAIR_ROTATIONS
    if legacy:
        return facts
    facts.update(options_facts(internals.qiskit_options(device), backend))
    facts.update(is_service=not simulated, groups_terms=False)
    # The user's code is sent one circuit at a time, as the plug-in submits them, so that a failed
    # job loses no other result.
    if not is_builtin:
        return {**facts, "job_circuits": 1}
    facts.update(own_qiskit_jobs=True, job_for_each_circuit=False)
    facts.update(equal_shots=True, repeats_are_free=True)
    return {**facts, "job_shots": IBM_JOB_SHOTS // facts["service_runs"]}


def _braket(device: Any, is_builtin: bool) -> Facts:
    program_sets = internals.uses_program_sets(device)
    batches = getattr(device, "parallel", False) or program_sets
    noisy, backend = internals.has_noise_model(device), internals.braket_backend(device)
    kind = getattr(backend, "type", "SIMULATOR" if "Local" in type(backend).__name__ else None)
    facts: Facts = {
        "equal_shots": batches,
        "job_for_each_circuit": not program_sets,
        "is_braket": True,
        "native_gates": None if kind == "SIMULATOR" else _WITH_PAIR_ROTATIONS,
        "is_service": "Local" not in type(backend).__name__,
        "shots_range": _braket_shots_range(device),
        "noisy": noisy,
        "noiseless": is_builtin and kind == "SIMULATOR" and not noisy,
        "twirls_gates": internals.braket_debiases(device),
        "precision": float(np.finfo(float).eps),
    }
    if not batches and facts["is_service"]:
        facts["job_circuits"] = 1  # so that a failed task loses no other result
    if program_sets:
        facts.update(uses_program_sets=True, repeats_are_free=True)
        action = backend.properties.action["braket.ir.openqasm.program_set"]
        facts.update(job_circuits=action.maximumExecutables, job_shots=action.maximumTotalShots)
        least, most = facts["shots_range"]
        facts["shots_range"] = least, min(most, action.maximumTotalShots)
    if internals.is_verbatim(device):
        facts["refusal"] = (
            "With verbatim=True Braket runs only native gates, and QNDM's circuits hold others. "
            "Make the device without it."
        )
    return facts


def _braket_shots_range(device: Any) -> tuple[int, int]:
    """Braket may limit the shots of a task, of each type of result, and of debiasing."""
    properties = internals.braket_backend(device).properties
    ranges = [getattr(getattr(properties, "service", None), "shotsRange", None) or (None, None)]
    action = getattr(properties, "action", {}).get("braket.ir.openqasm.program")
    types = getattr(action, "supportedResultTypes", None) or ()
    ranges += [(t.minShots, t.maxShots) for t in types if t.name in ("Sample", "Expectation")]
    if internals.braket_debiases(device):
        schemes = getattr(getattr(properties, "provider", None), "errorMitigation", None) or {}
        ranges += [(scheme.minimumShots, None) for scheme in schemes.values()]
    return max(least or 1 for least, _ in ranges), min(most or sys.maxsize for _, most in ranges)


def _cirq(device: Any, is_builtin: bool) -> Facts:
    """Keep the default of single precision, which Cirq uses although it declares double."""
    return {"noiseless": is_builtin and device.short_name == "cirq.simulator", "native_gates": None}


def _ionq(device: Any, is_builtin: bool) -> Facts:
    """IonQ's plug-in sends one job for each distinct number of shots, and gives no error rates."""
    is_simulator = device.target == "simulator"
    noiseless = is_builtin and is_simulator and device.noise_model in (None, "ideal")
    debiases = (device.error_mitigation or {}).get("debiasing")
    return {
        "is_service": True,
        "repeats_are_free": True,
        "twirls_gates": bool(debiases),
        "small_piece": _IONQ_DEBIASED_SHOTS,
        "shots_range": (_IONQ_DEBIASED_SHOTS if debiases else 1, _IONQ_MOST_SHOTS),
        "job_circuits": _IONQ_JOB_CIRCUITS,
        "job_gates": _IONQ_JOB_GATES,
        "always_samples": True,
        "noiseless": noiseless,
        "noisy": not noiseless,
        "refusal": _SHARPENED if device.sharpen else "",
        "gate_set": device.gateset,
        "native_gates": _WITH_PAIR_ROTATIONS,
    }


_FAMILIES = {
    "pennylane.devices.": _pennylane,
    "pennylane_lightning.": _lightning,
    "pennylane_qiskit.": _qiskit,
    "braket.": _braket,
    "pennylane_cirq.": _cirq,
    "pennylane_ionq.": _ionq,
}
