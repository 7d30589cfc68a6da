"""What each value of the option ``mode`` does: which tasks serve which derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..circuits.slices import Slice
from ..circuits.structure import Derivative
from ..circuits.terms import Terms
from ..paulis.observables import PauliSum
from ..protocols.setting import Setting
from ..protocols.tasks import Task
from .division import Budgets, divided
from .for_a_slice import least_error, reversed_tasks_for
from .hybrid import in_parts, on_the_detector
from .limits import GateLimitError, refusal
from .slicing import sliced

Mode = Callable[[Setting, Terms, Sequence[Derivative]], list[Task]]
"""Returns the tasks for some derivatives of one observable."""


def standard(setting: Setting, terms: Terms, wanted: Sequence[Derivative]) -> list[Task]:
    """The paper's protocol: each derivative has its own path."""
    return [task for derivative in wanted for task in on_the_detector(setting, terms, derivative)]


def reversed_mode(setting: Setting, terms: Terms, wanted: Sequence[Derivative]) -> list[Task]:
    """Read the derivatives slice by slice. Those in no slice use the standard mode."""
    return _by_slices(setting, terms, wanted, reversed_tasks_for, standard)


def hybrid(setting: Setting, terms: Terms, wanted: Sequence[Derivative]) -> list[Task]:
    """Heavy groups of terms are measured directly, and the rest by the paper's protocol."""
    return [task for derivative in wanted for task in in_parts(setting, terms, derivative)]


def auto(setting: Setting, terms: Terms, wanted: Sequence[Derivative]) -> list[Task]:
    """Each slice is read in whichever way is likely to leave the least error.

    Without shots or noise there is no error, and the fewest circuits are best.
    """
    is_exact = setting.shots is None and setting.device.noiseless
    by_slices = is_exact and _can_serve(reversed_mode, setting, terms, wanted)
    if by_slices or not _can_serve(hybrid, setting, terms, wanted):
        return reversed_mode(setting, terms, wanted)
    return _by_slices(setting, terms, wanted, least_error, hybrid)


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
    for_a_slice: Callable[[Setting, Terms, Slice], list[Task]],
    for_the_others: Mode,
) -> list[Task]:
    """Return the tasks of ``for_a_slice`` for each slice, and ``for_the_others`` for the rest."""
    slices, others = sliced(setting, terms, wanted)
    tasks = [task for gate_slice in slices for task in for_a_slice(setting, terms, gate_slice)]
    return [*tasks, *for_the_others(setting, terms, others)]


def _can_serve(mode: Mode, setting: Setting, terms: Terms, wanted: Sequence[Derivative]) -> bool:
    """Whether a mode can serve the derivatives with the wires that are free."""
    if setting.wires.has_detector:
        return True
    if mode is reversed_mode:
        return not sliced(setting, terms, wanted)[1]
    if mode is auto:
        return any(_can_serve(other, setting, terms, wanted) for other in (hybrid, reversed_mode))
    return mode is hybrid and isinstance(terms.observable, PauliSum)


def tasks_for(setting: Setting, terms: Terms, budgets: Budgets, mode: Mode) -> list[Task]:
    """Return the mode's tasks with their budgets, which may still break a limit.

    If a limit rules out what ``"auto"`` likes best, it takes the first other mode that keeps to
    them all. If none does, it returns the tasks that show the lowest ``max_gates`` that would do.
    """
    # Choices are made for the shots of the derivative that has the fewest.
    shots = setting.shots and max(int(setting.shots * min(1, *budgets.values())), 1)
    planned, wanted = replace(setting, shots=shots), list(budgets)
    modes = [mode]
    if setting.options.mode == "auto":
        others = [mode, hybrid, reversed_mode, standard]
        modes = [other for other in others if _can_serve(other, planned, terms, wanted)] or modes
    refused = []
    for candidate in modes:
        tasks = divided(planned, candidate(planned, terms, wanted), budgets)
        if len(modes) == 1 or (error := refusal(setting, tasks, budgets)) is None:
            return tasks
        refused.append((error, tasks))
    too_deep = [(e.least, tasks) for e, tasks in refused if isinstance(e, GateLimitError)]
    return min(too_deep, key=lambda pair: pair[0])[1] if len(too_deep) > 1 else refused[0][1]
