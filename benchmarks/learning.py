"""``minimize`` on models with a loss, beside Adam on parameter shift at its best settings.

Adam's shots are drawn from exact probabilities, for all its trainings at once. ``minimize`` runs
on Lightning. Its constants were set on the draws of ``tuning``, and on no others.
"""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import autograd
import numpy as np
import pennylane as qml
from pennylane import numpy as pnp

from pennylane_qndm import minimize

Row = dict[str, Any]

RATES, STEPS = (0.03, 0.1, 0.3, 1.0), (20, 60, 200)
TUNING, REPORTED = range(4), range(100, 111)


@dataclass(frozen=True)
class Model:
    """Its parameters are one vector: the angles, and then any classical ones."""

    circuit: Callable[[Any, Any], Any]
    """Of the angles and the inputs."""
    loss: Callable[[Any, Any, Any], Any]
    """Of the outputs, the classical parameters and the targets."""
    angles: int
    start: np.ndarray
    data: tuple[Any, Any]
    batches: Sequence[tuple[Any, Any]]
    total: int

    def cost(self, seed: int = 0) -> Callable[..., Any]:
        qnode = qml.QNode(self.circuit, qml.device("lightning.qubit", seed=seed))

        def cost(x: Any, batch: tuple[Any, Any] = self.data) -> Any:
            return self.loss(qnode(x[: self.angles], batch[0]), x[self.angles :], batch[1])

        return cost


def _layers(angles: Any, wires: int) -> None:
    for layer in range(qml.math.shape(angles)[0] // wires):
        for wire in range(wires - 1) if layer else ():
            qml.CNOT([wire, wire + 1])
        for wire in range(wires):
            qml.RY(angles[layer * wires + wire], wire)


def _model(angles: Any, inputs: Any) -> Any:
    qml.AngleEmbedding(inputs, range(2), rotation="Y")
    _layers(angles, 2)
    return qml.expval(qml.Z(1))


def _exact(circuit: Callable, angles: np.ndarray, inputs: Any) -> np.ndarray:
    return qml.QNode(circuit, qml.device("default.qubit"), diff_method=None)(angles, inputs)


def regression(rng: np.random.Generator) -> Model:
    """Four angles, a scale and an offset fit six points that such a model made."""
    inputs, angles = rng.uniform(-2, 2, (6, 2)), rng.uniform(-1, 1, 4)
    targets = rng.uniform(3, 10) * _exact(_model, angles, inputs) + rng.uniform(-20, 20)

    def loss(outputs: Any, classical: Any, targets: Any) -> Any:
        return pnp.mean((classical[0] * outputs + classical[1] - targets) ** 2)

    start = np.append(rng.normal(0, 0.3, 4), [1, 0])
    return Model(_model, loss, 4, start, (inputs, targets), (), 150_000)


def classifier(rng: np.random.Generator) -> Model:
    """Cross-entropy on 48 points, in batches of four, with labels that such a model gave."""
    inputs = rng.uniform(-np.pi, np.pi, (48, 2))
    labels = np.sign(_exact(_model, rng.uniform(-1.5, 1.5, 4), inputs))

    def loss(outputs: Any, _: Any, labels: Any) -> Any:
        return -pnp.mean(pnp.log((1 + labels * outputs) / 2 + 1e-6))

    batches = list(zip(np.split(inputs, 12), np.split(labels, 12), strict=True))
    return Model(_model, loss, 4, rng.normal(0, 0.3, 4), (inputs, labels), batches, 150_000)


def born_machine(rng: np.random.Generator) -> Model:
    """The divergence of three qubits' outcomes from those of the same circuit at other angles."""

    def circuit(angles: Any, _: Any) -> Any:
        _layers(angles, 3)
        return qml.probs(range(3))

    def loss(chances: Any, _: Any, target: Any) -> Any:
        return pnp.sum(target * pnp.log(target / (chances + 1e-6)))

    target = _exact(circuit, rng.uniform(0, np.pi, 6), None)
    return Model(circuit, loss, 6, rng.uniform(0.5, 2.5, 6), (None, target), (), 100_000)


MODELS = {"regression": regression, "classifier": classifier, "Born machine": born_machine}


def adam(model: Model, steps: int, rng: np.random.Generator) -> np.ndarray:
    """The ends of ``qml.AdamOptimizer``'s rule, for each of the rates."""
    x, rates = np.tile(model.start, (len(RATES), 1)), np.array(RATES)[:, None]
    shifts = (
        np.pi
        / 2
        * np.vstack([np.zeros(model.angles), *[k * np.eye(model.angles) for k in (1, -1)]])
    )
    first = second = 0 * x
    for step in range(1, steps + 1):
        inputs, targets = model.batches[step % len(model.batches)] if model.batches else model.data
        samples = 1 if inputs is None else len(inputs)
        shots = model.total // (steps * samples * len(shifts))
        points = (x[:, None, : model.angles] + shifts).reshape(-1, model.angles)
        tiled = None if inputs is None else np.tile(inputs, (len(points), 1))
        exact = _exact(model.circuit, np.repeat(points, samples, axis=0).T, tiled)
        if inputs is None:
            drawn = rng.multinomial(shots, exact / exact.sum(axis=1, keepdims=True)) / shots
        else:
            drawn = 2 * rng.binomial(shots, ((1 + exact) / 2).clip(0, 1)) / shots - 1
        gradients = []
        for own, (outputs, *moved) in zip(x, drawn.reshape(len(x), len(shifts), -1), strict=True):
            slopes = autograd.grad(model.loss, (0, 1))(outputs, own[model.angles :], targets)
            jacobian = np.subtract(*np.split(np.array(moved), 2)) / 2
            gradients.append(np.append(jacobian @ slopes[0], slopes[1]))
        first, second = (
            0.9 * first + 0.1 * np.array(gradients),
            0.99 * second + 0.01 * np.square(gradients),
        )
        size = rates * np.sqrt(1 - 0.99**step) / (1 - 0.9**step)
        x = x - size * first / (np.sqrt(second) + 1e-8)
    return x


def table(names: Iterable[str] = MODELS, draws: Iterable[int] = REPORTED) -> Iterable[Row]:
    """The median final loss over the draws, each with its own data and start."""
    for name in names:
        rivals, ours = [], []
        for draw in draws:
            model = MODELS[name](rng := np.random.default_rng(draw))
            rivals.append([model.cost()(x) for steps in STEPS for x in adam(model, steps, rng)])
            results = (
                minimize(
                    model.cost(draw), model.start, total_shots=total, batches=model.batches or None
                )
                for total in (model.total, model.total // 3)
            )
            ours.append([model.cost()(result.x) for result in results])
            print(name, draw, ours[-1], min(rivals[-1]), file=sys.stderr, flush=True)
        medians = np.median(rivals, axis=0)
        steps, rate = list(product(STEPS, RATES))[int(medians.argmin())]
        whole, third = np.median(ours, axis=0)
        yield {
            "model": name,
            "total": model.total,
            "Adam": medians.min(),
            "its steps and rate": f"{steps}, {rate}",
            "minimize": whole,
            "minimize, a third of the total": third,
        }


def tuning() -> Iterable[Row]:
    return table(draws=TUNING)
