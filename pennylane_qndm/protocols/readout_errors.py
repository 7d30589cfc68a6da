"""Measures how a device misreads each wire, so that direct measurement can correct for it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..estimation.probes import Estimate, Probe
from .tasks import Batches, Setting, Slots, Task, Turn


class ReadoutErrors(Task):
    """Prepares all zeros and all ones, and measures how often each wire is misread.

    It takes shots from the derivatives in ``shares``, and its estimate of them is zero. It must
    come before the tasks that use it, since the tasks of one batch get their results in order.
    """

    kind = ""

    def __init__(
        self, setting: Setting, wires: Sequence[Hashable], shares: dict[Slots, float]
    ) -> None:
        self._setting, self._wires, self.shares = setting, list(wires), shares
        self.useful_shots = self.least_shots = 2 * setting.device.shots_range[0]
        self._means = np.outer([1.0, -1.0], np.ones(len(wires)))
        self._shots = 1

    def two_qubit_gates(self) -> int:
        return 0

    def run(self, turn: Turn) -> Batches[Estimate]:
        shots = self._setting.device.runnable(max((turn.shots or 0) // 2, 1))
        with qml.QueuingManager.stop_recording():
            flips = [qml.X([wire]) for wire in self._wires]
            tapes = [
                QuantumScript(gates, [qml.sample(wires=self._wires)], shots, trainable_params=[])
                for gates in ([qml.RZ(0.0, [wire]) for wire in self._wires], flips)
            ]
        results = yield tapes
        bits = (np.reshape(qml.math.to_numpy(r.value), (-1, len(flips))) for r in results)
        # The copies of a shot vector share this task, so both are set when the results arrive.
        self._shots = results[0].shots or 1
        self._means = np.array([1 - 2 * samples.mean(axis=0) for samples in bits])
        value = np.zeros((len(self.shares), *self._setting.batch))
        return Estimate(value, probes=(Probe(0.0, self._shots),) * 2)

    def corrected(self, wires: Sequence[Hashable]) -> np.ndarray:
        """Return, in a row for each wire, the values of outcomes 0 and 1 that unbias ⟨Z⟩."""
        of_zero, of_one = self._means[:, [self._wires.index(wire) for wire in wires]]
        # A wire that is read little better than by chance is corrected only in part.
        contrast, offset = np.maximum((of_zero - of_one) / 2, 0.25), (of_zero + of_one) / 2
        return (np.array([1, -1]) - offset[:, None]) / contrast[:, None]

    def relative_error(self, weight: float) -> float:
        """Return the relative shot noise of the correction to a word on ``weight`` wires."""
        return float(np.sqrt(weight * np.mean(1 - self._means**2) / (2 * self._shots)))
