"""Checks that a point without slope is a minimum, by how the gradient answers a displacement.

Each displacement is the last one without its stiffest part, as in a power iteration. So a few of
them find the softest direction. The benchmark "minimize-tolerance" checks the constants.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .descent import Descent

Measure = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]
"""From a point and a budget, to the gradient and its noise."""

# A curvature is clear if it is this many times its noise. Until then a probe's budget grows.
_CLEAR, _GROWTH = 2.0, 4
# With few shots to spare, angles stay held if it is this many times its noise.
_LIKELY = 0.5
# For angles that a symmetry holds: the probes, their radius, and how far they move if in doubt.
_HELD_PROBES, _HELD_RADIUS, _NUDGE = 3, 0.8, 0.02
# Before a stop: the probes, their radius, and the most that each takes of the effort so far.
_LAST_PROBES, _LAST_RADIUS, _LAST_SHARE = 6, 0.5, 1 / 4
# The least curvature is taken to be this times the square of the softest found, over the steepest.
_UNSEEN_RANGE = 0.5


class _Softest(NamedTuple):
    direction: np.ndarray
    curvature: float
    noise: float


def _softest(
    descent: Descent,
    measure: Measure,
    direction: np.ndarray,
    probes: int,
    radius: float,
    budgets: tuple[int, float],
) -> _Softest:
    """Return the softest direction found, or the first that is not clearly curved upwards.

    Arguments that ``direction`` leaves out are never moved. ``budgets`` has the first and the most.
    """
    (point, base, variances), scales = descent.settled(), descent.scales
    (budget, most), movable, found = budgets, direction != 0, list[_Softest]()
    while len(found) < probes:
        direction = direction / np.linalg.norm(direction)
        gradient, errors = measure(point + radius * direction / scales, budget)
        answer = np.nan_to_num(movable * (gradient - base) / scales / radius)
        squares = (errors**2 + variances) / scales**2 + descent.unclaimed(budget)
        probe = _Softest(direction, direction @ answer, np.sqrt(direction**2 @ squares) / radius)
        if probe.curvature > _CLEAR * probe.noise:
            found.append(probe)
            rest = probe.curvature / (answer @ answer) * answer - direction
            direction = rest if np.linalg.norm(rest) > 1e-6 else -direction
        elif probe.curvature < -_CLEAR * probe.noise or budget >= int(most):
            return probe
        else:
            budget = min(_GROWTH * budget, int(most))
    return min(found, key=lambda probe: probe.curvature)


def _random(descent: Descent) -> np.ndarray:
    """A run that is resumed draws the same again, so that its journal can replay the probes."""
    return np.random.default_rng(len(descent.budgets)).normal(size=len(descent.scales))


def release_if_unstable(descent: Descent, measure: Measure, held: np.ndarray, most: float) -> bool:
    """Move the angles that a symmetry holds, unless they seem to be at a minimum."""
    direction = held * np.sign(_random(descent))
    budgets = max(descent.least_budget, int(most) // _GROWTH), most
    found = _softest(descent, measure, direction, _HELD_PROBES, _HELD_RADIUS, budgets)
    if found.curvature > _LIKELY * found.noise:
        return False
    is_downhill = found.curvature < -_CLEAR * found.noise
    descent.displace((_HELD_RADIUS if is_downhill else _NUDGE) * found.direction)
    return True


def has_converged(descent: Descent, measure: Measure, tolerance: float) -> bool:
    """Whether the slope that is left would gain under the tolerance, even at the least curvature.

    A valley shows in the slope and in the drift of the points, so the search starts along those.
    A check that fails is repeated only once the effort has doubled.
    """
    effort = descent.budgets.sum()
    if not tolerance or effort < descent.next_check or descent.likely_gain() >= tolerance:
        return False
    descent.next_check = 2 * effort
    _, gradient, variances = descent.settled()
    slope, scales = gradient / descent.scales, descent.scales
    hints = descent.drift(), -slope, _random(descent) * (slope != 0)
    direction = sum(hint / (np.linalg.norm(hint) or 1) for hint in hints)
    if not np.any(direction):
        return False
    budgets = int(descent.budgets[-1]), _LAST_SHARE * effort
    found = _softest(descent, measure, np.asarray(direction), _LAST_PROBES, _LAST_RADIUS, budgets)
    square = max(slope @ slope, np.sum(variances / scales**2))
    # The wider the range of curvatures that was seen, the further it is likely to reach.
    least = _UNSEEN_RANGE * found.curvature * min(found.curvature / descent.curvature, 1)
    return found.curvature > _CLEAR * found.noise and square < 2 * least * tolerance
