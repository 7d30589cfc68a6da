"""A row of the Hessian, as a shift rule on one parameter around a task of the gradient."""

import math
from collections.abc import Sequence
from operator import methodcaller
from typing import Any

import numpy as np

from .estimation.estimates import Estimate
from .estimation.predictions import Prediction
from .estimation.shot_splits import split
from .standard import stops_of
from .tasks import Batches, Binding, Task, together


class RowTask(Task):
    """Runs a gradient's task at each stop of one parameter, and sums the results by their weights.

    An entry that two rows both measure takes half of each, as ``fractions`` says.
    """

    def __init__(self, task: Task, parameter: int, fractions: Sequence[float]) -> None:
        entries = [tuple(sorted((parameter, column))) for (column,) in task.derivatives]
        super().__init__(task.setting, entries)
        self.nested, self.kind, self._fractions = [task], task.kind, np.array(fractions)
        self._stops = stops_of(task.setting.circuit, (parameter,))
        self._weights = np.array([stop.weight for stop in self._stops])
        self._weight = float(self._fractions.mean() * np.abs(self._weights).sum())
        self.norm = self._weight * task.norm
        self.least_shots = len(self._stops) * task.least_shots
        self.useful_shots = len(self._stops) * task.useful_shots

    def predict(self, shots: int) -> Prediction:
        fraction = self._fractions.mean()
        noise, bias = self.nested[0].predict(max(int(shots * fraction / len(self._stops)), 1))
        # The two rows of an entry have the same bias, but predictions add biases in quadrature.
        return Prediction(noise * self._weight, bias * self._weight / math.sqrt(fraction))

    def worthwhile_shots(self) -> int:
        return len(self._stops) * self.nested[0].worthwhile_shots()

    def run(self, shots: int | None) -> Batches[Estimate]:
        (task,), coin = self.nested, self.setting.coin
        if not self._built:  # the entries of a shot vector share the tasks, and so their tapes
            for number, stop in enumerate(self._stops):
                self._built[number] = Binding(methodcaller("shifted", stop.shifts), coin)(task)
        counts: list[Any] = [None] * len(self._stops)
        if shots is not None:
            least = task.least_shots if shots < self.useful_shots else task.useful_shots
            counts = split(self._weights, max(shots, self.least_shots), least)
        estimates = yield from together([self._built[k].run(n) for k, n in enumerate(counts)])
        fractions = self._fractions.reshape(-1, *[1] * len(self.setting.batch))
        pairs = zip(estimates, self._weights, strict=True)
        return Estimate.sum([estimate.scaled(weight * fractions) for estimate, weight in pairs])
