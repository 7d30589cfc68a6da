"""The device transform: a wrapper that answers requests by running circuits on the device."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline, Transform

from ..errors import UnsupportedError
from ..options import Options
from .answers import answer
from .autodiff import EVERYTHING, Selection, by_request, configure
from .execution import execute
from .requests import output_shapes, request_of
from .sites import Site

NAME = "qndm"


def names_qndm(diff_method: Any) -> bool:
    """Whether a ``diff_method`` is the string, or the transform ``qndm_grad``."""
    return getattr(diff_method, "diff_method", diff_method) == NAME


def _delegated(name: str) -> Callable[..., Any]:
    return lambda self, *args, **kwargs: getattr(self.device, name)(*args, **kwargs)


class QNDMDevice(Device):
    """Behaves as the device that it wraps, except that it can differentiate by QNDM."""

    def __init__(
        self,
        device: Device,
        options: dict[str, Any] | None = None,
        selection: Selection = EVERYTHING,
    ) -> None:
        self.device = device
        self.options = options or {}
        self.selection = selection

    def __getattr__(self, name: str) -> Any:
        if name == "device" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.device, name)

    def __repr__(self) -> str:
        return f"qndm_device({self.device!r})"

    name = property(lambda self: self.device.name)
    wires = property(lambda self: self.device.wires)
    shots = property(lambda self: self.device.shots)
    capabilities = property(lambda self: self.device.capabilities)
    tracker = property(
        lambda self: self.device.tracker, lambda self, value: setattr(self.device, "tracker", value)
    )
    _debugger = property(  # qml.snapshots sets it
        lambda self: self.device._debugger,
        lambda self, value: setattr(self.device, "_debugger", value),
    )

    compute_derivatives = _delegated("compute_derivatives")
    execute_and_compute_derivatives = _delegated("execute_and_compute_derivatives")
    compute_jvp = _delegated("compute_jvp")
    execute_and_compute_jvp = _delegated("execute_and_compute_jvp")
    supports_jvp = _delegated("supports_jvp")
    compute_vjp = _delegated("compute_vjp")
    execute_and_compute_vjp = _delegated("execute_and_compute_vjp")
    supports_vjp = _delegated("supports_vjp")

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        if execution_config is None or _claims(execution_config):
            return True
        return self.device.supports_derivatives(execution_config, circuit)

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        if config is not None and _claims(config):
            config = configure(config, circuit, self.wires, self.options, self.selection)
        config = self.device.setup_execution_config(config, circuit)
        return replace(config, convert_to_numpy=True) if _by_request(config) else config

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> CompilePipeline:
        pipeline = self.device.preprocess_transforms(execution_config)
        if not _by_request(execution_config):
            return pipeline
        outer = CompilePipeline()
        outer.add_transform(
            _unless_request, pipeline=pipeline, skip=self.selection.lowest_order > 0
        )
        return outer

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        if isinstance(circuits, QuantumScript) or not _by_request(execution_config):
            return self.device.execute(circuits, execution_config or ExecutionConfig())
        requests = [tape for tape in circuits if request_of(tape) is not None]
        others = tuple(tape for tape in circuits if request_of(tape) is None)
        # Requests go first, so that one that is refused costs nothing.
        answers = iter(
            answer(requests, self.site, self.runner(execution_config)) if requests else ()
        )
        if self.selection.lowest_order:
            results = iter([_zeros(tape, self.wires) for tape in others])
        else:
            results = iter(self.device.execute(others, execution_config) if others else ())
        return tuple(next(results if request_of(tape) is None else answers) for tape in circuits)

    @property
    def site(self) -> Site:
        return Site.of(self.device)

    def runner(self, config: ExecutionConfig) -> Callable[[list[QuantumScript]], Sequence[Any]]:
        """The function that runs a batch of detector circuits."""
        return partial(execute, self.device, config)


def _claims(config: ExecutionConfig) -> bool:
    return config.gradient_method == "best" or names_qndm(config.gradient_method)


def _by_request(config: ExecutionConfig | None) -> bool:
    return config is not None and config.gradient_method is by_request


@qml.transform
def _unless_request(
    tape: QuantumScript, pipeline: CompilePipeline, skip: bool
) -> tuple[Sequence[QuantumScript], Callable]:
    """The device's own preprocessing. A request's circuits get theirs once they are built."""
    if skip or request_of(tape) is not None:
        return [tape], lambda results: results[0]
    tapes, finish = pipeline((tape,))
    return tapes, lambda results: finish(results)[0]


def _zeros(tape: QuantumScript, wires: Any) -> Any:
    batch = () if tape.batch_size is None else (tape.batch_size,)
    outputs = tuple(np.zeros(batch + shape) for shape in output_shapes(tape, wires))
    result = outputs[0] if len(outputs) == 1 else outputs
    return (result,) * tape.shots.num_copies if tape.shots.has_partitioned_shots else result


def qndm_device(device: Any, **options: Any) -> QNDMDevice:
    """Wrap a device so that ``diff_method="qndm"`` needs no patch, and ``"best"`` means QNDM.

    Other differentiation methods, and calls that are not differentiated, work as on the device.

    Args:
        device: Any PennyLane qubit device. It is not changed.
        **options: Defaults for the options of QNDM, which ``gradient_kwargs`` can override.

    Example:
        >>> @qml.qnode(qndm_device(qml.device("default.qubit", wires=1)))
        ... def circuit(x):
        ...     qml.RX(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> print(f"{qml.grad(circuit)(qml.numpy.array(0.5)):.6f}")
        -0.479426
    """
    Options.parse(options)
    if isinstance(device, QNDMDevice):
        return QNDMDevice(device.device, {**device.options, **options})
    if isinstance(device, qml.devices.LegacyDevice):
        device = qml.devices.LegacyDeviceFacade(device)
    if not isinstance(device, Device):
        raise UnsupportedError(f"qndm_device takes the result of qml.device(...), not {device!r}.")
    return QNDMDevice(device, options)


@Transform.generic_register
def _transform_inside(
    obj: QNDMDevice, transform: Transform, *args: Any, **kwargs: Any
) -> QNDMDevice:
    """A transform of the wrapper, such as ``qml.add_noise``, belongs to the device beneath it."""
    return QNDMDevice(transform(obj.device, *args, **kwargs), obj.options, obj.selection)
