"""Describes a device, with one function for each family of them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device

from .. import internals
from .description import DeviceInfo

Facts = dict[str, Any]


def describe(device: Device) -> DeviceInfo:
    inner = device
    while hasattr(type(inner), "original_device"):  # a device transform, such as qml.add_noise
        inner = inner.original_device
    transformed, legacy = inner is not device, isinstance(inner, qml.devices.LegacyDeviceFacade)
    inner = inner.target_device if legacy else inner
    facts = {
        "name": device.name,
        "wires": tuple(device.wires) if device.wires else None,
        "precision": float(np.finfo(np.float32).eps),
        "noiseless": False,
    }
    for package, family in _FAMILIES.items():
        if any(cls.__module__.startswith(package) for cls in type(inner).__mro__):
            facts.update(family(inner))
    if legacy:
        facts.update(own_simulator=False, even_shots=True)
    if transformed or getattr(inner, "readout_err", None):
        facts.update(noisy=True, noiseless=False, pure_states=False)
        facts.update(skips_preprocessing=False, has_kernel=False, widest_rotation=0)
    return DeviceInfo(**facts)


def _simulator(device: Device, own: bool) -> Facts:
    """A subclass of a simulator has its arithmetic, but may stand in for anything."""
    precision = float(np.finfo(getattr(device, "c_dtype", complex)).eps)
    return {"precision": precision, "own_simulator": own, "noiseless": own}


def _pennylane(device: Device) -> Facts:
    own = type(device).__module__.startswith("pennylane.devices.")
    pure = isinstance(device, qml.devices.DefaultQubit)
    if not (own or pure or isinstance(device, qml.devices.DefaultMixed)):
        return {}
    facts = {**_simulator(device, own), "pure_states": pure}
    if own and pure:
        facts.update(skips_preprocessing=True, has_kernel=True, widest_rotation=5)
    return facts


def _lightning(device: Device) -> Facts:
    own = type(device).__module__.startswith("pennylane_lightning.")
    facts = {**_simulator(device, own), "pure_states": True}
    if device.name == "lightning.tensor" or internals.uses_mpi(device):
        facts.update(own_simulator=False)
    elif own and device.name in ("lightning.qubit", "lightning.kokkos"):
        facts.update(skips_preprocessing=device.name == "lightning.qubit", widest_rotation=math.inf)
    return facts


def _qiskit(device: Any) -> Facts:
    legacy, backend = isinstance(device, qml.devices.LegacyDevice), device.backend
    simulated = type(backend).__module__.startswith(("qiskit_aer.", "qiskit.providers.basic"))
    noise = getattr(backend.options, "noise_model", None)
    single = getattr(backend.options, "precision", None) == "single"
    return {
        "always_samples": not (legacy and device.capabilities()["returns_state"]),
        "rounds_angles": True,
        "noiseless": simulated and (noise is None or noise.is_ideal()),
        "precision": float(np.finfo(np.float32 if single else float).eps),
        "job_for_each_circuit": not legacy,
    }


def _braket(device: Any) -> Facts:
    batches = getattr(device, "parallel", False) or internals.uses_program_sets(device)
    noisy, backend = internals.has_noise_model(device), internals.braket_backend(device)
    kind = getattr(backend, "type", "SIMULATOR" if "Local" in type(backend).__name__ else None)
    facts = {
        "even_shots": batches,
        "job_for_each_circuit": not batches,
        "noisy": noisy,
        "noiseless": kind == "SIMULATOR" and not noisy,
        "precision": float(np.finfo(float).eps),
    }
    service = getattr(getattr(backend, "properties", None), "service", None)
    if isinstance(limits := getattr(service, "shotsRange", None), tuple | list):
        facts["shots_range"] = max(limits[0], 1), limits[1]
    return facts


def _cirq(device: Any) -> Facts:
    """Its simulators compute in single precision, although they declare double."""
    return {
        "noiseless": type(device).__name__ == "SimulatorDevice"
        and device.short_name == "cirq.simulator"
    }


_FAMILIES = {
    "pennylane.devices.": _pennylane,
    "pennylane_lightning.": _lightning,
    "pennylane_qiskit.": _qiskit,
    "braket.": _braket,
    "pennylane_cirq.": _cirq,
}
