"""Compares ways to measure the same derivatives, by the error that each predicts for itself."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...circuits.structure import Derivative
from ...protocols.estimation.predictions import Prediction
from ...protocols.overlapping import OverlappingGroups
from ...protocols.setting import Setting
from ...protocols.tasks import Task


@dataclass(frozen=True, eq=False)
class Offer:
    """Stands in for some tasks while a mode chooses, so that they are built only if chosen."""

    derivatives: Sequence[Derivative]
    predict: Callable[[int], Prediction]
    tasks: Callable[[], Sequence[Task]]


Candidate = Task | Offer
"""A way to measure a part of some derivatives. A task has the three attributes of an offer."""


def built(parts: Iterable[Candidate]) -> list[Task]:
    """Return the tasks, with each derivative's own direct groups joined into one.

    Groups that several derivatives share are left apart. They sum many independent terms, so their
    variances are close to the predicted ones.
    """
    sets: dict[Hashable, list[Any]] = defaultdict(list)
    for task in (task for part in parts for task in part.tasks()):
        sets[task.derivatives[0] if task.is_one_group and task.setting.shots else task].append(task)
    return [OverlappingGroups(own) if len(own) > 1 else own[0] for own in sets.values()]


def circuits_of(parts: Iterable[Candidate]) -> float:
    """Return a number in proportion to their circuits, as a task's least shots are."""
    return sum(task.least_shots for task in built(parts))


def excess_gates(setting: Setting, parts: Iterable[Candidate]) -> int:
    """Return how far the deepest circuit exceeds ``max_gates``. With no cap, nothing is built."""
    if (cap := setting.options.max_gates) is None:
        return 0
    return max(0, *(task.two_qubit_gates() - cap for task in built(parts)))


def predict_together(setting: Setting, parts: Sequence[Candidate]) -> list[Prediction]:
    """Return the prediction of each part, given that the parts divide their derivatives' shots.

    A rule with few shots has much more noise per shot, since its pilot says little. So each part
    predicts twice, the second time with the shots that it would really get.
    """
    shots = setting.nominal_shots
    with_all_shots = [part.predict(_on_a_grid(shots)) for part in parts]
    totals = _by_derivative(parts, with_all_shots)
    noises = {derivative: sum(p.noise for p in own) for derivative, own in totals.items()}

    def again(part: Candidate, first: Prediction) -> Prediction:
        fractions = first.noise / np.array([noises[d] or 1 for d in part.derivatives])
        return part.predict(_on_a_grid(shots * fractions.sum() / len(fractions)))

    return list(map(again, parts, with_all_shots))


def _on_a_grid(shots: float) -> int:
    """Round to a power of two, so that few rules are ever designed."""
    return 2 ** round(math.log2(max(shots, 1)))


def errors_by_derivative(setting: Setting, parts: Sequence[Candidate]) -> dict[Derivative, float]:
    totals = _by_derivative(parts, predict_together(setting, parts))
    return {d: Prediction.sum(own).error(setting.nominal_shots) for d, own in totals.items()}


def total_error(setting: Setting, parts: Sequence[Candidate]) -> float:
    """Predict the root of the summed squared errors of all the derivatives that parts serve."""
    return math.hypot(*errors_by_derivative(setting, parts).values())


def _by_derivative(
    parts: Sequence[Candidate], predictions: Sequence[Prediction]
) -> dict[Derivative, list[Prediction]]:
    listed: dict[Derivative, list[Prediction]] = defaultdict(list)
    for part, prediction in zip(parts, predictions, strict=True):
        is_one_for_all = isinstance(prediction.noise, float)
        for row, derivative in enumerate(part.derivatives):
            own = prediction if is_one_for_all else Prediction(*(x[row] for x in prediction))
            listed[derivative].append(own)
    return listed
