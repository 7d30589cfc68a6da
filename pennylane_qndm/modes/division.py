"""Divides each derivative's budget between the tasks that serve it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..circuits.structure import Derivative
from ..estimation.shot_splits import MIN_SHOTS_TO_SHARE, split
from ..protocols.direct import DirectTask, MisreadsTask
from ..protocols.setting import Setting
from ..protocols.slopes import SlopeTask
from ..protocols.tasks import Task
from ..protocols.two_stages import GroupsByVariance
from .predictions import predict_together

# The fraction of a derivative's shots that goes to measuring misread bits. The first applies to a
# single derivative. Several use one measurement, so each gives less, down to the second.
_MOST_FOR_READOUT, _LEAST_FOR_READOUT = 0.15, 0.02
# With fewer shots, the correction would be noisier than the errors that it corrects.
_FEWEST_READOUT_SHOTS = 200

Budgets = Mapping[Derivative, float]
"""The derivatives wanted of one expectation value, and how many budgets each may spend.

That is 1 for a plain derivative, and less for one of several that a variance is made of.
"""


def for_the_least(setting: Setting, budgets: Budgets) -> Setting:
    """Return the setting with the shots of the derivative that has the fewest, for choices."""
    shots = setting.shots and max(int(setting.shots * min(1, *budgets.values())), 1)
    return replace(setting, shots=shots)


def divided(setting: Setting, tasks: Sequence[Task], budgets: Budgets) -> list[Task]:
    """Set the tasks' ``budgets``, in proportion to their predicted noise.

    Returns the tasks, preceded by one that measures misread bits if that is worthwhile.
    """
    serving: dict[Derivative, list[Task]] = defaultdict(list)
    for task in tasks:
        task.budgets = 0.0
        for derivative in task.derivatives:
            serving[derivative].append(task)
    misreads, for_misreads = _misreads(setting, serving)
    sharing = {task: None for several in serving.values() if len(several) > 1 for task in several}
    predicted = predict_together(setting, list(sharing))
    for derivative, own in serving.items():
        available, fractions = 1.0, [1.0]
        if misreads and any(task.direct_parts for task in own):
            misreads.budgets += for_misreads * budgets[derivative]
            available -= for_misreads
        if len(own) > 1:
            noises = [predicted[task].noise for task in own]
            fractions = _fractions(own, noises, int(setting.nominal_shots * available))
        for task, fraction in zip(own, fractions, strict=True):
            task.budgets += fraction * available * budgets[derivative]
    tasks = _in_two_stages(tasks) if setting.device.adaptive else tasks
    return [misreads, *tasks] if misreads else list(tasks)


def _in_two_stages(tasks: Sequence[Task]) -> list[Task]:
    """Join a derivative's direct groups, if it has the shots to measure their variances first.

    Groups that several derivatives share are left apart. They sum many independent terms, so their
    variances are close to the predicted ones, and a first stage would only double the circuits.
    """
    groups: dict[Derivative, list[DirectTask]] = defaultdict(list)
    for task in tasks:
        if isinstance(task, DirectTask) and len(task.derivatives) == 1:
            groups[task.derivatives[0]].append(task)
    joined = (GroupsByVariance(own) for own in groups.values() if len(own) > 1)
    into: dict[Task, Task] = {
        group: task for task in joined if task.is_affordable() for group in task.direct_parts
    }
    return list(dict.fromkeys(into.get(task, task) for task in tasks))


def _fractions(tasks: Sequence[Task], noises: Sequence[float], shots: int) -> list[float]:
    """Return the fraction of one derivative's ``shots`` that each task gets, with a minimum."""
    floors = [math.ceil(_worth_having(task) / len(task.derivatives)) for task in tasks]
    if sum(floors) > shots:
        floors = [math.ceil(task.least_shots / len(task.derivatives)) for task in tasks]
    total = max(shots, sum(floors))
    return [count / total for count in split(noises, total, floors)]


def _worth_having(task: Task) -> int:
    """Return the shots that a task should get even if it is only a small part of a derivative."""
    setting, core = task.setting, task.core
    pooled = setting.nominal_shots * len(task.derivatives)
    if not (isinstance(core, SlopeTask) and core.needs_pilot(pooled)):
        return task.useful_shots
    readings = (2 + 2 * setting.calibrates) * core.least_shots
    pilots = core.apparatus.pilots * max(setting.device.shots_range[0], 5)
    runs = task.least_shots // core.least_shots
    return runs * max(core.useful_shots, readings + pilots, MIN_SHOTS_TO_SHARE)


def readout_fraction(derivatives: int) -> float:
    """Return the fraction of their shots that this many derivatives spend on misread bits."""
    return max(_MOST_FOR_READOUT / math.sqrt(derivatives), _LEAST_FOR_READOUT)


def _misreads(
    setting: Setting, serving: Mapping[Derivative, list[Task]]
) -> tuple[MisreadsTask | None, float]:
    """Return one task to correct all the direct measurements, and the fraction of shots it takes.

    There is none if no correction is wanted, or if too few shots can be spared for it.
    """
    served = [d for d, tasks in serving.items() if any(task.direct_parts for task in tasks)]
    if not (served and setting.corrects_readout):
        return None, 0
    fraction = readout_fraction(len(served))
    shots = setting.nominal_shots
    needed = max(sum(t.least_shots / len(t.derivatives) + 1 for t in serving[d]) for d in served)
    fewest = max(_FEWEST_READOUT_SHOTS, 2 * setting.device.shots_range[0] + 1)
    if fraction * shots * len(served) < fewest or needed > (1 - fraction) * shots:
        return None, 0
    tasks = dict.fromkeys(task for derivative in served for task in serving[derivative])
    return MisreadsTask(setting, served, [p for task in tasks for p in task.direct_parts]), fraction
