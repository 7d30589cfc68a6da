"""How a budget of shots is divided between circuits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

MAX_CIRCUITS = 5
# Below this budget a pilot or a calibration says too little to be worth its shots.
MIN_SHOTS_TO_SHARE = 50


def pilot_shots(shots: int) -> int:
    """The shots of the pilot: 10% of a budget of 10³, about 3% of 10⁴, and 1.3% of 10⁶."""
    return math.ceil(max(0.2 * shots**0.8, min(shots / 10, 200)))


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
