"""Bias and coverage on the everyday problems, for derivatives with respect to their arguments."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_qndm.tapes.parameters import of_order
from pennylane_qndm.transforms.tracing import tracer

from .everyday import FAMILY, HESSIAN_FAMILY, REPORTED_SEEDS, Instance, draw
from .replay import Accuracy, Replay

Row = dict[str, Any]

BUDGETS = (10**3, 10**4, 10**6)
VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "calibrated": {"calibrate": True},
    "on a tape": {"adaptive": False},
    "reversed": {"mode": "reversed"},
    "hybrid": {"mode": "hybrid"},
    "auto": {"mode": "auto"},
}


def true_derivatives(instance: Instance, order: int) -> np.ndarray:
    """By central differences of exact forward passes."""
    qnode, step = instance.qnode(diff_method=None), 10.0 ** (order - 6)

    def derivative(f: Callable) -> Callable:
        moves = step * np.eye(len(instance.x))
        return lambda x: np.array([(f(x + move) - f(x - move)) / (2 * step) for move in moves])

    gradient = derivative(lambda x: np.mean(qnode(x)))
    return np.ravel((gradient if order == 1 else derivative(gradient))(instance.x))


def replay(instance: Instance, order: int = 1) -> Replay:
    traced = tracer(instance.qnode(), None, {})((instance.x,), {})
    tape = traced.plain_tape
    rows = dict(zip(traced.indices, qml.math.to_numpy(traced.jacobians[0]), strict=True))
    wanted = of_order(tape, order, traced.options)

    def weights(first: int, second: int | None = None) -> np.ndarray:
        if second is None:
            return rows[first]
        pair = np.outer(rows[first], rows[second])
        return np.ravel(pair if first == second else pair + pair.T)

    truth = true_derivatives(instance, order)
    return Replay(tape, wanted, truth, np.array([weights(*entry) for entry in wanted]))


def _summary(results: list[Accuracy]) -> str:
    bias = max(result.bias_over_noise.max() for result in results)
    problem, single = (min(f(r.coverage) for r in results) for f in (np.mean, np.min))
    return f"{bias:.2f} / {problem:.0%} / {single:.0%}"


def _table(
    family: dict[str, Callable], order: int, variants: Mapping[str, dict], seeds: Iterable[int]
) -> Iterable[Row]:
    for kind in family:
        replays = [replay(draw(family, kind, seed), order) for seed in seeds]
        results = {
            name: [r.accuracy(shots, 3, **options) for r in replays for shots in BUDGETS]
            for name, options in variants.items()
        }
        yield {
            "problem": kind,
            **{name: _summary(column) for name, column in results.items()},
            "warnings": sum(r.warnings for column in results.values() for r in column),
        }


def gradients(seeds: Iterable[int] = REPORTED_SEEDS) -> Iterable[Row]:
    """The worst bias / noise, coverage of a problem, and coverage of one derivative."""
    return _table(FAMILY, 1, VARIANTS, seeds)


def hessians(seeds: Iterable[int] = REPORTED_SEEDS) -> Iterable[Row]:
    return _table(HESSIAN_FAMILY, 2, {"default": {}}, seeds)
