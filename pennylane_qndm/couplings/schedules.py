"""A schedule: a coupling's gates as plain data, from which they are both built and counted."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..paulis.cliffords import action


class Step(NamedTuple):
    """One gate of a schedule. A rotation also has its term's index, and its angle's sign."""

    gate: str
    """The name of a Clifford gate, or RX, RY or RZ for the rotation of a term."""
    wires: tuple[int, ...]
    """The gate's wires, as columns of the table of words."""
    term: int | None = None
    sign: int = 1


INVERSES = {"S": "Adjoint(S)", "Adjoint(S)": "S", "RX(+)": "RX(-)", "RX(-)": "RX(+)"}
"""Every other Clifford gate of a schedule is its own inverse. RX(±) turns by a right angle."""

# For the codes of X, Z and Y: the gates that turn that letter into Z, and into X.
TO_Z = {1: ("Hadamard",), 2: (), 3: ("RX(+)",)}
TO_X = {1: (), 2: ("Hadamard",), 3: ("Adjoint(S)",)}


@dataclass(frozen=True, repr=False)
class Schedule:
    steps: tuple[Step, ...]

    def __repr__(self) -> str:
        return f"Schedule({len(self.steps)} steps)"

    def __hash__(self) -> int:
        return len(self.steps)

    @cached_property
    def cnots(self) -> int:
        return sum(step.gate == "CNOT" for step in self.steps)

    @cached_property
    def wires(self) -> list[tuple[int, ...]]:
        return [step.wires for step in self.steps]


def undone(steps: Sequence[Step]) -> Iterator[Step]:
    """Yield the steps in reverse order, with Clifford gates inverted and rotations unchanged.

    For a whole coupling, this gives the same rotations in the opposite order.
    """
    for step in reversed(steps):
        yield Step(INVERSES[step.gate], step.wires) if step.gate in INVERSES else step


def conjugate(letters: np.ndarray, signs: np.ndarray, steps: Iterable[Step]) -> None:
    """Conjugate words and their signs by Clifford gates, in place.

    ``letters`` has a row for each wire and a column for each word.
    """
    for step in steps:
        images, sign_changes = action(step.gate)
        codes = letters[step.wires[0]]
        if len(step.wires) == 2:
            codes = 4 * codes + letters[step.wires[1]]
        signs *= sign_changes[codes]
        letters[step.wires, :] = images[:, codes]
