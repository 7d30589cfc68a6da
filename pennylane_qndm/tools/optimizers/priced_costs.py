"""Measures a user's cost and its gradient at any budget, and finds their prices in advance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from ...circuits.structure import Derivative
from ...compiler.tapes.measurements import is_mean
from ...devices.meter import Meter
from ...errors import OptionError, UnsupportedError
from ...frontend.autodiff.backend import EVERYTHING, Selection
from ...frontend.transforms.jacobians import Call
from ...frontend.transforms.through_costs import DRY_RUN, CostDerivatives
from ...frontend.transforms.tracing import with_qndm
from ...options import MODES_WITH_SLICES
from ...protocols.estimation.estimates import Estimate
from ..resources import Billed
from ..stages import forward_shots

# The least budget is the first of these that the options and the device allow.
_LEAST_BUDGETS = [30 * 2**doublings for doublings in range(12)]
# Gates at angle zero are cheaper than they will ever be again, so prices are taken this far off.
_ASIDE = 1e-3
# An error bar from the scatter of this many values covers 93% at two standard errors.
_REPEATS = 16


class _OnlyValues(Selection):
    def skips(self, derivative: Derivative) -> bool:
        return bool(derivative)


class PricedCost:
    """A cost as a function of one flat NumPy vector. Building it runs no circuit."""

    def __init__(
        self, cost: Callable, x0: Any, args: Sequence[Any], options: dict[str, Any]
    ) -> None:
        self._cost, self._x0, self._args, self._options = cost, x0, args, options
        self.start = np.array(qml.math.to_numpy(qml.math.detach(x0)), float).ravel()
        self.wants_progress = True
        # The gradient of a bare QNode does not depend on its output, so it needs no forward pass.
        self.is_bare = isinstance(cost, qml.QNode) and not cost.compile_pipeline
        aside = self.start + _ASIDE
        here, again, nearby = (self._run(x, 1, DRY_RUN) for x in (self.start, self.start, aside))
        if not any(circuit.tape.trainable_params for circuit in nearby.circuits):
            raise UnsupportedError(
                "minimize found no QNode that depends on x0. Pass a QNode, or a function that "
                "calls one in its own thread."
            )
        if _fingerprint(here) != _fingerprint(again):
            raise UnsupportedError(
                "The cost differs from call to call, so it has no one minimum. If it draws a batch "
                "of data, draw that outside the cost."
            )
        # The rate of a nonlinear angle can be near zero here, and large a step away.
        rates = _turning_rates(nearby)
        is_linear = np.isclose(rates, _turning_rates(here), rtol=1e-5, atol=0) & (rates > 0)
        self.scales = np.where(is_linear, rates, np.fmax(rates, 1))
        (first, *others), self._ordinary = nearby.circuits, here.value
        is_one_number = not others and first.weights.size == 1
        self._is_one_mean = is_one_number and is_mean(first.tape.measurements[0])
        self.least_budget, self.least_step = _least(partial(self.price, 1, aside))
        self._least_forward, self.least_value = _least(partial(self.price, 0, aside))

    def shaped(self, x: np.ndarray) -> Any:
        """Return a vector in the shape, the framework and the precision of ``x0``."""
        array = x.reshape(qml.math.shape(self._x0)).copy()
        array = qml.math.convert_like(array, self._x0)
        is_float = "float" in qml.math.get_dtype_name(self._x0)
        return qml.math.cast_like(array, self._x0) if is_float else array

    def _prepared(self, budget: int, qnode: qml.QNode, selection: Selection) -> qml.QNode:
        if qnode.shots.has_partitioned_shots:
            raise UnsupportedError("minimize sets the shots itself. Remove the shot vector.")
        given = with_qndm(qnode, self._options).device.options
        self.wants_progress &= given.get("progress", True)
        ours = {"budget": budget, "forward_budget": budget, "progress": False}
        return with_qndm(qml.set_shots(qnode, budget), _with_defaults(given) | ours, selection)

    def _run(self, x: np.ndarray, budget: int, selection: Selection) -> CostDerivatives:
        call = Call.of([self.shaped(x), *self._args], {}, [0])
        return CostDerivatives(self._cost, call, partial(self._prepared, budget), selection)

    def gradient(self, x: np.ndarray, budget: int, meter: Meter) -> Estimate:
        """Return the gradient with its errors, which take the QNodes' outputs as exact."""
        selection = replace(EVERYTHING, lowest_order=int(self.is_bare), meter=meter)
        found = self._run(x, budget, selection)
        return replace(found.errors(1), value=found.gradient)

    def value(self, x: np.ndarray, budget: int, meter: Meter) -> tuple[float, float]:
        """Return the cost and its standard error."""
        selection = _OnlyValues(meter=meter)
        if self._is_one_mean:
            found = self._run(x, budget, selection)
            return float(found.value), float(found.errors(0).standard_error[0])
        # A loss is biased by the noise of its inputs, in inverse proportion to their shots. So it
        # is measured once finely and many times roughly, which shows both that bias and the noise.
        fine = self._run(x, _REPEATS * budget, selection)
        rough = np.array([self._run(x, budget, selection).value for _ in range(_REPEATS)])
        bias = (rough.mean() - fine.value) / (_REPEATS - 1)
        noise = rough.std(ddof=1) * np.sqrt(_REPEATS + 1 / _REPEATS) / (_REPEATS - 1)
        errors = fine.errors(0)
        # At a minimum the loss may have no slope, and every shot may agree. One shot that did not
        # would still move it a little of the way to its value at ordinary results.
        unseen = np.nan_to_num(abs(self._ordinary - fine.value), posinf=0) / (_REPEATS * budget)
        noise = max(noise, errors.scatter[0]) or unseen
        return float(fine.value - bias), float(np.hypot(noise, errors.likely_bias[0]))

    def price(self, order: int, x: np.ndarray, budget: int) -> int:
        """Return the most shots that ``gradient``, or for order 0 ``value``, would take."""
        if order:
            return self._price_of_a_run(x, budget, order)
        if self._is_one_mean:
            return self._price_of_a_run(x, budget)
        return self._price_of_a_run(x, _REPEATS * budget) + _REPEATS * self._price_of_a_run(
            x, budget
        )

    def _price_of_a_run(self, x: np.ndarray, budget: int, order: int = 0) -> int:
        circuits = self._run(x, budget, replace(DRY_RUN, meter=(meter := Meter()))).circuits
        billed = [Billed(circuit.backend, circuit.tape, circuit.weights) for circuit in circuits]
        forward = () if order and self.is_bare else (forward_shots(*x[:2]) for x in billed)
        plans = [circuit.plan(order) for circuit in billed if order]
        return meter.shots + sum(forward) + sum(plan.total_shots for plan in plans)

    def value_budget(self, x: np.ndarray, shots: float) -> int:
        """Return a budget at which ``value`` takes nearly these shots, and no more."""
        budget, price = self._least_forward, self.least_value
        while (budget := int(budget * shots / price)) > self._least_forward:
            if (price := self.price(0, x, budget)) <= shots:
                return budget
        return self._least_forward


def _with_defaults(given: dict[str, Any]) -> dict[str, Any]:
    mode = given.get("mode") or "auto"
    return {"small_angles": mode in MODES_WITH_SLICES, **given, "mode": mode}


def _least(price: Callable[[int], int]) -> tuple[int, int]:
    """Return the least budget that is not refused, and its price."""
    for budget in _LEAST_BUDGETS[:-1]:
        try:
            return budget, price(budget)
        except OptionError:
            continue
    return _LEAST_BUDGETS[-1], price(_LEAST_BUDGETS[-1])


def _fingerprint(found: CostDerivatives) -> tuple[Any, ...]:
    return repr(found.value), *(circuit.tape.hash for circuit in found.circuits)


def _turning_rates(found: CostDerivatives) -> np.ndarray:
    """For each argument, how fast it turns the gates of a circuit that it feeds, in quadrature."""
    squares = np.array([np.sum(circuit.jacobian() ** 2, axis=0) for circuit in found.circuits])
    return np.sqrt(squares.sum(axis=0) / np.count_nonzero(squares, axis=0).clip(1))
