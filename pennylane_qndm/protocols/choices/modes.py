"""The protocol behind each value of the option ``mode``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from ...circuits.slices import Slice
from ...paulis.observables import Observable, PauliSum
from ..reversed.slicing import sliced
from ..tasks import Protocol, Setting, Slots, Task
from .for_a_slice import least_error, reversed_tasks_for
from .hybrid import in_parts, on_the_detector
from .shares import share_budgets


def standard(setting: Setting, observable: Observable, wanted: Sequence[Slots]) -> list[Task]:
    """The paper's protocol: each derivative has its own path."""
    return [task for slots in wanted for task in on_the_detector(setting, observable, slots)]


def reversed_mode(setting: Setting, observable: Observable, wanted: Sequence[Slots]) -> list[Task]:
    """Read the derivatives slice by slice. Those in no slice use the standard mode."""
    return _by_slices(setting, observable, wanted, reversed_tasks_for, standard)


def hybrid(setting: Setting, observable: Observable, wanted: Sequence[Slots]) -> list[Task]:
    """Heavy groups of terms are measured directly, and the rest by the paper's protocol."""
    return [task for slots in wanted for task in in_parts(setting, observable, slots)]


def auto(setting: Setting, observable: Observable, wanted: Sequence[Slots]) -> list[Task]:
    """Each slice is read in whichever way is likely to leave the least error.

    Without shots or noise there is no error, and the fewest circuits are best.
    """
    if setting.shots is None and setting.device.noiseless:
        return reversed_mode(setting, observable, wanted)
    if not isinstance(observable, PauliSum) and not setting.wires.has_detector:
        return reversed_mode(setting, observable, wanted)
    return _by_slices(setting, observable, wanted, least_error, hybrid)


def _by_slices(
    setting: Setting,
    observable: Observable,
    wanted: Sequence[Slots],
    for_a_slice: Callable[[Setting, Observable, Slice], list[Task]],
    for_the_others: Protocol,
) -> list[Task]:
    """Return the tasks of ``for_a_slice`` for each slice, and ``for_the_others`` for the rest."""
    slices, others = sliced(setting, observable, wanted)
    tasks = [task for gate_slice in slices for task in for_a_slice(setting, observable, gate_slice)]
    return [*tasks, *for_the_others(setting, observable, others)]


def _with_shares(
    protocol: Protocol, setting: Setting, observable: Observable, wanted: Sequence[Slots]
) -> list[Task]:
    return share_budgets(setting, protocol(setting, observable, wanted))


PROTOCOLS: dict[str, Protocol] = {
    "standard": partial(_with_shares, standard),
    "reversed": partial(_with_shares, reversed_mode),
    "hybrid": partial(_with_shares, hybrid),
    "auto": partial(_with_shares, auto),
}
