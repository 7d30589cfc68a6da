"""Costs whose gradients are exact values plus normal noise, for many trainings at once.

The noise has the sizes that the package's sampled gradients show, budget by budget.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_qndm import estimate_gradient
from pennylane_qndm.frontend.transforms.tracing import tracer
from pennylane_qndm.tools.optimizers.descent import Descent
from pennylane_qndm.tools.optimizers.probes import has_converged
from pennylane_qndm.tools.optimizers.runs import VALUE_SHARE

from .everyday import Instance
from .landscapes import Landscape

BUDGETS = (30, 100, 300, 600, 1000, 10_000)


class Rotations:
    """A circuit of Pauli rotations and fixed gates, whose angles are linear in the arguments.

    Only the gates before the first trained one may be broadcast.
    """

    def __init__(self, instance: Instance) -> None:
        traced = tracer(instance.qnode(), None, {})((instance.x,), {})
        tape, wires = traced.plain_tape, range(instance.wires)
        self.jacobian = np.asarray(qml.math.to_numpy(traced.jacobians[0]))
        self._observable = tape.observables[0].pauli_rep.to_mat(wires, format="csr")
        trained = {tape.par_info[index]["op_idx"] for index in traced.indices}
        opening = qml.tape.QuantumScript(tape.operations[: min(trained)], [qml.state()])
        (start,) = qml.execute([opening], qml.device("default.qubit", wires=wires))
        self._start = np.atleast_2d(start).T
        self.samples = self._start.shape[1]
        # Each gate, or its Pauli word, moves every amplitude to one place with a factor.
        self._gates: list[tuple[bool, np.ndarray, np.ndarray]] = []
        for place, op in list(enumerate(tape.operations))[min(trained) :]:
            matrix = qml.matrix(2j * op.generator() if place in trained else op, wires)
            rows, sources = np.nonzero(matrix)
            self._gates.append((place in trained, sources, matrix[rows, sources][:, None, None]))

    def outputs(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs by training and sample, and their slopes by the gates on a last axis."""
        half = self.jacobian @ x.T / 2
        turns = list(zip(np.cos(half)[..., None], np.sin(half)[..., None], strict=True))
        state, ahead = np.repeat(self._start[:, None], len(x), axis=1), iter(turns)
        for is_trained, sources, factors in self._gates:
            cos, sin = next(ahead) if is_trained else (0, 1)
            state = cos * state + sin * factors * state[sources]
        image = (self._observable @ state.reshape(len(state), -1)).reshape(state.shape)
        values, both, slopes = (state.conj() * image).sum(axis=0).real, np.array([state, image]), []
        for is_trained, sources, factors in reversed(self._gates):
            moved = factors * both[:, sources]
            if is_trained:
                slopes.append((both[1].conj() * moved[0]).sum(axis=0).real)
                cos, sin = turns.pop()
                moved = cos * both - sin * moved
            both = moved  # the fixed gates are their own inverses
        return values, np.stack(slopes[::-1], axis=-1)


class Excitations:
    """A ``Landscape`` with the methods of ``Rotations``."""

    samples = 1

    def __init__(self, landscape: Landscape) -> None:
        self.landscape, self.jacobian = landscape, np.eye(landscape.size)

    def outputs(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.landscape.energies(x)[:, None], self.landscape.gradients(x)[:, None]


@dataclass(frozen=True)
class Noise:
    """The budget times the squared error of one gate's derivative, at each of ``BUDGETS``."""

    true: np.ndarray
    claimed: np.ndarray

    @classmethod
    def measured(
        cls, qnode: qml.QNode, x: np.ndarray, model: Any, draws: int, **options: Any
    ) -> Noise:
        """From sampled gradients at ``x``. ``model`` gives the truth."""
        truth = model.outputs(x[None])[1][0] @ model.jacobian
        gates, rows = model.samples * np.sum(model.jacobian**2), []
        for budget in BUDGETS:
            measure = estimate_gradient(qnode, budget=budget, mode="auto", **options)
            runs = [measure(x) for _ in range(draws)]
            squares = [
                [np.sum((r.value - truth) ** 2), np.sum(r.standard_error**2 - r.bias**2)]
                for r in runs
            ]
            rows.append(budget * np.mean(squares, axis=0) / gates)
        return cls(*np.transpose(rows))

    def errors(self, budgets: np.ndarray) -> list[np.ndarray]:
        """The true and the claimed error at each budget."""
        costs = (
            np.exp(np.interp(np.log(budgets), np.log(BUDGETS), np.log(table)))
            for table in (self.true, self.claimed)
        )
        return [np.sqrt(cost / budgets) for cost in costs]


@dataclass(frozen=True)
class Model:
    """The cost is the circuit's one output, or the mean squared distance from ``labels``."""

    circuit: Any
    noise: Any
    labels: np.ndarray | None = None

    @property
    def price(self) -> int:
        """The shots of a step at a budget of one. A loss also needs its outputs."""
        return self.circuit.samples * (len(self.circuit.jacobian) + (self.labels is not None))

    def exact(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cost and the gradient for each row of arguments."""
        values, slopes = self.circuit.outputs(x)
        costs, weights = self._loss(values)
        return costs, np.einsum("ts,tsg->tg", weights, slopes) @ self.circuit.jacobian

    def _loss(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.labels is None:
            return values[:, 0], np.ones_like(values)
        misses = values - self.labels
        return np.mean(misses**2, axis=1), 2 * misses / len(self.labels)

    def measured(
        self, x: np.ndarray, budgets: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Noisy gradients, and their error bars. As in the package, those take outputs as exact."""
        (values, slopes), jacobian = self.circuit.outputs(x), self.circuit.jacobian
        true, claimed = self.noise.errors(budgets)
        if self.labels is not None:
            values = rng.normal(values, np.sqrt((1 - values**2).clip(0) / budgets[:, None]))
        weights = self._loss(values)[1]
        slopes = rng.normal(slopes, true[:, None, None])
        bars = np.outer(claimed * np.linalg.norm(weights, axis=1), np.linalg.norm(jacobian, axis=0))
        return np.einsum("ts,tsg->tg", weights, slopes) @ jacobian, bars


def momentum_descent(
    model: Model, starts: np.ndarray, steps: int, budget: int, settings: np.ndarray, seed: int = 0
) -> np.ndarray:
    """The ends of ``qml.MomentumOptimizer``, by its (stepsize, momentum) and then by start."""
    stepsize, momentum = np.repeat(settings, len(starts), axis=0).T[:, :, None]
    x, velocity, rng = np.tile(starts, (len(settings), 1)), 0, np.random.default_rng(seed)
    for _ in range(steps):
        slopes, _ = model.measured(x, np.full(len(x), budget), rng)
        velocity = momentum * velocity + stepsize * slopes
        x = x - velocity
    return x.reshape(len(settings), *starts.shape)


def minimized(
    model: Model, starts: np.ndarray, total: float, seed: int = 0, tolerance: float = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends of ``minimize``'s own rule from each start, its steps, and its gradients' shots."""
    scales, rng = np.linalg.norm(model.circuit.jacobian, axis=0), np.random.default_rng(seed)
    descents = [Descent(x, scales, BUDGETS[0], model.labels is None) for x in starts]
    spent, steps = np.zeros((2, len(starts)))
    effort, live = (1 - VALUE_SHARE) * total / model.price, range(len(starts))

    def measure(k: int, x: np.ndarray, budget: int) -> Any:
        spent[k] += budget
        return [part[0] for part in model.measured(x[None], np.array([budget]), rng)]

    while budgets := {
        k: b for k in live if (b := descents[k].next_budget(effort - spent[k], tolerance))
    }:
        points = np.array([descents[k].point for k in budgets])
        measured = model.measured(points, np.array(list(budgets.values())), rng)
        for (k, budget), gradient, errors in zip(budgets.items(), *measured, strict=True):
            descents[k].tell(gradient, errors)
            spent[k] += budget
            steps[k] += 1
        live = [
            k for k in budgets if not has_converged(descents[k], partial(measure, k), tolerance)
        ]
    return np.array([descent.answer() for descent in descents]), steps, spent * model.price
