"""The hybrid mode: large groups of terms are measured directly, and the rest by the detector."""

from __future__ import annotations

from functools import partial

from ...circuits.terms import Terms
from ...estimation.bands import Band
from ...paulis.observables import Observable, PauliSum
from ..detector_tasks import path_prediction
from ..direct import DirectTask
from ..predictions import Prediction
from ..standard import path_task
from ..tasks import Setting, Slots, Task
from .blocks import in_blocks
from .groups import Group, direct_groups

# How many of the heaviest groups we try to measure directly. All of them is tried as well.
_DIRECT_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12, 16)
# Each further group takes circuits, so it must lower the error by this factor.
_COST_OF_A_GROUP = 1.005
# With fewer shots than this, a direct circuit could not estimate its own variance.
_FEWEST_SHOTS = 10


def on_the_detector(
    setting: Setting, observable: Observable, slots: Slots, without: Group = frozenset()
) -> list[Task]:
    """Return the standard mode's tasks for one derivative, leaving out the terms ``without``."""
    terms, indices = setting.circuit.changed(observable, slots)
    make, rest = partial(path_task, setting, terms, slots), indices - without
    return in_blocks(setting, make, terms, rest, setting.options.max_gates) if rest else []


def own_gates(setting: Setting, terms: Terms, indices: Group, slots: Slots) -> int:
    """Count the user's two-qubit gates that affect these terms.

    With neither noise nor ``max_gates`` the count does not matter, and zero is returned.
    """
    if setting.device.noiseless and setting.options.max_gates is None:
        return 0
    kept = setting.circuit.needed(terms.wires_of(indices), [position for position, _ in slots])
    return setting.count([setting.circuit.operations[i] for i in kept])


def direct_tasks(setting: Setting, terms: Terms, indices: Group, slots: Slots) -> list[DirectTask]:
    """Return a direct task for each commuting group of these terms, heaviest first."""
    weight = sum(abs(stop.weight) for stop in setting.circuit.path(slots).stops())
    gates = own_gates(setting, terms, indices, slots)
    groups = direct_groups(setting, terms, indices, gates, weight) if indices else []
    return [DirectTask(setting, slots, terms, group) for group in groups]


def in_parts(setting: Setting, observable: Observable, slots: Slots) -> list[Task]:
    """Return the hybrid mode's tasks for one derivative."""
    if not isinstance(observable, PauliSum):
        return on_the_detector(setting, observable, slots)
    tasks, cap = _of_least_error(setting, observable, slots), setting.options.max_gates
    if cap is None or _depth(tasks) <= cap:
        return tasks
    # The best tasks exceed the cap, so fall back on the shallowest. Their depth does not depend on
    # the cap, so that an error message can name the least cap that would do.
    terms, indices = setting.circuit.changed(observable, slots)
    groups = terms.grouping.groups(indices, qubit_wise=True)
    shallow: list[Task] = [DirectTask(setting, slots, terms, group) for group in groups]
    if sum(task.least_shots for task in shallow) <= setting.nominal_shots:
        return shallow
    return on_the_detector(setting, observable, slots)


def _depth(tasks: list[Task]) -> int:
    return max(task.two_qubit_gates() for task in tasks)


def _of_least_error(setting: Setting, observable: PauliSum, slots: Slots) -> list[Task]:
    """Return the tasks with the number of direct groups that has the least predicted error."""
    terms, indices = setting.circuit.changed(observable, slots)
    direct, shots = direct_tasks(setting, terms, indices, slots), setting.nominal_shots
    if not setting.wires.has_detector:
        return list(direct)
    weights = [stop.weight for stop in setting.circuit.path(slots).stops()]
    predictions = [task.prediction(shots) for task in direct]
    shape, gates = terms.shape(indices), own_gates(setting, terms, indices, slots)

    def error(count: int) -> float:
        total = sum(predictions[:count], Prediction())
        if tail := frozenset().union(*(task.group for task in direct[count:])):
            band = Band.of(terms.sizes[sorted(tail)], weights, len(set(slots)), shape)
            predict = partial(
                path_prediction, setting, band, terms.norm(tail), weights, len(tail), gates
            )
            on_path = predict(shots)
            if not setting.device.noiseless:
                # Under noise a rule with few shots is much noisier, so predict again with the
                # shots that the detector would really get.
                detector_shots = round(shots * on_path.noise / (on_path + total).noise)
                on_path = predict(max(detector_shots, 1))
            total += on_path
        return total.error(shots) * _COST_OF_A_GROUP**count

    least = max(setting.device.shots_range[0], _FEWEST_SHOTS if setting.device.noiseless else 1)
    affordable = min(len(direct), shots // (2 * len(weights) * least))
    count = min((n for n in (*_DIRECT_COUNTS, len(direct)) if n <= affordable), key=error)
    measured = frozenset().union(*(task.group for task in direct[:count]))
    return [*direct[:count], *on_the_detector(setting, observable, slots, measured)]
