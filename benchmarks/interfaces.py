"""The seconds of a first and of a later call through each interface, and a training's memory."""

import gc
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import pennylane as qml
import torch

from pennylane_qndm import VisibilityWarning, minimize, qndm_hessian, qndm_metric_tensor

from .problems import heisenberg, layered, problem, qnode_of, tape_of
from .speed import timed
from .widths import GATE_ERROR, gigabytes, lattice, pairs_of, random_result

Row = dict[str, Any]
Call = tuple[Callable[[Any], Any], Any]
"""A function, and the angles at which to call it."""


def _qnode(tape: qml.tape.QuantumScript, **options: Any) -> tuple[qml.QNode, Any]:
    qnode, angles = qnode_of(tape, "qndm", 1000)
    return qnode.update(gradient_kwargs={"mode": "auto", **options}), angles


def _of_h4(derivative: Callable[[qml.QNode], Any], **changes: Any) -> Call:
    qnode, angles = _qnode(problem("H4 layered"), forward_budget=1000)
    return derivative(qnode.update(**changes) if changes else qnode), angles


def _in_jax(compiled: Callable[[Any], Any]) -> Call:
    gradient, angles = _of_h4(lambda qnode: compiled(jax.grad(qnode)))
    return lambda x: np.asarray(gradient(jax.numpy.array(x))), angles


def _in_torch(qnode: qml.QNode) -> Callable[[Any], Any]:
    return lambda x: qnode(torch.tensor(np.array(x), requires_grad=True)).backward()


def _classifier() -> Call:
    inputs = np.random.default_rng(0).uniform(0, 3, (16, 4))
    device = qml.device("default.qubit", seed=0)

    @qml.qnode(device, diff_method="qndm", shots=1000, gradient_kwargs={"mode": "auto"})
    def model(weights: Any) -> Any:
        qml.AngleEmbedding(inputs, range(4))
        qml.StronglyEntanglingLayers(weights, range(4))
        return [qml.expval(qml.Z(wire)) for wire in range(3)]

    return qml.grad(lambda x: qml.math.sum(qml.math.stack(model(x)) ** 2)), np.ones((2, 4, 3))


def _deep(parameters: int) -> Call:
    gates = layered(8, np.random.default_rng(0), parameters // 8)
    qnode, angles = _qnode(tape_of(gates, heisenberg(8)))
    return qml.grad(qnode), angles


class _Instant(qml.devices.Device):
    """Answers at once, with random results."""

    def execute(self, circuits: Any, execution_config: Any = None) -> tuple[Any, ...]:
        rng = np.random.default_rng(0)
        return tuple(random_result(circuit, rng) for circuit in circuits)


def _wide() -> Call:
    chip = {"connectivity": pairs_of("line", 151), "gate_error": GATE_ERROR}
    qnode, angles = _qnode(lattice("Ising", pairs_of("line", 150)), **chip)
    warnings.simplefilter("ignore", VisibilityWarning)  # random results look like a broken chip
    return qml.grad(qnode.update(device=_Instant(151))), angles


CALLS: dict[str, Callable[[], Call]] = {
    "autograd": lambda: _of_h4(qml.grad),
    "JAX": lambda: _in_jax(lambda gradient: gradient),
    "jax.jit": lambda: _in_jax(jax.jit),
    "Torch": lambda: _of_h4(_in_torch),
    "default.qubit": lambda: _of_h4(qml.grad, device=qml.device("default.qubit", seed=0)),
    "Hessian": lambda: _of_h4(qndm_hessian),
    "metric": lambda: _of_h4(qndm_metric_tensor),
    "classifier of 16 samples": _classifier,
    "200 parameters": lambda: _deep(200),
    "1,000 parameters": lambda: _deep(1000),
    "150 qubits, without the device": _wide,
}


def table(names: Iterable[str] = CALLS) -> Iterable[Row]:
    """The calls on H₄ share their programs, so only the first of them is cold."""
    jax.config.update("jax_enable_x64", True)
    for name in names:
        function, angles = CALLS[name]()
        points = (qml.numpy.array(angles + 0.01 * step) for step in range(3))
        first, *later = (timed(lambda x=x, call=function: call(x))[0] for x in points)
        yield {"call": name, "first, s": first, "later, s": min(later)}


def _resident() -> float:
    gc.collect()
    return gigabytes("VmRSS")


def memory() -> Iterable[Row]:
    """How far the process has grown since before the first step."""
    qnode, angles = _qnode(problem("H4 layered"), forward_budget=1000)
    before = _resident()
    for step in range(1, 301):
        angles = angles - 0.1 * qml.grad(qnode)(angles)
        if not step % 100:
            yield {"after": f"{step} steps on H4 layered", "gigabytes": _resident() - before}
    qnode, angles = _qnode(problem("LiH excitations"))
    before = _resident()
    minimize(qnode, 0 * angles, total_shots=10**6)
    yield {"after": "minimize on LiH", "gigabytes": _resident() - before}
