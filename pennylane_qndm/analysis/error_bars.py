"""A gradient with its standard error, and what it cost."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pennylane as qml

from ..planning.plans import Plan
from ..tapes.parameters import Derivative, of_order, squeeze
from ..transforms.tracing import tracer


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
        qnode: A QNode. Its shots, or the option ``budget``, are spent on each gate parameter.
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
        wanted = dict.fromkeys(of_order(tape, 1, traced.options))
        plan = Plan(tape, wanted, traced.options, backend.info)
        traced.check_post_processing()
        backend.run(plan)
        jacobians = [np.asarray(qml.math.to_numpy(jacobian)) for jacobian in traced.jacobians]

        def chained(jacobian: np.ndarray, output: int, copy: int) -> np.ndarray:
            """The value, standard error and bias of the derivatives by one argument."""
            rows = jacobian.reshape(len(jacobian), math.prod(jacobian.shape[1:]))
            weights = {
                (i,): row for i, row in zip(traced.indices, rows, strict=True) if (i,) in wanted
            }
            value = np.multiply.outer(plan.value((), output, copy), np.zeros(rows.shape[1]))
            for derivative, row in weights.items():
                value += np.multiply.outer(plan.value(derivative, output, copy), row)
            noise, bias = plan.errors(weights, output, copy) if weights else (0 * value, 0 * value)
            parts = np.stack([value, np.hypot(noise, bias), bias])
            return parts.reshape(parts.shape[:-1] + jacobian.shape[1:])

        results = cache(lambda output, copy: [chained(j, output, copy) for j in jacobians])

        def nested(part: int) -> Any:
            return plan.nested(lambda *at: squeeze([x[part] for x in results(*at)]))

        probes = plan.probes(plan.tasks)
        return GradientEstimate(
            value=nested(0),
            standard_error=nested(1),
            strengths=tuple(
                _strengths(plan, (i,)) if (i,) in wanted else () for i in traced.indices
            ),
            circuits=len(probes),
            shots=sum(probe.shots or 0 for probe in probes),
            bias=nested(2),
        )

    return estimate


def _strengths(plan: Plan, derivative: Derivative) -> tuple[float, ...]:
    return tuple(p.strength for p in plan.probes(plan.tasks_for(derivative)) if p.strength)
