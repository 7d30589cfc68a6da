"""Reads a chip's connectivity and error rates from Qiskit or Braket.

Only the part of the chip on which some given circuits would run is described.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..chips import Chip, Pairs

# Vendors quote a two-qubit gate's average error, which is 3/4 of its depolarising probability.
_AVERAGE_OVER_DEPOLARISING = 3 / 4


@dataclass(frozen=True)
class Demand:
    """The wires that some circuits use, and the pairs that their own gates act on."""

    wires: tuple[Hashable, ...] = ()
    pairs: Pairs = ()

    @classmethod
    @qml.QueuingManager.stop_recording()
    def of(cls, tapes: Sequence[QuantumScript], device_wires: Sequence[Hashable]) -> Demand:
        used = {wire for tape in tapes for wire in tape.wires}
        pairs = (op.wires for tape in tapes for op in tape.operations if len(op.wires) == 2)
        graph = nx.empty_graph([wire for wire in device_wires if wire in used])
        graph.add_edges_from(tuple(pair) for pair in pairs if set(pair) <= set(graph))
        return cls(tuple(graph), tuple(graph.edges))

    @classmethod
    def of_graph(cls, pairs: Pairs, device_wires: Sequence[Hashable]) -> Demand:
        """Return the wires and pairs of the ``connectivity`` option that the device has."""
        graph = nx.Graph(pairs).subgraph(device_wires)
        return cls(tuple(wire for wire in device_wires if wire in graph), tuple(graph.edges))

    def embeddable(self, device_wires: Sequence[Hashable], spares: int = 2) -> nx.Graph:
        """Return the pairs joined into one connected graph, with spare wires attached at the end.

        If the pairs form chains, the result is a line, which fits on every chip without swaps.
        """
        spare = [wire for wire in device_wires if wire not in self.wires][:spares]
        graph = nx.empty_graph([*self.wires, *spare])
        graph.add_edges_from(self.pairs)
        parts = [[w for w in graph if w in part] for part in nx.connected_components(graph)]
        for earlier, later in pairwise(parts):
            graph.add_edge(min(earlier[::-1], key=graph.degree), min(later, key=graph.degree))
        return graph


def _is_line(graph: nx.Graph) -> bool:
    return nx.is_tree(graph) and max(degree for _, degree in graph.degree) <= 2


def _joined_part(graph: nx.Graph, wires: Sequence[Hashable]) -> nx.Graph | None:
    """Return the connected component that holds all the wires and at least one edge, or None."""
    if not wires or wires[0] not in graph:
        return None
    part = nx.node_connected_component(graph, wires[0])
    return graph.subgraph(part) if part >= set(wires) and len(part) > 1 else None


def _as_chip(graph: nx.Graph | None, **errors: float | None) -> Chip:
    """Return a chip with the graph's edges. A graph of None means that routing is unknown."""
    if graph is None or not graph.edges:
        return Chip(None, graph is not None, **errors)
    return Chip(tuple(graph.edges), True, **errors)


def _line_for(demand: Demand, device_wires: Sequence[Hashable]) -> nx.Graph:
    """Return a line of wires to plan on, for a compiler that chooses the layout itself.

    It follows the circuit's own pairs if they fit on a line, and the order of the wires if not.
    """
    graph = demand.embeddable(device_wires)
    return graph if _is_line(graph) else Demand(demand.wires).embeddable(device_wires)


def _mean(errors: Iterable[float | None], scale: float = 1.0) -> float | None:
    """Return the mean of the known error rates divided by ``scale``, or None if none is known.

    Broken gates are listed with an error of 1. They are never used, so they are left out.
    """
    known = [error for error in errors if error is not None and error < 0.5]
    return float(np.mean(known)) / scale if known else None


def qiskit_chip(
    backend: Any,
    settings: Mapping[str, Any],
    qubits: Mapping[Hashable, int],
    demand: Demand,
    can_fix_layout: bool,
) -> tuple[Chip, tuple[int, ...] | None]:
    """Return the chip, and the physical qubit for each circuit qubit if a layout is fixed.

    Args:
        backend: What circuits are compiled for.
        settings: The user's settings of the compiler.
        qubits: Each wire's number in a Qiskit circuit.
        demand: The wires and pairs that the circuits use.
        can_fix_layout: Whether we compile the circuits ourselves.
    """
    target = backend.target
    coupling_map = settings.get("coupling_map") or target.build_coupling_map()
    machine = nx.Graph([tuple(pair) for pair in coupling_map or ()])
    is_sparse = coupling_map is not None and nx.density(machine) < 1
    if not is_sparse or not demand.wires:
        return Chip(**_qiskit_errors(target, None)), None
    wires = list(qubits)
    if not (can_fix_layout or settings.get("initial_layout") is not None):
        return _as_chip(_line_for(demand, wires), **_qiskit_errors(target, None)), None
    # Try a layout for the circuits' own pairs, and then one for a plain line. Take the first that
    # connects the circuits' wires and, if the device has any, a spare wire.
    for wanted in demand.embeddable(wires), Demand(demand.wires).embeddable(wires):
        layout = _qiskit_layout(backend, settings, qubits, wanted)
        graph = nx.empty_graph(wires)
        wire_on_qubit = {layout[number]: wire for wire, number in qubits.items()}
        graph.add_edges_from(
            (wire_on_qubit[a], wire_on_qubit[b]) for a, b in machine.subgraph(wire_on_qubit).edges
        )
        component = _joined_part(graph, demand.wires)
        if component is not None and (
            len(component) > len(demand.wires) or len(wires) == len(demand.wires)
        ):
            break
    else:
        if component is not None and len(wires) > len(component):
            component = None
    physical = {layout[qubits[wire]] for wire in (demand.wires if component is None else component)}
    return _as_chip(component, **_qiskit_errors(target, physical)), layout


def _qiskit_layout(
    backend: Any, settings: Mapping[str, Any], qubits: Mapping[Hashable, int], wanted: nx.Graph
) -> tuple[int, ...]:
    """Return the layout that Qiskit chooses for these pairs. It prefers the best qubits."""
    from qiskit import QuantumCircuit, transpile

    sample = QuantumCircuit(len(qubits), len(qubits))
    for a, b in wanted.edges:
        sample.cx(qubits[a], qubits[b])
    sample.barrier()
    sample.measure(*[[qubits[wire] for wire in wanted]] * 2)
    settings = {"seed_transpiler": 0, **settings, "routing_method": None}
    layout = transpile(sample, backend, **settings).layout
    if not layout:
        return tuple(range(len(qubits)))
    physical = layout.initial_index_layout(filter_ancillas=True)

    def relabelled(symmetry: Mapping[Hashable, Hashable]) -> tuple[int, ...]:
        moved = {qubits[wire]: qubits[image] for wire, image in symmetry.items()}
        return tuple(physical[moved.get(qubit, qubit)] for qubit in range(len(physical)))

    # Even with a seed, Qiskit picks at random between a line and its mirror image. Always taking
    # the same one lets a seeded run be repeated.
    return min(relabelled(symmetry) for symmetry in ({}, *_mirror_images(wanted)))


def _mirror_images(graph: nx.Graph) -> list[dict[Hashable, Hashable]]:
    """The map that reverses the graph if it is a line, in a list that is otherwise empty."""
    ends = [wire for wire, degree in graph.degree if degree == 1]
    if len(ends) != 2 or not nx.is_tree(graph):
        return []
    line = nx.shortest_path(graph, *ends)
    return [dict(zip(line, reversed(line), strict=True))]


def _qiskit_errors(target: Any, physical: set[int] | None) -> dict[str, Any]:
    """Return the mean gate and readout errors on the ``physical`` qubits, or on all if None."""

    def errors(width: int, names: Iterable[str]) -> Iterable[float | None]:
        for name in names:
            for qubits, properties in target[name].items():
                if (
                    qubits
                    and len(qubits) == width
                    and (physical is None or physical >= set(qubits))
                ):
                    yield properties and properties.error

    names = list(target.operation_names)
    return {
        "gate_error": _mean(errors(2, names), _AVERAGE_OVER_DEPOLARISING),
        "readout_error": _mean(errors(1, {"measure"}.intersection(names))),
    }


def braket_chip(properties: Any, wires: Sequence[Hashable], demand: Demand) -> Chip:
    """Return the chip of a Braket device.

    The plug-in puts the n-th wire on qubit n, unless the service rewires the circuit. If those
    qubits do not connect the circuits' wires, or reach none of the device's spare wires, a line is
    assumed.
    """
    errors = _braket_errors(getattr(properties, "standardized", None))
    connectivity = getattr(getattr(properties, "paradigm", None), "connectivity", None)
    if connectivity is None or connectivity.fullyConnected or not demand.wires:
        return Chip(**errors)
    graph = nx.empty_graph(wires)
    for qubit, neighbours in connectivity.connectivityGraph.items():
        pairs = ((int(qubit), int(other)) for other in neighbours)
        graph.add_edges_from((wires[a], wires[b]) for a, b in pairs if max(a, b) < len(wires))
    component = _joined_part(graph, demand.wires)
    lacks_spare = component is not None and len(component) == len(demand.wires) < len(wires)
    return _as_chip(
        _line_for(demand, wires) if component is None or lacks_spare else component, **errors
    )


def _braket_errors(standardized: Any) -> dict[str, Any]:
    """Return the mean gate and readout errors from Braket's standardized device properties."""

    def infidelities(entries: Iterable[Any], kind: str = "") -> Iterable[float]:
        return (1 - e.fidelity for e in entries if not kind or e.fidelityType.name == kind)

    pairs = getattr(standardized, "twoQubitProperties", None) or {}
    qubits = getattr(standardized, "oneQubitProperties", None) or {}
    gates = [entry for pair in pairs.values() for entry in pair.twoQubitGateFidelity]
    singles = [entry for qubit in qubits.values() for entry in qubit.oneQubitFidelity]
    # Newer devices state one figure for the whole chip.
    gates += getattr(standardized, "twoQubitGateFidelity", None) or ()
    readouts = [*infidelities(singles, "READOUT")]
    readouts += infidelities(getattr(standardized, "readoutFidelity", None) or ())
    return {
        "gate_error": _mean(infidelities(gates), _AVERAGE_OVER_DEPOLARISING),
        "readout_error": _mean(readouts),
    }
