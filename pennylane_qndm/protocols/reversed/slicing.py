"""Finds the slices behind some derivatives, and decides how a pool of idle gates is read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...circuits import gates
from ...circuits.detector_circuits import SliceCircuit
from ...circuits.slices import Slice
from ...paulis.grouping import commuting_sets
from ...paulis.observables import Observable
from ..tasks import Setting, Slots
from .readouts import overlapping_settings, scaled_generators

# Separate slices couple only their own terms, so pooling must be this much better.
_WORTH_POOLING = 0.8


def sliced(
    setting: Setting, observable: Observable, wanted: Sequence[Slots]
) -> tuple[list[Slice], list[Slots]]:
    """The slices, and the derivatives that are in none."""
    circuit = setting.circuit
    first = {slots[0][0] for slots in wanted if len(slots) == 1}
    positions = {position for position in first if circuit.slicer.generator(position)}
    slices = []
    for one in circuit.slicer.slices(positions) if positions else ():
        terms, own = circuit.changed_by_each(observable, one.generators)
        wires = terms.wires_of(frozenset().union(*own.values()))
        if all(map(gates.can_undo, SliceCircuit(circuit, one, wires).after)):
            slices += _pooled_or_apart(setting, one)
    served = {((position, 0),) for one in slices for position in one.generators}
    return slices, [slots for slots in wanted if slots not in served]


def _pooled_or_apart(setting: Setting, one: Slice) -> list[Slice]:
    """Idle gates may not commute. They share overlapping settings, or are cut into sets that do."""
    if setting.circuit.idle.isdisjoint(one.generators):
        return [one]
    positions, generators = list(one.generators), scaled_generators(one.generators.values())
    sets = commuting_sets(generators)
    if len(sets) == 1:
        return [one]
    pool = replace(one, commutes=False)
    if setting.reads_exact_means:
        return [pool]
    settings = overlapping_settings(generators, signs=2)
    least = 2 * setting.device.shots_range[0] * len(settings.sums) if settings else np.inf
    # Pooled, the gates have this variance in all. Apart, each set has that of one gate.
    pays = settings is not None and settings.variances.mean() < _WORTH_POOLING * len(sets)
    if pays and 5 * least <= setting.nominal_shots * len(positions):
        return [pool]
    return [
        replace(one, generators={positions[k]: one.generators[positions[k]] for k in members})
        for members in sets
    ]
