"""Differentiates a cost that calls QNodes, and carries the errors of their circuits through it.

The frameworks do the chain rule for the values. For the errors we need its two factors apart: the
cost's slope by each result of a circuit, and the slopes of the circuit's parameters by the cost's
arguments.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import accumulate, product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ...circuits.paulis.observables import PauliSum, parse_observable
from ...compiler.plans import Plan
from ...compiler.tapes.measurements import batch_shape, is_mean, output_shapes
from ...errors import UnsupportedError
from ...frameworks import is_active
from ...protocols.estimation.estimates import MISSED_OUTCOMES, Estimate
from ...protocols.fallback import shadow_spread
from ..autodiff.backend import EVERYTHING, Backend, Selection
from ..autodiff.requests import Request
from .arguments import Tracer, in_numpy
from .interception import intercepted_qnodes
from .jacobians import Call, side_by_side

DRY_RUN = Selection(is_dry=True)
"""Finds a cost's circuits, and runs none. Every derivative is zero, and every result made up."""
# It is a valid mean, variance and probability, and no special value of a loss.
MADE_UP_RESULT = 0.37


@dataclass(frozen=True)
class Dependence:
    """How a cost depends on one circuit."""

    qnode: qml.QNode
    backend: Backend
    """It is one object for all the circuits of one call."""
    tape: QuantumScript
    """It has NumPy parameters, and those that depend on the arguments are marked as trainable."""
    weights: np.ndarray
    """The cost's slope by each of the tape's results, flattened."""
    plans: list[tuple[Plan, Any]]
    """Each plan that was run for it, with the results that the plan measured."""
    jacobian: Callable[[], np.ndarray]
    """Returns a row for each trainable parameter, with its slopes by the arguments, flattened."""


class CostDerivatives(Tracer):
    """The ``value``, ``gradient`` and, for ``order=2``, ``hessian`` of a cost, as NumPy arrays."""

    def __init__(
        self,
        cost: Callable,
        call: Call,
        prepare: Callable[[qml.QNode, Selection], qml.QNode],
        selection: Selection = EVERYTHING,
        order: int = 1,
        results: Sequence[np.ndarray] = (),
    ) -> None:
        """``prepare`` returns the QNode to run for each that the cost calls, given a selection.

        A dry run takes ``results`` for those of its QNodes, in turn, and makes up any others.
        """
        self._given, self.results = results, list[np.ndarray]()
        self._cost, self.call, self._prepare, self._selection = cost, call, prepare, selection
        self._requests: dict[Request, tuple[qml.QNode, dict[int, QuantumScript]]] = {}
        self._cotangents: dict[Request, np.ndarray] = {}
        with np.errstate(all="ignore"):  # the callers look for what is not finite
            if order == 1:
                gradient = self._gradient(call.values, graph=False)
            else:
                first = partial(self._gradient, graph=True)
                gradient, pullback = call.framework.vjp(first, call.values, graph=False)
                self.hessian = in_numpy(side_by_side(call.framework.rows(gradient, pullback)))
        self.value, self.gradient = in_numpy(self.vector)[0], in_numpy(gradient)
        self.circuits = [c for request in self._requests for c in self._dependences(request)]

    def replayed(self, results: Sequence[np.ndarray], order: int = 1) -> CostDerivatives:
        """Return the cost with its QNodes held at these results. No circuit runs."""
        return CostDerivatives(self._cost, self.call, self._prepare, DRY_RUN, order, results)

    def _gradient(self, values: tuple[Any, ...], graph: bool) -> Any:
        self.trace(values, graph)
        return self.pulled_back(np.eye(1, qml.math.shape(self.vector)[0])[0])

    def follow(self, values: tuple[Any, ...], zero: Any) -> tuple[Any, Sequence[Any]]:
        framework, given, self.results = self.call.framework, iter(self._given), []

        def watch(qnode: qml.QNode, request: Request, value: Any) -> Any:
            opened = request.opened
            if any(map(qml.math.is_abstract, opened.parameters)):
                raise UnsupportedError(
                    "This call cannot follow a QNode inside jax.vmap or a compiled loop. Use "
                    "broadcasting, or a Python loop."
                )
            numbers = [qml.math.to_numpy(qml.math.detach(x)) for x in opened.parameters]
            self._requests[request] = qnode, opened.bind(numbers, range(len(opened.tapes)))
            # The zero makes the result traced even if the circuit is constant.
            value = value if is_active(value) else qml.math.convert_like(value, zero)
            value = value + zero
            if self._selection.is_dry:
                made_up = next(given, np.full(request.size, MADE_UP_RESULT))
                value = value + framework.constant(np.resize(made_up, request.size), value)
            elif self._selection.avoids_edges:
                measured, tapes = in_numpy(qml.math.detach(value)), self._requests[request][1]
                low, high = np.hstack([*map(_inner_bounds, tapes.values()), [[0], [0]]])
                value = value + framework.constant(measured.clip(low, high) - measured, value)
            self.results.append(in_numpy(qml.math.detach(value)))
            return framework.tapped(value, partial(self._keep_cotangent, request))

        def run(original: Callable, qnode: qml.QNode, /, *args: Any, **kwargs: Any) -> Any:
            selection = replace(self._selection, watch=partial(watch, qnode))
            return original(self._prepare(qnode, selection), *args, **kwargs)

        with intercepted_qnodes(run), framework.uncompiled():
            try:
                value = self._cost(*self.call.args_at(values), **self.call.kwargs)
            except TypeError as error:
                if "ArrayBox" not in str(error):
                    raise
                raise UnsupportedError(
                    "Autograd cannot follow this cost. In place of float(), math or plain NumPy, "
                    "use pennylane.numpy or qml.math."
                ) from error
        if isinstance(value, tuple | list | dict) or qml.math.shape(value) != ():
            raise UnsupportedError(
                "This call needs a cost that returns a single number. Combine the outputs into one."
            )
        parameters = (x for request in self._requests for x in request.opened.parameters)
        return value, list(map(partial(_as_scalar, zero), parameters))

    def _keep_cotangent(self, request: Request, cotangent: Any) -> None:
        """The first cotangent is the cost's. Later ones belong to the parameters' rows."""
        if request not in self._cotangents:
            self._cotangents[request] = in_numpy(cotangent)

    def _dependences(self, request: Request) -> list[Dependence]:
        opened, start = request.opened, self._starts[request]
        qnode, tapes = self._requests[request]
        weights = self._cotangents.get(request, np.zeros(request.size))

        def trainable(number: int) -> list[int]:
            return [index for own, index in opened.origins if own == number]

        def jacobian(number: int) -> np.ndarray:
            places = [start + k for k, (own, _) in enumerate(opened.origins) if own == number]
            return self.jacobian[places]

        return [
            Dependence(
                qnode,
                opened.backend,
                QuantumScript(tape.operations, tape.measurements, tape.shots, trainable(number)),
                weights[request.starts[number] : request.starts[number + 1]],
                list(opened.plans[number]),
                cache(partial(jacobian, number)),
            )
            for number, tape in tapes.items()
        ]

    @cached_property
    def _starts(self) -> dict[Request, int]:
        """The row of each request's first parameter in ``jacobian``."""
        counts = (len(request.opened.parameters) for request in self._requests)
        return dict(zip(self._requests, accumulate(counts, initial=0), strict=False))

    def errors(self, order: int) -> Estimate:
        """Return the errors that the derivatives of this order cause in the cost's, flattened.

        Those of lower orders count as exact. A value has errors only under ``forward_budget``.
        """
        size = len(self.gradient) ** order
        noise, further, bias = np.zeros((3, size))
        for circuit in self.circuits:
            if not order:
                further = np.hypot(further, np.abs(circuit.weights) @ _resolutions(circuit.tape))
            for plan, rows in circuit.plans:
                if len(plan.derivatives[0]) != order or not any(plan.budgets):
                    continue
                chain = circuit.tape.trainable_params, circuit.jacobian() if order else np.eye(0)
                weights = circuit.weights[rows]
                for copy, output in product(range(len(plan.budgets)), range(len(plan.shapes))):
                    part = plan.by_arguments(*chain, output, copy)
                    own, weights = np.split(weights, [part.value[0].size])
                    noise, further = (
                        np.hypot(total, np.hypot.reduce(x.reshape(size, -1) * abs(own), axis=1))
                        for total, x in zip((noise, further), part.two_scatters, strict=True)
                    )
                    bias += part.likely_bias.reshape(size, -1) @ abs(own)
        return Estimate(np.zeros(size), noise, bias=bias, further_noise=further)


def _resolutions(tape: QuantumScript) -> np.ndarray:
    """Return how far a few outcomes that were never drawn could move each result.

    The plan of an expectation value counts them itself.
    """

    def extent(m: Any) -> Any:
        if is_mean(m) or isinstance(m, qml.measurements.ProbabilityMP):
            return float(not is_mean(m))
        if isinstance(m, qml.measurements.ShadowExpvalMP):
            return shadow_spread(m)
        sizes = m.eigvals() if m.obs is None else parse_observable(m.obs).sizes.sum()
        return (2 * np.abs(sizes).max()) ** (1 + isinstance(m, qml.measurements.VarianceMP))

    shapes = (batch_shape(tape) + shape for shape in output_shapes(tape, None))
    extents = np.hstack(
        [*map(np.ravel, map(np.broadcast_to, map(extent, tape.measurements), shapes))]
    )
    return np.hstack([MISSED_OUTCOMES**0.5 * extents / (n + 1) for n in [*tape.shots] or [np.inf]])


def _inner_bounds(tape: QuantumScript) -> np.ndarray:
    """Return each result's least and greatest value, if half a shot had given another outcome."""

    def bounds(m: Any) -> tuple[float, float]:
        terms = parse_observable(m.obs) if is_mean(m) else None
        if isinstance(terms, PauliSum):
            return terms.constant - terms.sizes.sum(), terms.constant + terms.sizes.sum()
        is_chance = terms or isinstance(m, qml.measurements.ProbabilityMP)
        return (0, 1) if is_chance else (-np.inf, np.inf)

    sizes = [math.prod(batch_shape(tape) + shape) for shape in output_shapes(tape, None)]
    low, high = np.repeat([*map(bounds, tape.measurements)], sizes, axis=0).T
    margin = np.nan_to_num(high - low, posinf=0) / (2 * tape.shots.total_shots + 2)
    return np.array([low + margin, high - margin])


def _as_scalar(zero: Any, parameter: Any) -> Any:
    """An array that is trainable is refused later, unless ``argnum`` leaves it out."""
    is_plain = not qml.math.ndim(parameter) and "complex" not in qml.math.get_dtype_name(parameter)
    return parameter if is_plain else zero
