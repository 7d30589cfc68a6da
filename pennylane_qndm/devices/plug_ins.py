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
        "precision": float(np.finfo(getattr(device, "c_dtype", complex)).eps),
        "noisy": bool(getattr(inner, "readout_err", None)),
    }
    for package, family in _FAMILIES.items():
        if any(cls.__module__.startswith(package) for cls in type(inner).__mro__):
            facts.update(family(inner))
    if legacy:
        facts.update(own_simulator=False, even_shots=True)
    if transformed:
        facts.update(noisy=True, skips_preprocessing=False, has_kernel=False, widest_rotation=0)
    return DeviceInfo(**facts)


def _pennylane(device: Device) -> Facts:
    if not type(device).__module__.startswith("pennylane.devices."):  # a subclass is not its own
        return {}
    if device.name != "default.qubit":
        return {"own_simulator": True}
    return {
        "own_simulator": True,
        "skips_preprocessing": True,
        "has_kernel": True,
        "widest_rotation": 5,
    }


def _lightning(device: Device) -> Facts:
    own = type(device).__module__.startswith("pennylane_lightning.")
    if not own or device.name == "lightning.tensor" or internals.uses_mpi(device):
        return {}
    return {
        "own_simulator": True,
        "skips_preprocessing": device.name == "lightning.qubit",
        "widest_rotation": math.inf
        if device.name in ("lightning.qubit", "lightning.kokkos")
        else 0,
    }


def _qiskit(device: Any) -> Facts:
    exact = isinstance(device, qml.devices.LegacyDevice) and device.capabilities()["returns_state"]
    return {"always_samples": not exact, "rounds_angles": True}


def _braket(device: Any) -> Facts:
    batches = getattr(device, "parallel", False) or internals.uses_program_sets(device)
    return {"even_shots": batches, "noisy": internals.has_noise_model(device)}


_FAMILIES = {
    "pennylane.devices.": _pennylane,
    "pennylane_lightning.": _lightning,
    "pennylane_qiskit.": _qiskit,
    "braket.": _braket,
}
