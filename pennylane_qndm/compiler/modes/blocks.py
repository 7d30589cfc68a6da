"""Cuts an observable's terms into blocks whose circuits stay within a number of two-qubit gates.

A slope is linear in the observable, so the blocks can be read separately and added.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import cache, partial

from ...circuits.structure import Derivative
from ...circuits.terms import Terms
from ...protocols.setting import Setting
from ...protocols.slopes import SlopeTask
from ...protocols.standard import PathTask
from ...protocols.tasks import Task

# Both pairs only save planning time, which the benchmark "planning" shows. Each gives a number of
# terms: so many for each gate, and so many more.
# A network takes about one gate for each term, so one with more terms than this cannot fit a cap.
_MOST_PER_GATE, _MOST_EXTRA = 2, 20
# Terms further down the order than this would not be chosen for a block.
_TRIED_PER_GATE, _TRIED_EXTRA = 3, 50

Make = Callable[[frozenset[int]], SlopeTask]


def on_the_detector(
    setting: Setting, terms: Terms, derivative: Derivative, without: frozenset[int] = frozenset()
) -> list[Task]:
    """Return the standard mode's tasks for one derivative, leaving out the terms ``without``."""
    make = partial(PathTask, setting, derivative, terms)
    rest = setting.circuit.changed(terms, derivative) - without
    return in_blocks(setting, make, terms, rest, setting.options.max_gates) if rest else []


def in_blocks(
    setting: Setting, make: Make, terms: Terms, indices: frozenset[int], cap: int | None
) -> list[Task]:
    """Return tasks for blocks of terms, largest first, each within ``cap`` two-qubit gates.

    ``make`` builds the task for a set of terms. A term that is too deep even alone still becomes a
    block, so that the plan can report the cap that would suffice.
    """
    if cap is None:
        return [make(indices)]
    return [task for task, _ in heavy_blocks(setting, make, terms, indices, cap)]


def heavy_blocks(
    setting: Setting, make: Make, terms: Terms, indices: frozenset[int], cap: int
) -> Iterator[tuple[SlopeTask, frozenset[int]]]:
    """Yield each block's task and terms. This is lazy, since a caller may stop early."""
    whole, rest = make(indices), indices
    searches = setting.couplers.searches(terms, indices)
    may_fit = not searches or len(indices) <= _MOST_PER_GATE * cap + _MOST_EXTRA
    fits_whole = may_fit and whole.two_qubit_gates() <= cap
    while rest:
        heaviest_first = sorted(rest, key=lambda index: (-terms.sizes[index], index))
        if fits_whole:
            task, block = whole, indices
        elif searches:
            task, block = _by_network(setting, make, terms, heaviest_first, whole, cap)
        else:
            task, count = _longest_prefix(make, heaviest_first, cap)
            block = frozenset(heaviest_first[:count])
        yield task.within(cap), block
        rest -= block


def _by_network(
    setting: Setting, make: Make, terms: Terms, order: list[int], whole: SlopeTask, cap: int
) -> tuple[SlopeTask, frozenset[int]]:
    """Return the task and the terms of a block of large terms that one short network couples.

    ``order`` lists the remaining terms, largest first. If nothing fits, the block is the first.
    """
    room = whole.room_for_a_coupling(cap)
    candidates = frozenset(order[: _TRIED_EXTRA + _TRIED_PER_GATE * max(room, 0)])
    while room >= 0:
        block = setting.couplers.heavy_block(terms, candidates, whole.uses_detector, room)
        if not block:
            break
        task = make(block)
        excess = task.two_qubit_gates() - cap
        if excess <= 0:
            return task, block
        room -= excess
    return make(frozenset(order[:1])), frozenset(order[:1])


def _longest_prefix(make: Make, order: list[int], cap: int) -> tuple[SlopeTask, int]:
    """Return the task for as many of the first terms as fit, and their number (at least one).

    The number is found by doubling and then bisecting.
    """
    task_for = cache(lambda count: make(frozenset(order[:count])))
    bound = 1
    while bound < len(order) and task_for(bound).two_qubit_gates() <= cap:
        bound *= 2
    counts = range(bound // 2 + 1, min(bound, len(order)) + 1)
    fitting = bisect_right(counts, cap, key=lambda count: task_for(count).two_qubit_gates())
    count = max(bound // 2 + fitting, 1)
    return task_for(count), count
