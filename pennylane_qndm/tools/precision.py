"""Finds the budget that a standard error needs, from pilots whose values are then discarded.

A value that was kept because its own bar looked small enough would be biased, and so would the bar.
"""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from ..compiler.plans import Plan
from ..errors import OptionError
from ..protocols.estimation.estimates import Estimate
from ..protocols.estimation.predictions import Prediction

# Each pilot has at most the second number times the shots of the one before. The last has about
# one in the third number of those that are needed.
FIRST_PILOT, _GROWTH, _NEEDED_OVER_PILOT = 500, 8, 40
# The budget is this much larger than a pilot asks, for the pilot's own error.
_MARGIN = 1.1
# Up to this share of a pilot's noise can pass for a bias, as a scatter between twirled variants.
_NOISE_IN_A_BIAS = 0.3
# With this many shots, readout errors are corrected wherever they can be.
AMPLE_BUDGET = 10**6


def check_positive(name: str, value: Any) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (value is None or (is_number and 0 < value < math.inf)):
        raise OptionError(f"{name} must be a positive number or None, not {value!r}.")


def check_in_reach(plan: Plan, precision: float, weight: float = 1.0) -> None:
    """Raise if the device's error rates alone rule the precision out. No circuit runs."""
    for division in (division for program in plan.programs for division in program.divisions):
        predicted = Prediction.sum(task.predict(AMPLE_BUDGET) for task in division.allowances)
        _check_bias(weight * float(predicted.bias), precision)


def _check_bias(bias: float, precision: float) -> None:
    if bias >= precision:
        raise OptionError(
            f"precision={precision:g} is out of reach: the device's errors leave a bias of about "
            f"{bias:.2g}, which no number of shots removes. Ask for a larger precision, or use a "
            "shallower circuit or a better device."
        )


def needed_budget(
    measure: Callable[[int], Estimate],
    precision: float,
    least: int,
    most: float,
    check: Callable[[int], Any] = int,
) -> int:
    """Return the budget at which ``measure`` gives each of its values to this standard error.

    No pilot is larger than a final budget of ``most`` calls for. Before a larger pilot,
    ``check`` may refuse the budget that is in sight.
    """
    budget = max(least, int(min(FIRST_PILOT, most / _NEEDED_OVER_PILOT)))
    while True:
        found = measure(budget)
        noise, missed = (x / precision for x in found.two_scatters)
        squared_bias = (found.likely_bias / precision) ** 2 - (_NOISE_IN_A_BIAS * noise) ** 2
        _check_bias(precision * math.sqrt(max(squared_bias.max(), 0)), precision)
        # With k times the shots, the variance is noise² / k + missed² / k².
        room = 1 - squared_bias.clip(0)
        factor = np.max((noise**2 + np.sqrt(noise**4 + 4 * room * missed**2)) / (2 * room))
        if not np.isfinite(factor):  # a logarithm has met an outcome that was never drawn
            factor = _GROWTH * _NEEDED_OVER_PILOT
        needed = max(math.ceil(_MARGIN * factor * budget), least)
        if (wanted := min(needed, most) / _NEEDED_OVER_PILOT) < 2 * budget:
            return needed
        check(max(int(min(np.nan_to_num(noise.max()) ** 2 * budget / 2, most)), least))
        budget = int(min(wanted, _GROWTH * budget))


def least_budget(check: Callable[[int], Any], first: int = 30) -> int:
    """Return the first of some doubling budgets that ``check`` does not refuse."""
    for budget in (first * 2**doublings for doublings in range(11)):
        try:
            check(budget)
        except OptionError:
            continue
        return budget
    check(budget := 2 * budget)
    return budget
