"""A slope is linear in the observable, so its terms can be cut into parts and read separately."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache

from ..circuits.terms import Terms
from ..estimation.shot_splits import split
from .tasks import Setting, Slots, Task

# A circuit of max_gates is taken to keep half its signal, as the manual advises.
_VISIBILITY_AT_THE_CAP = 0.5
# Where a batch needs even shots, shares are rounded to this many steps, so that few jobs result.
_EVEN_STEPS = 40


def in_blocks(
    setting: Setting, make: Callable[[frozenset[int]], Task], terms: Terms, indices: frozenset[int]
) -> list[Task]:
    """Tasks for blocks of terms, heaviest first, each as long as ``max_gates`` allows.

    A term that is too deep even alone is a block, so that the plan can say what would suffice.
    """
    whole, cap = make(indices), setting.options.max_gates
    if cap is None or whole.two_qubit_gates() <= cap:
        return [whole]
    rest, tasks = sorted(indices, key=lambda index: (-terms.sizes[index], index)), []
    while rest:
        task, count = _longest(make, rest, cap)
        tasks.append(task)
        rest = rest[count:]
    return tasks


def _longest(
    make: Callable[[frozenset[int]], Task], order: list[int], cap: int
) -> tuple[Task, int]:
    """The task for as many of the first terms as fit, by doubling and then bisecting."""
    first = cache(lambda count: make(frozenset(order[:count])))
    bound = 1
    while bound < len(order) and first(bound).two_qubit_gates() <= cap:
        bound *= 2
    counts = range(bound // 2 + 1, min(bound, len(order)) + 1)
    fitting = bisect_right(counts, cap, key=lambda count: first(count).two_qubit_gates())
    count = max(bound // 2 + fitting, 1)
    return first(count), count


def share_budgets(setting: Setting, tasks: Sequence[Task]) -> None:
    """Divide each derivative's shots between its parts in proportion to their noise."""
    parts: dict[Slots, list[Task]] = defaultdict(list)
    for task in tasks:
        for slots in task.shares:
            parts[slots].append(task)
    shots, cap = setting.nominal_shots, setting.options.max_gates

    @cache
    def noise(task: Task) -> float:
        if not cap or task.kind == "direct" or setting.device.noiseless:
            return task.likely_noise(shots)
        depth = min(task.two_qubit_gates() / cap, 1)
        return task.likely_noise(shots) / _VISIBILITY_AT_THE_CAP**depth

    step = max(shots // _EVEN_STEPS, 1) if setting.device.even_shots else 1
    for slots, sharers in parts.items():
        if len(sharers) > 1:
            floors = [math.ceil(task.shots_worth_having() / len(task.shares)) for task in sharers]
            if sum(floors) > shots:
                floors = [math.ceil(task.least_shots / len(task.shares)) for task in sharers]
            coarse = [math.ceil(floor / step) for floor in floors]
            floors, unit = (coarse, step) if 2 * step * sum(coarse) <= shots else (floors, 1)
            total = max(shots // unit, sum(floors))
            for task, count in zip(
                sharers, split(list(map(noise, sharers)), total, floors), strict=True
            ):
                task.shares[slots] = count / total
