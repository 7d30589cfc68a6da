"""The terms of an observable that a shifted gate can change."""

import math
from functools import cache, cached_property, reduce
from operator import or_
from typing import Any

import numpy as np

from .light_cones import LightCones
from .paulis.grouping import Grouping, grouping_of
from .paulis.observables import BasisProjector, Observable, PauliSum
from .paulis.spectra import SpectrumShape, spectrum_shape
from .paulis.words import Word, anticommuting, commute, letter_table

# Below this many pairs of words, a plain loop is quicker than a table.
_FEW_PAIRS = 200


class Terms:
    """An observable on one circuit, with cached queries about subsets of its terms.

    A subset is a set of indices.
    """

    def __init__(self, observable: Observable, cones: LightCones) -> None:
        self.observable: Any = observable
        self._mask = cones.mask
        self.supports = [cones.mask(wires) for wires in observable.supports]
        """Each term's wires, as a mask."""
        self.sizes = observable.sizes
        self.everything = frozenset(range(len(self.supports)))
        self.reached, self.changed = cache(self._reached), cache(self._changed)
        self.subset, self.norm = cache(self._subset), cache(self._norm)
        self.shape = cache(self._shape)

    def _reached(self, wires: int) -> frozenset[int]:
        """Return the terms that act on any wire of a mask."""
        return frozenset(i for i, support in enumerate(self.supports) if support & wires)

    def _changed(self, words: frozenset[Word]) -> frozenset[int]:
        """Return the terms that anticommute with any of the words, or a projector they flip."""
        terms = self.observable
        if isinstance(terms, BasisProjector):
            is_flipped = any(not word.x.isdisjoint(terms.wires) for word in words)
            return self.everything if is_flipped else frozenset()
        reached = sorted(self.reached(self._mask(w for word in words for w in word.wires)))
        if len(reached) * len(words) < _FEW_PAIRS:
            return frozenset(i for i in reached if not commute([terms.words[i]], words))
        table = letter_table(list(words), terms.wires)[0]
        is_changed = anticommuting(terms.table[reached], table).any(axis=1)
        return frozenset(np.array(reached)[is_changed].tolist())

    @cached_property
    def grouping(self) -> Grouping:
        return grouping_of(self.observable.words, tuple(self.sizes.tolist()))

    def _norm(self, indices: frozenset[int]) -> float:
        return math.hypot(*self.sizes[list(indices)])

    def wires_of(self, indices: frozenset[int]) -> int:
        return reduce(or_, (self.supports[index] for index in indices), 0)

    def _shape(self, indices: frozenset[int]) -> SpectrumShape:
        """Return the spectrum's shape for the sum of some terms. A batch uses its first sample."""
        terms = self.subset(indices)
        coefficients = np.reshape(terms.coefficients, (len(indices), -1))[:, 0]
        return spectrum_shape(terms.words, tuple(coefficients.tolist()))

    def _subset(self, indices: frozenset[int]) -> Any:
        """Return some terms as an observable, in their original order and not a coupling's."""
        terms = self.observable
        return terms.select(sorted(indices)) if isinstance(terms, PauliSum) else terms
