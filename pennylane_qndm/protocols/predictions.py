"""The error that a part of a derivative is likely to have, predicted before anything runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

# A derivative is typically this fraction of the norm of the terms that its gate can change.
TYPICAL_DERIVATIVE = 0.25


@dataclass(frozen=True)
class Prediction:
    """The predicted noise and bias: numbers, or arrays with an entry for each derivative."""

    noise: Any = 0.0
    """The standard deviation for a single shot.

    The parts of a derivative get shots in proportion to it, so their noises add linearly.
    """
    bias: Any = 0.0
    """The bias from the device's noise. Parts have unrelated signs, so it adds in quadrature."""

    @classmethod
    def of(cls, noise: Any, norm: Any, kept: float) -> Prediction:
        """Predict for terms of this ``norm``, if the fraction ``kept`` of the signal survives."""
        return cls(noise, TYPICAL_DERIVATIVE * norm * (1 - kept))

    def __add__(self, other: Prediction) -> Prediction:
        return Prediction(self.noise + other.noise, np.hypot(self.bias, other.bias))

    def error(self, shots: int) -> float:
        """Return the root of the summed squared errors, if each derivative gets ``shots``."""
        errors = np.hypot(self.noise / np.sqrt(shots), self.bias)
        return float(np.hypot.reduce(np.ravel(errors)))
