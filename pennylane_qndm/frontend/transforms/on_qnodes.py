"""Implements the public transforms for a QNode.

They evaluate requests under autodiff, so gradients and Hessians include classical processing.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from ...compiler.tapes.measurements import check_measurements
from ...compiler.tapes.parameters import hessian_pairs, metric_pairs, mixed_partial, squeeze
from ...errors import UnsupportedError
from ..autodiff.backend import Selection
from ..autodiff.custom_derivatives import value_of
from ..autodiff.open_tapes import OpenTapes
from ..autodiff.requests import Request
from .characteristic import characteristic_plan
from .jacobians import Call, flat, leaves_of, map_leaves, side_by_side
from .on_tapes import warn_nothing_trainable
from .torch_guard import undifferentiable
from .tracing import SeveralCircuitsError, Traced, with_qndm


def gradient(qnode: qml.QNode, call: Call, **options: Any) -> Any:
    # Another transform's post-processing may need the outputs themselves.
    selection = Selection(lowest_order=0 if qnode.compile_pipeline else 1)
    return _derivative(with_qndm(qnode, options, selection), call, order=1)


def hessian(qnode: qml.QNode, call: Call, argnum: Any = None, **options: Any) -> Any:
    # Torch cannot tell whether a further derivative will follow, so the user says so with max_diff.
    is_last_order = call.framework.name != "torch" or qnode.execute_kwargs["max_diff"] <= 2
    selection = replace(_hessian_selection(qnode, call, argnum, is_last_order), highest_order=2)
    result = _derivative(with_qndm(qnode, options, selection), call, order=2)
    if is_last_order and call.framework.name == "torch":
        map_leaves(
            lambda block: block.requires_grad and block.register_hook(_refuse_third_derivative),
            result,
        )
    return result


def _refuse_third_derivative(_: Any) -> None:
    raise UnsupportedError("To differentiate qndm_hessian in Torch, set max_diff=3 on the QNode.")


def _hessian_selection(qnode: qml.QNode, call: Call, argnum: Any, is_last_order: bool) -> Selection:
    """Return the derivatives that the Hessian needs, so that no other circuits run.

    Fewer can be skipped if the Hessian may itself be differentiated.
    """
    lowest_order = 0 if qnode.compile_pipeline else 1
    if not call.positions:
        return Selection(lowest_order)
    try:
        traced = Traced(qnode, call)
    except SeveralCircuitsError:
        if argnum is None:
            return Selection(lowest_order)
        raise
    left_out = frozenset(hessian_pairs(traced.tape, None))
    left_out -= frozenset(hessian_pairs(traced.tape, argnum))
    if is_last_order and not traced.is_differentiated:
        if len(call.values) > 1:
            left_out |= traced.pairs_apart(whole_arguments=True)
        # The gradient enters the Hessian only through nonlinear classical processing.
        if lowest_order and traced.is_linear():
            lowest_order = 2
    return Selection(lowest_order, left_out)


def _derivative(qnode: qml.QNode, call: Call, order: int) -> Any:
    """Return the Jacobian (order 1) or the Hessian (order 2) of the QNode.

    It is nested as the outputs are, and then by argument. Each block has the output's axes,
    followed by the argument's axes once for each order.
    """
    if not call.positions:
        warn_nothing_trainable()
        return ()
    outputs: list[Any] = []

    def vector(values: tuple[Any, ...]) -> Any:
        outputs[:] = [qnode(*call.args_at(values), **call.kwargs)]
        return flat(leaves_of(outputs[0]))

    def first(values: tuple[Any, ...]) -> Any:
        blocks = call.framework.jacobian(vector, values, graph=True)
        return flat([side_by_side(blocks)])

    if order == 1:
        table = first(call.values)
    else:
        table = side_by_side(call.framework.jacobian(first, call.values, graph=True))
    sizes = [math.prod(shape) for shape in call.shapes]
    table = qml.math.reshape(table, (-1, *[sum(sizes)] * order))
    spans = [
        slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)
    ]
    start = 0

    def of_output(output: Any) -> Any:
        """As in PennyLane, a Hessian has one block for each argument, and none between two."""
        nonlocal start
        shape = tuple(qml.math.shape(output))
        rows = slice(start, start + math.prod(shape))
        start = rows.stop
        arguments = zip(spans, call.shapes, strict=True)
        return call.nested(
            [
                qml.math.reshape(table[rows, *[span] * order], shape + argument_shape * order)
                for span, argument_shape in arguments
            ]
        )

    blocks = map_leaves(of_output, outputs[0])
    return _as_returned(blocks, qnode, call)


def _as_returned(blocks: Any, qnode: qml.QNode, call: Call) -> Any:
    """Turn the blocks back into a list if the quantum function returns one.

    Autograd traces a list of outputs as a tuple, so the function is called again to find out.
    """
    if call.framework.name != "autograd" or not isinstance(blocks, tuple):
        return blocks
    with qml.queuing.AnnotatedQueue():
        returned = qnode.func(*call.args, **call.kwargs)
    if not isinstance(returned, list) or qnode.compile_pipeline:
        return blocks
    return tuple(map(list, blocks)) if qnode.shots.has_partitioned_shots else list(blocks)


def one_derivative(qnode: qml.QNode, call: Call, indices: Any, **options: Any) -> Any:
    """Return one mixed partial derivative in the circuit's parameters, for ``qndm_derivative``."""
    traced = Traced(with_qndm(qnode, options), call)
    check_measurements(traced.tape)
    traced.check_post_processing()
    derivative = mixed_partial(traced.tape, indices, traced.options)
    request = Request(OpenTapes([traced.tape], traced.backend), [[derivative]])
    return request.results(traced.in_framework(value_of(request)))[0]


def metric_tensor(qnode: qml.QNode, call: Call, approx: str | None = None, **options: Any) -> Any:
    """Measure the metric in the gates' parameters, and pull it back to the QNode's arguments."""
    traced = Traced(with_qndm(qnode, options), call, state_only=True)
    pairs = metric_pairs(traced.tape, approx, traced.options)
    opened = OpenTapes([traced.tape], traced.backend, metric=True)
    request = Request(opened, [pairs])
    value = traced.in_framework(value_of(request))
    count, width = len(traced.indices), opened.widths[0]
    # Each entry's index in the request's value. Entries that are not measured get its final zero.
    sources = np.full((width, count, count), request.size - 1)
    places = {index: place for place, index in enumerate(traced.indices)}
    for number, (i, j) in enumerate(pairs):
        sources[:, places[i], places[j]] = sources[:, places[j], places[i]] = (
            number * width + np.arange(width)
        )

    def pulled_back(metric: Any, jacobian: Any, shape: tuple[int, ...]) -> Any:
        matrix = qml.math.cast_like(qml.math.reshape(jacobian, (count, math.prod(shape))), metric)
        block = qml.math.transpose(matrix) @ metric @ matrix
        return qml.math.reshape(block, opened.shapes[0][0] + shape + shape)

    copies = np.split(sources, traced.tape.shots.num_copies or 1)
    arguments = list(zip(traced.jacobians, call.shapes, strict=True))
    return squeeze([call.nested([pulled_back(value[c], *x) for x in arguments]) for c in copies])


def characteristic(
    qnode: qml.QNode, call: Call, indices: Any, strengths: Any, **options: Any
) -> Any:
    traced = Traced(with_qndm(qnode, options), call)
    tape = traced.plain_tape
    parsed = traced.options
    derivative = mixed_partial(tape, indices, parsed)
    plan = characteristic_plan(tape, derivative, strengths, parsed, traced.backend.info)
    traced.backend.run(plan)
    return undifferentiable(plan.nested(partial(plan.value, derivative)), traced.tape)


class TransformedQNode(qml.QNode):
    """A QNode to which one of the public transforms has been applied.

    Its compile pipeline makes the real circuits, for ``qml.draw`` and ``qml.specs``. A call
    bypasses that transform and evaluates requests, which allows a spare wire, pilots and autodiff.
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
        qnode, later_transforms = copy.copy(self), []
        qnode.__class__ = qml.QNode
        while not (bound := qnode.compile_pipeline.pop()).is_final_transform:
            later_transforms.append(bound)
        # Transforms that were applied after ours act on the detector circuits, so move them to the
        # device.
        for transform in reversed(later_transforms):
            qnode.device = transform(qnode.device)
        options = dict(bound.kwargs)
        call = Call.of(args, kwargs, options.pop("argnums", None))
        return bound.tape_transform.on_qnode(qnode, call, *bound.args, **options)
