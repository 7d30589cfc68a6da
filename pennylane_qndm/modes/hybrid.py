"""The hybrid mode: large groups of terms are measured directly, and the rest by the detector."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import chain

from ..circuits.colouring import colours_of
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
from .groups import Group, direct_groups, own_gates
from .limits import gates_refusal
from .predictions import Prediction, path_prediction, predict, total_error

# How many of the heaviest groups we try to measure directly. All of them is tried as well.
_DIRECT_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12, 16)
# Each further group takes circuits, so it must lower the error by this factor.
_COST_OF_A_GROUP = 1.005
# With fewer shots than this, a direct circuit could not estimate its own variance.
_FEWEST_SHOTS = 10


def direct_tasks(
    setting: Setting, terms: Terms, parts: Mapping[Derivative, Group]
) -> list[DirectTask]:
    """Return a task for each commuting group of the terms of one colour, heaviest first.

    ``parts`` has the terms that are to be measured for each derivative.
    """
    if not (indices := frozenset().union(*parts.values())):
        return []
    first = next(iter(parts))
    weight = sum(abs(stop.weight) for stop in stops_of(setting.circuit, first))
    groups = direct_groups(setting, terms, indices, list(parts), weight)
    return [
        DirectTask(setting, terms, {d: own & group for d, own in parts.items() if own & group})
        for group in groups
    ]


def colours(
    setting: Setting, terms: Terms, wanted: Sequence[Derivative]
) -> list[dict[Derivative, Group]]:
    """Return the sets of derivatives that can share circuits, with the terms that each changes."""
    circuit = setting.circuit
    changed = {derivative: circuit.changed(terms, derivative) for derivative in wanted}
    if setting.shots is None or not isinstance(terms.observable, PauliSum):
        return [{derivative: own} for derivative, own in changed.items()]
    alike: dict[tuple[float, ...], list[Derivative]] = defaultdict(list)
    for derivative in wanted:
        alike[tuple(stop.weight for stop in stops_of(circuit, derivative))].append(derivative)

    def fits(colour: list[Derivative]) -> bool:
        wires = terms.wires_of(frozenset().union(*(changed[d] for d in colour)))
        return setting.may_share(circuit.needed(wires, circuit.positions(chain(*colour))))

    return [
        {derivative: changed[derivative] for derivative in colour}
        for derivatives in alike.values()
        for colour in colours_of(
            circuit, terms, derivatives, fits if setting.limits_sharing else None
        )
    ]


def hybrid(setting: Setting, terms: Terms, wanted: Sequence[Derivative]) -> list[Task]:
    """Heavy groups of terms are measured directly, and the rest by the paper's protocol."""
    return [
        task
        for parts in colours(setting, terms, wanted)
        for task in _for_a_colour(setting, terms, parts)
    ]


def _for_a_colour(setting: Setting, terms: Terms, parts: Mapping[Derivative, Group]) -> list[Task]:
    """Return shared direct tasks, unless the derivatives are likely to do better apart."""

    def apart() -> list[Task]:
        return [task for derivative in parts for task in in_parts(setting, terms, derivative)]

    if len(parts) == 1:
        return apart()
    shared: list[Task] = [*direct_tasks(setting, terms, parts)]
    least_shots = sum(task.least_shots / len(task.derivatives) for task in shared)
    if gates_refusal(shared) or least_shots > setting.nominal_shots:
        return apart()
    # Apart, the noise is at least that of a single group with all of a derivative's terms.
    noise = sum(task.norm / math.sqrt(len(task.derivatives)) for task in shared)
    if noise <= math.hypot(*(task.norm for task in shared)):
        return shared
    return min(shared, apart(), key=partial(total_error, setting))


def in_parts(setting: Setting, terms: Terms, derivative: Derivative) -> list[Task]:
    """Return the hybrid mode's tasks for a derivative that shares no circuits."""
    if not isinstance(terms.observable, PauliSum):
        return on_the_detector(setting, terms, derivative)
    tasks, cap = _of_least_error(setting, terms, derivative), setting.options.max_gates
    if cap is None or max(task.two_qubit_gates() for task in tasks) <= cap:
        return tasks
    # The best tasks exceed the cap, so fall back on the shallowest. Their depth does not depend on
    # the cap, so that an error message can name the least cap that would do.
    groups = terms.grouping.groups(setting.circuit.changed(terms, derivative), qubit_wise=True)
    shallow: list[Task] = [DirectTask(setting, terms, {derivative: group}) for group in groups]
    is_affordable = sum(task.least_shots for task in shallow) <= setting.nominal_shots
    if is_affordable or not setting.wires.has_detector:
        return shallow
    return on_the_detector(setting, terms, derivative)


def _of_least_error(setting: Setting, terms: Terms, derivative: Derivative) -> list[Task]:
    """Return the tasks with the number of direct groups that has the least predicted error."""
    indices, shots = setting.circuit.changed(terms, derivative), setting.nominal_shots
    direct = direct_tasks(setting, terms, {derivative: indices})
    if not setting.wires.has_detector:
        return list(direct)
    weights = [stop.weight for stop in stops_of(setting.circuit, derivative)]
    predictions = [predict(task, shots) for task in direct]
    # The circuit runs once, and is then undone and redone for each further stop.
    circuit_gates = (2 * len(weights) - 1) * own_gates(setting, terms, indices, [derivative])

    @cache
    def band_of(tail: Group) -> Band:
        return Band.of(terms.sizes[sorted(tail)], weights, terms.shape(indices))

    def on_a_path(tail: Group, gates_per_term: float, shots: int) -> Prediction:
        """Predict for the terms that are left, without building their circuits."""
        apparatus, cap = Apparatus(len(set(derivative))), setting.options.max_gates
        ledger = Ledger(band_of(tail), shots, setting.for_estimator, setting.device, apparatus)
        coupling_gates, blocks = len(weights) * gates_per_term * len(tail), 1.0
        gates = circuit_gates + coupling_gates
        if cap is not None and gates > cap:
            gates, blocks = cap, coupling_gates / max(cap - circuit_gates, len(weights))
        visibility = max(setting.device.chip.visibility(gates, 1), 1e-6)
        whole = path_prediction(ledger, terms.norm(tail) * sum(map(abs, weights)), visibility)
        # Blocks must divide the shots between them, which raises the noise by √blocks.
        return Prediction(whole.noise * math.sqrt(min(max(blocks, 1), len(tail))), whole.bias)

    def error(gates_per_term: float, count: int) -> float:
        total = Prediction.sum(predictions[:count])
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
    per_term = 0.0
    # Gates are counted only if they matter, and if the detector would win were they free.
    if setting.options.max_gates is not None or not setting.device.noiseless:
        all_direct = error(0, len(direct)) if len(direct) in counts else math.inf
        if any(error(0, count) < all_direct for count in counts):
            per_term = setting.couplers.gates_per_term(terms, indices)
    count = min(counts, key=partial(error, per_term))
    measured = frozenset().union(*(task.group for task in direct[:count]))
    return [*direct[:count], *on_the_detector(setting, terms, derivative, measured)]
