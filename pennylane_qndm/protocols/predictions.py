"""The error that a part of a derivative is likely to have, predicted before anything runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

# A derivative is typically this share of the norm of the terms that it can change.
TYPICAL_DERIVATIVE = 0.25


@dataclass(frozen=True)
class Prediction:
    """Its fields are numbers, or arrays with an entry for each derivative."""

    noise: Any = 0.0
    """The standard deviation at one shot. Parts divide their shots by it, so it adds linearly."""
    bias: Any = 0.0
    """From the device's noise. The parts of a derivative have unrelated signs."""

    @classmethod
    def of(cls, noise: Any, norm: Any, kept: float) -> Prediction:
        """For terms of some ``norm``, of whose derivative noise leaves the share ``kept``."""
        return cls(noise, TYPICAL_DERIVATIVE * norm * (1 - kept))

    def __add__(self, other: Prediction) -> Prediction:
        return Prediction(self.noise + other.noise, np.hypot(self.bias, other.bias))

    def error(self, shots: int) -> float:
        """Over all the derivatives, if each has so many shots."""
        errors = np.hypot(self.noise / np.sqrt(shots), self.bias)
        return float(np.hypot.reduce(np.ravel(errors)))
