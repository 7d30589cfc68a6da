"""Colours: sets of derivatives that cannot disturb each other, and so can share circuits.

On a wide circuit a gate reaches only a few terms. All the gates of a colour are shifted at once,
and each is read from its own terms. The number of circuits then depends on the depth alone.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from .light_cones import bits_of
from .structure import Circuit, Derivative
from .terms import Terms

T = TypeVar("T")


class Claim(NamedTuple):
    """The terms, wires or parameters that a measurement relies on, and those that it alters."""

    reads: Collection[Hashable]
    disturbs: Collection[Hashable]


def coloured(
    claims: Mapping[T, Claim], fits: Callable[[list[T]], bool] | None = None
) -> list[list[T]]:
    """Partition the keys so that none disturbs what another of its colour reads.

    Each joins the first colour that it can. A colour is closed once ``fits`` has refused to let it
    grow.
    """
    colours: list[list[T]] = []
    # Sets of colours are held as bit masks.
    read_by: dict[Hashable, int] = defaultdict(int)
    disturbed_by: dict[Hashable, int] = defaultdict(int)
    closed = 0
    for key, (reads, disturbs) in claims.items():
        barred = closed
        for item in reads:
            barred |= disturbed_by[item]
        for item in disturbs:
            barred |= read_by[item]
        while (first := (~barred & (barred + 1)).bit_length() - 1) < len(colours):
            if fits is None or fits([*colours[first], key]):
                break
            closed, barred = closed | 1 << first, barred | 1 << first
        else:
            colours.append([])
        colours[first].append(key)
        for item in reads:
            read_by[item] |= 1 << first
        for item in disturbs:
            disturbed_by[item] |= 1 << first
    return colours


def colours_of(
    circuit: Circuit,
    terms: Terms,
    derivatives: Sequence[Derivative],
    fits: Callable[[list[Derivative]], bool] | None = None,
) -> list[list[Derivative]]:
    """Partition derivatives into colours, whose gates can all be shifted in the same circuit."""

    def reach(derivative: Derivative) -> int:
        return circuit.reach(circuit.positions(derivative))

    def claim(derivative: Derivative) -> Claim:
        parameters = [("parameter", index) for index in derivative]
        reads: list[Hashable] = [*circuit.changed(terms, derivative), *parameters]
        changed = frozenset().union(*(circuit.changed(terms, (index,)) for index in derivative))
        disturbs: list[Hashable] = [*changed, *parameters]
        if circuit.idle:
            # Light cones leave idle gates out. Once shifted, one could carry another's effect on.
            idle = circuit.idle.intersection(circuit.positions(derivative))
            reads += [("wire", bit) for p in idle for bit in bits_of(circuit.cones.supports[p])]
            disturbs += [("wire", bit) for bit in bits_of(reach(derivative))]
        return Claim(reads, disturbs)

    # Along a chain, taking the gates from one end gives the fewest colours.
    in_order = sorted(derivatives, key=lambda derivative: reach(derivative) & -reach(derivative))
    return coloured({derivative: claim(derivative) for derivative in in_order}, fits)
