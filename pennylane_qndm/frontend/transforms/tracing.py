"""Finds the circuit behind a call to a QNode, and how its parameters depend on the arguments."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ...circuits.structure import Derivative
from ...compiler.tapes.expansion import (
    check_exposed,
    expand_unbatched,
    has_active_data,
    has_trainable_batch,
    replace_evolutions,
    with_arrays,
)
from ...compiler.tapes.measurements import batch_shape, output_shapes, with_named_wires
from ...compiler.tapes.parameters import check_scalars, plain, squeeze
from ...errors import UnsupportedError
from ...frameworks import is_active, is_traced, shares_trace
from ...options import Options, parse_indices
from ..autodiff.backend import EVERYTHING, Backend, Selection
from ..autodiff.wrapper import QNDMDevice, names_qndm, qndm_device
from .arguments import Tracer
from .jacobians import Call

_NOT_PLAIN = (
    "This call gives plain numbers, so it cannot be differentiated or compiled. Make it outside "
    "qml.grad, jax.grad and jax.jit."
)


def uses_qndm(qnode: qml.QNode) -> bool:
    best = qnode.diff_method == "best" and isinstance(qnode.device, QNDMDevice)
    return best or names_qndm(qnode.diff_method)


def with_qndm(
    qnode: qml.QNode,
    options: dict[str, Any],
    selection: Selection = EVERYTHING,
) -> qml.QNode:
    """Return a copy of the QNode that differentiates by QNDM.

    Its device holds the QNode's own QNDM options, overridden by ``options``.
    """
    if not isinstance(qnode, qml.QNode):
        raise UnsupportedError(f"Expected a QNode, not {qnode!r}. Decorate it with qml.qnode.")
    inherited = qnode.gradient_kwargs if uses_qndm(qnode) else {}
    device = qndm_device(qnode.device, **{**inherited, **options})
    new = copy.copy(qnode)
    new.device = QNDMDevice(device.device, device.options, selection)
    new.diff_method, new.gradient_kwargs = "qndm", {}
    new.execute_kwargs.update(device_vjp=False, grad_on_execution="best", cache=False)
    return new


def one_circuit(
    qnode: qml.QNode, args: Sequence[Any], kwargs: dict[str, Any], state_only: bool = False
) -> tuple[QuantumScript, Callable]:
    """Return the one circuit that a call runs, and the post-processing of the QNode's transforms.

    With ``state_only`` its measurements are dropped, so circuits with equal gates count as one.
    """
    (tape, *others), finish = qml.workflow.construct_batch(qnode, level="user")(*args, **kwargs)
    if any(not state_only or other.operations != tape.operations for other in others):
        raise SeveralCircuitsError(
            "This call needs a single circuit, but a transform makes several of this QNode. Remove "
            "the transform."
        )
    return with_arrays(tape.copy(measurements=[]) if state_only else tape, is_active), finish


class Traced(Tracer):
    """The one circuit that a call runs, expanded, with its trainable parameters marked."""

    def __init__(self, qnode: qml.QNode, call: Call, state_only: bool = False) -> None:
        self.qnode, self.call, self._state_only = qnode, call, state_only
        if not call.positions:
            raise UnsupportedError(
                "No argument of the QNode is trainable. Pass an array with requires_grad=True."
            )
        self.trace(call.values)

    def follow(self, values: tuple[Any, ...], zero: Any) -> tuple[Any, Sequence[Any]]:
        """The circuit is built and not run, so there is no value."""
        args, only_state = self.call.args_at(values), self._state_only
        tape, self._finish = one_circuit(self.qnode, args, self.call.kwargs, only_state)
        if has_trainable_batch(tape, is_active):
            raise SeveralCircuitsError(
                "This call needs a single circuit, but a trainable batch makes several of this "
                "QNode. Pass one sample at a time."
            )
        self._traced = expand_unbatched(with_named_wires(tape, self.qnode.device.wires), is_active)
        check_exposed(self._traced, is_active)
        parameters = self._traced.get_parameters(trainable_only=False)
        self.indices = [i for i, x in enumerate(parameters) if shares_trace(x, values[0])]
        check_scalars(self._traced, set(self.indices))
        return zero, [qml.math.real(parameters[i]) + zero for i in self.indices]

    @cached_property
    @qml.QueuingManager.stop_recording()
    def tape(self) -> QuantumScript:
        """The circuit, with parameters that only an outer differentiation, if any, still traces."""
        tape = self._traced.bind_new_parameters(
            [self.vector[k + 1] for k in range(len(self.indices))], self.indices
        )
        tape.trainable_params = self.indices
        return tape

    def in_framework(self, value: Any) -> Any:
        """Return the value as an array of the framework that the call's arguments use."""
        return value if is_active(value) else qml.math.convert_like(value, self.vector)

    @property
    def plain_tape(self) -> QuantumScript:
        if self.is_differentiated:
            raise UnsupportedError(_NOT_PLAIN)
        return plain(self.tape)

    @property
    def is_differentiated(self) -> bool:
        """Whether autograd or JAX traces the call from outside."""
        return is_traced(self.vector) or has_active_data(self.tape, is_traced)

    @property
    def options(self) -> Options:
        return Options.parse(self.qnode.device.options)

    @cached_property
    def backend(self) -> Backend:
        return self.qnode.device.backend_for(self.qnode.execute_kwargs, [self._traced])

    def pairs_apart(self, whole_arguments: bool) -> frozenset[Derivative]:
        """Return the pairs of parameters that depend on no common element of the arguments.

        With ``whole_arguments``, return those that depend on no common argument.
        """
        blocks = [block != 0 for block in self.by_argument()]
        depends = np.hstack(
            [b.any(axis=1, keepdims=True) if whole_arguments else b for b in blocks]
        )
        return frozenset(
            (self.indices[i], self.indices[j])
            for i, j in np.argwhere(np.triu(~(depends @ depends.T)))
        )

    def check_post_processing(self) -> None:
        """Refuse a transform whose post-processing a derivative of the circuit would bypass."""
        _check_post_processing(self._traced, self._finish, self.qnode)


def _check_post_processing(tape: QuantumScript, finish: Callable, qnode: qml.QNode) -> None:
    """Raise unless the post-processing function ``finish`` leaves dummy results unchanged."""
    shapes, batch = output_shapes(tape, qnode.device.wires), batch_shape(tape)
    outputs = squeeze([np.full(batch + shape, 0.3 + k) for k, shape in enumerate(shapes)])
    result = squeeze([outputs] * (tape.shots.num_copies or 1))
    given, returned = (qml.pytrees.flatten(x)[0] for x in (result, finish((result,))[0]))
    if len(given) != len(returned) or not all(map(qml.math.allequal, given, returned)):
        raise UnsupportedError(
            "A transform on this QNode changes its results after they are measured, which this "
            "call cannot follow. Remove the transform, or use qndm_grad or qndm_hessian."
        )


def plain_circuit(qnode: qml.QNode, args: Sequence[Any], kwargs: dict[str, Any]) -> QuantumScript:
    """Return the one circuit that a call runs, with NumPy parameters. None need be trainable."""
    tape, finish = one_circuit(qnode, args, kwargs)
    if has_active_data(tape, is_traced):
        raise UnsupportedError(_NOT_PLAIN)
    _check_post_processing(tape, finish, qnode)
    return plain(replace_evolutions(tape))


def tracer(
    qnode: qml.QNode, argnums: Any, options: dict[str, Any], state_only: bool = False
) -> Callable[[Sequence[Any], dict[str, Any]], Traced]:
    """Check the options now, and return a function that traces a call from its arguments."""
    copied = with_qndm(qnode, options)
    positions = None if argnums is None else parse_indices("argnums", argnums)
    return lambda args, kwargs: Traced(copied, Call.of(args, kwargs, positions), state_only)


class SeveralCircuitsError(UnsupportedError):
    """The QNode runs more than one circuit for a call."""
