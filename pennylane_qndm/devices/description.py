"""All that the package knows about a device."""

from __future__ import annotations

import sys
from collections.abc import Hashable
from dataclasses import dataclass


@dataclass(frozen=True)
class DeviceInfo:
    name: str = "the device"
    wires: tuple[Hashable, ...] | None = None
    own_simulator: bool = False
    """Whether PennyLane ships it, so that it can be given more wires."""
    skips_preprocessing: bool = False
    """Whether the gates that it supports can be sent to it as they are."""
    has_kernel: bool = False
    """Whether it applies a coupling whole, and a broadcast circuit faster than its samples."""
    widest_rotation: float = 0
    """The longest Pauli word that it rotates faster whole than gate by gate."""
    adaptive: bool = True
    """Whether a second batch may depend on the first."""
    even_shots: bool = False
    """Whether only circuits with equal shots can share a batch."""
    always_samples: bool = False
    """Whether it takes shots of its own when given none."""
    precision: float = sys.float_info.epsilon
    """Its rounding error without shots."""
    noisy: bool = False
    """Whether it is known to add noise, even without shots."""
    noiseless: bool = True
    """Whether it is known to add none. A device may be neither."""
    pure_states: bool = False
    """Whether it is built on a state-vector simulator, and so is noiseless without shots."""
    shots_range: tuple[int, int] = (1, sys.maxsize)
    """The shots that one circuit may have."""
    job_for_each_circuit: bool = False
    rounds_angles: bool = False
    """Whether its compiler drops rotations by tiny angles."""


NO_DEVICE = DeviceInfo(adaptive=False)
"""For a transform on a tape, which gets one batch and must assume an ideal device."""
