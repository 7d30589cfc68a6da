"""The public transforms. Each acts on a tape, a batch of tapes or a QNode."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform

from ...compiler.metric import Metric
from ...compiler.plans import Plan
from ...compiler.tapes.parameters import (
    gate_parameters,
    hessian_pairs,
    metric_pairs,
    mixed_partial,
    of_order,
    squeeze,
)
from ...devices.description import NO_DEVICE
from ...devices.plug_ins import describe
from ...options import Options, QNDMOptions, parse_indices
from ..autodiff.wrapper import NAME
from . import on_qnodes
from .characteristic import characteristic_plan
from .on_qnodes import TransformedQNode
from .on_tapes import Transformed, nothing_trainable, prepare, transformed
from .torch_guard import undifferentiable
from .tracing import with_qndm


class _PublicTransform(Transform):
    def __reduce__(self) -> str:  # pickled by name, as a function is
        return self.__name__


def _transform(on_qnode: Callable[..., Any], *own: str) -> Callable[[Callable], Transform]:
    """``own`` names the keywords that are not among the shared options."""

    def check(*args: Any, **kwargs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
        shared = {key: x for key, x in kwargs.items() if key not in (*own, "argnums")}
        Options.parse(shared, complete=False)
        if kwargs.get("argnums") is not None:
            kwargs["argnums"] = parse_indices("argnums", kwargs["argnums"])
        return args, kwargs

    def decorate(on_tape: Callable) -> Transform:
        @functools.wraps(on_tape)
        def guarded(tape: QuantumScript, *args: Any, **kwargs: Any) -> Transformed:
            circuits, finish = on_tape(tape, *args, **kwargs)
            return circuits, lambda results: undifferentiable(finish(results), tape)

        guarded.on_qnode = on_qnode  # type: ignore[attr-defined]
        transform = _PublicTransform(guarded, final_transform=True, setup_inputs=check)
        transform.custom_qnode_transform(_append)
        return transform

    return decorate


def _append(transform: Transform, qnode: qml.QNode, args: Any, kwargs: Any) -> qml.QNode:
    # The pipeline sees only tapes, so it is told the QNode's options here.
    inherited = dict(with_qndm(qnode, {}).device.options)
    if args:  # the Hessian's argnum may be among them
        inherited.pop("argnum", None)
    kwargs = {**inherited, **kwargs}
    if not (kwargs.get("mode") or describe(with_qndm(qnode, {}).device.device).noiseless):
        kwargs["mode"] = "auto"
    return TransformedQNode.of(transform.default_qnode_transform(qnode, args, kwargs))


@_transform(on_qnodes.gradient)
def qndm_grad(tape: QuantumScript, **options: Unpack[QNDMOptions]) -> Transformed:
    """The Jacobian by QNDM, with the conventions of ``qml.gradients.param_shift``.

    Args:
        tape: A tape or a QNode.
        **options: The options of QNDM. With JAX, ``argnums`` names the arguments to differentiate.

    Returns:
        For a QNode, a function of its arguments that gives the Jacobian. For a tape, the detector
        circuits and the function that turns their results into it.

    Raises:
        OptionError: If an option is unknown or cannot be met.
        UnsupportedError: If a gate or an output cannot be differentiated.
        SizeLimitError: If the circuit or the observable is past a size limit.

    Example:
        >>> @qml.qnode(qml.device("default.qubit", wires=1))
        ... def circuit(x):
        ...     qml.RY(2 * x, 0)
        ...     return qml.expval(qml.Z(0) + qml.X(0))
        >>> print(f"{qndm_grad(circuit)(qml.numpy.array(0.0)):.6f}")
        2.000000
    """
    tape, parsed = prepare(tape), Options.parse(options)
    if not tape.trainable_params:
        return nothing_trainable(tape)
    plan = Plan(tape, of_order(tape, 1, parsed), parsed, NO_DEVICE)
    return transformed(
        plan, lambda look_up: squeeze([look_up((i,)) for i in tape.trainable_params])
    )


qndm_grad.diff_method = NAME


@_transform(on_qnodes.hessian, "argnum")
def qndm_hessian(  # type: ignore[misc]  # its argnum may be a mask, unlike the option's
    tape: QuantumScript, argnum: Any = None, **options: Unpack[QNDMOptions]
) -> Transformed:
    """The Hessian by QNDM. Without shots each distinct entry takes one circuit.

    For one output it is laid out as by ``qml.gradients.param_shift_hessian``. For several outputs
    of a QNode it is laid out as nested Jacobians are: by output, then by argument, and each block
    has the output's axes first.

    Args:
        tape: A tape or a QNode.
        argnum: The trainable gate parameters to differentiate: indices, a Boolean mask of them, or
            a symmetric Boolean mask of entries. ``np.eye(count, dtype=bool)`` asks for the
            diagonal. Entries that are left out are zero.
        **options: The options of QNDM.

    Returns:
        For a QNode, a function of its arguments that gives the Hessian. For a tape, the detector
        circuits and the function that turns their results into it.

    Raises:
        OptionError: If an option is unknown or cannot be met, or ``argnum`` is malformed.
        UnsupportedError: If a gate or an output cannot be differentiated twice.
        SizeLimitError: If the circuit or the observable is past a size limit.

    Example:
        >>> @qml.qnode(qml.device("default.qubit", wires=1))
        ... def circuit(x):
        ...     qml.RX(x[0], 0)
        ...     qml.RY(x[1], 0)
        ...     return qml.expval(qml.Z(0))
        >>> print(qndm_hessian(circuit)(qml.numpy.array([0.5, 0.5])).round(4))
        [[-0.7702  0.2298]
         [ 0.2298 -0.7702]]
    """
    tape, parsed = prepare(tape), Options.parse(options)
    if not tape.trainable_params:
        return nothing_trainable(tape)
    plan = Plan(tape, hessian_pairs(tape, argnum), parsed, NO_DEVICE)
    indices = tape.trainable_params
    return transformed(
        plan,
        lambda look_up: squeeze([squeeze([look_up((i, j)) for j in indices]) for i in indices]),
    )


@_transform(on_qnodes.one_derivative, "indices")
def qndm_derivative(
    tape: QuantumScript, indices: Any, **options: Unpack[QNDMOptions]
) -> Transformed:
    """One mixed partial derivative of any order, from one circuit if there are no shots.

    Args:
        tape: A tape or a QNode.
        indices: One place among the circuit's trainable parameters for each order, so that
            ``(0, 0, 2)`` is ∂³/∂θ₀²∂θ₂. These are the gates' parameters, in the order in which they
            occur, and not the QNode's arguments.
        **options: The options of QNDM.

    Returns:
        For a QNode, a function of its arguments that gives the derivative of each output. For a
        tape, the detector circuits and the function that turns their results into it.

    Raises:
        OptionError: If an option is unknown or cannot be met, or an index is out of range.
        UnsupportedError: If a gate or an output cannot be differentiated.
        SizeLimitError: If the circuit or the observable is past a size limit.

    Example:
        >>> @qml.qnode(qml.device("default.qubit", wires=1))
        ... def circuit(x):
        ...     qml.RX(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> print(f"{qndm_derivative(circuit, (0, 0, 0))(qml.numpy.array(0.5)):.6f}")
        0.479426
    """
    tape, parsed = prepare(tape), Options.parse(options)
    derivative = mixed_partial(tape, indices, parsed)
    return transformed(
        Plan(tape, [derivative], parsed, NO_DEVICE), lambda look_up: look_up(derivative)
    )


@_transform(on_qnodes.metric_tensor, "approx")
def qndm_metric_tensor(
    tape: QuantumScript, approx: str | None = None, **options: Unpack[QNDMOptions]
) -> Transformed:
    """The Fubini-Study metric by QNDM, with the conventions of ``qml.metric_tensor``.

    Args:
        tape: A tape or a QNode. Its measurements play no part.
        approx: None for the whole tensor, ``"block-diag"`` or ``"diag"``.
        **options: The options of QNDM.

    Returns:
        For a QNode, a function of its arguments that gives the metric tensor. For a tape, the
        detector circuits and the function that turns their results into it.

    Raises:
        OptionError: If an option is unknown or cannot be met, or ``approx`` is unknown.
        UnsupportedError: If a gate cannot be differentiated or undone.
        SizeLimitError: If the circuit or the observable is past a size limit.

    Example:
        >>> @qml.qnode(qml.device("default.qubit", wires=2))
        ... def circuit(x):
        ...     qml.Hadamard(0)
        ...     qml.RY(x[0], 1)
        ...     qml.CRY(x[1], [0, 1])
        ...     return qml.expval(qml.Z(1))
        >>> print(qndm_metric_tensor(circuit)(qml.numpy.array([0.3, 0.7])).round(6))
        [[0.25  0.125]
         [0.125 0.125]]
    """
    gates = gate_parameters(tape)
    tape = prepare(QuantumScript(tape.operations, shots=tape.shots, trainable_params=gates))
    parsed, indices = Options.parse(options), tape.trainable_params
    plan = Plan(tape, metric_pairs(tape, approx, parsed), parsed, NO_DEVICE, Metric)
    return transformed(
        plan, lambda look_up: np.array([[look_up((i, j)) for j in indices] for i in indices]).T
    )


@_transform(on_qnodes.characteristic, "indices", "strengths")
def characteristic_function(
    tape: QuantumScript, indices: Any, strengths: Any, **options: Unpack[QNDMOptions]
) -> Transformed:
    """The complex G(λ) of one derivative, which is the slope of Im G at zero.

    Each strength takes two circuits, which read the detector's X and Y with half the shots each.

    Args:
        tape: A tape or a QNode that returns expectation values.
        indices: The derivative, as for ``qndm_derivative``.
        strengths: One λ, or an array of them.
        **options: The options of QNDM. Those that choose an estimator play no part.

    Returns:
        For a QNode, a function of its arguments that gives a complex array in the shape of
        ``strengths``. For a tape, the detector circuits and the function that turns their results
        into it.

    Raises:
        OptionError: If an option cannot work, an index is out of range, or a strength is not real.
        UnsupportedError: If an output is not an expectation value that the detector can read.
        SizeLimitError: If the circuit or the observable is past a size limit.

    Example:
        >>> @qml.qnode(qml.device("default.qubit", wires=1))
        ... def circuit(x):
        ...     qml.RY(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> print(f"{characteristic_function(circuit, 0, 1.0)(qml.numpy.array(0.5)):.4f}")
        0.5403-0.4034j
    """
    tape, parsed = prepare(tape), Options.parse(options)
    derivative = mixed_partial(tape, indices, parsed)
    plan = characteristic_plan(tape, derivative, strengths, parsed, NO_DEVICE)
    return transformed(plan, lambda look_up: look_up(derivative))
