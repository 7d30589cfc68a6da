"""Derivatives and the metric with their standard errors, and what they cost."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import cycle
from typing import Any, Unpack

import numpy as np
import optree
import pennylane as qml

from ..circuits.structure import Derivative
from ..compiler.metric import Metric
from ..compiler.outputs import Outputs
from ..compiler.plans import Plan
from ..compiler.tapes.parameters import APPROXIMATIONS, metric_pairs, of_order
from ..devices.meter import Cost, Meter
from ..errors import UnsupportedError
from ..frontend.autodiff.backend import Backend
from ..frontend.transforms.jacobians import Call
from ..frontend.transforms.tracing import Traced, tracer
from ..options import Options, QNDMOptions, parse_choice, parse_indices
from ..protocols.estimation.estimates import Estimate, noise_norm
from .costs import CostFunction


@dataclass(frozen=True, repr=False)
class ExpvalEstimate:
    value: Any
    """NumPy arrays, nested and shaped as the call without error bars returns them."""
    standard_error: Any
    """In the same form. It covers the shot noise and the likely bias."""
    circuits: int
    shots: int
    bias: Any
    """The part of ``standard_error`` that is bias. In a sum of results, add it linearly."""

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(value={_text(self.value, 5)}, "
            f"standard_error={_text(self.standard_error, 2)}, "
            f"circuits={self.circuits}, shots={self.shots})"
        )


@dataclass(frozen=True, repr=False)
class GradientEstimate(ExpvalEstimate):
    strengths: tuple[tuple[float, ...], ...]
    """For each trainable gate parameter, the λ of its detector circuits. A cost lists none."""


@dataclass(frozen=True, repr=False)
class MatrixEstimate(ExpvalEstimate):
    error_norm: Any
    """For each block, how far its errors are likely to move an eigenvalue."""


def _text(nested: Any, digits: int) -> str:
    if isinstance(nested, dict):
        return f"{{{', '.join(f'{key!r}: {_text(x, digits)}' for key, x in nested.items())}}}"
    if isinstance(nested, tuple | list):
        return f"({', '.join(_text(part, digits) for part in nested)})"
    numbers: Any = {"all": f"{{:.{digits}g}}".format}
    return np.array2string(np.asarray(nested), formatter=numbers, threshold=30, separator=", ")


def estimate_gradient(
    qnode: Callable, *, argnums: int | Sequence[int] | None = None, **options: Unpack[QNDMOptions]
) -> Callable[..., GradientEstimate]:
    """Measure the gradient of a QNode or a cost with error bars.

    Args:
        qnode: A QNode, or a function that calls QNodes and returns one number. A QNode's shots, or
            the option ``budget``, are spent on each gate parameter.
        argnums: The arguments to differentiate, which may be pytrees. By default, those that
            require a gradient, or else the first.
        **options: The options of QNDM, over any that the QNode has.

    Returns:
        A function of the QNode's arguments, which gives a ``GradientEstimate``.

    Raises:
        OptionError: If an option is unknown or cannot be met.
        UnsupportedError: If the QNode cannot be differentiated, or runs several circuits for a
            call.
        SizeLimitError: If the circuit or the observable is past a size limit.

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1), shots=10_000)
        ... def circuit(x):
        ...     qml.RX(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> result = estimate_gradient(circuit)(0.5)
        >>> print(f"{result.value:.1f} ± {result.standard_error:.2f} from {result.shots} shots")
        -0.5 ± 0.01 from 10000 shots
    """
    if not isinstance(qnode, qml.QNode):
        positions = None if argnums is None else parse_indices("argnums", argnums)
        return partial(_gradient_of_a_cost, as_cost(qnode, dict(options)), positions)
    trace = tracer(qnode, argnums, dict(options))

    def estimate(*args: Any, **kwargs: Any) -> GradientEstimate:
        traced = trace(args, kwargs)
        plan = _plan(traced, of_order(traced.plain_tape, 1, traced.options))
        traced.check_post_processing()
        fields = _by_arguments(traced, 1, {plan: traced.by_argument()})
        wanted = set(plan.derivatives)
        strengths = tuple(plan.strengths((i,)) if (i,) in wanted else () for i in traced.indices)
        return GradientEstimate(**fields, strengths=strengths)

    return estimate


def as_cost(function: Callable, options: dict[str, Any]) -> CostFunction:
    if not callable(function):
        raise UnsupportedError(f"Expected a QNode, or a function that calls one, not {function!r}.")
    Options.parse(options, complete=False)
    return CostFunction(function, lambda own: own | options)


def _gradient_of_a_cost(
    cost: CostFunction, argnums: Any, /, *args: Any, **kwargs: Any
) -> GradientEstimate:
    cost.found_dry(call := Call.of(args, kwargs, argnums))
    found = cost.measured(call, 1, meter := Meter())
    ends = np.cumsum([*map(math.prod, call.shapes)])
    value, errors, bias = (
        call.nested([*map(np.reshape, np.split(x, ends[:-1]), call.shapes)])
        for x in (found.value, found.standard_error, found.likely_bias)
    )
    return GradientEstimate(value, errors, meter.circuits, meter.shots, bias, ())


def estimate_hessian(
    qnode: qml.QNode, *, argnums: int | Sequence[int] | None = None, **options: Unpack[QNDMOptions]
) -> Callable[..., MatrixEstimate]:
    """Measure the Hessian of a QNode with error bars.

    It takes the arguments of ``estimate_gradient``.

    Returns:
        A function of the QNode's arguments, which gives a ``MatrixEstimate``. That is laid out as
        the result of ``qndm_hessian``, with one block for each argument.

    Raises:
        QNDMError: Where ``estimate_gradient`` would, or if a gate has no second derivative.

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1), shots=10_000)
        ... def circuit(x):
        ...     qml.RX(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> result = estimate_hessian(circuit)(1.0)
        >>> print(f"{result.value:.1f} ± {result.standard_error:.2f}")
        -0.5 ± 0.01
    """
    trace = tracer(qnode, argnums, dict(options))

    def estimate(*args: Any, **kwargs: Any) -> MatrixEstimate:
        traced = trace(args, kwargs)
        tape, apart = traced.plain_tape, traced.pairs_apart(whole_arguments=True)
        pairs = [pair for pair in of_order(tape, 2, traced.options) if pair not in apart]
        chains = {_plan(traced, pairs): traced.by_argument()}
        if not traced.is_linear():
            chains[_plan(traced, of_order(tape, 1, traced.options))] = traced.curvatures()
        traced.check_post_processing()
        return _matrices(traced, chains)

    return estimate


def estimate_metric_tensor(
    qnode: qml.QNode,
    approx: str | None = None,
    *,
    argnums: int | Sequence[int] | None = None,
    **options: Unpack[QNDMOptions],
) -> Callable[..., MatrixEstimate]:
    """Measure the Fubini-Study metric of a QNode with error bars.

    ``approx`` is that of ``qndm_metric_tensor``. The other arguments are those of
    ``estimate_gradient``.

    Returns:
        A function of the QNode's arguments, which gives a ``MatrixEstimate``. That is laid out as
        the result of ``qndm_metric_tensor``, with one block for each argument.

    Raises:
        QNDMError: Where ``qndm_metric_tensor`` would.

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1), shots=10_000)
        ... def circuit(x):
        ...     qml.RY(1.0, 0)
        ...     qml.RZ(2 * x, 0)
        ...     return qml.expval(qml.X(0))
        >>> result = estimate_metric_tensor(circuit)(0.5)
        >>> print(f"{result.value:.1f} ± {result.standard_error:.2f}")
        0.7 ± 0.01
    """
    parse_choice("approx", approx, APPROXIMATIONS)
    trace = tracer(qnode, argnums, dict(options), state_only=True)

    def estimate(*args: Any, **kwargs: Any) -> MatrixEstimate:
        traced = trace(args, kwargs)
        pairs = metric_pairs(traced.plain_tape, approx, traced.options)
        return _matrices(traced, {_plan(traced, pairs, Metric): traced.by_argument()})

    return estimate


def _plan(traced: Traced, wanted: Sequence[Derivative], outputs: Any = Outputs) -> Plan:
    return Plan(traced.plain_tape, wanted, traced.options, traced.backend.info, outputs)


def _by_arguments(traced: Traced, order: int, chains: dict[Plan, list[Any]]) -> dict[str, Any]:
    """Run the plans, and return the fields of the estimate to which the chain rule adds them up.

    Each plan comes with the derivatives of the gate parameters by each argument, through which it
    acts. A result of this ``order`` has the output's axes, and then the argument's that many times.
    """
    first = next(iter(chains))
    circuits, shots = run_plans(traced.backend, *chains)

    @cache
    def block(argument: int, output: int, copy: int) -> np.ndarray:
        parts = []
        for plan, chain in chains.items():
            rows = np.asarray(qml.math.to_numpy(chain[argument]))
            rows = rows.reshape(len(rows), math.prod(rows.shape[1:]))
            if not plan.derivatives:  # nothing tells it the order, so it gets the right width
                rows = np.zeros((0, math.prod(traced.call.shapes[argument]) ** order))
            parts.append(plan.by_arguments(traced.indices, rows, output, copy))
        total = Estimate.sum(parts)
        table = np.moveaxis(np.array([total.value, total.standard_error, total.likely_bias]), 1, -1)
        shape = table.shape[:-1] + traced.call.shapes[argument] * order
        return table.reshape(shape)

    def nested(row: int) -> Any:
        arguments = range(len(traced.call.shapes))
        return first.nested(lambda *at: traced.call.nested([block(k, *at)[row] for k in arguments]))

    fields = {name: nested(row) for row, name in enumerate(("value", "standard_error", "bias"))}
    return {**fields, "circuits": circuits, "shots": shots}


def _matrices(traced: Traced, chains: dict[Plan, list[Any]]) -> MatrixEstimate:
    fields, shapes = _by_arguments(traced, 2, chains), cycle(traced.call.shapes)

    def norms(errors: np.ndarray) -> Any:
        size = math.prod(shape := next(shapes))
        samples = np.shape(errors)[: np.ndim(errors) - 2 * len(shape)]
        return np.reshape([*map(noise_norm, errors.reshape(-1, size, size))], samples)[()]

    return MatrixEstimate(**fields, error_norm=optree.tree_map(norms, fields["standard_error"]))


def run_plans(backend: Backend, *plans: Plan) -> Cost:
    """The circuits and shots that it took. A broadcast circuit counts once for each sample."""
    sent = [(c.batch_size or 1, c.shots.total_shots or 0) for c in backend.run(*plans)]
    circuits, shots = sum(samples for samples, _ in sent), sum(map(math.prod, sent))
    return Cost(backend.info.runs * circuits, backend.info.runs * shots)
