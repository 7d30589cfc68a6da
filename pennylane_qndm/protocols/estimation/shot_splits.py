"""How a budget of shots is divided between circuits."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

# The most readings for a derivative, which the manual promises, and the strengths of a usual rule.
MAX_CIRCUITS, USUAL_STRENGTHS = 5, 4
# Below this budget a pilot or a calibration says too little to be worth its shots.
MIN_SHOTS_TO_SHARE = 50
# With a budget m for each of n pilots, each takes the largest of
#   _PILOT_FACTOR m^_PILOT_POWER,
#   min(m / _SHOTS_OVER_SMALL_PILOT, _SMALL_PILOT), and
#   min(_TELLING_PILOT + _MORE_FOR_MANY ln n, _MOST_PILOT_SHARE m).
# With fewer than the last, one of the pilots often fails to rule out the whole band. The
# benchmarks "trust" and "trust-few-shots" check that this is enough, and "modes" what it costs.
_PILOT_FACTOR, _PILOT_POWER = 0.2, 0.8
_SHOTS_OVER_SMALL_PILOT, _SMALL_PILOT = 10, 200
_TELLING_PILOT, _MORE_FOR_MANY, _MOST_PILOT_SHARE = 20, 12, 0.4


def pilot_shots(shots: int, pilots: int = 1) -> int:
    """Return the shots of each of these pilots, where ``shots`` is the budget for each.

    That is 10% of a budget of 10³, about 3% of 10⁴, and 1.3% of 10⁶.
    """
    least = min(shots / _SHOTS_OVER_SMALL_PILOT, _SMALL_PILOT)
    telling = min(_TELLING_PILOT + _MORE_FOR_MANY * math.log(pilots), _MOST_PILOT_SHARE * shots)
    return math.ceil(max(_PILOT_FACTOR * shots**_PILOT_POWER, least, telling))


def shots_to_calibrate(least: int) -> int:
    """Return the smallest budget that can calibrate, with three readings of ``least`` shots."""
    return max(MIN_SHOTS_TO_SHARE, 3 * least)


def split(weights: Any, shots: int, least: int | Sequence[int] = 1) -> list[int]:
    """Divide shots in proportion to the weights' sizes, giving each at least ``least``.

    Proportional shots minimise the variance of the weighted sum.
    """
    sizes = np.abs(weights).tolist()
    floors = [least] * len(weights) if isinstance(least, int) else least
    counts, weight_left = [0] * len(sizes), sum(sizes)
    for index in sorted(range(len(sizes)), key=lambda i: sizes[i] / floors[i]):
        share = sizes[index] / weight_left if weight_left > sizes[index] else 1
        counts[index] = max(floors[index], round(shots * share))
        shots, weight_left = shots - counts[index], weight_left - sizes[index]
    counts[index] += shots
    return counts
