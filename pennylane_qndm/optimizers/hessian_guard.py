"""Finds the QNodes behind a cost whose second derivative PennyLane would leave out in silence."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pennylane as qml

from ..errors import UnsupportedError
from ..transforms.tracing import uses_qndm

REMEDY = "Set diff_method='qndm' on every QNode, or 'parameter-shift' with max_diff=2."


def check_cost(cost: Callable) -> None:
    for qnode in _enclosed_qnodes(cost, set()):
        if not gives_hessian(qnode, qnode.execute_kwargs["max_diff"]):
            raise UnsupportedError(f"The cost calls a QNode that gives no Hessian. {REMEDY}")


def gives_hessian(qnode: qml.QNode, max_diff: int) -> bool:
    """PennyLane returns zeros, silently, for the second derivative of the others."""
    if uses_qndm(qnode):
        return True
    method = qnode.diff_method
    if method == "best":
        config = qml.devices.ExecutionConfig(gradient_method="best")
        empty = qml.tape.QuantumScript(shots=qnode.shots)
        if qnode.device.supports_derivatives(config, empty):
            method = qnode.device.setup_execution_config(config, empty).gradient_method
    return method == "backprop" or (max_diff > 1 and method not in ("adjoint", "device", None))


def _enclosed_qnodes(item: Any, seen: set[int], depth: int = 5) -> Iterator[qml.QNode]:
    """The QNodes that a cost can reach by name, through its helpers, containers and object."""
    if isinstance(item, qml.QNode):
        yield item
    elif depth and id(item) not in seen:
        seen.add(id(item))
        for part in _references(item):
            yield from _enclosed_qnodes(part, seen, depth - 1)


def _references(item: Any) -> Sequence[Any]:
    if isinstance(item, functools.partial):
        return [item.func, *item.args, *item.keywords.values()]
    if inspect.ismethod(item):
        return [item.__func__, *getattr(item.__self__, "__dict__", {}).values()]
    if inspect.isfunction(item):
        codes = [item.__code__]
        for code in codes:  # comprehensions and inner functions have code of their own
            codes += filter(inspect.iscode, code.co_consts)
        named = [item.__globals__.get(name) for code in codes for name in code.co_names]
        return [*named, *inspect.getclosurevars(item).nonlocals.values()]
    if isinstance(item, dict):
        return list(item.values())
    return item if isinstance(item, list | tuple) else ()
