"""Direct measurement in two batches, of which the first finds the variances."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .direct import DirectTask
from .estimation.estimates import Estimate
from .estimation.predictions import Prediction
from .estimation.shot_splits import split
from .tasks import Batches, Task, together

# The benchmark "expert" checks what these constants save, and "trust" the error bars.
# The first batch takes at most this fraction of the shots, and at least this many for a circuit.
_MOST_FIRST_FRACTION, _FEWEST_FIRST_SHOTS = 0.1, 8
# The first batch weighs less in the result than its share of the shots, which are spent less well.
_FIRST_WORTH = 0.8
# The first batch wastes shots in proportion to its size, and the second in inverse proportion to
# it. The sum is least if the first has about this many times √(circuits · shots).
_FIRST_PER_ROOT = 2
# The variance predicted from a group's coefficients is a prior that is worth this many shots.
_PRIOR_SHOTS = 3


class GroupsByVariance(Task):
    """A first batch finds the variance of each group at each stop. The second divides its shots so.

    The two are joined with weights that are fixed in advance. Pooling their shots would bias the
    result, since the second's shot counts depend on the first's outcomes.
    """

    kind = "direct"

    def __init__(self, groups: list[Any]) -> None:
        """Each group is a ``DirectTask``, and all must serve the same derivatives."""
        super().__init__(groups[0].setting, groups[0].derivatives)
        self.nested = groups
        self._least = self.setting.device.shots_range[0]
        self._fewest_first = max(self._least, _FEWEST_FIRST_SHOTS)
        self.norm = sum(group.norm for group in groups)
        stops = np.abs(groups[0].weights) / np.abs(groups[0].weights).sum()
        # Each circuit's predicted share of the noise, with a row for each group.
        self._shares = np.outer([group.norm / self.norm for group in groups], stops)
        self.useful_shots = self.least_shots = 2 * self._least * self._shares.size

    def is_affordable(self, shots: int) -> bool:
        return self._fewest_first * self._shares.size <= _MOST_FIRST_FRACTION * shots

    def predict(self, shots: int) -> Prediction:
        return Prediction.sum(group.predict(shots) for group in self.nested)

    def later_circuits(self, shots: int | None) -> int:
        return self._shares.size

    def _split(self, weights: np.ndarray, shots: int, least: int) -> np.ndarray:
        return np.reshape(split(weights.ravel(), shots, least), weights.shape)

    def _batch(self, counts: np.ndarray) -> Batches[list[tuple[list[Estimate], Any]]]:
        return together(list(map(DirectTask.at_stops, self.nested, counts.tolist())))

    def run(self, shots: int | None) -> Batches[Estimate]:
        shots, shares = shots or 0, self._shares
        best = _FIRST_PER_ROOT * math.sqrt(shares.size * shots)
        first_shots = min(_MOST_FIRST_FRACTION * shots, best)
        first_shots = max(int(first_shots), self._fewest_first * shares.size)
        # Light groups get more than their share, or their variances would be mere guesses.
        counts = self._split(np.sqrt(shares), first_shots, self._fewest_first)
        first = yield from self._batch(counts)
        observed = counts * [[np.mean((e.noise / self.norm) ** 2) for e in row] for row, _ in first]
        variances = (observed * counts + _PRIOR_SHOTS * shares**2) / (counts + _PRIOR_SHOTS)
        left = shots - int(counts.sum())
        second = yield from self._batch(self._split(np.sqrt(variances), left, self._least))
        first_weights = np.minimum(
            counts / (counts + left * shares), _FIRST_WORTH * first_shots / shots
        )
        parts = []
        for group, (early, misreads), (late, _), weights in zip(
            self.nested, first, second, first_weights, strict=True
        ):
            weighted = map(Estimate.scaled, [*early, *late], [*weights, *1 - weights])
            parts.append(group.joined(list(weighted), misreads))
        dampings = [np.broadcast_to(part.damping, part.value.shape) for part in parts]
        damping = np.average(dampings, axis=0, weights=shares.sum(axis=1) ** 2)
        return replace(Estimate.sum(parts), damping=damping)
