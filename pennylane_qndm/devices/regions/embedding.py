"""Finds good qubits for a graph of wires, such that each of its pairs lies on a working pair."""

import heapq
from collections import defaultdict
from collections.abc import Hashable, Mapping

import networkx as nx

from ...chips import ASSUMED_GATE_ERROR

Layout = dict[Hashable, int]
"""The physical qubit of each wire."""

# A pair takes about this many gates in a circuit, and a qubit is read once.
_GATES_ON_A_PAIR = 10
# How many partial layouts are kept for each qubit that the latest wire can take. The wider search
# runs only if the narrow one finds nothing.
_BEAM_WIDTHS = (4, 64)


def pair_cost(error: float | None) -> float:
    return _GATES_ON_A_PAIR * (ASSUMED_GATE_ERROR if error is None else error)


def embedding(wanted: nx.Graph, machine: nx.Graph, home: Mapping[Hashable, int]) -> Layout | None:
    """Return a layout with a low summed error for a connected graph, or None if none is found.

    Among equally good layouts, it takes that which leaves most wires on their ``home`` qubits.
    """
    if len(wanted) > len(machine):
        return None
    end = min(wanted, key=wanted.degree)
    order = list(nx.dfs_preorder_nodes(wanted, end))
    found = (_beam_search(wanted, order, machine, home, width) for width in _BEAM_WIDTHS)
    return next(filter(None, found), None)


def _beam_search(
    wanted: nx.Graph,
    order: list[Hashable],
    machine: nx.Graph,
    home: Mapping[Hashable, int],
    width: int,
) -> Layout | None:
    """Place the wires in order, keeping the best few partial layouts that end on each qubit."""
    links = {q: {n: pair_cost(e["error"]) for n, e in machine[q].items()} for q in machine}
    readout = {qubit: error or 0.0 for qubit, error in machine.nodes(data="error")}
    beam: list[tuple[float, tuple[int, ...], int]] = [(0.0, (), 0)]  # cost, qubits, their bit mask
    for step, wire in enumerate(order):
        placed_neighbours = [k for k in range(step) if order[k] in wanted[wire]]
        by_last_qubit = defaultdict(list)
        for cost, qubits, taken in beam:
            anchors = [qubits[k] for k in placed_neighbours]
            for qubit in links[anchors[0]] if anchors else links:
                if taken >> qubit & 1 or not all(a in links[qubit] for a in anchors):
                    continue
                added = readout[qubit] + sum(links[qubit][a] for a in anchors)
                added += 1e-9 * (qubit != home[wire])
                by_last_qubit[qubit].append((cost + added, (*qubits, qubit), taken | 1 << qubit))
        beam = [best for found in by_last_qubit.values() for best in heapq.nsmallest(width, found)]
    return dict(zip(order, min(beam)[1], strict=True)) if beam else None
