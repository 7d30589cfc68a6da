"""The terms of an observable that a shifted gate can change."""

from __future__ import annotations

import math
from functools import cache, cached_property, reduce
from operator import or_
from typing import Any

import numpy as np

from ..paulis.cliffords import Bits, anticommute, word_bits
from ..paulis.grouping import Grouping
from ..paulis.observables import BasisProjector, Observable, PauliSum
from ..paulis.spectra import SpectrumShape, spectrum_shape
from ..paulis.tables import anticommuting, letter_table, table_of_bits
from .light_cones import LightCones

# Below this many pairs of words, a plain loop is quicker than a table.
_FEW_PAIRS = 200


class Terms:
    """Cached queries about subsets of an observable's terms. A subset is a set of indices."""

    def __init__(self, observable: Observable, cones: LightCones) -> None:
        self._observable, self._mask = observable, cones.mask
        self._supports = [cones.mask(wires) for wires in observable.supports]
        self.sizes = observable.sizes
        self.everything = frozenset(range(len(self._supports)))
        self.reached, self.changed = cache(self._reached), cache(self._changed)
        self.unordered, self.norm = cache(self._unordered), cache(self._norm)
        self.shape = cache(self._shape)

    def _reached(self, wires: int) -> frozenset[int]:
        """Return the terms that act on any wire of a mask."""
        return frozenset(i for i, support in enumerate(self._supports) if support & wires)

    def _changed(self, words: frozenset[Bits]) -> frozenset[int]:
        """Return the terms that anticommute with any of the words. A projector always counts."""
        if isinstance(self._observable, BasisProjector):
            return self.everything
        reached = self.reached(reduce(or_, (x | z for x, z in words), 0))
        if len(reached) * len(words) < _FEW_PAIRS:
            return frozenset(i for i in reached if any(anticommute(self.bits[i], w) for w in words))
        word_table = table_of_bits(
            list(words), [self._mask([wire]) for wire in self._observable.wires]
        )
        is_changed = anticommuting(self.letters, word_table).any(axis=1)
        return frozenset(np.flatnonzero(is_changed).tolist())

    @cached_property
    def bits(self) -> list[Bits]:
        return [word_bits(word, self._mask) for word in getattr(self._observable, "words", ())]

    @cached_property
    def grouping(self) -> Grouping:
        return Grouping(self.letters, self.sizes)

    def _norm(self, indices: frozenset[int]) -> float:
        return math.hypot(*self.sizes[list(indices)])

    def wires_of(self, indices: frozenset[int]) -> int:
        return reduce(or_, (self._supports[index] for index in indices), 0)

    def _shape(self, indices: frozenset[int]) -> SpectrumShape:
        """Return the spectrum's shape for the sum of some terms. A batch uses its first sample."""
        terms = self.unordered(indices)
        coefficients = np.reshape(terms.coefficients, (len(indices), -1))[:, 0]
        return spectrum_shape(terms.words, tuple(coefficients.tolist()))

    @cached_property
    def letters(self) -> np.ndarray:
        return letter_table(getattr(self._observable, "words", ()))[0]

    def _unordered(self, indices: frozenset[int]) -> Any:
        """Return some terms as an observable, in their original order and not a coupling's."""
        terms = self._observable
        return terms.select(sorted(indices)) if isinstance(terms, PauliSum) else terms
