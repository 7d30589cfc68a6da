"""Expectation values and costs with their standard errors, at a budget or to a precision."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from operator import itemgetter
from typing import Any, Unpack

import numpy as np
import pennylane as qml

from ..compiler.tapes.measurements import is_mean
from ..devices.meter import Meter
from ..errors import OptionError, UnsupportedError
from ..frontend.autodiff.forward import value_plan
from ..frontend.transforms.jacobians import Call, arrays_of
from ..frontend.transforms.tracing import plain_circuit, with_qndm
from ..options import QNDMOptions
from ..protocols.estimation.estimates import Estimate
from .costs import CostFunction
from .error_bars import ExpvalEstimate, as_cost, run_plans
from .precision import AMPLE_BUDGET, check_in_reach, check_positive, least_budget, needed_budget
from .stages import forward_parts


def estimate_expval(
    qnode: Callable, *, precision: float | None = None, **options: Unpack[QNDMOptions]
) -> Callable[..., ExpvalEstimate]:
    """Measure the expectation values of a QNode, or the value of a cost, with error bars.

    They are measured as the option ``forward_budget`` has the forward pass measured.

    Args:
        qnode: A QNode that returns only expectation values, or a function that calls QNodes and
            returns one number. The option ``forward_budget``, or else a QNode's shots, is the
            total that is spent on each expectation value.
        precision: Spend what this standard error needs. Small pilots find how much that is.
            ``forward_budget``, if given, is then the most that may be spent on each value.
        **options: The options of QNDM, over any that the QNode has.

    Returns:
        A function of the QNode's arguments. Its result has ``value`` and ``standard_error``, each
        nested as the QNode's own result is, and the ``circuits`` and ``shots`` that they took.

    Raises:
        OptionError: If an option cannot work, there are no shots to spend, or the precision is out
            of reach.
        UnsupportedError: If the QNode returns anything else, or runs several circuits for a call.

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1))
        ... def circuit(x):
        ...     qml.RY(x, 0)
        ...     return qml.expval(qml.Z(0) + qml.X(0))
        >>> result = estimate_expval(circuit, precision=0.01)(0.8)
        >>> print(f"{result.value:.1f} ± {result.standard_error:.2f}")
        1.4 ± 0.01
    """
    check_positive("precision", precision)
    is_qnode = isinstance(qnode, qml.QNode)
    target = with_qndm(qnode, dict(options)) if is_qnode else as_cost(qnode, dict(options))

    def estimate(*args: Any, **kwargs: Any) -> ExpvalEstimate:
        values = (_OfAQNode if is_qnode else _OfACost)(target, args, kwargs)
        budget = None
        if precision:
            most, least = options.get("forward_budget") or math.inf, least_budget(values.check)
            values.check(AMPLE_BUDGET, precision)
            budget = needed_budget(values.measure, precision, least, most, values.check)
            if (needed := budget + values.spent) > most:
                raise OptionError(
                    f"precision={precision:g} needs a forward_budget of about {needed:,}. Raise "
                    "it to that, or leave it out."
                )
        elif not values.has_shots:
            raise OptionError(
                "estimate_expval needs shots. Set them, or precision, or the option forward_budget."
            )
        found = values.measure(budget)
        value, errors, bias = map(
            values.nested, (found.value, found.standard_error, found.likely_bias)
        )
        return ExpvalEstimate(value, errors, values.meter.circuits, values.meter.shots, bias)

    return estimate


class _OfAQNode:
    """Measures expectation values, at the QNode's own budget or another, as one flat estimate."""

    def __init__(self, qnode: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        self._tape, self.meter, self.spent = plain_circuit(qnode, args, kwargs), Meter(), 0
        if not all(map(is_mean, self._tape.measurements)):
            raise UnsupportedError("estimate_expval needs a QNode that returns only qml.expval.")
        self._backend = qnode.device.backend_for(qnode.execute_kwargs, [self._tape])
        self.has_shots = bool(self._backend.options.forward_budget or self._tape.shots)

    def check(self, budget: int | None, precision: float | None = None) -> Any:
        options = self._backend.options
        options = replace(options, forward_budget=budget or options.forward_budget)
        plan: Any = value_plan(self._tape, options, self._backend.info)
        if precision:
            check_in_reach(plan, precision)
        return plan

    def measure(self, budget: int | None) -> Estimate:
        self._plan = plan = self.check(budget)
        self.meter.count([run_plans(self._backend, plan)])
        self.spent += budget or 0
        places = product(range(len(plan.budgets)), range(len(plan.shapes)))
        sums = [plan.sums([()], np.eye(1), output, copy) for copy, output in places]
        value, noise, further, bias = np.hstack(
            [np.array([x.value, *x.two_scatters, x.likely_bias])[:, 0, None] for x in sums]
        )
        return Estimate(value, noise, bias=bias, further_noise=further)

    def nested(self, rows: np.ndarray) -> Any:
        return self._plan.nested(lambda output, copy: rows[copy * len(self._plan.shapes) + output])


class _OfACost:
    """The same for a cost. Its arguments are constants, so a dummy stands for the traced one."""

    def __init__(self, cost: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        self._cost = replace(cost, function=lambda _: cost.function(*args, **kwargs))
        arrays = [x for x in arrays_of(args)[0] if qml.math.get_interface(x) in ("jax", "torch")]
        self._call = Call.of([qml.math.convert_like(np.zeros(()), (arrays or [0.0])[0])], {}, [0])
        self.meter, self.spent, self.nested = Meter(), 0, itemgetter(0)
        circuits = self._cost.found_dry(self._call).circuits
        self.has_shots = any(circuit.tape.shots for circuit in circuits)

    def _at(self, budget: int | None) -> CostFunction:
        given = {"forward_budget": budget} if budget else {}
        return replace(self._cost, options=lambda own: self._cost.options(own) | given)

    def check(self, budget: int, precision: float | None = None) -> None:
        for circuit in self._at(budget).found_dry(self._call).circuits:
            forward_parts(circuit.backend, [circuit.tape])
        if precision:
            self._at(budget).check_in_reach(self._call, precision)

    def measure(self, budget: int | None) -> Estimate:
        self.spent += budget or 0
        return self._at(budget).measured(self._call, 0, self.meter)
