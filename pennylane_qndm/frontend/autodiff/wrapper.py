"""The device transform: a wrapper that answers requests by running circuits on the device."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig, MCMConfig
from pennylane.math import Interface
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline, Transform

from ...compiler.tapes.expansion import has_active_data
from ...compiler.tapes.measurements import is_differentiable
from ...compiler.tapes.parameters import plain
from ...devices.jobs import Submitter
from ...devices.journal import Journal
from ...devices.meter import Meter, cost_of
from ...devices.plug_ins import attachments, describe
from ...errors import UnsupportedError
from ...frameworks import is_active, is_torch
from ...internals import DeviceWrapper
from ...options import Options, QNDMOptions
from .backend import EVERYTHING, Backend, Selection
from .custom_derivatives import value_of
from .forward import forward_results
from .open_tapes import OpenTapes
from .preprocessing import (
    HeldTape,
    by_request,
    goes_by_request,
    has_forward_budget,
    preprocess_or_hold,
    released,
)
from .requests import Request

NAME = "qndm"


def names_qndm(diff_method: Any) -> bool:
    """Whether a ``diff_method`` is the string ``"qndm"`` or the transform ``qndm_grad``."""
    return getattr(diff_method, "diff_method", diff_method) == NAME


def _delegated(name: str) -> Callable[..., Any]:
    """Return a method that calls the wrapped device's method of that name."""
    return lambda self, *args, **kwargs: getattr(self.device, name)(*args, **kwargs)


class QNDMDevice(DeviceWrapper):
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
        if name == "qjit_capabilities":  # the first thing that Catalyst asks of a device
            raise UnsupportedError(
                "QNDM does not work under qjit. Use jax.jit, or the callback in the manual."
            )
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

    compute_derivatives = _delegated("compute_derivatives")
    execute_and_compute_derivatives = _delegated("execute_and_compute_derivatives")
    compute_jvp = _delegated("compute_jvp")
    execute_and_compute_jvp = _delegated("execute_and_compute_jvp")
    supports_jvp = _delegated("supports_jvp")
    compute_vjp = _delegated("compute_vjp")
    execute_and_compute_vjp = _delegated("execute_and_compute_vjp")

    def supports_vjp(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        is_qndm = execution_config is not None and _selects_qndm(execution_config)
        return is_qndm or self.device.supports_vjp(execution_config, circuit)

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        if execution_config is None or _selects_qndm(execution_config):
            return True
        return self.device.supports_derivatives(execution_config, circuit)

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        if config is not None and _selects_qndm(config):
            if config.interface in (Interface.TF, Interface.TF_AUTOGRAPH):
                raise UnsupportedError(
                    "QNDM does not support TensorFlow. Use autograd, JAX or Torch."
                )
            _refuse_attachments(self)
            options = Options.parse({**self.options, **config.gradient_keyword_arguments})
            # Declaring the NumPy interface stops PennyLane from adding its own autodiff rules.
            # Traced tapes then reach ``execute``, which applies ours.
            config = replace(
                config,
                gradient_method=by_request,
                gradient_keyword_arguments={
                    "options": options,
                    "interface": config.interface,
                    "wires": self.wires,
                    "device_vjp": bool(config.use_device_jacobian_product),
                },
                use_device_jacobian_product=False,
                interface=Interface.NUMPY,
                derivative_order=1,
            )
        return self.device.setup_execution_config(config, circuit)

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> CompilePipeline:
        pipeline = self.device.preprocess_transforms(execution_config)
        if execution_config is None or execution_config.gradient_method is not by_request:
            return pipeline
        outer = CompilePipeline()
        settings = {
            key: execution_config.gradient_keyword_arguments[key]
            for key in ("interface", "options")
        }
        watched = self.selection.watch is not None
        outer.add_transform(preprocess_or_hold, pipeline=pipeline, watched=watched, **settings)
        return outer

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        config = execution_config or ExecutionConfig()
        if isinstance(circuits, QuantumScript) or config.gradient_method is not by_request:
            return self.device.execute(circuits, config)
        routes: dict[Callable, list[int]] = {}
        for number, tape in enumerate(circuits):
            routes.setdefault(self._route(tape, config), []).append(number)
        results: dict[int, Any] = {}
        for route, numbers in routes.items():
            results.update(
                zip(numbers, route(tuple(circuits[i] for i in numbers), config), strict=True)
            )
        return tuple(results[number] for number in range(len(circuits)))

    def _route(self, tape: QuantumScript, config: ExecutionConfig) -> Callable:
        """Return the method that executes this tape."""
        if not isinstance(tape, HeldTape):
            return self._execute_preprocessed
        if goes_by_request(tape) or (self.selection.watch and is_differentiable(tape)):
            return self._execute_as_request
        budgeted = has_forward_budget(tape, config.gradient_keyword_arguments["options"])
        if budgeted and not has_active_data(tape, is_active):
            return self._execute_with_budget
        return self._execute_through_pennylane

    def _execute_preprocessed(self, tapes: Sequence[QuantumScript], config: ExecutionConfig) -> Any:
        """Execute tapes that are not differentiated, and that the device has preprocessed.

        On a chip, or with a journal or a meter, they go through our submitter. So they too keep off
        broken parts, can share a job, and are kept and counted.
        """
        submitter = self._backend(config, tapes).submitter
        if self.selection.is_dry:  # these are samples or counts, of which only the price matters
            (submitter.meter or Meter()).count([cost_of(t, submitter.info, False) for t in tapes])
            return qml.devices.NullQubit(self.wires).execute(tuple(tapes))
        on_a_chip = submitter.info.placement is not None or submitter.info.own_qiskit_jobs
        if not (on_a_chip or submitter.journal.path or self.selection.meter):
            return self.device.execute(tapes, config)
        return submitter.submit(tapes, ours=False)

    def _execute_with_budget(
        self, tapes: Sequence[QuantumScript], config: ExecutionConfig
    ) -> list[Any]:
        """Execute tapes that are not differentiated, under the option ``forward_budget``."""
        interface = config.gradient_keyword_arguments["interface"].get_like()
        results, _ = forward_results(
            [plain(released(tape)) for tape in tapes], self._backend(config, tapes)
        )

        def converted(leaf: Any) -> Any:
            keep_as_is = interface not in ("jax", "torch") or isinstance(leaf, dict)
            return leaf if keep_as_is else qml.math.asarray(leaf, like=interface)

        leaves, nesting = qml.pytrees.flatten(results, is_leaf=lambda x: isinstance(x, dict))
        return qml.pytrees.unflatten(list(map(converted, leaves)), nesting)

    def _execute_as_request(
        self, tapes: Sequence[QuantumScript], config: ExecutionConfig
    ) -> list[Any]:
        """Execute tapes as one request, so that autodiff can differentiate them by QNDM."""
        opened = OpenTapes([released(tape) for tape in tapes], self._backend(config, tapes))
        request = Request(opened, [[()]] * len(tapes))
        value = value_of(request)
        if self.selection.watch:
            value = self.selection.watch(request, value)
        # Lightning returns Python floats, which PennyLane passes to Torch in single precision. Do
        # the same, unless a parameter is in double precision.
        is_single = is_torch(value) and all(x.element_size() < 8 for x in opened.parameters)
        if is_single and opened.gave_python_floats:
            value = value.float()
        return request.results(value)

    def _execute_through_pennylane(
        self, tapes: Sequence[QuantumScript], config: ExecutionConfig
    ) -> Any:
        """Execute tapes that QNDM does not differentiate, through PennyLane's own interface."""
        interface = config.gradient_keyword_arguments["interface"]
        # PennyLane overlooks traced values inside a generator, which are parameters by now.
        values = (x for tape in tapes for x in tape.get_parameters(trainable_only=False))
        if any(map(qml.math.is_abstract, values)):
            interface = Interface.JAX_JIT
        config = self.device.setup_execution_config(replace(config, interface=interface), tapes[0])
        pipeline = self.device.preprocess_transforms(config)
        if config.convert_to_numpy:
            pipeline.add_transform(qml.transforms.convert_to_numpy_parameters)
        return qml.workflow.run(tuple(map(released, tapes)), self, config, pipeline)

    def _backend(self, config: ExecutionConfig, tapes: Sequence[QuantumScript]) -> Backend:
        options, vjp = (config.gradient_keyword_arguments[key] for key in ("options", "device_vjp"))
        config = replace(config, gradient_method=None, gradient_keyword_arguments={})
        journal = Journal(self.device, options.journal)
        info = describe(self.device, tapes, options, journal.as_planned)
        info.check_countable(options)
        config, meter = replace(config, interface=Interface.NUMPY), self.selection.meter
        submitter = Submitter(self.device, info, config, journal, meter=meter)
        return Backend(info.with_mode(options), self.selection, submitter, vjp)

    def backend_for(
        self, settings: Mapping[str, Any], tapes: Sequence[QuantumScript] = ()
    ) -> Backend:
        """Return a backend for use outside ``qml.execute``, from a QNode's ``execute_kwargs``."""
        config = ExecutionConfig(
            gradient_method=NAME,
            mcm_config=MCMConfig(settings.get("mcm_method"), settings.get("postselect_mode")),
            executor_backend=settings.get("executor_backend"),
        )
        return self._backend(self.setup_execution_config(config), tapes)


def _refuse_attachments(wrapper: QNDMDevice) -> None:
    if names := attachments(wrapper):
        raise UnsupportedError(
            f"The method {names[0]} has been replaced on the result of qndm_device, where it would "
            "not see the circuits of a derivative. Replace it on the device inside."
        )


def _selects_qndm(config: ExecutionConfig) -> bool:
    return config.gradient_method == "best" or names_qndm(config.gradient_method)


def qndm_device(device: Any, **options: Unpack[QNDMOptions]) -> QNDMDevice:
    """Wrap a device so that ``diff_method="qndm"`` needs no patch, and ``"best"`` means QNDM.

    Other differentiation methods, and calls that are not differentiated, work as on the device.

    Args:
        device: Any PennyLane qubit device. It is not changed.
        **options: Defaults for the options of QNDM, which ``gradient_kwargs`` can override.

    Returns:
        A device that runs its circuits on ``device`` and differentiates them by QNDM. If
        ``device`` is already such a wrapper, the new one wraps the same inner device, and keeps
        the earlier options that ``options`` does not override.

    Raises:
        OptionError: If an option is unknown, has an invalid value, or conflicts with another.
        UnsupportedError: If ``device`` is not a PennyLane device.

    Example:
        >>> @qml.qnode(qndm_device(qml.device("default.qubit", wires=1)))
        ... def circuit(x):
        ...     qml.RX(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> print(f"{qml.grad(circuit)(qml.numpy.array(0.5)):.6f}")
        -0.479426
    """
    Options.parse(options, complete=False)
    if isinstance(device, QNDMDevice):
        _refuse_attachments(device)
        return QNDMDevice(device.device, {**device.options, **options})
    if isinstance(device, qml.devices.LegacyDevice) and not isinstance(device, Device):
        device = qml.devices.LegacyDeviceFacade(device)
    if not isinstance(device, Device):
        raise UnsupportedError(f"qndm_device takes the result of qml.device(...), not {device!r}.")
    return QNDMDevice(device, dict(options))


@Transform.generic_register
def _transform_inside(
    obj: QNDMDevice, transform: Transform, *args: Any, **kwargs: Any
) -> QNDMDevice:
    """Apply a device transform, such as ``qml.add_noise``, to the device inside the wrapper."""
    return QNDMDevice(transform(obj.device, *args, **kwargs), obj.options, obj.selection)
