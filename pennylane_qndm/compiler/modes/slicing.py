"""Finds the slices behind some derivatives, and decides how a pool of idle gates is read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...circuits import gates
from ...circuits.paulis.grouping import commuting_sets
from ...circuits.slices import Slice
from ...circuits.structure import Circuit, Derivative
from ...circuits.terms import Terms
from ...protocols.estimation.shot_splits import MAX_CIRCUITS
from ...protocols.readout.generators import overlapping_bases, scaled_generators
from ...protocols.reversed.slice_task import split_at
from ...protocols.setting import Setting

# Separate slices couple only their own terms, so a pool is kept whole only if that brings the
# variance below this fraction of theirs. Checked by the benchmark "pools".
_WORTH_POOLING = 0.8


def changed_by_each(circuit: Circuit, terms: Terms, gate_slice: Slice) -> dict[int, frozenset[int]]:
    """Return the terms that each gate of a slice can change, by the gate's position."""
    return {p: circuit.changed(terms, (circuit.parameter_at[p],)) for p in gate_slice.generators}


def sliced(
    setting: Setting, terms: Terms, wanted: Sequence[Derivative]
) -> tuple[list[Slice], list[Derivative]]:
    """Return the slices that serve the wanted derivatives, and the derivatives that are left.

    A slice serves only first derivatives, by gates with a generator of commuting Pauli words. The
    gates after it must be ones that can be undone, and its shots must suffice for two circuits.
    """
    circuit = setting.circuit
    first_order = circuit.positions(derivative[0] for derivative in wanted if len(derivative) == 1)
    positions = {position for position in first_order if circuit.slicer.generator(position)}
    slices = []
    for gate_slice in circuit.slicer.slices(positions) if positions else ():
        changed = changed_by_each(circuit, terms, gate_slice)
        indices = frozenset().union(*changed.values())
        _, undone = split_at(circuit, gate_slice, terms.wires_of(indices))
        if all(gates.can_undo(circuit.operations[position]) for position in undone):
            for part in _narrow_parts(setting, terms, gate_slice, changed):
                slices += _pooled_or_apart(setting, part)
    if setting.wires.has_detector:  # a path needs only one circuit
        needed = 2 * setting.device.shots_range[0]
        slices = [s for s in slices if setting.nominal_shots * len(s.generators) >= needed]
    served = {(circuit.parameter_at[p],) for gate_slice in slices for p in gate_slice.generators}
    return slices, [derivative for derivative in wanted if derivative not in served]


def _narrow_parts(
    setting: Setting, terms: Terms, gate_slice: Slice, changed: dict[int, frozenset[int]]
) -> list[Slice]:
    """Return the slice whole, or in parts if it is needlessly wide for a state vector."""
    circuit = setting.circuit

    def crossed_by(positions: list[int]) -> tuple[int, ...]:
        later = {i for position in positions for i in circuit.cones.future(position)[0]}
        return tuple(i for i in gate_slice.crossed if i in later)

    sets = setting.narrow_sets(
        changed, lambda p: circuit.needed(terms.wires_of(changed[p]), [p, *crossed_by([p])])
    )
    return [
        Slice({p: gate_slice.generators[p] for p in own}, gate_slice.undone, crossed_by(own))
        for own in sets
    ]


def _pooled_or_apart(setting: Setting, gate_slice: Slice) -> list[Slice]:
    """Return the slice whole, or cut into sets of gates whose generators commute.

    The generators of idle gates need not commute. Such a slice stays whole, as a pool, if reading
    it in overlapping bases is less noisy and there are enough shots for that.
    """
    if setting.circuit.idle.isdisjoint(gate_slice.generators):
        return [gate_slice]
    positions = list(gate_slice.generators)
    generators = scaled_generators(gate_slice.generators.values())
    sets = commuting_sets(generators)
    if len(sets) == 1:
        return [gate_slice]
    pool = replace(gate_slice, commutes=False)
    if setting.reads_exact_means:
        return [pool]
    bases = overlapping_bases(generators)
    shots_for_a_reading = 2 * setting.device.shots_range[0] * len(bases.sums) if bases else np.inf
    # In a pool, a gate has the mean of the bases' variances. Apart, each set has only its own
    # share of the shots, which multiplies the variance by the number of sets.
    pooling_is_better = bases is not None and bases.variances.mean() < _WORTH_POOLING * len(sets)
    is_affordable = MAX_CIRCUITS * shots_for_a_reading <= setting.nominal_shots * len(positions)
    if pooling_is_better and is_affordable:
        return [pool]
    return [
        replace(
            gate_slice,
            generators={positions[k]: gate_slice.generators[positions[k]] for k in members},
        )
        for members in sets
    ]
