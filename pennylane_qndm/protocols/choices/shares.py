"""Divides each derivative's shots between the tasks that serve it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from ...estimation.shot_splits import split
from ..predictions import Prediction
from ..readout_errors import ReadoutErrors
from ..tasks import Setting, Slots, Task

# Where a batch needs even shots, shares are rounded to this many steps, so that few jobs result.
_EVEN_STEPS = 40
# The fraction of a derivative's shots that goes to measuring readout errors. The first applies to a
# single derivative. Several share one measurement, so each gives less, down to the second.
_MOST_FOR_READOUT, _LEAST_FOR_READOUT = 0.15, 0.02
# With fewer shots, the correction would be noisier than the errors that it corrects.
_FEWEST_READOUT_SHOTS = 200


def share_budgets(setting: Setting, tasks: Sequence[Task]) -> list[Task]:
    """Set the tasks' ``shares``, in proportion to their predicted noise.

    Returns the tasks, preceded by one that measures readout errors if that is worthwhile.
    """
    tasks_by_derivative: dict[Slots, list[Task]] = defaultdict(list)
    for task in tasks:
        for slots in task.shares:
            tasks_by_derivative[slots].append(task)
    readout = _readout_errors(setting, tasks_by_derivative)
    shared = {
        task: None
        for sharers in tasks_by_derivative.values()
        if len(sharers) > 1
        for task in sharers
    }
    predicted = predictions(setting, list(shared))
    for slots, sharers in tasks_by_derivative.items():
        available = 1 - (readout.shares.get(slots, 0) if readout else 0)
        shares = [1.0]
        if len(sharers) > 1:
            shots = int(setting.nominal_shots * available)
            shares = _shares(setting, sharers, [predicted[task].noise for task in sharers], shots)
        for task, share in zip(sharers, shares, strict=True):
            task.shares[slots] = share * available
    return [readout, *tasks] if readout else list(tasks)


def predictions(
    setting: Setting, tasks: Sequence[Task], elsewhere: Mapping[Slots, float] | None = None
) -> dict[Task, Prediction]:
    """Return the prediction of each task, given that the tasks share their derivatives' shots.

    ``elsewhere`` gives, for each derivative, the noise of other parts that also take shots.

    On a noisy device a rule with few shots has much more noise per shot, since its pilot says
    little. So there the detector's tasks are predicted again, with the shots they would really get.
    """
    shots = setting.nominal_shots
    with_all_shots = {task: task.prediction(shots) for task in tasks}
    if setting.device.noiseless:
        return with_all_shots
    totals: dict[Slots, float] = defaultdict(float, elsewhere or {})
    for task, prediction in with_all_shots.items():
        for slots in task.shares:
            totals[slots] += prediction.noise

    def again(task: Task) -> Prediction:
        share = sum(with_all_shots[task].noise / totals[slots] for slots in task.shares) / len(
            task.shares
        )
        # Rounded to a power of two, so that few rules are ever designed.
        return task.prediction(2 ** round(math.log2(max(share * shots, 1))))

    return {task: with_all_shots[task] if task.direct_parts else again(task) for task in tasks}


def _shares(
    setting: Setting, tasks: Sequence[Task], noises: Sequence[float], shots: int
) -> list[float]:
    """Return the fraction of one derivative's ``shots`` that each task gets.

    Every task gets a minimum. Shots are divided in coarse steps where the device prefers that and
    the minimums allow it.
    """
    floors = [math.ceil(task.shots_worth_having() / len(task.shares)) for task in tasks]
    if sum(floors) > shots:
        floors = [math.ceil(task.least_shots / len(task.shares)) for task in tasks]
    step = max(shots // _EVEN_STEPS, 1) if setting.device.even_shots else 1
    coarse = [math.ceil(floor / step) for floor in floors]
    unit = 1
    if 2 * step * sum(coarse) <= shots:
        floors, unit = coarse, step
    total = max(shots // unit, sum(floors))
    return [count / total for count in split(noises, total, floors)]


def _readout_errors(
    setting: Setting, tasks_by_derivative: dict[Slots, list[Task]]
) -> ReadoutErrors | None:
    """Create one readout calibration, and attach it to all the direct measurements.

    Returns None if no correction is wanted, or if too few shots can be spared for it.
    """
    direct = {
        s: [d for task in tasks for d in task.direct_parts]
        for s, tasks in tasks_by_derivative.items()
    }
    served = [slots for slots, tasks in direct.items() if tasks]
    if not (served and setting.corrects_readout):
        return None
    share = max(_MOST_FOR_READOUT / len(served) ** 0.5, _LEAST_FOR_READOUT)
    shots = setting.nominal_shots
    needed = max(
        sum(t.least_shots / len(t.shares) + 1 for t in tasks_by_derivative[slots])
        for slots in served
    )
    fewest = max(_FEWEST_READOUT_SHOTS, 2 * setting.device.shots_range[0] + 1)
    if share * shots * len(served) < fewest or needed > (1 - share) * shots:
        return None
    direct_tasks = [task for slots in served for task in direct[slots]]
    wires = dict.fromkeys(wire for task in direct_tasks for wire in task.readout.wires)
    errors = ReadoutErrors(setting, list(wires), dict.fromkeys(served, share))
    for task in direct_tasks:
        task.readout_errors = errors
    return errors
