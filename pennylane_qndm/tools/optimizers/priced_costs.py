"""Measures a user's cost and its gradient at any budget, and finds their prices in advance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pennylane as qml

from ...devices.meter import Meter
from ...devices.records.digests import Digests
from ...errors import UnsupportedError
from ...frontend.autodiff.backend import EVERYTHING
from ...frontend.transforms.jacobians import Call, arrays_of
from ...frontend.transforms.through_costs import DRY_RUN, CostDerivatives
from ...options import MODES_WITH_SLICES
from ...protocols.estimation.estimates import Estimate
from ..costs import REPEATS, CostFunction, is_plain
from ..precision import AMPLE_BUDGET, least_budget
from ..resources import Billed
from ..stages import forward_shots

# Gates at angle zero are cheaper than they will ever be again, so prices are taken this far off.
_ASIDE = 1e-3
# The values that a nonlinear loss is differentiated at get this share of the derivatives' shots.
# Set by the benchmark "models-tuning".
_FORWARD_SHARE = 0.5
# The fewest and the most mini-batches in a value, unless a precision needs them all.
_AVERAGED_BATCHES = 6, 32


class PricedCost:
    """A cost as a function of one flat NumPy vector. Building it runs no circuit.

    A ``batch`` is the number of a step. It chooses the mini-batch, if there are any.
    """

    def __init__(
        self,
        cost: Callable,
        x0: Any,
        args: Sequence[Any],
        options: dict[str, Any],
        batches: Sequence[Any] = (),
    ) -> None:
        self._cost, self._args, self._options, self.batches = cost, args, options, batches
        self._leaves, self._structure = arrays_of(x0)
        self._leaves = [x if hasattr(x, "shape") else np.array(x)[()] for x in self._leaves]
        self.start = np.hstack(
            [np.ravel(qml.math.to_numpy(qml.math.detach(x))) for x in self._leaves]
        )
        self.start, self.wants_progress, self.forward_factor = self.start.astype(float), True, 1.0
        # The gradient of a bare QNode does not depend on its output, so it needs no forward pass.
        self.is_bare = isinstance(cost, qml.QNode) and not cost.compile_pipeline
        aside = self.start + _ASIDE
        here, nearby = (self._at(1).found_dry(self._call(x)) for x in (self.start, aside))
        if not (parameters := max(len(c.tape.trainable_params) for c in nearby.circuits)):
            raise UnsupportedError(
                "minimize found no QNode that depends on x0. Pass a QNode, or a function that "
                "calls one in its own thread."
            )
        self.start_fingerprint = _fingerprint(here)
        if self.start_fingerprint != self.fingerprint(self.start):
            raise UnsupportedError(
                "The cost differs from call to call, so it has no one minimum. If it draws "
                "mini-batches, draw them beforehand and pass them as batches."
            )
        # The rate of a nonlinear angle can be near zero here, and large a step away.
        rates = _turning_rates(nearby)
        is_linear = np.isclose(rates, _turning_rates(here), rtol=1e-5, atol=0) & (rates > 0)
        self.scales = np.where(is_linear, rates, np.fmax(rates, 1))
        self.is_classical = (rates == 0) & (not self.is_bare)
        if not (self.is_bare or is_plain(nearby, 1)):
            self.forward_factor = max(_FORWARD_SHARE * parameters, 1)
        self._has_repeats, self._averaged = not is_plain(nearby, 0), len(batches) or 1
        step, value = (cache(partial(f, aside)) for f in (self.step_price, self.value_price))
        self.least_budget, self.least_forward = least_budget(step), least_budget(value)
        self.least_step, self.least_value = step(self.least_budget), value(self.least_forward)

    def shaped(self, x: np.ndarray, as_given: bool = True) -> Any:
        """Return a vector in the structure of ``x0``, and unless told not to in its frameworks."""

        def like(leaf: Any, numbers: np.ndarray) -> Any:
            array = numbers.reshape(qml.math.shape(leaf)).copy()
            if not as_given or isinstance(leaf, np.generic):
                return array[()]
            array = qml.math.convert_like(array, leaf)
            is_float = "float" in qml.math.get_dtype_name(leaf)
            return qml.math.cast_like(array, leaf) if is_float else array

        ends = np.cumsum([math.prod(qml.math.shape(leaf)) for leaf in self._leaves])
        return self._structure.unflatten(map(like, self._leaves, np.split(x, ends[:-1])))

    def _call(self, x: np.ndarray, batch: int = 0) -> Call:
        own = [self.batches[batch % len(self.batches)]] if len(self.batches) else []
        return Call.of([self.shaped(x), *self._args, *own], {}, [0])

    def _at(self, budget: int, forward: float = 1.0) -> CostFunction:
        def options(own: dict[str, Any]) -> dict[str, Any]:
            given = own | self._options
            self.wants_progress &= given.get("progress", True)
            mode = given.get("mode") or "auto"
            ours = {"budget": budget, "forward_budget": round(forward * budget), "progress": False}
            return {"small_angles": mode in MODES_WITH_SLICES, **given, "mode": mode, **ours}

        return CostFunction(self._cost, options)

    def fingerprint(self, x: np.ndarray) -> str:
        """Return a digest of the cost at a point, which is the same in every process."""
        return _fingerprint(self._at(1).run(self._call(x), DRY_RUN))

    def gradient(self, x: np.ndarray, budget: int, batch: int, meter: Meter) -> CostDerivatives:
        selection = replace(EVERYTHING, lowest_order=int(self.is_bare), meter=meter)
        selection = replace(selection, avoids_edges=not self.is_bare)
        return self._at(budget, self.forward_factor).run(self._call(x, batch), selection)

    def stiffness(self, found: CostDerivatives) -> np.ndarray:
        """Return a diagonal bound on the curvature in the classical parameters, and 0 for others.

        The QNodes are held at their measured results, so it costs no shots.
        """
        hessian, own = found.replayed(found.results, order=2).hessian, self.is_classical
        sizes = np.nan_to_num(np.abs(hessian), posinf=0) * np.outer(own, own)
        roots = np.sqrt(np.diag(sizes))
        # Gershgorin's bound, in units that make the diagonal one.
        return roots * (sizes @ (1 / np.where(roots, roots, np.inf)))

    def value(self, x: np.ndarray, budget: int, meter: Meter, batch: int | None = None) -> Estimate:
        """Return the cost of one mini-batch or, by default, an estimate of the mean over all."""
        count, everything = self._averaged, len(self.batches) or 1
        numbers = np.arange(count) * everything // count if batch is None else [batch]
        parts = [self._at(budget).measured(self._call(x, int(k)), 0, meter) for k in numbers]
        mean = Estimate.sum(parts).scaled(1 / len(parts))
        if len(parts) in (1, everything):
            return mean
        left_out = np.var([part.value for part in parts], ddof=1) * (1 / count - 1 / everything)
        return replace(mean, noise=np.hypot(mean.noise, np.sqrt(left_out)))

    def average_within(self, shots: float) -> None:
        """Let ``value`` take only as many mini-batches as these shots pay for, evenly spread."""
        each = self.least_value // self._averaged
        affordable = int(np.clip(shots / max(each, 1), *_AVERAGED_BATCHES))
        self._averaged = min(self._averaged, affordable)
        self.least_value = each * self._averaged

    def check_in_reach(self, precision: float) -> None:
        self._at(AMPLE_BUDGET).check_in_reach(self._call(self.start), precision)

    def step_price(self, x: np.ndarray, budget: int) -> int:
        """Return the most shots that ``gradient`` would take."""
        circuits, shots = self._billed(self._at(budget, self.forward_factor), x)
        shots += sum(circuit.plan(1).total_shots for circuit in circuits)
        return shots + (0 if self.is_bare else sum(forward_shots(*c[:2]) for c in circuits))

    def value_price(self, x: np.ndarray, budget: int) -> int:
        """Return the same for ``value``, if each mini-batch is like the first."""

        def once(rough: bool) -> int:
            circuits, shots = self._billed(self._at(budget), x, rough)
            return shots + sum(forward_shots(*circuit[:2]) for circuit in circuits)

        repeats = REPEATS * once(rough=True) if self._has_repeats else 0
        return (once(rough=False) + repeats) * self._averaged

    def _billed(
        self, cost: CostFunction, x: np.ndarray, rough: bool = False
    ) -> tuple[list[Billed], int]:
        """Return the circuits, and the shots of any that even a dry run has to run."""
        found = cost.run(self._call(x), replace(DRY_RUN, meter=(meter := Meter())), rough)
        return [Billed(c.backend, c.tape, c.weights) for c in found.circuits], meter.shots

    def value_budget(self, x: np.ndarray, shots: float) -> int:
        """Return a budget at which ``value`` takes nearly these shots, and no more."""
        best = budget = self.least_forward
        price = self.least_value
        for _ in range(6):
            if (budget := int(0.995 * budget * shots / max(price, 1))) <= 1.01 * best:
                break
            best = budget if (price := self.value_price(x, budget)) <= shots else best
        return best

    def holds(self, x: np.ndarray, budget: int) -> float:
        """Return the price of a budget of one, if some angles are free only where they are."""
        here, nearby = (
            sum(c.plan(1).total_shots for c in self._billed(self._at(n), y)[0]) / n
            for y, n in ((x, budget), (self.start + _ASIDE, self.least_budget))
        )
        return self.least_step / self.least_budget * (nearby > here + 0.5)


def _fingerprint(found: CostDerivatives) -> str:
    """A shadow's seed is drawn afresh for each call, and does not change its mean."""

    def output(m: Any) -> Any:
        return m.H if isinstance(m, qml.measurements.ShadowExpvalMP) else m

    tapes = [(c.tape.operations, [*map(output, c.tape.measurements)]) for c in found.circuits]
    weights = [circuit.weights for circuit in found.circuits]
    return Digests(lambda value: type(value).__name__).digest([found.value, tapes, weights])


def _turning_rates(found: CostDerivatives) -> np.ndarray:
    """For each argument, how fast it turns the gates of a circuit that it feeds, in quadrature."""
    squares = np.array([np.sum(circuit.jacobian() ** 2, axis=0) for circuit in found.circuits])
    return np.sqrt(squares.sum(axis=0) / np.count_nonzero(squares, axis=0).clip(1))
