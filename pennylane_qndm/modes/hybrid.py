"""The hybrid mode: large groups of terms are measured directly, and the rest by the detector."""

from __future__ import annotations

import math
from functools import partial

from ..circuits.structure import Derivative
from ..circuits.terms import Terms
from ..estimation.bands import Band
from ..estimation.estimates import Apparatus
from ..estimation.ledger import Ledger
from ..paulis.observables import PauliSum
from ..protocols.direct import DirectTask
from ..protocols.setting import Setting
from ..protocols.standard import stops_of
from ..protocols.tasks import Task
from .blocks import on_the_detector
from .groups import Group, direct_groups
from .predictions import Prediction, path_prediction, predict

# How many of the heaviest groups we try to measure directly. All of them is tried as well.
_DIRECT_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12, 16)
# Each further group takes circuits, so it must lower the error by this factor.
_COST_OF_A_GROUP = 1.005
# With fewer shots than this, a direct circuit could not estimate its own variance.
_FEWEST_SHOTS = 10


def own_gates(setting: Setting, terms: Terms, indices: Group, derivative: Derivative) -> int:
    """Count the user's two-qubit gates that affect these terms.

    With neither noise nor ``max_gates`` the count does not matter, and zero is returned.
    """
    if setting.device.noiseless and setting.options.max_gates is None:
        return 0
    kept = setting.circuit.needed(terms.wires_of(indices), setting.circuit.positions(derivative))
    return setting.count([setting.circuit.operations[i] for i in kept])


def direct_tasks(
    setting: Setting, terms: Terms, indices: Group, derivative: Derivative
) -> list[DirectTask]:
    """Return a direct task for each commuting group of these terms, heaviest first."""
    weight = sum(abs(stop.weight) for stop in stops_of(setting.circuit, derivative))
    gates = own_gates(setting, terms, indices, derivative)
    groups = direct_groups(setting, terms, indices, gates, weight) if indices else []
    return [DirectTask(setting, derivative, terms, group) for group in groups]


def in_parts(setting: Setting, terms: Terms, derivative: Derivative) -> list[Task]:
    """Return the hybrid mode's tasks for one derivative."""
    if not isinstance(terms.observable, PauliSum):
        return on_the_detector(setting, terms, derivative)
    tasks, cap = _of_least_error(setting, terms, derivative), setting.options.max_gates
    if cap is None or max(task.two_qubit_gates() for task in tasks) <= cap:
        return tasks
    # The best tasks exceed the cap, so fall back on the shallowest. Their depth does not depend on
    # the cap, so that an error message can name the least cap that would do.
    groups = terms.grouping.groups(setting.circuit.changed(terms, derivative), qubit_wise=True)
    shallow: list[Task] = [DirectTask(setting, derivative, terms, group) for group in groups]
    is_affordable = sum(task.least_shots for task in shallow) <= setting.nominal_shots
    if is_affordable or not setting.wires.has_detector:
        return shallow
    return on_the_detector(setting, terms, derivative)


def _of_least_error(setting: Setting, terms: Terms, derivative: Derivative) -> list[Task]:
    """Return the tasks with the number of direct groups that has the least predicted error."""
    indices, shots = setting.circuit.changed(terms, derivative), setting.nominal_shots
    direct = direct_tasks(setting, terms, indices, derivative)
    if not setting.wires.has_detector:
        return list(direct)
    weights = [stop.weight for stop in stops_of(setting.circuit, derivative)]
    predictions = [predict(task, shots) for task in direct]
    # The circuit runs once, and is then undone and redone for each further stop.
    circuit_gates = (2 * len(weights) - 1) * own_gates(setting, terms, indices, derivative)

    def on_a_path(tail: Group, gates_per_term: float, shots: int) -> Prediction:
        """Predict for the terms that are left, without building their circuits."""
        band = Band.of(terms.sizes[sorted(tail)], weights, terms.shape(indices))
        apparatus, cap = Apparatus(len(set(derivative))), setting.options.max_gates
        ledger = Ledger(band, shots, setting.for_estimator, setting.device, apparatus)
        coupling_gates, blocks = len(weights) * gates_per_term * len(tail), 1.0
        gates = circuit_gates + coupling_gates
        if cap is not None and gates > cap:
            gates, blocks = cap, coupling_gates / max(cap - circuit_gates, len(weights))
        visibility = max(setting.device.chip.visibility(gates, 1), 1e-6)
        whole = path_prediction(ledger, terms.norm(tail) * sum(map(abs, weights)), visibility)
        # Blocks must divide the shots between them, which raises the noise by √blocks.
        return Prediction(whole.noise * math.sqrt(min(max(blocks, 1), len(tail))), whole.bias)

    def error(gates_per_term: float, count: int) -> float:
        total = sum(predictions[:count], Prediction())
        if tail := frozenset().union(*(task.group for task in direct[count:])):
            on_path = on_a_path(tail, gates_per_term, shots)
            if not setting.device.noiseless:
                # Under noise a rule with few shots is much noisier, so predict again with the
                # shots that the detector would really get.
                fewer = round(shots * on_path.noise / (on_path + total).noise)
                on_path = on_a_path(tail, gates_per_term, max(fewer, 1))
            total += on_path
        return total.error(shots) * _COST_OF_A_GROUP**count

    least = max(setting.device.shots_range[0], _FEWEST_SHOTS if setting.device.noiseless else 1)
    affordable = min(len(direct), shots // (2 * len(weights) * least))
    counts = [count for count in (*_DIRECT_COUNTS, len(direct)) if count <= affordable]
    count = min(counts, key=partial(error, 0))
    # Gates are counted only if they matter, and if the detector would win were they free.
    if count < len(direct) and (
        setting.options.max_gates is not None or not setting.device.noiseless
    ):
        count = min(counts, key=partial(error, setting.couplers.gates_per_term(terms, indices)))
    measured = frozenset().union(*(task.group for task in direct[:count]))
    return [*direct[:count], *on_the_detector(setting, terms, derivative, measured)]
