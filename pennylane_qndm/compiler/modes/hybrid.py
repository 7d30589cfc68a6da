"""The hybrid mode: large groups of terms are measured directly, and the rest by the detector."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from itertools import chain
from typing import Any

from cachetools import cached

from ...circuits.colouring import colours_of
from ...circuits.paulis.observables import PauliSum
from ...circuits.structure import Derivative
from ...circuits.terms import Terms
from ...protocols.direct import DirectTask, Parts, predict_parts, share_of_generic_noise
from ...protocols.estimation.allocation import Allocation
from ...protocols.estimation.bands import Band
from ...protocols.estimation.estimates import Apparatus
from ...protocols.estimation.predictions import Prediction
from ...protocols.setting import Setting
from ...protocols.standard import predict_path, segments_of, stops_of
from .blocks import on_the_detector
from .groups import Group, direct_groups
from .offers import Candidate, Offer, built, excess_gates, total_error

# How many of the heaviest groups we try to measure directly. All of them is tried as well.
_DIRECT_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12, 16)
# Each further group takes circuits, as the path does, so it must lower the error by this factor.
# Set by the benchmark "gates".
_COST_OF_A_GROUP = 1.005
# With fewer shots than this, a direct circuit could not estimate its own variance.
_FEWEST_SHOTS = 10


def direct_offers(setting: Setting, terms: Terms, parts: Parts) -> dict[Group, Offer]:
    """Return an offer for each commuting group of the terms of one colour, heaviest first."""
    if not (indices := frozenset().union(*parts.values())):
        return {}
    weight = sum(abs(stop.weight) for stop in stops_of(setting.circuit, next(iter(parts))))

    def offer(group: Group) -> Offer:
        own = {derivative: part & group for derivative, part in parts.items() if part & group}
        prediction = predict_parts(setting, terms, own, weight)
        return Offer(list(own), lambda _: prediction, lambda: [DirectTask(setting, terms, own)])

    return {g: offer(g) for g in direct_groups(setting, terms, indices, list(parts), weight)}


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


def hybrid(setting: Setting, terms: Terms, wanted: Sequence[Derivative]) -> Sequence[Candidate]:
    """Heavy groups of terms are measured directly, and the rest by the paper's protocol."""
    return [*chain(*(_for_a_colour(setting, terms, c) for c in colours(setting, terms, wanted)))]


def _for_a_colour(setting: Setting, terms: Terms, parts: Parts) -> Sequence[Candidate]:
    """Return shared direct groups, unless the derivatives are likely to do better apart."""

    def apart() -> Sequence[Candidate]:
        return [part for derivative in parts for part in in_parts(setting, terms, derivative)]

    if len(parts) == 1:
        return apart()
    shared, shots = [*direct_offers(setting, terms, parts).values()], setting.nominal_shots
    each = len(stops_of(setting.circuit, next(iter(parts)))) * setting.device.shots_range[0]
    if excess_gates(setting, shared) or sum(each / len(o.derivatives) for o in shared) > shots:
        return apart()
    # Apart, the noise is at least that of a single group with all of a derivative's terms.
    noises = {offer: offer.predict(shots).noise for offer in shared}
    unshared = (noise * math.sqrt(len(offer.derivatives)) for offer, noise in noises.items())
    if sum(noises.values()) <= math.hypot(*unshared):
        return shared
    return min(shared, apart(), key=partial(total_error, setting))


def in_parts(setting: Setting, terms: Terms, derivative: Derivative) -> Sequence[Candidate]:
    """Return the hybrid mode's way to measure a derivative that shares no circuits."""
    if not isinstance(terms.observable, PauliSum):
        return on_the_detector(setting, terms, derivative)
    best = _of_least_error(setting, terms, derivative)
    if setting.options.max_gates is None or not excess_gates(setting, best := built(best)):
        return best
    # The best tasks exceed the cap, so fall back on the shallowest. Their depth does not depend on
    # the cap, so that an error message can name the least cap that would do.
    groups = terms.grouping.groups(setting.circuit.changed(terms, derivative), qubit_wise=True)
    shallow = [DirectTask(setting, terms, {derivative: group}) for group in groups]
    is_affordable = sum(task.least_shots for task in shallow) <= setting.nominal_shots
    if is_affordable or not setting.wires.has_detector:
        return shallow
    return on_the_detector(setting, terms, derivative)


def _kept_in(known: Any, context: Hashable, function: Callable[..., Any]) -> Callable[..., Any]:
    return cached(known, key=lambda *arguments: (function.__name__, context, *arguments))(function)


def _of_least_error(setting: Setting, terms: Terms, derivative: Derivative) -> Sequence[Candidate]:
    """Return the number of direct groups, and the path for the rest, with the least error."""
    circuit, device, cap = setting.circuit, setting.device, setting.options.max_gates
    indices, stops = circuit.changed(terms, derivative), stops_of(circuit, derivative)
    direct = direct_offers(setting, terms, {derivative: indices})
    if not (setting.wires.has_detector and setting.may_add_gates):
        return list(direct.values())
    weights, gates_matter = [stop.weight for stop in stops], cap is not None or not device.noiseless
    own_gates, behind, order = 0, 0.0, len(set(derivative))
    if gates_matter:
        behind = setting.cone_gates.behind_a_term(terms, indices, derivative)
        cone = circuit.needed(terms.wires_of(indices), circuit.positions(derivative))
        own_gates = sum(map(setting.count, segments_of(circuit, stops, cone)))

    # Most gates of a molecule change the same terms, so they and later steps share this work.
    context = terms, indices, *weights, order, own_gates, behind, share_of_generic_noise(setting)
    kept = partial(_kept_in, setting.known, context)

    @cache
    def band_of(tail: Group) -> Band:
        return Band.of(terms.sizes[sorted(tail)], weights, terms.shape(indices))

    @kept
    def on_a_path(tail: Group, gates_per_term: float, shots: int) -> Prediction:
        allocation = Allocation(
            band_of(tail), shots, setting.for_estimator, device, Apparatus(order)
        )
        coupling_gates, blocks = len(stops) * gates_per_term * len(tail), 1.0
        gates = own_gates + coupling_gates
        if cap is not None and gates > cap:
            gates, blocks = cap, coupling_gates / max(cap - own_gates, len(stops))
        norm = terms.norm(tail) * sum(map(abs, weights))
        noise, bias = predict_path(allocation, norm, gates, behind)
        # Among excitations, the light groups that a path would replace cancel the most.
        noise /= share_of_generic_noise(setting)
        # Blocks must divide the shots between them, which raises the noise by √blocks.
        return Prediction(noise * math.sqrt(min(max(blocks, 1), len(tail))), bias)

    def with_groups(count: int, gates_per_term: float) -> list[Offer]:
        measured, offers = frozenset().union(*list(direct)[:count]), list(direct.values())[:count]
        predict = partial(on_a_path, indices - measured, gates_per_term)
        build = partial(on_the_detector, setting, terms, derivative, measured)
        return offers if measured == indices else [*offers, Offer([derivative], predict, build)]

    @kept
    def best_count(gates_per_term: float, shots: int | None, groups: tuple[Group, ...]) -> int:
        def cost(count: int) -> float:
            offers = with_groups(count, gates_per_term)
            return total_error(setting, offers) * _COST_OF_A_GROUP ** len(offers)

        return min(sorted(counts), key=cost)

    least = max(device.shots_range[0], _FEWEST_SHOTS if device.noiseless else 1)
    affordable = min(len(direct), setting.nominal_shots // (2 * len(stops) * least))
    counts = [count for count in {*_DIRECT_COUNTS, len(direct)} if count <= affordable]
    # The couplings' gates are counted only if the detector would win were they free.
    if (count := best_count(0, setting.shots, (*direct,))) == len(direct) or not gates_matter:
        return with_groups(count, 0)
    per_term = setting.couplers.gates_per_term(terms, indices)
    return with_groups(best_count(per_term, setting.shots, (*direct,)), per_term)
