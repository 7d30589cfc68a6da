"""Everything that depends on a version of PennyLane, or on the internals of another library."""

from __future__ import annotations

import copy
import sys
from collections.abc import Hashable, Sequence
from typing import Any

import pennylane as qml
from autograd.tracer import isbox
from pennylane.devices import Device
from pennylane.exceptions import ParameterFrequenciesUndefinedError
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires


def declared_frequencies(op: Operator) -> list[tuple[float, ...]] | None:
    """The frequencies that PennyLane knows for each parameter of a gate."""
    try:
        if hasattr(qml.gradients, "parameter_frequencies"):  # from PennyLane 0.46
            return qml.gradients.parameter_frequencies(op)
        return op.parameter_frequencies
    # The TypeError comes from a controlled gate whose base has no fixed number of wires.
    except (ParameterFrequenciesUndefinedError, TypeError):
        return None


def is_traced(value: Any) -> bool:
    """Whether autograd or JAX is recording what happens to a value."""
    return isbox(value) or _is_jax_tracer(value)


def is_active(value: Any) -> bool:
    """Whether a derivative may be taken through a value, in any framework."""
    if is_torch(value):
        torch = sys.modules["torch"]
        is_dual = torch.autograd.forward_ad.unpack_dual(value).tangent is not None
        return is_dual or (value.requires_grad and torch.is_grad_enabled())
    return is_traced(value)


def shares_trace(value: Any, reference: Any) -> bool:
    """Whether a value is traced by the reference's differentiation, and not an outer one."""
    if is_torch(reference):
        return is_active(value)
    return is_traced(value) and value._trace == reference._trace


def is_torch(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def _is_jax_tracer(value: Any) -> bool:
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


@qml.QueuingManager.stop_recording()
def plain(tape: QuantumScript) -> QuantumScript:
    """The tape on NumPy's numbers."""
    new = qml.transforms.convert_to_numpy_parameters(tape)[0][0]
    operations = list(map(_with_controls_of, tape.operations, new.operations))
    return QuantumScript(operations, new.measurements, new.shots, new.trainable_params)


def _with_controls_of(old: Operator, new: Operator) -> Operator:
    """PennyLane forgets the control values of a ``ControlledQubitUnitary`` as it converts it."""
    if new is old or not isinstance(new, qml.ControlledQubitUnitary):
        return new
    return qml.ControlledQubitUnitary(new.data[0], old.wires, control_values=old.control_values)


def at_angle(rotation: Operator, angle: float) -> Operator:
    """A plain rotation at another angle, made ten times faster than by its constructor."""
    if "data" not in vars(rotation):  # read-only from PennyLane 0.46
        return qml.ops.functions.bind_new_parameters(rotation, [angle])
    clone = object.__new__(type(rotation))
    vars(clone).update(vars(rotation), data=(angle,))
    return clone


def untransformed(device: Device) -> Device:
    """The device beneath any device transforms, such as ``qml.add_noise``."""
    while "_original_device" in vars(device):
        device = device.original_device
    return device


def is_own_simulator(device: Device) -> bool:
    """Whether PennyLane itself ships the device's class. A subclass is somebody else's."""
    device = untransformed(device)
    module = type(device).__module__
    if module.startswith("pennylane_lightning."):
        return "_statevector" in vars(device) and not getattr(device, "_mpi", False)
    return module.startswith("pennylane.devices.") and not is_legacy(device)


def is_legacy(device: Device) -> bool:
    return isinstance(untransformed(device), qml.devices.LegacyDeviceFacade)


def plug_in(device: Device) -> Any:
    """The object that a plug-in made, beneath PennyLane's wrappers."""
    device = untransformed(device)
    return device.target_device if is_legacy(device) else device


def _comes_from(device: Device, package: str) -> bool:
    return any(cls.__module__.startswith(package) for cls in type(plug_in(device)).__mro__)


def is_qiskit(device: Device) -> bool:
    return _comes_from(device, "pennylane_qiskit.")


def always_samples(device: Device) -> bool:
    """Qiskit's devices take shots of their own when given none, except on a state back end."""
    return is_qiskit(device) and not getattr(plug_in(device), "_is_state_backend", False)


def needs_even_shots(device: Device) -> bool:
    """Whether the device would split a batch of unequal shots into one job for each circuit."""
    if is_legacy(device):
        return True
    batching = ("_parallel", "_max_program_set_executables")
    return _comes_from(device, "braket.") and any(getattr(plug_in(device), b, 0) for b in batching)


def is_noisy(device: Device) -> bool:
    """Whether the device is known to add noise even without shots."""
    settings = ("readout_err", "_noise_model")
    return untransformed(device) is not device or any(
        getattr(plug_in(device), setting, None) for setting in settings
    )


def traced_key(device: Device) -> Any:
    """The JAX key of a simulator that was made inside a traced function, if it was."""
    key = vars(device).get("_prng_seed")
    return key if is_traced(key) else None


def set_key(device: Device, key: Any) -> None:
    device._prng_seed = device._prng_key = key


def twin(device: Device, wires: Sequence[Hashable] | None) -> Device:
    """One of PennyLane's simulators on other wires, sharing its tracker and random stream."""
    clone = copy.copy(device)
    clone._wires = None if wires is None else Wires(wires)
    if "_original_device" in vars(device):
        clone._original_device = twin(device.original_device, wires)
    if "_max_bond_dim" in vars(device):  # truncation would cut the detector's faint entanglement
        clone._max_bond_dim = clone._cutoff = None
    if "_wire_map" in vars(device) and wires is not None:  # Lightning
        standard = list(wires) == list(range(len(wires)))
        clone._wire_map = None if standard else {wire: i for i, wire in enumerate(wires)}
        clone._statevector = None
    return clone
