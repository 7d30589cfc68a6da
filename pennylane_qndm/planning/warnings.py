"""What the user must hear about a derivative."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from ..errors import BiasWarning, FallbackWarning, UnsupportedError, VisibilityWarning
from ..estimation.probes import Estimate
from ..protocols.tasks import Task

TOLERATED_DAMPING = 0.15


def warn_of_fallback(tasks: Iterable[Task]) -> None:
    if reasons := "; ".join(dict.fromkeys(t.fallback_reason for t in tasks if t.fallback_reason)):
        warnings.warn(
            f"Part of this derivative comes from parameter shift, not the detector: {reasons}. "
            "Set fallback=None to make this an error.",
            FallbackWarning,
            stacklevel=2,
        )


def warn_of_readings(estimates: Sequence[Estimate]) -> None:
    if not all(np.all(np.isfinite(estimate.value)) for estimate in estimates):
        raise UnsupportedError("The device returned NaN or infinity. Check the circuit's inputs.")
    if any(estimate.suspect for estimate in estimates):
        warnings.warn(
            "The detector's readings point to a bias well above the shot noise: the strength is "
            "too large for this state. Use estimator='bounded', or diff_method='qndm' with the "
            "default estimator, which adapts to the state.",
            BiasWarning,
            stacklevel=2,
        )
    worst = max(estimates, key=lambda estimate: estimate.damping, default=None)
    if worst is not None and worst.damping > TOLERATED_DAMPING:
        warnings.warn(
            f"Noise has left the detector a visibility of {worst.visibility:.2f}, and a derivative "
            f"probably {worst.damping:.0%} too small. Set max_gates for shallower circuits, let "
            "mode='hybrid' or 'standard' calibrate, or use parameter shift.",
            VisibilityWarning,
            stacklevel=2,
        )
