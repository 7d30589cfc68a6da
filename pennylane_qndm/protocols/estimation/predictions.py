"""The error that a part of a derivative is likely to have, predicted before anything runs."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

# A derivative is typically this fraction of the norm of the terms that its gate can change. Set by
# the benchmark "noise".
TYPICAL_DERIVATIVE = 0.25


class Prediction(NamedTuple):
    """The predicted noise and bias: numbers, or arrays with an entry for each derivative."""

    noise: Any = 0.0
    """The standard deviation for a single shot.

    The parts of a derivative get shots in proportion to it, so their noises add linearly.
    """
    bias: Any = 0.0
    """The bias from the device's noise. Parts have unrelated signs, so it adds in quadrature."""

    @classmethod
    def of(cls, noise: Any, norm: Any, kept: Any) -> Prediction:
        """Predict for terms of this ``norm``, if the fraction ``kept`` of the signal survives."""
        return cls(noise, TYPICAL_DERIVATIVE * norm * (1 - kept))

    @classmethod
    def sum(cls, parts: Iterable[Prediction]) -> Prediction:
        """Add up the predictions for the parts of the same derivatives."""
        noises, biases = zip(*parts, strict=True)
        return cls(sum(noises), np.hypot.reduce(biases))

    def error(self, shots: int) -> float:
        """Return the root of the summed squared errors, if each derivative gets ``shots``."""
        return float(np.hypot.reduce(np.ravel(np.hypot(self.noise / math.sqrt(shots), self.bias))))
