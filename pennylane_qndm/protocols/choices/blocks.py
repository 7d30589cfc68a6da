"""A slope is linear in the observable, so its terms can be cut into parts and read separately."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import cache

from ...circuits.terms import Terms
from ..detector_tasks import DetectorTask
from ..tasks import Setting, Task

Make = Callable[[frozenset[int]], DetectorTask]


def in_blocks(
    setting: Setting, make: Make, terms: Terms, indices: frozenset[int], cap: int | None
) -> list[Task]:
    """Tasks for blocks of terms, heaviest first, each with at most ``cap`` two-qubit gates.

    A term that is too deep even alone is a block, so that the plan can say what would suffice.
    """
    if cap is None:
        return [make(indices)]
    return [task for task, _ in heavy_blocks(setting, make, terms, indices, cap)]


def heavy_blocks(
    setting: Setting, make: Make, terms: Terms, indices: frozenset[int], cap: int
) -> Iterator[tuple[DetectorTask, frozenset[int]]]:
    """Each block's task and terms. A block is found only when it is asked for."""
    whole, rest = make(indices), indices
    searches = setting.couplers.searches(terms, indices)
    # A network takes about a gate for each term, so one for far more terms is not worth finding.
    fits_whole = (not searches or len(indices) <= 2 * cap + 20) and whole.two_qubit_gates() <= cap
    while rest:
        heaviest_first = sorted(rest, key=lambda index: (-terms.sizes[index], index))
        if fits_whole:
            task, block = whole, indices
        elif searches:
            task, block = _by_network(setting, make, terms, heaviest_first, whole, cap)
        else:
            task, count = _longest(make, heaviest_first, cap)
            block = frozenset(heaviest_first[:count])
        task.keep_within(cap)
        yield task, block
        rest -= block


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
