"""Measures a cost that calls QNodes, or its gradient, with all the errors of their results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from ..circuits.structure import Derivative
from ..compiler.tapes.measurements import is_mean
from ..devices.meter import Meter
from ..errors import UnsupportedError
from ..frontend.autodiff.backend import Selection
from ..frontend.transforms.jacobians import Call
from ..frontend.transforms.through_costs import DRY_RUN, CostDerivatives
from ..frontend.transforms.tracing import with_qndm
from ..protocols.estimation.estimates import Estimate
from .precision import check_in_reach
from .stages import forward_parts

# An error bar from the scatter of this many values covers 93% at two standard errors.
REPEATS = 16
# The repeats only show that scatter, so they take at most this many times a circuit's least shots.
_ROUGH_SHOTS = 1000


class OnlyValues(Selection):
    def skips(self, derivative: Derivative) -> bool:
        return bool(derivative)


@dataclass(frozen=True)
class CostFunction:
    """A user's function, and the options that its QNodes are given over their own."""

    function: Callable
    options: Callable[[dict[str, Any]], dict[str, Any]]
    """From a QNode's own options to those that it runs with."""

    def run(self, call: Call, selection: Selection, rough: bool = False) -> CostDerivatives:
        return CostDerivatives(self.function, call, partial(self._prepared, rough), selection)

    def _prepared(self, rough: bool, qnode: qml.QNode, selection: Selection) -> qml.QNode:
        if qnode.shots.has_partitioned_shots:
            raise UnsupportedError("This call takes one number of shots. Remove the shot vector.")
        own, shots = with_qndm(qnode, {}).device, qnode.shots.total_shots
        options = {"budget": shots, "forward_budget": shots, **self.options(own.options)}
        if (shots := options["forward_budget"]) and rough:
            least = own.backend_for({}).info.shots_range[0]
            shots = min(shots, max(shots // REPEATS, 2, 30 * (least - 1)), _ROUGH_SHOTS * least)
        options["forward_budget"] = shots
        return with_qndm(qml.set_shots(qnode, shots), options, selection)

    def found_dry(self, call: Call) -> CostDerivatives:
        if not call.values or not (found := self.run(call, DRY_RUN)).circuits:
            raise UnsupportedError(
                "This call found no QNode. Pass one, or a function of numbers and arrays that "
                "calls one in its own thread."
            )
        return found

    def check_in_reach(self, call: Call, precision: float) -> None:
        """Raise if the device's errors rule the precision out. A pilot must tell for a loss."""
        found = self.found_dry(call)
        for circuit in found.circuits if is_plain(found, 0) else ():
            for plan in forward_parts(circuit.backend, [circuit.tape])[0]:
                check_in_reach(plan, precision, np.abs(circuit.weights).min())

    @np.errstate(invalid="ignore")  # the callers look for what is not finite
    def measured(self, call: Call, order: int, meter: Meter) -> Estimate:
        """Return the value (order 0) or the flat gradient (order 1).

        Unless it is linear in expectation values, rough repeats show how the QNodes' results
        scatter. The cost is then replayed at results that scatter likewise, which costs no shots.
        """
        found = self.run(call, (Selection if order else OnlyValues)(meter=meter))
        errors, at = found.errors(order), partial(_gradient_at if order else _value_at, found)
        value = found.gradient if order else np.array([found.value])
        if not any(circuit.tape.shots for circuit in found.circuits) or is_plain(found, order):
            return replace(errors, value=value)
        repeats = [self.run(call, OnlyValues(meter=meter), rough=True) for _ in range(REPEATS)]
        draws = np.array([*map(at, _scattered(found, repeats))]) - at(found.results)
        is_finite = np.isfinite(draws).all(axis=1)
        draws = draws[is_finite] if is_finite.any() else draws
        # The draws' mean is the bias that the noise of its inputs gives a nonlinear function.
        noise, bias = draws.std(axis=0), draws.mean(axis=0)
        if order:
            return replace(errors, value=value - bias, noise=np.hypot(errors.noise, noise))
        # At a minimum the loss may have no slope, and every shot may agree. One shot that did not
        # would still move it a little of the way to its value at ordinary results.
        shots = min(circuit.tape.shots.total_shots or np.inf for circuit in found.circuits)
        unseen = np.nan_to_num(abs(found.replayed(()).value - value), posinf=0) / shots
        further = np.where(noise, errors.further_noise, np.hypot(errors.further_noise, unseen))
        noise = np.maximum(noise, errors.noise)
        return replace(errors, value=value - bias, noise=noise, further_noise=further)


def is_plain(found: CostDerivatives, order: int) -> bool:
    """Whether the plans' own errors are all that the value or the gradient has."""
    if not (order or all(is_mean(m) for c in found.circuits for m in c.tape.measurements)):
        return False
    rng = np.random.default_rng(0)
    here, *nearby = (
        found.replayed([y + size * rng.uniform(0.5, 1, y.shape) for y in found.results])
        for size in (0, 0.1, -0.1)
    )
    return all(np.array_equal(_slopes(here, order), _slopes(other, order)) for other in nearby)


def _slopes(found: CostDerivatives, order: int) -> np.ndarray:
    """The angles count too, since one QNode's result may be another's input."""
    angles = (np.ravel(x) for circuit in found.circuits for x in circuit.tape.get_parameters())
    return np.hstack([*(c.weights for c in found.circuits), *angles, order * found.gradient])


def _scattered(found: CostDerivatives, repeats: Sequence[CostDerivatives]) -> list[Any]:
    """Return the results, plus each repeat's deviations from the mean, scaled to their shots."""
    fine, rough = (
        {id(c.backend): c.tape.shots.total_shots or 1 for c in x.circuits}.values()
        for x in (found, repeats[0])
    )
    tables = map(np.array, zip(*(repeat.results for repeat in repeats), strict=True))
    draws = (
        own + (table - table.mean(axis=0)) * np.sqrt(few / many * REPEATS / (REPEATS - 1))
        for own, table, many, few in zip(found.results, tables, fine, rough, strict=True)
    )
    return list(zip(*draws, strict=True))


def _value_at(found: CostDerivatives, results: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([found.replayed(results).value])


def _gradient_at(found: CostDerivatives, results: Sequence[np.ndarray]) -> np.ndarray:
    """Return the gradient that other results would give, with the same measured derivatives."""
    gradient = (other := found.replayed(results)).gradient
    for circuit, again in zip(found.circuits, other.circuits, strict=True):
        rows = dict(zip(circuit.tape.trainable_params, circuit.jacobian(), strict=True))
        for plan, _ in circuit.plans:
            for derivative in filter(None, plan.derivatives):
                gradient = gradient + plan.row(derivative) @ again.weights * rows[derivative[0]]
    return gradient
