"""Measures an expectation value itself, for the option ``forward_budget``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...estimation.probes import Estimate
from ...estimation.shot_splits import split
from ...paulis.observables import Observable, PauliSum
from ..direct import DirectTask
from ..predictions import Prediction
from ..tasks import Batches, Setting, Slots, Task, Turn, together
from .hybrid import direct_tasks, in_parts
from .shares import share_budgets

# Near an eigenstate direct groups do far better than predicted, and the detector does not. So the
# detector is used only if its predicted error is below this fraction of theirs.
_CLEARLY_BETTER = 0.7
# The fraction of the shots for the first batch, which finds each group's variance, and the largest
# weight that this batch may have in the result.
_FIRST_SHARE, _MOST_FIRST_WEIGHT = 0.1, 0.08
_FEWEST_FIRST_SHOTS = 8
# The variance predicted from a group's coefficients is a prior that is worth this many shots.
_PRIOR_SHOTS = 3


def value(setting: Setting, observable: Observable, wanted: Sequence[Slots]) -> list[Task]:
    """Return the tasks that measure an expectation value.

    This is a protocol whose only wanted derivative is that of order zero.
    """
    (slots,), shots = wanted, setting.nominal_shots
    hybrid_tasks = in_parts(setting, observable, slots)
    if not isinstance(observable, PauliSum):
        return share_budgets(setting, hybrid_tasks)
    groups = direct_tasks(setting, *setting.circuit.changed(observable, slots), slots)

    def error(tasks: Sequence[Task]) -> float:
        return sum((task.prediction(shots) for task in tasks), Prediction()).error(shots)

    least, cap = setting.device.shots_range[0], setting.options.max_gates
    fits = len(groups) * least <= shots and all(
        cap is None or group.two_qubit_gates() <= cap for group in groups
    )
    if not fits or error(hybrid_tasks) < _CLEARLY_BETTER * error(groups):
        return share_budgets(setting, hybrid_tasks)
    adapts = setting.device.adaptive and not setting.device.even_shots and len(groups) > 1
    if adapts and len(groups) * max(least, _FEWEST_FIRST_SHOTS) <= _FIRST_SHARE * shots:
        return share_budgets(setting, [GroupsByVariance(setting, groups)])
    return share_budgets(setting, groups)


class GroupsByVariance(Task):
    """A first batch finds each group's variance, and the second divides its shots to match.

    The two are joined with weights that are fixed in advance. Pooling their shots would bias the
    result, since the second's shot counts depend on the first's outcomes.
    """

    kind = "direct"

    def __init__(self, setting: Setting, groups: list[DirectTask]) -> None:
        self.shares, self._groups = {(): 1.0}, groups
        self._least = setting.device.shots_range[0]
        self.useful_shots = self.least_shots = 2 * self._least * len(groups)
        self.norm = float(np.hypot.reduce([group.norm for group in groups]))

    @property
    def direct_parts(self) -> list[DirectTask]:
        return self._groups

    def two_qubit_gates(self) -> int:
        return max(group.two_qubit_gates() for group in self._groups)

    def _batch(self, counts: Sequence[int]) -> Batches[list[Estimate]]:
        return together([group.run(Turn(n)) for group, n in zip(self._groups, counts, strict=True)])

    def run(self, turn: Turn) -> Batches[Estimate]:
        shots, norms = turn.shots or 0, np.array([group.norm for group in self._groups]) / self.norm
        fewest = max(self._least, _FEWEST_FIRST_SHOTS)
        # Light groups get more than their share, or their variances would be mere guesses.
        counts = split(np.sqrt(norms), max(int(_FIRST_SHARE * shots), fewest * len(norms)), fewest)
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
        return replace(Estimate.sum(parts), damping=np.average(dampings, weights=norms**2))
