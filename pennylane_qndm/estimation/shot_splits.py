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
    """Calibration takes three readings, of ``least`` shots or more."""
    return max(MIN_SHOTS_TO_SHARE, 3 * least)


def split(weights: Any, shots: int, least: int | Sequence[int] = 1) -> list[int]:
    """Shots in proportion to the weights, for the least variance, but none below ``least``."""
    sizes, floors = (
        np.abs(weights).tolist(),
        [least] * len(weights) if isinstance(least, int) else least,
    )
    counts, rest = [0] * len(sizes), sum(sizes)
    for index in sorted(range(len(sizes)), key=lambda i: sizes[i] / floors[i]):
        share = sizes[index] / rest if rest > sizes[index] else 1
        counts[index] = max(floors[index], round(shots * share))
        shots, rest = shots - counts[index], rest - sizes[index]
    counts[index] += shots
    return counts


def split_in_steps(weights: Any, shots: int, least: int, step: int) -> list[int]:
    """As ``split``, in multiples of ``step``, which must divide ``least``."""
    return [step * count for count in split(weights, shots // step, least // step)]


def assign(weights: np.ndarray, fixed: Sequence[int]) -> list[int]:
    """Which weight each circuit serves, when the circuits' shots are already fixed."""
    by_size = np.argsort(fixed, kind="stable")
    owners = np.empty(len(fixed), dtype=int)
    owners[by_size[: len(weights)]] = np.argsort(np.abs(weights))
    held = np.empty(len(weights))
    held[np.argsort(np.abs(weights))] = np.sort(fixed)[: len(weights)]
    for circuit in by_size[len(weights) :][::-1]:
        owners[circuit] = np.argmax(np.square(weights) * (1 / held - 1 / (held + fixed[circuit])))
        held[owners[circuit]] += fixed[circuit]
    return owners.tolist()
