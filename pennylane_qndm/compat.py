"""Everything that depends on a version of PennyLane, or on the internals of another library."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import pennylane as qml
from autograd.tracer import isbox, trace_stack
from pennylane.devices import Device
from pennylane.exceptions import ParameterFrequenciesUndefinedError
from pennylane.operation import Operator
from pennylane.wires import Wires


def declared_frequencies(op: Operator) -> list[tuple[float, ...]] | None:
    """The frequencies that PennyLane knows for each parameter of a gate."""
    try:
        if hasattr(qml.gradients, "parameter_frequencies"):  # from PennyLane 0.46
            return qml.gradients.parameter_frequencies(op)
        return op.parameter_frequencies
    except ParameterFrequenciesUndefinedError:
        return None


def is_traced(value: Any) -> bool:
    """Whether autograd or JAX is recording what happens to a value."""
    return isbox(value) or _is_jax_tracer(value)


def _is_jax_tracer(value: Any) -> bool:
    return type(value).__module__.startswith("jax") and qml.math.requires_grad(value)


def _wrappers(value: Any) -> Iterator[Any]:
    """The nested tracers around a value, outermost first."""
    while is_traced(value):
        yield value
        inner = ("_value",) if isbox(value) else ("primal", "val")
        value = next((getattr(value, name) for name in inner if hasattr(value, name)), None)


def derivative_depth(value: Any) -> int:
    """How many derivatives autograd or JAX is taking through a value."""
    return sum(isbox(w) or hasattr(w, "primal") for w in _wrappers(value))


def is_vmapped(value: Any) -> bool:
    return any(not isbox(w) and hasattr(w, "batch_dim") for w in _wrappers(value))


def drop_finished_traces(value: Any) -> Any:
    """Leave one finished autograd trace on a value, which is how many PennyLane removes.

    In the second backward pass of a third derivative, a tape's parameters still carry two finished
    traces. The one left over hides the live trace from autograd, which then returns zeros.
    """
    while isbox(value) and isbox(value._value) and value._value._trace > trace_stack.top:
        value = value._value
    return value


def untransformed(device: Device) -> Device:
    """The device beneath any device transforms, such as ``qml.add_noise``."""
    while "_original_device" in vars(device):
        device = device.original_device
    return device


def twin(device: Device, wires: Sequence[Hashable]) -> Device:
    """One of PennyLane's simulators on other wires, sharing its tracker and random stream."""
    clone = copy.copy(device)
    clone._wires = Wires(wires)
    if "_original_device" in vars(device):
        clone._original_device = twin(device.original_device, wires)
    if "_wire_map" in vars(device):  # Lightning
        standard = list(wires) == list(range(len(wires)))
        clone._wire_map = None if standard else {wire: i for i, wire in enumerate(wires)}
        clone._statevector = None
    return clone
