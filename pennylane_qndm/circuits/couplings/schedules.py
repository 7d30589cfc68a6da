"""A schedule: a coupling's gates as plain data, from which they are both built and counted."""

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

    def spreads(self, masks: Sequence[int]) -> list[int]:
        """Return for each CNOT the wires that its errors can reach, given each column's mask.

        The strength is small, so only the Clifford gates carry an error on. They come to nothing in
        the end, so an error acts as the Pauli word that it was at the start.
        """
        width = max(masks, default=0).bit_length()
        # What each column's X and Z were at the start, with the word's Z part above its X part.
        xs, zs, spreads = list(masks), [mask << width for mask in masks], []
        for gate, wires, _, _ in self.steps:
            first, last = wires[0], wires[-1]
            if gate == "CNOT":
                xs[first], zs[last] = xs[first] ^ xs[last], zs[last] ^ zs[first]
                both = xs[first] | zs[first] | xs[last] | zs[last]
                spreads.append((both | both >> width) & ((1 << width) - 1))
            elif gate == "Hadamard":
                xs[first], zs[first] = zs[first], xs[first]
            elif gate in ("S", "Adjoint(S)"):
                xs[first] ^= zs[first]
            elif gate in ("RX(+)", "RX(-)"):
                zs[first] ^= xs[first]
        return spreads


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
