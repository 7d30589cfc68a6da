"""The machine that circuits are planned for: which pairs of wires it couples, and its noise.

Synthesis, counting, blocks and the choice of mode all ask this one object.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import networkx as nx

Pairs = tuple[tuple[Hashable, Hashable], ...]

# For a noisy device that states no error rates. Most of today's chips are better than this.
ASSUMED_GATE_ERROR = 0.01
# For a device that states none: readout is usually worse than a two-qubit gate by this factor.
READOUT_OVER_GATE_ERROR = 2.5
# A two-qubit error spoils a given Pauli word only if it anticommutes with it, and lies in its
# light cone. This is the share that does, in a circuit of many gates.
HARMFUL_SHARE = 0.5
# Calibration divides out a visibility v, but the errors that it does not feel still leave v to some
# power. This is the power for a slice's round trip.
LEFT_BY_A_ROUND_TRIP = 0.15
# On the paper's path each such error spoils a few terms, which matters less the more terms there
# are. The power then runs from the first of these, for many terms, to the second.
LEFT_BY_A_DETECTOR = (0.25, 0.75)
# Noise also moves a derivative that is zero: by its damping, times this share of its terms' norm.
DRIFT = 0.1


@dataclass(frozen=True)
class Chip:
    pairs: Pairs | None = None
    """The pairs that a two-qubit gate can act on, or None for all of them."""
    routing_known: bool = True
    """False if the chip is sparse, and its compiler will add swaps that we cannot count."""
    gate_error: float | None = None
    """The chance that a two-qubit gate depolarises its pair. None if it is not known."""
    readout_error: float | None = None
    """The chance that a measured bit is flipped. None if it is not known."""

    @cached_property
    def graph(self) -> nx.Graph:
        return nx.Graph(self.pairs or ())

    @cached_property
    def _paths(self) -> dict[Hashable, dict[Hashable, list[Hashable]]]:
        return dict(nx.all_pairs_shortest_path(self.graph))

    def path(self, start: Hashable, end: Hashable) -> list[Hashable]:
        """A shortest path, with both its ends. Wires that the chip does not list are adjacent."""
        return self._paths.get(start, {}).get(end, [start, end])

    def distance(self, start: Hashable, end: Hashable) -> int:
        return len(self.path(start, end)) - 1

    def on(self, wires: Collection[Hashable]) -> Chip:
        """The same chip, without the pairs that touch other wires."""
        if self.pairs is None:
            return self
        return replace(
            self, pairs=tuple((a, b) for a, b in self.pairs if a in wires and b in wires)
        )

    def joining(self, wires: Iterable[Hashable]) -> dict[Hashable, Hashable | None]:
        """A small tree that holds the wires, as the parent of each of its nodes.

        The first wire is the root, and a parent always comes before its children.
        """
        root, *others = wires
        parents: dict[Hashable, Hashable | None] = {root: None}
        nearest = dict.fromkeys(others, root)
        while nearest:
            wire = min(nearest, key=lambda other: self.distance(nearest[other], other))
            path = self.path(nearest.pop(wire), wire)
            for parent, node in itertools.pairwise(path):
                parents.setdefault(node, parent)
                for other, near in nearest.items() if self.pairs else ():
                    if self.distance(node, other) < self.distance(near, other):
                        nearest[other] = node
        return parents

    @property
    def likely_gate_error(self) -> float:
        return ASSUMED_GATE_ERROR if self.gate_error is None else self.gate_error

    @property
    def likely_readout_error(self) -> float:
        if self.readout_error is None:
            return min(READOUT_OVER_GATE_ERROR * self.likely_gate_error, 0.25)
        return self.readout_error

    def visibility(self, gates: float, measured_wires: float = 0) -> float:
        """The share of a Pauli word's mean that is likely to survive a circuit and its readout."""
        through_gates = (1 - self.likely_gate_error) ** (HARMFUL_SHARE * gates)
        return through_gates * (1 - 2 * self.likely_readout_error) ** measured_wires


ALL_PAIRS = Chip()
"""Couples every pair of wires, and says nothing of its noise."""
