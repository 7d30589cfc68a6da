"""A row of the Hessian, as a shift rule on one parameter around a task of the gradient."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..estimation.estimates import Estimate
from ..estimation.shot_splits import split
from .setting import Setting
from .slopes import SlopeTask
from .tasks import Batches, Task, together


class RowTask(Task):
    """Runs a gradient's task at each stop of one parameter, and sums the results by their weights.

    An entry that two rows both measure takes half of each, as ``fractions`` says.
    """

    def __init__(
        self,
        task: Task,
        parameter: int,
        stops: Sequence[tuple[float, Setting]],
        fractions: Sequence[float],
    ) -> None:
        """``stops`` holds each stop's weight, and the setting with the circuit shifted to it."""
        entries = [tuple(sorted((parameter, column))) for (column,) in task.derivatives]
        super().__init__(task.setting, entries)
        self._task, self.kind, self._fractions = task, task.kind, np.array(fractions)
        self._weights = np.array([weight for weight, _ in stops])
        self._at_stops = [task.in_setting(setting) for _, setting in stops]
        for at_stop in self._at_stops:
            if isinstance(at_stop, SlopeTask):
                at_stop.apparatus = replace(at_stop.apparatus, order=2)
        self.fraction = float(self._fractions.mean())
        self.weight = self.fraction * float(np.abs(self._weights).sum())
        self.stops, self.norm = len(stops), self.weight * task.norm
        self.least_shots = self.stops * task.least_shots
        self.useful_shots = self.stops * task.useful_shots

    @property
    def core(self) -> Task:
        return self._at_stops[0]

    @property
    def direct_parts(self) -> list[Any]:
        return [part for task in self._at_stops for part in task.direct_parts]

    def two_qubit_gates(self) -> int:
        return self._task.two_qubit_gates()

    def run(self, shots: int | None) -> Batches[Estimate]:
        counts: list[Any] = [None] * self.stops
        if shots is not None:
            least = (self._task.useful_shots, self._task.least_shots)[shots < self.useful_shots]
            counts = split(self._weights, max(shots, self.least_shots), least)
        estimates = yield from together(
            [t.run(n) for t, n in zip(self._at_stops, counts, strict=True)]
        )
        fractions = self._fractions.reshape(-1, *[1] * len(self.setting.batch))
        pairs = zip(estimates, self._weights, strict=True)
        return Estimate.sum([estimate.scaled(weight * fractions) for estimate, weight in pairs])
