"""The band of frequencies that one coupling gives the generators of a slice."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...circuits.terms import Terms
from ...estimation.bands import Band
from ...paulis.observables import PauliSum
from ...paulis.tables import anticommuting
from ..detector_tasks import band_of
from ..tasks import Setting

# After one coupling, frequencies are half the differences between two energies.
_WEIGHTS = (0.5, 0.5)
# How many of a gate's terms stand for the rest, when the frequencies are predicted.
_HEAVIEST = 100


def slice_band(
    setting: Setting,
    terms: Terms,
    coupled: frozenset[int],
    own_sets: Sequence[frozenset[int]],
    is_pool: bool,
) -> tuple[Band, Any]:
    """The widest band of the slice's gates, and each sample's stretch.

    ``own_sets`` holds, for each gate, the coupled terms that it can change.
    """
    observable = terms.unordered(coupled)
    band, stretch = band_of(observable, _WEIGHTS, 1, setting.batch)
    is_plain_sum = isinstance(observable, PauliSum) and np.ndim(observable.coefficients) == 1
    # Without shots the strength is tiny, and the whole observable's band sets it well enough.
    if is_plain_sum and setting.shots is not None:
        band = _narrowed(band, terms, coupled, own_sets, is_pool)
    # Each term turns a generator by its whole coefficient, and not by half of it as at a stop.
    return replace(band, lines=band.lines and max(band.lines // 2, 1), is_slice=True), stretch


def _narrowed(
    band: Band,
    terms: Terms,
    coupled: frozenset[int],
    own_sets: Sequence[frozenset[int]],
    is_pool: bool,
) -> Band:
    def band_of_gate(own: frozenset[int]) -> Band:
        # A pool has too many gates to find the shape of each one's spectrum.
        shape = terms.shape(coupled if is_pool else own)
        return Band.of(
            terms.sizes[sorted(own)], _WEIGHTS, 1, replace(shape, reach=1.0) if is_pool else shape
        )

    bands = {own: band_of_gate(own) for own in set(own_sets)}
    band = replace(band, spread_bound=max(own.widest_spread for own in bands.values()))
    if len(terms.grouping.groups(coupled, qubit_wise=False)) == 1:
        # All the terms commute, so the others have no effect on a gate at all.
        widest = max(bands.values(), key=lambda own: own.typical * own.tail)
        limit = max(own.limit for own in bands.values())
        return replace(
            band,
            limit=limit,
            typical=widest.typical,
            lines=band.lines and round(band.lines * limit / band.limit),
            tail=widest.tail,
            reach=max(own.reach for own in bands.values()),
        )
    typical = {own: bands[own].typical * _turning(terms, own, coupled) for own in bands}
    band = replace(band, typical=min(band.typical, max(typical.values())))
    by_gate = tuple(min(typical[own], band.typical) for own in own_sets)
    return replace(band, typical_by_gate=by_gate) if is_pool else band


def _turning(terms: Terms, own: frozenset[int], coupled: frozenset[int]) -> float:
    """How much the other terms of the coupling raise the frequencies of one gate's own terms.

    A term oscillates at the size of the terms that anticommute with it, even if the gate commutes
    with those. Their summed squares are averaged over the gate's heaviest terms.
    """
    if not (others := sorted(coupled - own)):
        return 1.0
    squares = (terms.sizes / terms.sizes.max()) ** 2
    heaviest = sorted(own, key=lambda index: (-squares[index], index))[:_HEAVIEST]
    turned_by = anticommuting(terms.letters[heaviest], terms.letters[others]) @ squares[others]
    mean = np.average(turned_by, weights=squares[heaviest])
    return round(math.sqrt(1 + mean / squares[sorted(own)].sum()), 9)
