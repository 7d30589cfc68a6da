"""The hardware that circuits are planned for: which pairs of wires it couples, and its noise.

Synthesis, gate counting, the splitting of terms into blocks and the choice of mode all use this one
description.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import networkx as nx
import numpy as np

Pairs = tuple[tuple[Hashable, Hashable], ...]

# For a noisy device that states no error rates. Most of today's chips are better than this.
ASSUMED_GATE_ERROR = 0.01
# For a device that states no readout error: it is usually this many times the two-qubit error. The
# cap leaves half of the signal. None of these three comes from a benchmark.
READOUT_OVER_GATE_ERROR, _MOST_ASSUMED_READOUT_ERROR = 2.5, 0.25
# A two-qubit error affects a Pauli word only if it lies in the word's light cone and anticommutes
# with it. This is the fraction of errors that do, in a circuit of many gates. Checked by "noise".
HARMFUL_SHARE = 0.5
# The same fraction among the gates of the light cone alone. Set by the benchmark "chip-coverage".
HARMFUL_SHARE_IN_A_CONE = 0.75
# Calibration divides out a measured visibility v. Errors that it does not detect still damp the
# derivative by v to some power. This is the power in the reversed mode, which calibrates by running
# a slice's circuit forward and back. It and the next are checked by "noise".
LEFT_BY_A_ROUND_TRIP = 0.15
# The range of that power in the standard mode. The first value is for the couplings' own errors,
# and "chip-coverage" checks it. The second adds those of the user's gates, which weigh most when
# the terms are few. It is not needed where the chip's error rates tell them.
LEFT_BY_A_DETECTOR = (0.25, 0.75)
# Noise also shifts a derivative whose true value is zero. The shift is taken to be the damping
# times this fraction of the norm of its terms. Set by the benchmark "chip-coverage".
DRIFT = 0.14
# The same for a value itself, whose terms are larger and may cancel. Checked by "chip-coverage".
VALUE_DRIFT = 0.25
# The same for terms on a wire that cannot be read. A 95% interval then spans all their values.
UNREADABLE_DRIFT = 0.6
# A coherent error acts at first order, so it shifts a derivative by the root of the damping, times
# this fraction of the norm. Checked by "default-noise".
COHERENT_DRIFT = 0.4
# The damping of each part is off its prediction by this fraction. Checked by "chip-coverage".
DAMPING_SCATTER = 0.3
# Predictions divide by a visibility, so it must not underflow to zero.
_LEAST_PREDICTED = 1e-6


@dataclass(frozen=True)
class Chip:
    """The connectivity and the error rates of a device."""

    pairs: Pairs | None = None
    """The pairs that a two-qubit gate can act on, or None for all of them."""
    routing_known: bool = True
    """False if the chip is sparse, and its compiler will add swaps that we cannot count."""
    gate_error: float | None = None
    """The chance that a two-qubit gate depolarises its pair. None if it is not known."""
    readout_error: float | None = None
    """The chance that a measured bit is flipped. None if it is not known."""
    gate_errors: tuple[tuple[frozenset[Hashable], float], ...] = ()
    """The chance of an error in a gate, for each wire and pair whose own is known."""
    wire_errors: tuple[tuple[Hashable, float], ...] = ()
    """The readout error of each wire whose own is known."""

    @cached_property
    def graph(self) -> nx.Graph:
        return nx.Graph(self.pairs or ())

    @cached_property
    def geometry(self) -> Chip:
        """The pairs alone. Chips with equal pairs share this object, and the paths it has found."""
        return _geometry(self.pairs)

    @cached_property
    def _paths_from(self) -> Callable[[Hashable], dict[Hashable, list[Hashable]]]:
        return cache(partial(nx.single_source_shortest_path, self.graph))

    def path(self, start: Hashable, end: Hashable) -> list[Hashable]:
        """Return a shortest path, with both ends. Wires that no path joins count as adjacent."""
        geometry = self.geometry
        if start not in geometry.graph or geometry.graph.has_edge(start, end):
            return [start, end]
        return geometry._paths_from(start).get(end, [start, end])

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
        """Return a small tree that connects the wires, as a map from each node to its parent.

        The first wire is the root, and a parent always comes before its children.
        """
        root, *others = wires
        if self.pairs is None:
            return {root: None, **dict.fromkeys(others, root)}
        graph = self.geometry.graph
        parents: dict[Hashable, Hashable | None] = {root: None}
        left = {wire: rank for rank, wire in enumerate(others) if wire != root}
        # Dijkstra's search from the tree, whose new nodes join it at distance zero. At equal
        # distances the wanted wires come first, in their given order.
        reached_from: dict[Hashable, Hashable] = {}
        distances, order = {root: 0}, itertools.count()
        queue = [(0, 0, next(order), root)]
        while left and queue:
            distance, _, _, node = heapq.heappop(queue)
            if node in left:
                path = [node]
                while path[-1] not in parents:
                    path.append(reached_from[path[-1]])
                for parent, child in itertools.pairwise(reversed(path)):
                    parents[child], distances[child] = parent, 0
                    left.pop(child, None)
                    heapq.heappush(queue, (0, 0, next(order), child))
            elif distance == distances[node]:
                for other in graph.adj.get(node, ()):
                    if distance + 1 < distances.get(other, math.inf):
                        distances[other], reached_from[other] = distance + 1, node
                        rank = left.get(other, len(others))
                        heapq.heappush(queue, (distance + 1, rank, next(order), other))
        return parents | dict.fromkeys(left, root)  # wires that no path joins count as adjacent

    @property
    def likely_gate_error(self) -> float:
        return ASSUMED_GATE_ERROR if self.gate_error is None else self.gate_error

    @property
    def likely_readout_error(self) -> float:
        if self.readout_error is None:
            return min(
                READOUT_OVER_GATE_ERROR * self.likely_gate_error, _MOST_ASSUMED_READOUT_ERROR
            )
        return self.readout_error

    def readout_errors(self, wires: Iterable[Hashable], wires_stay: bool) -> np.ndarray:
        """Return each wire's readout error. One that may move could end on any of the qubits."""
        known = dict(self.wire_errors)
        likely = (
            math.hypot(*known.values()) / len(known) ** 0.5 if known else self.likely_readout_error
        )
        return np.array([known.get(wire, likely) if wires_stay else likely for wire in wires])

    @cached_property
    def relative_errors(self) -> dict[frozenset[Hashable], float]:
        """The ``gate_errors``, in units of the likely error of a two-qubit gate."""
        return {
            wires: error / self.gate_error for wires, error in self.gate_errors if self.gate_error
        }

    def kept_in_a_cone(self, gates: Any) -> Any:
        """The share of a Pauli word's mean that is likely to survive its light cone's gates."""
        return (1 - self.likely_gate_error) ** (HARMFUL_SHARE_IN_A_CONE * gates)

    def kept_by_any_method(self, gates: Any) -> Any:
        """The visibility after the user's own gates, for choosing between ways to measure.

        A bias that is only assumed must not excuse the bias of further gates.
        """
        return self.visibility(gates if self.gate_error else 0)

    def visibility(self, gates: Any, measured_wires: float = 0) -> Any:
        """The share of a Pauli word's mean that is likely to survive a circuit and its readout."""
        through_gates = (1 - self.likely_gate_error) ** (HARMFUL_SHARE * gates)
        kept = through_gates * (1 - 2 * self.likely_readout_error) ** measured_wires
        return np.maximum(kept, _LEAST_PREDICTED)


@lru_cache(maxsize=16)
def _geometry(pairs: Pairs | None) -> Chip:
    return Chip(pairs)


ALL_PAIRS = Chip()
"""Couples every pair of wires, and says nothing of its noise."""
IDEAL_CHIP = Chip(gate_error=0.0, readout_error=0.0)
