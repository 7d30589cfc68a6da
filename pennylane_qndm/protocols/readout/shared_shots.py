"""The noise of a sum of the metric's entries, many of which are read from the same shots.

A table of all their correlations would grow as the fourth power of the number of gates. So the
shots are kept, and read again only for a sum that needs them.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..estimation.estimates import Estimate
from .commuting import Readout


class Effect(NamedTuple):
    """How the shots of one circuit move an entry, through some of the sums that it reads."""

    readout: Readout
    result: Any
    shots: int
    sums: Sequence[int]
    slopes: np.ndarray | None
    """The entry's slope by each sum's mean, or None if it is the covariance of the two sums."""

    def of(self, deviations: np.ndarray) -> np.ndarray:
        own = deviations[:, self.sums]
        return own.prod(axis=1) if self.slopes is None else own @ self.slopes


@dataclass(frozen=True)
class SharingShots(Estimate):
    effects: Sequence[Sequence[Effect]] = ()
    """Those on each row."""

    def combined(self, weights: np.ndarray) -> Estimate:
        total = super().combined(weights)
        by_circuit: dict[Readout, dict[int, Effect]] = defaultdict(dict)
        for row, effects in enumerate(self.effects):
            for effect in effects:
                by_circuit[effect.readout][row] = effect
        variances = total.noise**2
        for readout, own in by_circuit.items():
            factors, first = weights[list(own)], own[min(own)]
            if (shared := np.count_nonzero(factors, axis=0) > 1).any():
                frequencies, deviations = readout.deviations(first.result)
                moves = np.transpose([effect.of(deviations) for effect in own.values()])
                moves, factors = moves - frequencies @ moves, factors[:, shared]
                # The rows' own variances are counted already, so only the cross terms are added.
                cross = (moves @ factors) ** 2 - moves**2 @ factors**2
                variances[shared] += frequencies @ cross / first.shots
        return replace(total, noise=np.sqrt(np.maximum(variances, 0)))
