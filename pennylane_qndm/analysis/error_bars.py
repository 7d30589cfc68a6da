"""A gradient with its standard error, and what it cost."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

from ..workflow import entries
from ..workflow.formulas import Formula
from ..workflow.jobs import Job
from ..workflow.tracing import tracer


@dataclass(frozen=True)
class GradientEstimate:
    value: Any
    """The Jacobian, nested and shaped as ``qndm_grad`` has it, in NumPy arrays."""
    standard_error: Any
    """In the same form. It covers the shot noise and the likely bias."""
    strengths: tuple[tuple[float, ...], ...]
    """For each trainable gate parameter, the λ of every detector circuit that it took."""
    circuits: int
    shots: int
    bias: Any = 0.0
    """The part of ``standard_error`` that is bias. In a sum of results, add it linearly."""


def estimate_gradient(
    qnode: qml.QNode, *, argnums: int | Sequence[int] | None = None, **options: Any
) -> Callable[..., GradientEstimate]:
    """Measure the gradient of a QNode with error bars.

    Args:
        qnode: A QNode, whose shots are the budget for each derivative.
        argnums: The arguments to differentiate. By default, those that require a gradient, or else
            the first.
        **options: The options of QNDM, over any that the QNode has.

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1), shots=10_000)
        ... def circuit(x):
        ...     qml.RX(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> result = estimate_gradient(circuit)(0.5)
        >>> print(f"{result.value:.1f} ± {result.standard_error:.2f} from {result.shots} shots")
        -0.5 ± 0.01 from 10000 shots
    """
    trace = tracer(qnode, argnums, options)

    def estimate(*args: Any, **kwargs: Any) -> GradientEstimate:
        traced = trace(args, kwargs)
        tape, backend = traced.plain_tape, traced.backend
        job = Job(tape, entries.of_order(tape, 1, traced.options), traced.options, backend.site)
        traced.check_post_processing()
        backend.run(job)
        jacobians = [np.asarray(qml.math.to_numpy(jacobian)) for jacobian in traced.jacobians]

        def table(look_up: Callable, method: Callable) -> np.ndarray:
            zero = look_up(())  # never asked for, and so zeros of the output's shape
            rows = [look_up((i,), method=method) for i in traced.indices]
            return np.reshape(rows, (-1, *zero.shape))

        def value(look_up: Callable, jacobian: np.ndarray) -> Any:
            return np.tensordot(table(look_up, Formula.value), jacobian, (0, 0))[()]

        def bias(look_up: Callable, jacobian: np.ndarray) -> Any:
            return np.tensordot(table(look_up, Formula.bias), np.abs(jacobian), (0, 0))[()]

        def error(look_up: Callable, jacobian: np.ndarray) -> Any:
            variance = np.tensordot(table(look_up, Formula.noise) ** 2, jacobian**2, (0, 0))
            return np.sqrt(variance + bias(look_up, jacobian) ** 2)

        def nested(part: Callable) -> Any:
            return job.nested(lambda f: entries.squeeze([part(f, j) for j in jacobians]))

        probes = [probe for copy in job.estimates for e in copy.values() for probe in e.probes]
        return GradientEstimate(
            value=nested(value),
            standard_error=nested(error),
            strengths=tuple(_strengths(job, index) for index in traced.indices),
            circuits=len(probes),
            shots=sum(probe.shots or 0 for probe in probes),
            bias=nested(bias),
        )

    return estimate


def _strengths(job: Job, index: int) -> tuple[float, ...]:
    formulas = (f for m in range(len(job.shapes)) for f in job.formulas.get(((index,), m), ()))
    estimates = [copy[task] for f in formulas for task in f.tasks for copy in job.estimates]
    return tuple(probe.strength for e in estimates for probe in e.probes if probe.strength)
