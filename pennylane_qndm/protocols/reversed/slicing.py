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

# Separate slices couple only their own terms, so a pool is kept whole only if that brings the
# variance below this fraction of theirs.
_WORTH_POOLING = 0.8


def sliced(
    setting: Setting, observable: Observable, wanted: Sequence[Slots]
) -> tuple[list[Slice], list[Slots]]:
    """Return the slices that serve the wanted derivatives, and the derivatives that are left.

    A slice serves only first derivatives, by gates with a generator of commuting Pauli words. The
    gates after it must be ones that can be undone.
    """
    circuit = setting.circuit
    first_order = {slots[0][0] for slots in wanted if len(slots) == 1}
    positions = {position for position in first_order if circuit.slicer.generator(position)}
    slices = []
    for gate_slice in circuit.slicer.slices(positions) if positions else ():
        terms, terms_by_gate = circuit.changed_by_each(observable, gate_slice.generators)
        wires = terms.wires_of(frozenset().union(*terms_by_gate.values()))
        if all(map(gates.can_undo, SliceCircuit(circuit, gate_slice, wires).after)):
            slices += _pooled_or_apart(setting, gate_slice)
    served = {((position, 0),) for gate_slice in slices for position in gate_slice.generators}
    return slices, [slots for slots in wanted if slots not in served]


def _pooled_or_apart(setting: Setting, gate_slice: Slice) -> list[Slice]:
    """Return the slice whole, or cut into sets of gates whose generators commute.

    The generators of idle gates need not commute. Such a slice stays whole, as a pool, if reading
    it in overlapping settings is less noisy and there are enough shots for that.
    """
    if setting.circuit.idle.isdisjoint(gate_slice.generators):
        return [gate_slice]
    positions, generators = (
        list(gate_slice.generators),
        scaled_generators(gate_slice.generators.values()),
    )
    sets = commuting_sets(generators)
    if len(sets) == 1:
        return [gate_slice]
    pool = replace(gate_slice, commutes=False)
    if setting.reads_exact_means:
        return [pool]
    settings = overlapping_settings(generators, signs=2)
    shots_for_a_reading = (
        2 * setting.device.shots_range[0] * len(settings.sums) if settings else np.inf
    )
    # In a pool, a gate has the mean of the settings' variances. Apart, each set has only its own
    # share of the shots, which multiplies the variance by the number of sets.
    pooling_is_better = settings is not None and settings.variances.mean() < _WORTH_POOLING * len(
        sets
    )
    if pooling_is_better and 5 * shots_for_a_reading <= setting.nominal_shots * len(positions):
        return [pool]
    return [
        replace(
            gate_slice,
            generators={positions[k]: gate_slice.generators[positions[k]] for k in members},
        )
        for members in sets
    ]
