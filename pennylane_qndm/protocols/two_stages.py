"""Direct measurement in two batches, of which the first finds the variances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..estimation.estimates import Estimate
from ..estimation.shot_splits import split
from .direct import DirectTask
from .setting import Setting
from .tasks import Batches, Task, together

# The fraction of the shots for the first batch, which finds each group's variance, and the largest
# weight that this batch may have in the result.
FIRST_FRACTION, _MOST_FIRST_WEIGHT = 0.1, 0.08
FEWEST_FIRST_SHOTS = 8
# The variance predicted from a group's coefficients is a prior that is worth this many shots.
_PRIOR_SHOTS = 3


class GroupsByVariance(Task):
    """A first batch finds each group's variance, and the second divides its shots to match.

    The two are joined with weights that are fixed in advance. Pooling their shots would bias the
    result, since the second's shot counts depend on the first's outcomes.
    """

    kind = "direct"

    def __init__(self, setting: Setting, groups: list[DirectTask]) -> None:
        super().__init__(setting, [()])
        self._groups = groups
        self._least = setting.device.shots_range[0]
        self.useful_shots = self.least_shots = 2 * self._least * len(groups)
        self.norm = float(np.hypot.reduce([group.norm for group in groups]))

    @property
    def direct_parts(self) -> list[DirectTask]:
        return self._groups

    def two_qubit_gates(self) -> int:
        return max(group.two_qubit_gates() for group in self._groups)

    def _batch(self, counts: Sequence[int]) -> Batches[list[Estimate]]:
        return together([group.run(n) for group, n in zip(self._groups, counts, strict=True)])

    def run(self, shots: int | None) -> Batches[Estimate]:
        shots, norms = shots or 0, np.array([group.norm for group in self._groups]) / self.norm
        fewest = max(self._least, FEWEST_FIRST_SHOTS)
        # Light groups get more than their share, or their variances would be mere guesses.
        counts = split(
            np.sqrt(norms), max(int(FIRST_FRACTION * shots), fewest * len(norms)), fewest
        )
        first = yield from self._batch(counts)
        observed_variances = (
            np.array([np.mean((estimate.noise / self.norm) ** 2) for estimate in first]) * counts
        )
        variances = (observed_variances * counts + _PRIOR_SHOTS * norms**2) / np.add(
            counts, _PRIOR_SHOTS
        )
        second = yield from self._batch(split(np.sqrt(variances), shots - sum(counts), self._least))
        first_weights = np.divide(counts, counts + (shots - sum(counts)) * norms / norms.sum())
        first_weights = np.minimum(first_weights, _MOST_FIRST_WEIGHT)
        parts = list(
            map(Estimate.scaled, [*first, *second], [*first_weights, *(1 - first_weights)])
        )
        dampings = [np.mean(estimate.damping) for estimate in second]
        # One group's two batches have the same bias, but those of different groups are unrelated.
        bias = np.hypot.reduce(np.broadcast_arrays(*(estimate.bias for estimate in second)))
        return replace(
            Estimate.sum(parts), bias=bias, damping=np.average(dampings, weights=norms**2)
        )
