"""The gradient transform that autodiff sees. The derivative of a request is another request."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface
from pennylane.tape import QuantumScript

from .. import compat
from ..errors import UnsupportedError
from ..options import Options
from .entries import check_scalars, selected, squeeze
from .expansion import expand, hides_data
from .requests import Entry, Request, check_measurements, output_shapes, request_of, request_tape
from .rewrites import all_data


@dataclass(frozen=True)
class Selection:
    """Lets a transform skip what it does not need. Skipped results are zeros."""

    lowest_order: int = 0
    pairs: frozenset[Entry] | None = None
    """The second derivatives to run, if not all."""

    def skips(self, entry: Entry) -> bool:
        unlisted = len(entry) == 2 and self.pairs is not None and entry not in self.pairs
        return unlisted or len(entry) < self.lowest_order


EVERYTHING = Selection()


@dataclass(frozen=True)
class Context:
    """What the derivatives of one call to ``qml.execute`` share."""

    options: Options
    selection: Selection
    device_wires: Sequence[Hashable] | None
    max_order: int
    interface: Interface
    memo: dict[Any, Any] | None


def configure(
    config: ExecutionConfig,
    tape: QuantumScript | None,
    device_wires: Sequence[Hashable] | None,
    defaults: dict[str, Any],
    selection: Selection,
) -> ExecutionConfig:
    """The configuration under which PennyLane differentiates by requests."""
    options = Options.parse({**defaults, **config.gradient_keyword_arguments})
    if qml.compiler.active() or qml.capture.enabled():
        raise UnsupportedError(
            "QNDM does not work under qjit or program capture. Use jax.jit, or another diff_method."
        )
    data = [x for op in tape.operations for x in all_data(op)] if tape else []
    data += tape.get_parameters(trainable_only=False) if tape else []
    traced = [x for x in data if compat.is_active(x)]
    interface = config.interface
    if (
        interface == Interface.NUMPY
        and tape
        and any(hides_data(op, compat.is_active) for op in tape.operations)
    ):
        interface = Interface(qml.math.get_interface(*traced))
    # Only the callbacks of PennyLane's jit interface can leave JAX with a batch of tracers.
    if interface == Interface.JAX and any(map(compat.is_vmapped, traced)):
        interface = Interface.JAX_JIT
    # Past max_diff PennyLane would return zeros.
    order = max([config.derivative_order, *map(compat.derivative_depth, traced)])
    # A jitted function keeps its context, and must sample afresh at every call.
    memo: dict[Any, Any] | None = None if interface == Interface.JAX_JIT else {}
    context = Context(options, selection, device_wires, order, interface, memo)
    return replace(
        config,
        gradient_method=by_request,
        gradient_keyword_arguments={"context": context},
        interface=interface,
        derivative_order=order,
    )


def _expand(tape: QuantumScript, context: Context) -> tuple[Sequence[QuantumScript], Callable]:
    return expand(tape, compat.is_active)


def _differentiate(tape: QuantumScript, context: Context) -> tuple[list[QuantumScript], Callable]:
    if not tape.trainable_params:
        return [], lambda _: empty_jacobian(tape)
    parent = request_of(tape)
    if parent is not None and parent.metric:
        raise UnsupportedError("qndm_metric_tensor cannot be differentiated. Detach its arguments.")
    base = parent or _first_request(tape, context)
    live = _live_parameters(tape, base)
    order = 1 + max((len(entry) for entry in base.entries if entry is not None), default=0)
    numbering: dict[Entry | None, int] = {}
    columns = []
    for index in tape.trainable_params:
        entries = [
            tuple(sorted((*entry, index))) if entry is not None and index in live else None
            for entry in base.entries
        ]
        columns.append([numbering.setdefault(e, len(numbering)) for e in entries])
    skipped = frozenset(e for e in numbering if e is None or context.selection.skips(e))
    request = replace(base, entries=tuple(numbering), skipped=skipped)

    def jacobian(flat: Any) -> Any:
        if order >= context.max_order and context.interface == Interface.TORCH:
            flat = _refuse_next_order(flat, tape.get_parameters(), order)
        if parent is not None:
            places = np.array(columns)[..., None] * base.width + np.arange(base.width)
            return squeeze([flat[..., column.ravel()] for column in places])
        return _split_outputs(flat, [column[0] for column in columns], base)

    def post_process(results: Sequence[Any]) -> Any:
        if tape.shots.has_partitioned_shots:
            return tuple(map(jacobian, results[0]))
        return jacobian(results[0])

    return [request_tape(tape, request)], post_process


class _RequestTransform(qml.transforms.core.Transform):
    """Expands only the user's tape, before the forward pass, and not again at every order."""

    def __call__(self, tapes: Any, **kwargs: Any) -> Any:
        return _unexpanded(tapes, **kwargs)


_unexpanded = qml.transform(_differentiate)
by_request = _RequestTransform(_differentiate, expand_transform=_expand)


def _first_request(tape: QuantumScript, context: Context) -> Request:
    """The request for the outputs themselves."""
    check_measurements(tape)
    origin = None
    if context.max_order > 1:
        origin = 0
    elif context.interface == Interface.TORCH:  # which asks again for each row of a Jacobian
        origin = id(tape)
    argnum = context.options.argnum
    return Request(
        measurements=tuple(tape.measurements),
        shapes=output_shapes(tape, context.device_wires),
        entries=((),),
        options=context.options,
        allowed=None if argnum is None else frozenset(selected(tape, argnum)),
        origin=origin,
        memo=None if origin is None else context.memo,
    )


def _live_parameters(tape: QuantumScript, request: Request) -> set[int]:
    """The trainable parameters whose derivative somebody will use."""
    values = dict(zip(tape.trainable_params, tape.get_parameters(), strict=True))
    # PennyLane counts every array of pennylane.numpy as trainable, but autograd uses only its own.
    if any(map(isbox, values.values())):
        values = {i: x for i, x in values.items() if isbox(x)}
    live = {i for i in values if request.allowed is None or i in request.allowed}
    check_scalars(tape, live)
    return live


def _split_outputs(flat: Any, rows: list[int], request: Request) -> Any:
    """A Jacobian as PennyLane nests it: by output, then by parameter."""
    batch = tuple(qml.math.shape(flat)[:-1])
    outputs, offset = [], 0
    for shape in request.shapes:
        starts, size = [row * request.width + offset for row in rows], math.prod(shape)
        if shape:
            parts = [qml.math.reshape(flat[..., i : i + size], batch + shape) for i in starts]
        else:
            parts = [flat[..., i] for i in starts]
        outputs.append(squeeze(parts))
        offset += size
    return squeeze(outputs)


def empty_jacobian(tape: QuantumScript) -> Any:
    jacobian = squeeze([np.zeros(0) for _ in tape.measurements])
    return (jacobian,) * tape.shots.num_copies if tape.shots.has_partitioned_shots else jacobian


def _refuse_next_order(flat: Any, parameters: Sequence[Any], order: int) -> Any:
    """Torch would take the last derivative for a constant, and the next one for zero."""
    torch = sys.modules["torch"]
    if not torch.is_grad_enabled():
        return flat
    return _last_order().apply(torch.as_tensor(flat), order, *parameters)


@cache
def _last_order() -> Any:
    import torch

    class LastOrder(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, value: Any, order: int, *parameters: Any) -> Any:
            ctx.order = order
            return value.clone()

        @staticmethod
        def backward(ctx: Any, _: Any) -> Any:
            raise UnsupportedError(
                f"A derivative of order {ctx.order + 1} needs max_diff={ctx.order + 1} on the QNode."
            )

    return LastOrder
