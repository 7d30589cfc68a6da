"""The path of a derivative: the weighted stops at which the detector couples."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import SizeLimitError
from .shift_rules import ShiftRule

MAX_STOPS = 4096

Slot = tuple[int, int]
"""A gate parameter: the gate's position in the circuit, and the parameter's place in the gate."""


@dataclass(frozen=True)
class Stop:
    """One term of a shift rule: its weight, and the shift of each slot of the path."""

    weight: float
    shifts: tuple[float, ...]


@dataclass(frozen=True)
class Path:
    """One shift rule for each differentiated slot, in circuit order."""

    slots: tuple[Slot, ...]
    rules: tuple[ShiftRule, ...]

    def __post_init__(self) -> None:
        if len(self) > MAX_STOPS:
            raise SizeLimitError(
                f"This derivative needs a path of {len(self):,} stops; the limit is "
                f"{MAX_STOPS:,}. Differentiate with respect to fewer distinct parameters."
            )

    def __len__(self) -> int:
        return math.prod(len(rule) for rule in self.rules)

    def stops(self) -> list[Stop]:
        """Return the product of the rules, ordered so that each move changes a single slot.

        The last slot changes most often, since it has the fewest gates after it to undo.
        """
        stops = [Stop(1.0, ())]
        for rule in self.rules:
            stops = [
                Stop(stop.weight * weight, (*stop.shifts, shift))
                for row, stop in enumerate(stops)
                for weight, shift in (rule[::-1] if row % 2 else rule)
            ]
        return stops

    def moves(self) -> list[int]:
        """How often each slot changes along the path."""
        sizes = [len(rule) for rule in self.rules]
        return [math.prod(sizes[:i]) * (size - 1) for i, size in enumerate(sizes)]

    def shifts_by_gate(self, stop: Stop) -> dict[int, dict[int, float]]:
        """Return a stop's shifts, keyed by the gate's position and then the parameter's index."""
        grouped: dict[int, dict[int, float]] = {}
        for (position, place), shift in zip(self.slots, stop.shifts, strict=True):
            grouped.setdefault(position, {})[place] = shift
        return grouped


def orders(slots: Sequence[Slot]) -> dict[Slot, int]:
    """How often each slot is differentiated, in circuit order."""
    return dict(sorted(Counter(slots).items()))
