"""Reads the gates of windows where each starts and where it ends, and measures the bias of that."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from ..circuits.structure import Derivative
from .estimation.estimates import Estimate
from .estimation.predictions import Prediction
from .estimation.shot_splits import split
from .setting import Setting
from .tasks import Batches, Task, together

# The bias that is warned of is the least that the readings leave, but for this chance. The
# benchmark "window-trust" checks it.
_FALSE_ALARM = 1e-3


class WindowTask(Task):
    """A derivative is the mean of its two readings, and half their difference measures its bias.

    The nested tasks read idle copies of the gates, whose parameters for the derivative in row n
    are 2n and 2n + 1. The end of one window and the start of the next share their circuits.
    """

    kind = "window"

    def __init__(
        self,
        setting: Setting,
        derivatives: Sequence[Derivative],
        window_of: Sequence[int],
        tasks: Sequence[Task],
    ) -> None:
        """``window_of`` has the number of each derivative's window."""
        super().__init__(setting, derivatives)
        self.nested, self._window_of = tasks, np.array(window_of)
        # The fraction of all the readings that each task takes.
        self._fractions = np.array([len(t.derivatives) for t in tasks]) / (2 * len(derivatives))
        self.norm = math.sqrt(self._fractions @ np.square([task.norm for task in tasks]))
        self.least_shots = sum(task.least_shots for task in tasks)
        self.useful_shots = sum(task.useful_shots for task in tasks)

    def _predictions(self, shots: int) -> np.ndarray:
        """Return the nested tasks' noises, and their biases."""
        return np.transpose([task.predict(max(shots // 2, 1)) for task in self.nested])

    def predict(self, shots: int) -> Prediction:
        noises, biases = self._predictions(shots)
        return Prediction(float(self._fractions @ noises), math.sqrt(self._fractions @ biases**2))

    def worthwhile_shots(self) -> int:
        return sum(task.worthwhile_shots() for task in self.nested)

    def run(self, shots: int | None) -> Batches[Estimate]:
        runs = [task.run(count) for task, count in self.separate_runs(shots)]
        return self.from_runs((yield from together(runs)))

    def separate_runs(self, shots: int | None) -> list[tuple[Task, int | None]]:
        assert shots is not None
        kinds = zip(*((t.worthwhile_shots(), t.useful_shots) for t in self.nested), strict=True)
        least = [task.least_shots for task in self.nested]
        floors = next((floors for floors in kinds if sum(floors) <= shots), least)
        weights = self._fractions * self._predictions(self.setting.nominal_shots)[0]
        counts = split(weights, max(shots, self.least_shots), floors)
        return list(zip(self.nested, counts, strict=True))

    def from_runs(self, estimates: Sequence[Estimate]) -> Estimate:
        mean, half_difference = (self._joined(estimates, sign) for sign in (1, -1))
        bias, least_ratio = self._measured_bias(half_difference)
        return replace(mean, bias=np.hypot(mean.bias, bias), window_bias=least_ratio)

    def _joined(self, estimates: Sequence[Estimate], sign_of_the_end: int) -> Estimate:
        parts = []
        for task, estimate in zip(self.nested, estimates, strict=True):
            rows, is_end = np.divmod(np.ravel(task.derivatives), 2)
            weights = np.zeros((len(rows), len(self.derivatives)))
            weights[np.arange(len(rows)), rows] = np.where(is_end, sign_of_the_end, 1) / 2
            part = estimate.combined(weights).with_covariance(estimate.covariance_of(weights))
            damping = np.tensordot(abs(weights), estimate.damping + 0 * estimate.value, (0, 0))
            parts.append(
                replace(part, readings=estimate.readings, suspect=estimate.suspect, damping=damping)
            )
        return replace(Estimate.sum(parts), damping=sum(part.damping for part in parts))

    def _measured_bias(self, half_difference: Estimate) -> tuple[np.ndarray, float]:
        """Return each row's likely bias, and the largest ratio to the noise that is beyond doubt.

        One gate's difference is mostly noise. Pooled over a window, it resolves a smaller bias.
        """
        noise = half_difference.scatter
        squares = (half_difference.value / np.where(noise, noise, np.inf)) ** 2
        shown: Any = np.zeros(squares.shape)
        sure = 0.0
        for window in set(self._window_of.tolist()):
            own = squares[self._window_of == window]
            excess = (own.sum(axis=0).max() - chdtri(len(own), _FALSE_ALARM)) / len(own)
            # A window's bias lies mostly in a few gates, so each one's own counts too. Where there
            # is no bias, that widens the bars by about a quarter.
            shown[self._window_of == window] = np.maximum(own.mean(axis=0), own)
            sure = max(sure, excess)
        return noise * np.sqrt(np.maximum(shown - 1, 0)), math.sqrt(sure)
