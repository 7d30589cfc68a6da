"""Refuses QNodes whose second derivative PennyLane would silently take for zero."""

from collections.abc import Callable
from typing import Any

import pennylane as qml

from ...errors import UnsupportedError
from ...frameworks import is_traced
from ...frontend.transforms.interception import intercepted_qnodes
from ...frontend.transforms.jacobians import leaves_of
from ...frontend.transforms.tracing import uses_qndm

REMEDY = "Set diff_method='qndm' on every QNode, or 'parameter-shift' with max_diff=2."


def gives_hessian(qnode: qml.QNode, max_diff: int) -> bool:
    """Whether the QNode's differentiation method reaches second order with this ``max_diff``."""
    if uses_qndm(qnode):
        return True
    method = qnode.diff_method
    if method == "best":
        config = qml.devices.ExecutionConfig(gradient_method="best")
        empty = qml.tape.QuantumScript(shots=qnode.shots)
        if qnode.device.supports_derivatives(config, empty):
            method = qnode.device.setup_execution_config(config, empty).gradient_method
    return method == "backprop" or (max_diff > 1 and method not in ("adjoint", "device", None))


def guarded(cost: Callable) -> Callable:
    """The same cost, but it raises when it differentiates a QNode that gives no Hessian."""

    def checked_call(original: Callable, qnode: qml.QNode, /, *args: Any, **kwargs: Any) -> Any:
        result = original(qnode, *args, **kwargs)
        is_differentiated = any(map(is_traced, leaves_of(result)))
        if is_differentiated and not gives_hessian(qnode, qnode.execute_kwargs["max_diff"]):
            raise UnsupportedError(f"The cost calls a QNode that gives no Hessian. {REMEDY}")
        return result

    def guarded_cost(*args: Any, **kwargs: Any) -> Any:
        with intercepted_qnodes(checked_call):
            return cost(*args, **kwargs)

    return guarded_cost
