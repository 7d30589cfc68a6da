"""How a budget of shots is divided between circuits."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

MAX_CIRCUITS = 5
# Below this budget a pilot or a calibration says too little to be worth its shots.
MIN_SHOTS_TO_SHARE = 50


def pilot_shots(shots: int) -> int:
    """The shots of the pilot: about 3% of 10⁴, and 1.3% of 10⁶."""
    return math.ceil(0.2 * shots**0.8)


def split(weights: Sequence[float] | np.ndarray, shots: int) -> list[int]:
    """At least one shot for each weight, and the rest in proportion: the least variance."""
    shares = np.cumsum(np.abs(weights))
    edges = np.round((shots - len(shares)) * shares / shares[-1]).astype(np.int64)
    return (1 + np.diff(edges, prepend=0)).tolist()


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
