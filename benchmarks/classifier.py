"""A Torch loss over the outputs of a classifier."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pennylane as qml

Row = dict[str, Any]


def classifier(wires: int, outputs: int, layers: int = 2) -> tuple[Callable, np.ndarray]:
    def circuit(weights: Any, inputs: Any) -> Any:
        qml.AngleEmbedding(inputs, range(wires))
        qml.StronglyEntanglingLayers(weights, range(wires))
        return [qml.expval(qml.Z(wire)) for wire in range(outputs)]

    return circuit, np.random.default_rng(0).uniform(0, 2 * np.pi, (layers, wires, 3))


def table(repeats: int = 6) -> Iterable[Row]:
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
