"""The error that a part of a derivative is likely to have, predicted before anything runs."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..circuits.structure import Derivative
from ..estimation.estimates import damping_error
from ..estimation.estimators import likely_noise
from ..estimation.ledger import Ledger
from ..protocols.direct import DirectTask
from ..protocols.reversed.slice_task import SliceTask
from ..protocols.rows import RowTask
from ..protocols.setting import Setting
from ..protocols.standard import PathTask
from ..protocols.tasks import Task
from ..protocols.two_stages import GroupsByVariance

# A derivative is typically this fraction of the norm of the terms that its gate can change.
TYPICAL_DERIVATIVE = 0.25


@dataclass(frozen=True)
class Prediction:
    """The predicted noise and bias: numbers, or arrays with an entry for each derivative."""

    noise: Any = 0.0
    """The standard deviation for a single shot.

    The parts of a derivative get shots in proportion to it, so their noises add linearly.
    """
    bias: Any = 0.0
    """The bias from the device's noise. Parts have unrelated signs, so it adds in quadrature."""

    @classmethod
    def of(cls, noise: Any, norm: Any, kept: float) -> Prediction:
        """Predict for terms of this ``norm``, if the fraction ``kept`` of the signal survives."""
        return cls(noise, TYPICAL_DERIVATIVE * norm * (1 - kept))

    @classmethod
    def sum(cls, parts: Iterable[Prediction]) -> Prediction:
        """Add up many predictions for a single derivative."""
        noises, biases = zip((0.0, 0.0), *((part.noise, part.bias) for part in parts), strict=True)
        return cls(sum(noises), math.hypot(*biases))

    def __add__(self, other: Prediction) -> Prediction:
        return Prediction(self.noise + other.noise, np.hypot(self.bias, other.bias))

    def shared_by(self, derivatives: float) -> Prediction:
        """Predict for circuits that have the shots of this many derivatives."""
        return Prediction(self.noise / math.sqrt(derivatives), self.bias)

    def error(self, shots: int) -> float:
        """Return the root of the summed squared errors, if each derivative gets ``shots``."""
        errors = np.hypot(self.noise / np.sqrt(shots), self.bias)
        return float(np.hypot.reduce(np.ravel(errors)))


def predict(task: Task, shots: int) -> Prediction:
    """Predict the error of each derivative that a task serves, given ``shots`` for each.

    A task of any other class is taken to have the noise of its ``norm``.
    """
    setting, is_noisy = task.setting, not task.setting.device.noiseless
    if isinstance(task, RowTask):
        at_a_stop = predict(task.core, max(int(shots * task.fraction / task.stops), 1))
        # The two rows of an entry have the same bias, but predictions add biases in quadrature.
        bias = at_a_stop.bias * task.weight / math.sqrt(task.fraction)
        return Prediction(at_a_stop.noise * task.weight, bias)
    if isinstance(task, PathTask):
        visibility = task.likely_visibility() if is_noisy else 1.0
        return path_prediction(task.ledger(shots), task.norm, visibility)
    if isinstance(task, SliceTask):
        gates = len(task.derivatives)
        noise = likely_noise(
            task.ledger(gates * shots), task.likely_visibility() if is_noisy else 1
        )
        noise *= 2 * task.sizes.mean() * math.sqrt(task.apparatus.variance / gates)
        return Prediction.of(noise, task.norm, task.likely_kept() if is_noisy else 1)
    if isinstance(task, GroupsByVariance):
        return Prediction.sum(predict(group, shots) for group in task.direct_parts)
    if isinstance(task, DirectTask):
        alone = Prediction(task.norm)
        if is_noisy:
            gates = task.damping_gates.mean()
            alone = direct_prediction(setting, task.norm, gates, task.readout.weight)
        return alone.shared_by(len(task.derivatives))
    return Prediction(task.norm)


def path_prediction(ledger: Ledger, norm: float, visibility: float) -> Prediction:
    """Predict the error of the paper's protocol, for a path that leaves this visibility."""
    kept = 1 - damping_error(ledger.band, visibility, ledger.options.calibrate is True)
    return Prediction.of(likely_noise(ledger, visibility), norm, kept)


def direct_prediction(setting: Setting, norm: Any, gates: float, weight: float) -> Prediction:
    """Predict the error of measuring words directly, assuming that they vary independently.

    The words are read from ``weight`` wires, after ``gates`` two-qubit gates. ``norm`` is the norm
    of their coefficients, times the summed weights of the stops.
    """
    chip = setting.device.chip
    readout = chip.visibility(0, weight)
    if setting.corrects_readout:
        return Prediction.of(norm / readout, norm, chip.visibility(gates))
    return Prediction.of(norm, norm, chip.visibility(gates) * readout)


def predict_together(
    setting: Setting, tasks: Sequence[Task], elsewhere: Mapping[Derivative, float] | None = None
) -> dict[Task, Prediction]:
    """Return the prediction of each task, given that the tasks divide their derivatives' shots.

    ``elsewhere`` gives, for each derivative, the noise of other parts that also take shots.

    A rule with few shots has much more noise per shot, since its pilot says little. So the slopes
    are predicted again, with the shots that they would really get.
    """
    shots = setting.nominal_shots
    with_all_shots = {task: predict(task, shots) for task in tasks}
    totals: dict[Derivative, float] = defaultdict(float, elsewhere or {})
    for task, prediction in with_all_shots.items():
        for derivative in task.derivatives:
            totals[derivative] += prediction.noise

    def again(task: Task) -> Prediction:
        fraction = np.mean([with_all_shots[task].noise / totals[d] for d in task.derivatives])
        # Rounded to a power of two, so that few rules are ever designed.
        return predict(task, 2 ** round(math.log2(max(fraction * shots, 1))))

    return {task: with_all_shots[task] if task.direct_parts else again(task) for task in tasks}


def total_error(setting: Setting, tasks: Sequence[Task]) -> float:
    """Predict the root of the summed squared errors of all the derivatives that tasks serve."""
    totals: dict[Derivative, Prediction] = defaultdict(Prediction)
    for task, prediction in predict_together(setting, tasks).items():
        for derivative in task.derivatives:
            totals[derivative] += prediction
    return math.hypot(*(total.error(setting.nominal_shots) for total in totals.values()))
