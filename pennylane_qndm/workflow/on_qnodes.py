"""The transforms as they act on a QNode: by requests, with the classical processing included."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import autograd
import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..compat import derivative_depth
from ..options import Options
from . import entries
from .autodiff import Selection
from .characteristic import characteristic_job
from .frameworks import Call
from .on_tapes import warn_nothing_trainable
from .requests import Entry, Request, check_measurements, output_shapes, request_tape
from .tracing import SeveralCircuitsError, Traced, flat, run_directly, with_qndm


def gradient(qnode: qml.QNode, call: Call, **options: Any) -> Any:
    # Another transform's post-processing may need the outputs themselves.
    selection = Selection(lowest_order=0 if qnode.compile_pipeline else 1)
    return _derivative(with_qndm(qnode, options, selection), call, order=1)


def hessian(qnode: qml.QNode, call: Call, argnum: Any = None, **options: Any) -> Any:
    lowest, pairs = 0 if qnode.compile_pipeline else 1, None
    if call.positions:
        try:
            traced = Traced(qnode, call)
            pairs = (
                None if argnum is None else frozenset(entries.hessian_pairs(traced.tape, argnum))
            )
            # The gradient enters the Hessian only through curved classical processing.
            if lowest and not _is_differentiated(qnode, call, 2) and traced.is_linear():
                lowest = 2
        except SeveralCircuitsError:
            if argnum is not None:
                raise
    return _derivative(with_qndm(qnode, options, Selection(lowest, pairs), order=2), call, order=2)


def _is_differentiated(qnode: qml.QNode, call: Call, order: int) -> bool:
    if call.framework.name == "torch":
        return qnode.execute_kwargs["max_diff"] > order
    return any(map(derivative_depth, call.values))


def _derivative(qnode: qml.QNode, call: Call, order: int) -> Any:
    """Nested as the outputs are, then by argument, with shape (*output, *argument, ...)."""
    if not call.positions:
        warn_nothing_trainable()
        return ()
    outputs: list[Any] = []

    def vector(values: tuple[Any, ...]) -> Any:
        outputs[:] = [qnode(*call.args_at(values), **call.kwargs)]
        return flat(list(_leaves(outputs[0])))

    def first(values: tuple[Any, ...], graph: bool = True) -> Any:
        blocks = call.framework.jacobian(vector, values, graph)
        return flat([_side_by_side(blocks)])

    keep = _is_differentiated(qnode, call, order)
    if order == 1:
        table = first(call.values, keep)
    else:
        table = _side_by_side(call.framework.jacobian(first, call.values, keep))
    sizes = [math.prod(shape) for shape in call.shapes]
    table = qml.math.reshape(table, (-1, *[sum(sizes)] * order))
    spans = [
        slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)
    ]
    start = 0

    def blocks(index: tuple[slice, ...], shape: tuple[int, ...]) -> Any:
        if len(index) > order:
            return qml.math.reshape(table[index], shape)
        nested = zip(spans, call.shapes, strict=True)
        return entries.squeeze([blocks((*index, span), shape + more) for span, more in nested])

    def of_output(output: Any) -> Any:
        nonlocal start
        shape = tuple(qml.math.shape(output))
        start += math.prod(shape)
        return blocks((slice(start - math.prod(shape), start),), shape)

    return _map_leaves(of_output, outputs[0])


def _side_by_side(blocks: Sequence[Any]) -> Any:
    rows = qml.math.shape(blocks[0])[0]
    return qml.math.concatenate([qml.math.reshape(block, (rows, -1)) for block in blocks], axis=1)


def _leaves(tree: Any) -> Iterator[Any]:
    leaves: list[Any] = []
    _map_leaves(leaves.append, tree)
    return iter(leaves)


def _map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _map_leaves(function, branch) for key, branch in tree.items()}
    if isinstance(tree, tuple | list | autograd.builtins.SequenceBox):
        return tuple(_map_leaves(function, branch) for branch in tree)
    return function(tree)


def mixed_partial(qnode: qml.QNode, call: Call, indices: Any, **options: Any) -> Any:
    traced = Traced(with_qndm(qnode, options), call)
    tape = traced.tape
    check_measurements(tape)
    traced.check_post_processing()
    entry = entries.mixed_partial(tape, indices, traced.options)
    shapes = output_shapes(tape, qnode.device.wires)

    def by_output(result: Any) -> Any:
        ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
        parts = (result[..., end - math.prod(s) : end] for s, end in zip(shapes, ends, strict=True))
        batch = tuple(qml.math.shape(result)[:-1])
        return entries.squeeze(
            [qml.math.reshape(p, batch + s) for p, s in zip(parts, shapes, strict=True)]
        )

    request = Request(tuple(tape.measurements), shapes, (entry,), traced.options)
    return entries.squeeze([by_output(result) for result in _ask(traced, tape, request)])


def metric_tensor(qnode: qml.QNode, call: Call, approx: str | None = None, **options: Any) -> Any:
    traced = Traced(with_qndm(qnode, options), call, state_only=True)
    tape = traced.tape
    pairs: list[Entry | None] = [None, *entries.metric_pairs(tape, approx, traced.options)]
    numbers = {pair: number for number, pair in enumerate(pairs)}
    places = [
        [numbers.get(tuple(sorted((i, j))), 0) for j in traced.indices] for i in traced.indices
    ]
    request = Request((), ((),), tuple(pairs), traced.options, frozenset([None]), metric=True)

    def pulled_back(result: Any) -> Any:
        metric = result[..., np.array(places, dtype=int).reshape(len(places), len(places))]
        blocks = []
        for jacobian, shape in zip(traced.jacobians, call.shapes, strict=True):
            matrix = qml.math.reshape(jacobian, (len(places), math.prod(shape)))
            block = (
                qml.math.transpose(matrix)
                @ qml.math.cast_like(qml.math.convert_like(metric, matrix), matrix)
                @ matrix
            )
            blocks.append(
                qml.math.reshape(block, tuple(qml.math.shape(result)[:-1]) + shape + shape)
            )
        return entries.squeeze(blocks)

    return entries.squeeze([pulled_back(result) for result in _ask(traced, tape, request)])


def _ask(traced: Traced, tape: QuantumScript, request: Request) -> Sequence[Any]:
    """The answer to a request for each copy of the shot vector. Autodiff can see through it."""
    qnode = traced.qnode
    asking = request_tape(tape, request)
    (result,) = qml.execute([asking], qnode.device, "qndm", qnode.interface, **qnode.execute_kwargs)
    return result if tape.shots.has_partitioned_shots else [result]


def characteristic(
    qnode: qml.QNode, call: Call, indices: Any, strengths: Any, **options: Any
) -> Any:
    traced = Traced(with_qndm(qnode, options), call)
    tape = traced.plain_tape
    estimation = {
        k: v
        for k, v in traced.qnode.device.options.items()
        if k in options or k in _CIRCUIT_OPTIONS
    }
    parsed = Options.parse(estimation)
    entry = entries.mixed_partial(tape, indices, parsed)
    job = characteristic_job(tape, entry, strengths, parsed, traced.qnode.device.site)
    run_directly(traced.qnode.device, job, qnode.execute_kwargs)
    return job.nested(lambda look_up: look_up(entry))


_CIRCUIT_OPTIONS = ("shift", "aux_wire", "synthesis")


class TransformedQNode(qml.QNode):
    """Its pipeline makes the real circuits, for ``qml.draw`` and ``qml.specs``.

    A call goes by requests instead, which gives it a spare wire, pilots and autodiff.
    """

    @classmethod
    def of(cls, qnode: qml.QNode) -> TransformedQNode:
        qnode.__class__ = cls
        return qnode

    def __copy__(self) -> TransformedQNode:
        return self.of(super().__copy__())

    def update(self, **kwargs: Any) -> TransformedQNode:
        return self.of(super().update(**kwargs))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        qnode, later = copy.copy(self), []
        qnode.__class__ = qml.QNode
        while not (bound := qnode.compile_pipeline.pop()).is_final_transform:
            later.append(bound)
        for transform in reversed(later):  # these act on the detector circuits
            qnode.device = transform(qnode.device)
        options = dict(bound.kwargs)
        call = Call.of(args, kwargs, options.pop("argnums", None))
        return bound.tape_transform.on_qnode(qnode, call, *bound.args, **options)
