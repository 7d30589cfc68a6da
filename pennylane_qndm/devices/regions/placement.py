"""Chooses the region of a machine on which all the circuits of a derivative run."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import networkx as nx
import pennylane as qml
from pennylane.tape import QuantumScript

from ...chips import Chip, Pairs
from ...circuits import gates
from ...options import Options
from .embedding import Layout, embedding, pair_cost
from .machines import Machine


@dataclass(frozen=True)
class Demand:
    """What some circuits ask of a machine."""

    wires: tuple[Hashable, ...]
    pairs: Pairs
    """The pairs that the user's own gates act on."""
    spares: int
    """How many more wires the detector, the ancilla and postselection may take."""
    connectivity: Pairs | None

    @classmethod
    @qml.QueuingManager.stop_recording()
    def of(
        cls, tapes: Sequence[QuantumScript], device_wires: Sequence[Hashable], options: Options
    ) -> Demand:
        used = {options.aux_wire}.union(*(tape.wires for tape in tapes))
        graph = nx.empty_graph([wire for wire in device_wires if wire in used])
        for op in (op for tape in tapes for op in tape.operations if len(op.wires) > 1):
            parts = (part.wires for part in _parts(op) if not isinstance(part, _WITHOUT_GATES))
            pairs = (pair for wires in parts for pair in pairwise(wires))
            graph.add_edges_from(pair for pair in pairs if pair[0] in graph and pair[1] in graph)
        copies = max((sum(map(_postselected_wires, t.operations)) for t in tapes), default=0)
        spares = (options.aux_wire is None) + (options.synthesis == "ancilla") + copies
        return cls(tuple(graph), tuple(graph.edges), spares, options.connectivity)

    def joined(self, with_pairs: bool = True) -> nx.Graph:
        """Return the wires as one connected graph. If the pairs form chains, it is a line."""
        graph = nx.empty_graph(self.wires)
        graph.add_edges_from(self.pairs if with_pairs else ())
        parts = [[w for w in graph if w in part] for part in nx.connected_components(graph)]
        for earlier, later in pairwise(parts):
            graph.add_edge(min(earlier[::-1], key=graph.degree), min(later, key=graph.degree))
        return graph


_WITHOUT_GATES = qml.Barrier | qml.Snapshot | qml.Identity | qml.GlobalPhase | qml.Projector


def _parts(op: qml.operation.Operator) -> Iterable[qml.operation.Operator]:
    try:
        return list(gates.flatten(op))
    except gates.DECOMPOSITION_ERRORS:
        return [op]


def _postselected_wires(op: qml.operation.Operator) -> int:
    postselects = isinstance(op, qml.Projector) or getattr(op, "postselect", None) is not None
    return len(op.wires) * postselects


@dataclass(frozen=True, eq=False)
class Placement:
    machine: Machine
    layout: Layout
    """It covers every wire of the device, those outside the region too."""
    chip: Chip
    """The region, in terms of wires, with its own error rates."""
    fault: str = ""
    """If not empty, it says which broken part a derivative cannot keep off."""
    is_own_fault: bool = False
    """Whether the user's circuit meets that part even without a derivative."""


def place(
    machine: Machine,
    demand: Demand,
    home: Layout,
    is_fixed: bool,
    by_compiler: Callable[[nx.Graph], Layout | None] | None = None,
) -> Placement:
    """Return the first placement in which the wires are joined by working pairs.

    If there is none, return one that keeps off broken parts and leaves the routing to the compiler.

    Args:
        machine: The whole chip.
        demand: The wires and pairs to place.
        home: Where each of the device's wires lies if nothing moves it.
        is_fixed: Whether the wires must stay at home.
        by_compiler: Finds a layout for a graph that the machine cannot hold without swaps.
    """
    if is_fixed:
        return _completed(machine, demand, home, home, is_fixed)
    tried = []
    for core in _cores(machine, demand, home, by_compiler):
        tried.append(_completed(machine, demand, core or home, home, is_fixed=core is None))
        if tried[-1].chip.routing_known and not tried[-1].fault:
            return tried[-1]
    return min(tried, key=lambda placement: bool(placement.fault))


def _cores(
    machine: Machine,
    demand: Demand,
    home: Layout,
    by_compiler: Callable[[nx.Graph], Layout | None] | None,
) -> Iterator[Layout | None]:
    """Yield layouts of the wires in use, best first. None leaves all the wires at home."""
    wanted = demand.joined()
    if demand.connectivity is not None:
        graph = nx.Graph(demand.connectivity).subgraph(home)
        region = _region(graph, demand.wires, demand.spares)
        wanted = wanted if region is None else graph.subgraph(region)
    if found := embedding(wanted, machine.working, home):
        yield found
    if by_compiler is None:
        yield None
    elif found := by_compiler(wanted):
        yield found
    if found := embedding(demand.joined(with_pairs=False), machine.working, home):
        yield found
    yield None


def _region(graph: nx.Graph, core: Sequence[Any], spares: int) -> list[Any] | None:
    """Return the core, the nodes that join it, and good spare ones. None if it cannot be joined."""
    if core[0] not in graph or not nx.node_connected_component(graph, core[0]) >= set(core):
        return None
    region, inner = list(core), graph.subgraph(core)
    if not nx.is_connected(inner):
        region = list(dict.fromkeys([*core, *Chip(tuple(graph.edges)).joining(core)]))
    while len(region) < len(core) + spares and (outside := nx.node_boundary(graph, region)):

        def cost(node: Hashable) -> float:
            """A spare qubit is read once, and should be cheap to reach from the whole core."""
            within = graph.subgraph([*region, node])
            costs = nx.shortest_path_length(within, node, weight=_pair_weight)
            mean_cost = sum(costs[other] for other in core) / len(core)
            return (graph.nodes[node].get("error") or 0) + mean_cost

        region.append(min((node for node in graph if node in outside), key=cost))
    return region


def _pair_weight(_: Hashable, __: Hashable, pair: Mapping[str, float | None]) -> float:
    return pair_cost(pair.get("error"))


def _completed(
    machine: Machine, demand: Demand, core: Layout, home: Layout, is_fixed: bool
) -> Placement:
    """Add spare qubits to a layout of the wires in use, and describe the region that results."""
    layout = dict(core)
    if not is_fixed:
        free_wires = [wire for wire in home if wire not in core]
        qubits = list(core.values())
        nearby = _region(machine.working, qubits, demand.spares) or []
        if len(nearby) > len(home):  # the device has too few wires to join the core
            nearby = [q for q in machine.working if q in nx.node_boundary(machine.working, qubits)]
        others = dict.fromkeys([*nearby, *machine.working, *(q for q, _ in machine.qubits)])
        layout.update(zip(free_wires, (q for q in others if q not in qubits), strict=False))
    graph = _wires_on(machine, layout, demand.connectivity)
    region = _region(graph, demand.wires, demand.spares)
    spare = [wire for wire in region or () if wire not in demand.wires]
    lacks_spare = not spare and demand.spares and len(home) > len(demand.wires)
    if region is None or (lacks_spare and demand.connectivity is None):
        spare = [wire for wire in home if wire not in demand.wires][: demand.spares]
        pairs, routing_known = None, False
    else:
        inner = graph.subgraph(region)
        has_all_pairs = demand.connectivity is None and nx.density(machine.working) == 1
        pairs = None if has_all_pairs else tuple(e for e in graph.edges if e in inner.edges)
        routing_known = all(machine.working.has_edge(layout[a], layout[b]) for a, b in pairs or ())
    in_use = {wire: layout[wire] for wire in [*demand.wires, *spare]}
    errors = {**machine.errors(in_use.values()), **machine.own_errors(in_use)}
    own_fault = _broken_part(machine, layout, [*zip(demand.wires), *demand.pairs])
    fault = own_fault or _broken_part(machine, layout, zip(spare))
    fault = fault or _cut_off(machine, layout, [*demand.wires, *spare])
    if region is None and demand.connectivity is not None:
        fault = fault or _broken_part(machine, layout, demand.connectivity)
    chip = Chip(pairs or None, routing_known, **errors)
    return Placement(machine, layout, chip, fault, bool(own_fault))


def _wires_on(machine: Machine, layout: Layout, connectivity: Pairs | None) -> nx.Graph:
    """Return the graph of the wires on working qubits, with the pairs that our gates may use."""
    wire_on = {qubit: wire for wire, qubit in layout.items()}
    graph = nx.relabel_nodes(machine.working.subgraph(wire_on), wire_on)
    if connectivity is None:
        return graph
    listed = nx.create_empty_copy(graph)
    for a, b in connectivity:
        if a in graph and b in graph and not machine.first_broken([(layout[a], layout[b])]):
            listed.add_edge(a, b, **graph.edges.get((a, b), {}))
    return listed


def _broken_part(machine: Machine, layout: Layout, used: Iterable[Sequence[Hashable]]) -> str:
    """Describe the first of these wires or pairs of wires that lies on a broken part, if any."""
    for wires in (wires for wires in used if all(wire in layout for wire in wires)):
        if broken := machine.first_broken([[layout[wire] for wire in wires]]):
            kind = "pair" if len(broken) == 2 else "qubit"
            return f"the wires {list(wires)} lie on the broken {kind} {sorted(broken)}"
    return ""


def _cut_off(machine: Machine, layout: Layout, wires: Sequence[Hashable]) -> str:
    """Describe a wire that no working pairs link to the others, if there is one."""
    reached = nx.node_connected_component(machine.working, layout[wires[0]])
    for wire in wires:
        ends = layout[wires[0]], layout[wire]
        if ends[1] not in reached:
            return (
                f"only broken pairs link the wires {[wires[0], wire]}, on the qubits {list(ends)}, "
                "or none at all"
            )
    return ""
