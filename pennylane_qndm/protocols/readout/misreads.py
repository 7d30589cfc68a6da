"""Measures how a device misreads each wire, so that a readout can correct for it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..estimation.estimates import relative_noise

# A wire can be corrected only if its contrast is this many standard errors above zero.
_SIGNIFICANT = 3
# Misreads are rare, so their variance is taken as if this many more had been seen, and as many
# more correct readings. That is the interval of Agresti and Coull.
_UNSEEN_MISREADS = 2


@qml.QueuingManager.stop_recording()
def calibration_circuits(wires: Sequence[Hashable], shots: int) -> list[QuantumScript]:
    """Return the circuits that prepare all zeros and all ones, each with half the shots."""
    preparations = [qml.RZ(0.0, [wire]) for wire in wires], [qml.X([wire]) for wire in wires]
    return [
        QuantumScript(gates, [qml.sample(wires=wires)], shots // 2, trainable_params=[])
        for gates in preparations
    ]


@dataclass(frozen=True, eq=False)
class Misreads:
    """What the calibration showed. A wire's *contrast* is the share of ⟨Z⟩ that is read."""

    columns: dict[Hashable, int]
    means: np.ndarray
    """Each wire's mean Z (a column), after preparing zeros and after preparing ones."""
    shots: int

    @classmethod
    def of(cls, wires: Sequence[Hashable], samples: Sequence[Any]) -> Misreads:
        tables = [np.reshape(qml.math.to_numpy(x), (-1, len(wires))) for x in samples]
        means = np.array([1 - 2 * bits.mean(axis=0) for bits in tables])
        return cls({wire: column for column, wire in enumerate(wires)}, means, len(tables[0]))

    @property
    def saw_errors(self) -> bool:
        return bool(np.any(np.abs(self.means) < 1))

    @cached_property
    def _noise(self) -> np.ndarray:
        padded = self.shots + 2 * _UNSEEN_MISREADS
        return np.sqrt((1 - (self.means * self.shots / padded) ** 2) / padded)

    @cached_property
    def _contrast(self) -> tuple[np.ndarray, np.ndarray]:
        """Each wire's contrast, and its standard error."""
        return (self.means[0] - self.means[1]) / 2, np.hypot(*self._noise) / 2

    def _places(self, wires: Sequence[Hashable]) -> list[int]:
        return [self.columns[wire] for wire in wires]

    def is_readable(self, wires: Sequence[Hashable]) -> np.ndarray:
        contrast, noise = self._contrast
        return (contrast >= _SIGNIFICANT * noise)[self._places(wires)]

    def counted_as(self, wires: Sequence[Hashable]) -> np.ndarray:
        """Return a row for each wire, with the values of its outcomes 0 and 1 that unbias ⟨Z⟩.

        A wire that is not readable is left as it is.
        """
        contrast, offset = self._contrast[0][(at := self._places(wires))], self.means.mean(0)[at]
        readable = self.is_readable(wires)
        return ([1, -1] - (readable * offset)[:, None]) / np.where(readable, contrast, 1)[:, None]

    def moves(self, wires: Sequence[Hashable], whole: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Return how each error of the calibration (a row) moves some corrected sums (the columns).

        ``whole`` has, for each wire, the corrected mean of the terms that are read from it, and
        ``rest`` has the same with that wire's own factor left out. That factor is
        v = (z - offset) / contrast, whose slopes by the two means are -(1 ± v) / (2 contrast).
        """
        at, (contrast, noise) = self._places(wires), self._contrast
        per_error = relative_noise(np.maximum(contrast, noise), noise) / noise
        scales = (self._noise * per_error / 2)[:, at] * self.is_readable(wires)
        moves = np.zeros((2, len(self.columns), whole.shape[1]))
        moves[:, at] = -scales[:, :, None] * np.array([rest + whole, rest - whole])
        return moves.reshape(-1, whole.shape[1])
