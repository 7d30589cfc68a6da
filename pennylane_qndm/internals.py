"""Every use of another library's private names. Each has a test that fails when it moves."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from pennylane.devices import DefaultClifford, DefaultQubit, Device
from pennylane.operation import Operation
from pennylane.wires import Wires

# The functions in which PennyLane resolves a diff_method, each as (module, function, the argument
# that holds the method).
METHOD_HOOKS = (
    ("pennylane.workflow.qnode", "_validate_diff_method", "diff_method"),
    ("pennylane.workflow.resolution", "_resolve_diff_method", "initial_config"),
    ("pennylane.workflow.execution", "_setup_transform_program", "resolved_execution_config"),
    ("pennylane.workflow.execution", "run", "config"),
)
# Where a QNode gives its results the structure of the function's return value.
RESULTS_HOOK = ("pennylane.workflow.qnode", "_to_qfunc_output_type")
# The attributes of devices on which no result depends, or which only repeat others.
NOT_SETTINGS = {
    *("tracker", "capabilities", "_rng", "_shots", "_shot_vector", "_raw_shot_sequence"),
    *("transform", "targs", "tkwargs", "_original_device", "_operation_map", "_num_executions"),
    *("_state", "_state_cache", "_statevector", "_intermediate_states", "_quimb_circuit"),
    *("_samples", "_circuit", "circuit", "pre_rotated_circuit", "_result", "_reg", "_creg"),
    *("provider", "_service", "_current_job", "_task", "_s3_folder", "_braket_result_types"),
    *("_poll_timeout_seconds", "_poll_interval_seconds", "_max_connections", "_max_retries"),
    *("job", "job_name", "input", "histograms", "_current_circuit_index", "metadata"),
    *("timeout", "max_retries", "retry_delay"),
}


# Where Qiskit's device holds its session, and where it and Braket's hold the service's options.
SESSION, SERVICE_OPTIONS = "_session", ("_kwargs", "_run_kwargs")


def same_trace(first: Any, second: Any) -> bool:
    """Whether two autograd boxes, or two JAX tracers, belong to the same trace."""
    return first._trace == second._trace


def uses_mpi(lightning: Device) -> bool:
    return lightning._mpi


def has_workers(simulator: Device) -> bool:
    return isinstance(simulator, DefaultQubit | DefaultClifford) and bool(simulator._max_workers)


def uses_program_sets(braket: Any) -> bool:
    return bool(braket._max_program_set_executables)


def braket_backend(braket: Any) -> Any:
    return braket._device


def has_noise_model(braket: Any) -> bool:
    return bool(braket._noise_model)


def is_verbatim(braket: Any) -> bool:
    return bool(braket._verbatim)


def keeps_braket_qubits(braket: Any) -> bool:
    """Whether the service has been told not to move a circuit to other qubits."""
    return bool(braket._run_kwargs.get("disable_qubit_rewiring"))


def braket_debiases(braket: Any) -> bool:
    """Whether the service has been asked for IonQ's debiasing."""
    parameters = braket._run_kwargs.get("device_parameters")
    return bool(dict(parameters or {}).get("errorMitigation"))


def qiskit_options(remote: Any) -> dict[str, Any]:
    """Return the options that ``qiskit.remote`` passes to its Sampler and Estimator."""
    return dict(remote._kwargs)


def qiskit_compiler_settings(remote: Any) -> dict[str, Any]:
    """Return the very dict of keywords that ``qiskit.remote`` passes to ``transpile``.

    Its ``compile_circuits`` cannot be given a layout in any other way.
    """
    return remote._transpile_args


def cirq_precision(simulator: Any) -> type:
    return simulator._dtype


def random_streams(device: Any) -> list[np.random.BitGenerator]:
    """Return the streams of NumPy that a device holds, itself or in a simulator of Cirq."""
    is_cirq = any(
        kind.__module__.startswith("pennylane_cirq.simulator") for kind in type(device).__mro__
    )
    held = [*vars(device).values(), device._simulator._prng if is_cirq else None]
    new = [x.bit_generator for x in held if isinstance(x, np.random.Generator)]
    return new + [x._bit_generator for x in held if isinstance(x, np.random.RandomState)]


def unboxed(box: Any) -> Any:
    """An autograd value without its outermost trace."""
    return box._value


def jax_key(device: Device) -> Any:
    """Return the JAX key that a simulator was seeded with, or None."""
    return vars(device).get("_prng_seed")


def set_jax_key(device: Device, key: Any) -> None:
    device._prng_seed = device._prng_key = key


def twin(device: Device, wires: Sequence[Hashable] | None) -> Device:
    """Return a shallow copy of one of PennyLane's simulators, on other wires.

    The copy shares the original's tracker and random stream.
    """
    clone = copy.copy(device)
    clone._wires = None if wires is None else Wires(wires)
    if hasattr(type(device), "original_device"):
        clone._original_device = twin(device.original_device, wires)
    if "_max_bond_dim" in vars(device) and device.method == "mps":
        # The detector is only weakly entangled, and truncation would remove that signal. So
        # truncate only at the level of rounding errors.
        clone._max_bond_dim, clone._cutoff = None, (50 * float(np.finfo(device.c_dtype).eps)) ** 2
    if "_wire_map" in vars(device) and wires is not None:  # Lightning
        standard = list(wires) == list(range(len(wires)))
        clone._wire_map = None if standard else {wire: i for i, wire in enumerate(wires)}
        clone._statevector = None
    return clone


class DeviceWrapper(Device):
    """A base for wrappers, which forwards the debugger of ``qml.snapshots`` to ``device``."""

    device: Device
    _debugger = property(
        lambda self: self.device._debugger,
        lambda self, value: setattr(self.device, "_debugger", value),
    )


class RebuiltOperation(Operation):
    """Lets pytrees and program capture rebuild an operation whose first argument is not its data.

    A subclass gives ``from_parts(data, wires, settings)``, and ``to_keywords``, which turns its
    constructor's arguments into its ``strength`` and hashable keywords.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls._primitive is not None:  # JAX is installed
            cls._primitive.def_impl(lambda x, **rest: type.__call__(cls, strength=x, **rest))

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> Any:
        return cls.from_parts(data, metadata[0], dict(metadata[1]))

    @classmethod
    def _primitive_bind_call(cls, *args: Any, **kwargs: Any) -> Any:
        strength, keywords = cls.to_keywords(*args, **kwargs)
        return cls._primitive.bind(strength, **keywords)
