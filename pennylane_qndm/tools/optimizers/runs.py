"""One run of ``minimize``: its steps, its checks, and how it divides its total."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...devices.meter import Meter, OutOfShotsError
from ...errors import OptionError
from ...progress import Progress
from ...protocols.estimation.estimates import Estimate
from ..precision import needed_budget
from .descent import FEWEST_STEPS, OUTLIER, Descent
from .priced_costs import PricedCost
from .probes import has_converged, release_if_unstable

# The last value's share of the shots. It raises the noise of the training by half as much.
VALUE_SHARE = 0.05
# A device that needs equal shots rounds them, so a price can be off by a few.
_MARGIN = 1.02
# A probe of the angles that a symmetry holds takes at most this share of the training's shots, or
# with a tolerance this budget. They are probed again once the others have moved so many radians,
# and the shots have grown by the last factor.
_PROBE_SHARE, _THRIFTY_PROBE, _PROBE_AGAIN, _PROBE_LATER = 0.02, 2000, 1.0, 3
# What a precision needs is measured after these shares of the training's shots. Each comes with how
# many times the shots that are left it may ask for, since the start may vary more than the minimum.
_PILOTS = (0, 1.5), (0.2, 1), (0.7, math.inf)
# What a pilot asks for includes this margin for its own error, which a total need not pay.
_SLACK = 1.15
# A start without a finite gradient is left by this many radians in each angle.
_OFF_A_POLE = 0.1
# Bad gradients raise the shots of the forward pass by at most this factor.
_MOST_FORWARD_GROWTH = 16


@dataclass(frozen=True)
class Step:
    """One step of ``minimize``. Its arrays have the structure of ``x0``."""

    x: Any
    """The best point after this step."""
    gradient: Any
    """The gradient that the step measured, at a trial point near the previous best."""
    standard_error: Any
    """That of the gradient. For a loss, it takes the QNodes' outputs as exact."""
    budget: int
    shots: int
    """All that the run has spent so far."""


@dataclass
class State:
    """All that a later call needs to go on."""

    descent: Descent
    start: np.ndarray
    fingerprint: str
    forward_factor: float
    meter: Meter = field(default_factory=Meter)
    history: list[Step] = field(default_factory=list)
    values: int = 0
    gradients: int = 0
    counted: int = 0
    """The shots at the end of the last measurement that finished."""
    stiffness: Any = 0.0
    probed_at: Any = None
    probed_after: int = 0
    """The point and the shots at which the held angles last seemed stable."""


class Run:
    def __init__(
        self,
        cost: PricedCost,
        total: int,
        state: State | None,
        tolerance: float,
        precision: float | None,
    ) -> None:
        self._cost, self._total, self._tolerance = cost, total, tolerance
        self._precision, self._most_forward = precision, _MOST_FORWARD_GROWTH * cost.forward_factor
        self.state = state or self._fresh()
        self.meter, cost.forward_factor = self.state.meter, self.state.forward_factor
        self.meter.prepaid, self.meter.is_running = self.meter.shots - self.state.counted, False
        self._unmoved, self._for_precision = np.zeros(len(cost.start), bool), 0.0
        if not precision:
            cost.average_within(VALUE_SHARE * total)
        self._least_value = math.ceil(_MARGIN * cost.least_value)
        self._kept_back = max(VALUE_SHARE * total, self._least_value)
        steps = 0 if state else math.ceil(_MARGIN * FEWEST_STEPS * cost.least_step)
        if total < (least := self.meter.shots + steps + self._least_value):
            raise OptionError(
                f"total_shots={total:,} is too small for this cost. The least that would do is "
                f"total_shots={least:,}, and a precise answer takes many times that."
            )
        self.meter.limit = total - self._least_value
        if precision:
            cost.check_in_reach(precision)

    def _fresh(self) -> State:
        cost = self._cost
        settings = cost.scales, cost.least_budget, cost.is_bare, len(cost.batches) > 1
        descent = Descent(cost.start, *settings)
        return State(descent, cost.start, cost.start_fingerprint, cost.forward_factor)

    def train(self, after_a_step: Callable[[Step], Any], progress: Progress) -> str:
        """Take steps until there is a reason to stop, and return that reason."""
        state, meter, tolerance = self.state, self.meter, self._tolerance
        price = max(self._cost.least_step, 1) / self._cost.least_budget
        pilots, shown = [*_PILOTS] if self._precision else [], 0
        progress.start(self._total)
        while True:
            if pilots and meter.shots >= pilots[0][0] * (self._total - self._kept_back):
                self._keep_back_for_the_value(pilots.pop(0)[1])
            left = self._total - self._kept_back - meter.shots
            if not (budget := state.descent.next_budget(left / price, tolerance)):
                return "The shots are spent."
            try:
                steps, spent = len(state.history), self._step(budget)
                # A step can be free, where the circuit shows that the gradient is zero.
                price = spent / budget or price
                progress.advance((meter.shots - shown) / self._total)
                shown = meter.shots
                if len(state.history) == steps:
                    continue
                after_a_step(state.history[-1])
                if not (self._leaves_a_symmetry(is_last=not spent) or spent):
                    return "No measurement can change the gradient."
                is_done = has_converged(state.descent, self._probe, tolerance)
                if is_done and not self._leaves_a_symmetry(is_last=True):
                    return "No more than the tolerance is likely to be gained."
            except OutOfShotsError:
                return "The shots are spent."

    def _gradient(self, x: np.ndarray, budget: int) -> Any:
        state, meter = self.state, self.meter
        found = self._cost.gradient(x, budget, len(state.history), meter)
        state.gradients, state.values = state.gradients + 1, state.values + (not self._cost.is_bare)
        state.counted, meter.prepaid = meter.shots, 0
        return found

    def _probe(self, x: np.ndarray, budget: int) -> tuple[np.ndarray, np.ndarray]:
        return (found := self._gradient(x, budget)).gradient, found.errors(1).scatter

    def _step(self, budget: int) -> int:
        """Take a step unless its gradient must be set aside. Return the shots of one gradient."""
        state, cost, descent = self.state, self._cost, self.state.descent
        for attempt in range(2):
            before, found = state.counted, self._gradient(descent.point, budget)
            gradient, errors = found.gradient, found.errors(1)
            is_finite = np.isfinite([gradient, errors.scatter]).all()
            # A gradient that is huge twice running is taken to be so.
            if is_finite and (attempt or not descent.is_outlier(gradient)):
                break
            cost.forward_factor = min(2 * cost.forward_factor, self._most_forward)
            state.forward_factor = cost.forward_factor
        else:
            signs = np.random.default_rng(state.gradients).choice([-1, 1], len(gradient))
            descent.set_aside(_OFF_A_POLE * signs * ~cost.is_classical)
            return state.counted - before
        if len(descent.budgets) == 1 and self._started_on_an_outlier(gradient):
            state.descent, state.stiffness = self._fresh().descent, 0.0
            return state.counted - before
        descent.tell(gradient, errors.scatter, self._stiffness(found))
        self._unmoved = (gradient == 0) & (errors.scatter == 0) & ~cost.is_classical
        slopes, bars = (cost.shaped(x, as_given=False) for x in (gradient, errors.standard_error))
        step = Step(cost.shaped(descent.answer()), slopes, bars, budget, self.meter.shots)
        state.history.append(step)
        return state.counted - before

    def _started_on_an_outlier(self, gradient: np.ndarray) -> bool:
        """A loss measures its start twice, since the first gradient has none to compare with."""
        first = np.linalg.norm(self.state.descent.settled()[1])
        return not self._cost.is_bare and bool(first > OUTLIER**2 * np.linalg.norm(gradient) > 0)

    def _stiffness(self, found: Any) -> Any:
        """The exact curvature is found ever more rarely, and a lower one is believed slowly."""
        state, is_classical = self.state, self._cost.is_classical
        if not is_classical.any():
            return 0.0
        if (count := len(state.descent.budgets)) < 4 or count.bit_count() <= 2:
            state.stiffness = np.maximum(self._cost.stiffness(found), state.stiffness / 2)
        # Where there is no curvature, a step may promise no more than the whole cost.
        least = is_classical * found.gradient**2 / (2 * abs(found.value) or np.inf)
        state.stiffness = np.where(state.stiffness, np.maximum(state.stiffness, least / 2), least)
        return state.stiffness

    def _leaves_a_symmetry(self, is_last: bool) -> bool:
        """Check the angles whose derivatives are proven zero, and move them off a saddle."""
        state, descent = self.state, self.state.descent
        x = descent.answer()
        radians = descent.scales * ~self._cost.is_classical
        is_far = (
            state.probed_at is None
            or math.dist(x * radians, state.probed_at * radians) > _PROBE_AGAIN
        )
        is_due = state.probed_at is None or self.meter.shots > _PROBE_LATER * state.probed_after
        if not (self._unmoved.any() and is_far and (is_due or is_last)):
            return False
        is_released = False
        if price := self._cost.holds(descent.point, state.history[-1].budget):
            most = _PROBE_SHARE * (self._total - self._kept_back) / price
            most = min(most, _THRIFTY_PROBE) if self._tolerance else most
            is_released = release_if_unstable(descent, self._probe, self._unmoved, most)
        state.probed_at, state.probed_after = None if is_released else x, self.meter.shots
        return is_released

    def value(self, budget: int, batch: int | None = None) -> Estimate:
        """Measure the cost at the best point so far."""
        found = self._cost.value(self.state.descent.answer(), budget, self.meter, batch)
        self.state.values, self.state.counted = self.state.values + 1, self.meter.shots
        return found

    def _keep_back_for_the_value(self, leeway: float) -> None:
        """Find what the precision needs here, and raise if the total cannot pay for that."""
        cost, x, precision = self._cost, self.state.descent.answer(), self._precision or 0.0
        most = cost.value_budget(x, self._total)
        budget = needed_budget(self.value, precision, cost.least_forward, most)
        needed, left = _MARGIN * cost.value_price(x, budget), self._total - self.meter.shots
        steps = 0 if self.state.history else FEWEST_STEPS * cost.least_step
        if (needed + steps) / _SLACK > leeway * left:
            raise OptionError(
                f"total_shots={self._total:,} cannot pay for precision={precision:g}: the last "
                f"value alone takes about {needed:,.0f} shots. With the training, try "
                f"total_shots={float(f'{2 * needed + self.meter.shots + steps:.2g}'):,.0f}."
            )
        self._for_precision = needed
        self._kept_back = min(needed, left if self.state.history else 0.9 * left)

    def last_value(self) -> Estimate:
        spent, self.meter.limit = self.meter.shots, self._total
        wanted = self._for_precision if self._precision else spent * VALUE_SHARE / (1 - VALUE_SHARE)
        shots = min(self._total - spent, wanted)
        return self.value(self._cost.value_budget(self.state.descent.answer(), shots / _MARGIN))
