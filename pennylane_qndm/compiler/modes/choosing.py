"""What each value of the option ``mode`` does: which tasks serve which derivatives."""

from collections.abc import Callable, Sequence
from functools import partial

from ...circuits.paulis.observables import PauliSum
from ...circuits.slices import Slice
from ...circuits.structure import Derivative
from ...circuits.terms import Terms
from ...protocols.setting import Setting
from ...protocols.tasks import Task
from .blocks import on_the_detector
from .division import Division, Portions, divided, for_the_least
from .for_a_slice import least_error, reversed_tasks_for
from .hessians import in_rows
from .hybrid import hybrid
from .limits import GateLimitError, refusal
from .offers import Candidate, built, circuits_of, total_error
from .slicing import sliced
from .small_angles import in_windows

Mode = Callable[[Setting, Terms, Sequence[Derivative]], Sequence[Candidate]]
"""Returns the tasks, or offers of them, for some derivatives of one observable."""


def standard(setting: Setting, terms: Terms, wanted: Sequence[Derivative]) -> list[Task]:
    """The paper's protocol: each derivative has its own path."""
    return [task for derivative in wanted for task in on_the_detector(setting, terms, derivative)]


def reversed_mode(setting: Setting, terms: Terms, wanted: Sequence[Derivative]) -> list[Candidate]:
    """Read gradients slice by slice, and Hessians row by row. The rest use the standard mode."""
    rows, left = in_rows(setting, terms, _of_order_two(wanted), reversed_mode)
    others = [derivative for derivative in wanted if len(derivative) != 2]
    return [*rows, *_by_slices(setting, terms, [*others, *left], reversed_tasks_for, standard)]


def auto(setting: Setting, terms: Terms, wanted: Sequence[Derivative]) -> list[Candidate]:
    """Each slice, and a whole Hessian, is read in the way that is likely to leave the least error.

    Without shots or noise there is no error, and the fewest circuits are best.
    """
    if not _can_serve(hybrid, setting, terms, wanted):
        return reversed_mode(setting, terms, wanted)
    if not setting.may_add_gates:
        return list(hybrid(setting, terms, wanted))
    entries, others = _of_order_two(wanted), [d for d in wanted if len(d) != 2]
    is_exact = setting.shots is None and setting.device.noiseless
    one_by_one = standard if is_exact and setting.wires.has_detector else hybrid
    tasks = _by_slices(
        setting, terms, others, reversed_tasks_for if is_exact else least_error, one_by_one
    )
    if not entries:
        return tasks
    rows, left = in_rows(setting, terms, entries, auto)
    candidates = [one_by_one(setting, terms, entries)]
    # Rows that read no slice would only measure each entry twice.
    if any(row.kind == "reversed" for row in rows):
        candidates.append([*rows, *one_by_one(setting, terms, left)])
    cost = circuits_of if is_exact else partial(total_error, setting)
    return [*tasks, *(min(candidates, key=cost) if len(candidates) > 1 else candidates[0])]


def _of_order_two(wanted: Sequence[Derivative]) -> list[Derivative]:
    return [derivative for derivative in wanted if len(derivative) == 2]


MODES: dict[str, Mode] = {
    "standard": standard,
    "reversed": reversed_mode,
    "hybrid": hybrid,
    "auto": auto,
}


def _by_slices(
    setting: Setting,
    terms: Terms,
    wanted: Sequence[Derivative],
    for_a_slice: Callable[[Setting, Terms, Slice], Sequence[Candidate]],
    for_the_others: Mode,
) -> list[Candidate]:
    """Return the tasks of ``for_a_slice`` for each slice, and ``for_the_others`` for the rest."""
    slices, others = sliced(setting, terms, wanted)
    tasks = [task for gate_slice in slices for task in for_a_slice(setting, terms, gate_slice)]
    return [*tasks, *for_the_others(setting, terms, others)]


def _can_serve(mode: Mode, setting: Setting, terms: Terms, wanted: Sequence[Derivative]) -> bool:
    """Whether a mode can serve the derivatives with the wires that are free."""
    if setting.wires.has_detector:
        return True
    if mode is reversed_mode:
        parameters = {(index,) for derivative in wanted for index in derivative}
        without_slice = set(sliced(setting, terms, list(parameters))[1])
        return all(len(d) <= 2 and not without_slice.issuperset(zip(d)) for d in wanted)
    if mode is auto:
        return any(_can_serve(other, setting, terms, wanted) for other in (hybrid, reversed_mode))
    return mode is hybrid and isinstance(terms.observable, PauliSum)


def tasks_for(setting: Setting, terms: Terms, portions: Portions, mode: Mode) -> Division:
    """Return the mode's tasks with their shots, which may still break a limit.

    If a limit rules out what ``"auto"`` likes best, it takes the first other mode that keeps to
    them all. If none does, it returns the tasks that show the lowest ``max_gates`` that would do.
    """
    planned, wanted = for_the_least(setting, portions), list(portions)
    modes = [mode]
    if setting.options.mode == "auto":
        others = [mode, hybrid, reversed_mode, standard]
        modes = [other for other in others if _can_serve(other, planned, terms, wanted)] or modes
    if setting.options.small_angles and (parts := in_windows(planned, terms, wanted, modes[0])):
        tasks = divided(planned, built(parts), portions)
        if refusal(setting, tasks, portions) is None:
            return tasks
    refused = []
    for candidate in modes:
        tasks = divided(planned, built(candidate(planned, terms, wanted)), portions)
        if len(modes) == 1 or (error := refusal(setting, tasks, portions)) is None:
            return tasks
        refused.append((error, tasks))
    too_deep = [(e.least, tasks) for e, tasks in refused if isinstance(e, GateLimitError)]
    return min(too_deep, key=lambda pair: pair[0])[1] if len(too_deep) > 1 else refused[0][1]
