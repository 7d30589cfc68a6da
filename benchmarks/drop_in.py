"""Everyday uses against parameter shift on the same device, with only the string changed."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from .problems import layered, problem, qnode_of, random_observable, tape_of
from .speed import timed

Row = dict[str, Any]


def classifier(wires: int, outputs: int, layers: int = 2) -> tuple[Callable, np.ndarray]:
    def circuit(weights: Any, inputs: Any) -> Any:
        qml.AngleEmbedding(inputs, range(wires))
        qml.StronglyEntanglingLayers(weights, range(wires))
        return [qml.expval(qml.Z(wire)) for wire in range(outputs)]

    return circuit, np.random.default_rng(0).uniform(0, 2 * np.pi, (layers, wires, 3))


def _batch(outputs: int, size: int, shots: int | None, method: str) -> Callable:
    circuit, weights = classifier(4, outputs)
    qnode = qml.QNode(circuit, qml.device("default.qubit", seed=0), diff_method=method, shots=shots)
    inputs = np.random.default_rng(1).uniform(0, np.pi, (size, 4))
    gradient = qml.grad(lambda w: qml.math.sum((qml.math.stack(qnode(w, inputs)) - 1) ** 2))
    return partial(gradient, qml.numpy.array(weights))


def _molecule(name: str, method: str) -> Callable:
    qnode, angles = qnode_of(problem(name), method)
    return partial(qml.grad(qnode.update(device=qml.device("default.qubit"))), angles)


def _special_unitary(method: str) -> Callable:
    import torch  # parameter shift cannot do this one in autograd

    @qml.qnode(qml.device("default.qubit", seed=0), diff_method=method, shots=1000)
    def circuit(x: Any) -> Any:
        qml.SpecialUnitary(x, [0, 1])
        return qml.expval(qml.Z(0) @ qml.Z(1) + 0.5 * qml.X(0))

    return lambda: circuit(
        torch.linspace(-1, 1, 15, dtype=torch.float64).requires_grad_()
    ).backward()


def _shot_vector(copies: int, method: str) -> Callable:
    @qml.qnode(qml.device("default.qubit", seed=0), diff_method=method, shots=[100] * copies)
    def circuit(x: Any) -> Any:
        qml.BasicEntanglerLayers(x, [0, 1])
        return qml.expval(qml.Z(0) + 0.7 * qml.Z(1))

    gradient = qml.grad(lambda x: qml.math.mean(qml.math.stack(circuit(x))))
    return partial(gradient, qml.numpy.array([[0.3, 0.8], [1.1, 0.5]]))


def _deep(method: str) -> Callable:
    rng = np.random.default_rng(0)
    qnode, angles = qnode_of(tape_of(layered(4, rng, 250), random_observable(4, 10, rng)), method)
    return partial(qml.grad(qnode), angles)


CASES: dict[str, Callable[[str], Callable]] = {
    "batch of 32, 1 output": partial(_batch, 1, 32, None),
    "batch of 32, 4 outputs": partial(_batch, 4, 32, None),
    "batch of 256, 4 outputs": partial(_batch, 4, 256, None),
    "batch of 32, 1 output, 1,000 shots": partial(_batch, 1, 32, 1000),
    "batch of 32, 4 outputs, 1,000 shots": partial(_batch, 4, 32, 1000),
    "SpecialUnitary, 1,000 shots": _special_unitary,
    "shot vector of 100": partial(_shot_vector, 100),
    "shot vector of 400": partial(_shot_vector, 400),
    "H4 excitations": partial(_molecule, "H4 excitations"),
    "LiH excitations": partial(_molecule, "LiH excitations"),
    "1,000 parameters, Lightning": _deep,
}


def times() -> Iterable[Row]:
    """The best of three, unless one takes seconds."""

    def best(gradient: Callable) -> float:
        first = timed(gradient)[0]
        return first if first > 3 else min(timed(gradient)[0] for _ in range(3))

    for name, case in CASES.items():
        ours, theirs = (best(case(method)) for method in ("qndm", "parameter-shift"))
        yield {"case": name, "QNDM, s": ours, "parameter shift, s": theirs, "ratio": ours / theirs}


def torch_classifier(repeats: int = 6) -> Iterable[Row]:
    """Shots × squared error of a cross-entropy gradient over 6 outputs, at an exact cotangent."""
    import torch

    circuit, weights = classifier(6, 6)
    rng = np.random.default_rng(1)
    inputs, labels = torch.tensor(rng.uniform(0, np.pi, (4, 6))), torch.tensor([0, 2, 3, 5])

    def run(method: str, shots: int | None, cotangent: Any, seed: int = 0, **options: str) -> Any:
        device, w = qml.device("default.qubit", seed=seed), torch.tensor(weights).requires_grad_()
        qnode = qml.QNode(circuit, device, diff_method=method, shots=shots, gradient_kwargs=options)
        outputs = torch.stack(qnode(w, inputs), dim=1)
        if cotangent is None:
            loss = torch.nn.functional.cross_entropy(outputs, labels)
            return torch.autograd.grad(loss, [outputs, w])
        with qml.Tracker(device) as tracker:
            outputs.backward(cotangent)
        return w.grad, tracker.totals["shots"]

    cotangent, truth = run("backprop", None, None)

    def cost(method: str, shots: int, **options: str) -> float:
        results = [run(method, shots, cotangent, seed, **options) for seed in range(repeats)]
        return float(np.mean([spent * ((g - truth) ** 2).sum() for g, spent in results]))

    for shots in 1000, 10_000:
        theirs = cost("parameter-shift", shots)
        ours = {mode: cost("qndm", shots, mode=mode) / theirs for mode in ("standard", "auto")}
        yield {"budget": shots, **ours}
