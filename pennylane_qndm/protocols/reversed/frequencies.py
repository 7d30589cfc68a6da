"""The band of frequencies that one coupling gives the generators of a slice."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...circuits.paulis.observables import PauliSum
from ...circuits.paulis.words import anticommuting
from ...circuits.terms import Terms
from ..estimation.bands import Band
from ..setting import Setting
from ..slopes import band_of

# After one coupling, the frequencies are half the differences between two energies. Their band is
# therefore that of a path with two stops of these weights.
_WEIGHTS = (0.5, 0.5)
# When frequencies are predicted, this many of a gate's largest terms stand for all of them.
_HEAVIEST = 100


def slice_band(
    setting: Setting,
    terms: Terms,
    coupled: frozenset[int],
    terms_by_gate: Sequence[frozenset[int]],
    is_pool: bool,
) -> tuple[Band, Any]:
    """Return a band that covers every gate of the slice, and the scale for the strength.

    ``terms_by_gate`` holds, for each gate, the coupled terms that it can change.
    """
    observable = terms.subset(coupled)
    band, strength_scale = band_of(observable, _WEIGHTS, setting.batch)
    is_plain_sum = isinstance(observable, PauliSum) and np.ndim(observable.coefficients) == 1
    # Without shots the strength is tiny, and the whole observable's band sets it well enough.
    if is_plain_sum and setting.shots is not None:
        band = _narrowed(band, terms, coupled, terms_by_gate, is_pool)
    # Each term turns a generator by its whole coefficient, and not by half of it as at a stop.
    # The frequencies are therefore spaced twice as widely, and there are half as many.
    lines = band.lines and max(band.lines // 2, 1)
    return replace(band, lines=lines), strength_scale


def _narrowed(
    band: Band,
    terms: Terms,
    coupled: frozenset[int],
    terms_by_gate: Sequence[frozenset[int]],
    is_pool: bool,
) -> Band:
    """Narrow the band of all the coupled terms, since each gate changes only some of them."""

    def band_of_gate(gate_terms: frozenset[int]) -> Band:
        # A pool has too many gates to find the shape of each one's spectrum.
        shape = terms.shape(coupled if is_pool else gate_terms)
        if is_pool:
            # Assume that the frequencies reach the bandwidth.
            shape = replace(shape, reach=1.0)
        return Band.of(terms.sizes[sorted(gate_terms)], _WEIGHTS, shape)

    bands = {gate_terms: band_of_gate(gate_terms) for gate_terms in set(terms_by_gate)}
    band = replace(band, spread_bound=max(gate_band.widest_spread for gate_band in bands.values()))
    if len(terms.grouping.groups(coupled, qubit_wise=False)) == 1:
        # All the terms commute, so those that a gate cannot change do not affect its frequencies.
        widest = max(bands.values(), key=lambda gate_band: gate_band.typical * gate_band.tail)
        bandwidth = max(gate_band.bandwidth for gate_band in bands.values())
        return replace(
            band,
            bandwidth=bandwidth,
            typical=widest.typical,
            lines=band.lines and round(band.lines * bandwidth / band.bandwidth),
            tail=widest.tail,
            reach=max(gate_band.reach for gate_band in bands.values()),
        )
    # The band keeps the tail of all the coupled terms. One gate's terms may have a shorter tail,
    # but a rule that trusts it can be biased by more than its noise.
    typical = {
        gate_terms: bands[gate_terms].typical * _frequency_factor(terms, gate_terms, coupled)
        for gate_terms in bands
    }
    band = replace(band, typical=min(band.typical, max(typical.values())))
    by_gate = tuple(min(typical[gate_terms], band.typical) for gate_terms in terms_by_gate)
    return replace(band, typical_by_gate=by_gate) if is_pool else band


def _frequency_factor(terms: Terms, gate_terms: frozenset[int], coupled: frozenset[int]) -> float:
    """Return the factor by which the other coupled terms raise the frequencies of a gate's terms.

    A term oscillates at a rate set by the terms that anticommute with it, even if the gate commutes
    with those. Their summed squares are averaged over the gate's largest terms.
    """
    if not (others := sorted(coupled - gate_terms)):
        return 1.0
    squares = (terms.sizes / terms.sizes.max()) ** 2
    heaviest = sorted(gate_terms, key=lambda index: (-squares[index], index))[:_HEAVIEST]
    anticommuting_squares = (
        anticommuting(terms.observable.table[heaviest], terms.observable.table[others])
        @ squares[others]
    )
    mean = np.average(anticommuting_squares, weights=squares[heaviest])
    return round(math.sqrt(1 + mean / squares[sorted(gate_terms)].sum()), 9)
