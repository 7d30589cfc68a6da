"""A slope is linear in the observable, so its terms can be cut into parts and read separately."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache

from ..circuits.terms import Terms
from ..estimation.shot_splits import split
from .detector_tasks import DetectorTask
from .tasks import Setting, Slots, Task

# A circuit of max_gates is taken to keep half its signal, as the manual advises.
_VISIBILITY_AT_THE_CAP = 0.5
# Where a batch needs even shots, shares are rounded to this many steps, so that few jobs result.
_EVEN_STEPS = 40


Make = Callable[[frozenset[int]], DetectorTask]


def in_blocks(
    setting: Setting, make: Make, terms: Terms, indices: frozenset[int], cap: int | None
) -> list[Task]:
    """Tasks for blocks of terms, heaviest first, each with at most ``cap`` two-qubit gates.

    A term that is too deep even alone is a block, so that the plan can say what would suffice.
    """
    whole = make(indices)
    if cap is None:
        return [whole]
    tasks, rest = [], indices
    searches = setting.couplers.searches(terms, indices)
    # A network takes about a gate for each term, so one for far more terms is not worth finding.
    if len(indices) <= 3 * cap + 1 and whole.two_qubit_gates() <= cap:
        tasks, rest = [whole], frozenset()
    while rest:
        heaviest_first = sorted(rest, key=lambda index: (-terms.sizes[index], index))
        if searches:
            task, block = _by_network(setting, make, terms, heaviest_first, whole, cap)
        else:
            task, count = _longest(make, heaviest_first, cap)
            block = frozenset(heaviest_first[:count])
        tasks.append(task)
        rest -= block
    for task in tasks:
        task.keep_within(cap)
    return list(tasks)


def _by_network(
    setting: Setting, make: Make, terms: Terms, order: list[int], whole: DetectorTask, cap: int
) -> tuple[DetectorTask, frozenset[int]]:
    """The task for the terms that a network finds heavy and cheap together, and those terms."""
    room = whole.room_for_a_coupling(cap)
    # Terms far down the order would not be chosen, and would only slow the search.
    candidates = frozenset(order[: 50 + 3 * max(room, 0)])
    while room >= 0:
        block = setting.couplers.heavy_block(terms, candidates, whole.uses_detector, room)
        if not block:
            break
        if (excess := (task := make(block)).two_qubit_gates() - cap) <= 0:
            return task, block
        room -= excess
    return make(frozenset(order[:1])), frozenset(order[:1])


def _longest(make: Make, order: list[int], cap: int) -> tuple[DetectorTask, int]:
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
