"""Reads a chip's pairs and error rates from Qiskit or Braket, for the wires of some circuits."""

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

# Vendors quote the average error of a two-qubit gate, which is this share of the depolarising one.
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
        graph = nx.Graph(pairs).subgraph(device_wires)
        return cls(tuple(wire for wire in device_wires if wire in graph), tuple(graph.edges))

    def embeddable(self, device_wires: Sequence[Hashable], spares: int = 2) -> nx.Graph:
        """The circuit's own pairs, joined into one graph, with spare wires at the end.

        Where the pairs form chains, that is a line, which every chip holds without swaps.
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
    """The part of the graph that holds all the wires, if one does."""
    if not wires or wires[0] not in graph:
        return None
    part = nx.node_connected_component(graph, wires[0])
    return graph.subgraph(part) if part >= set(wires) and len(part) > 1 else None


def _as_chip(graph: nx.Graph | None, **errors: float | None) -> Chip:
    if graph is None or not graph.edges:
        return Chip(None, graph is not None, **errors)
    return Chip(tuple(graph.edges), True, **errors)


def _line_for(demand: Demand, device_wires: Sequence[Hashable]) -> nx.Graph:
    """For a compiler that chooses the layout itself."""
    graph = demand.embeddable(device_wires)
    return graph if _is_line(graph) else Demand(demand.wires).embeddable(device_wires)


def _mean(errors: Iterable[float | None], scale: float = 1.0) -> float | None:
    """Broken gates, which are listed with an error of 1, are never used."""
    known = [error for error in errors if error is not None and error < 0.5]
    return float(np.mean(known)) / scale if known else None


def qiskit_chip(
    backend: Any,
    settings: Mapping[str, Any],
    qubits: Mapping[Hashable, int],
    demand: Demand,
    can_fix_layout: bool,
) -> tuple[Chip, tuple[int, ...] | None]:
    """The chip, and the physical qubit that each qubit of a circuit should be given.

    Args:
        backend: What circuits are compiled for.
        settings: The user's settings of the compiler.
        qubits: Each wire's number in a Qiskit circuit.
        demand: What the circuits need.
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
    for wanted in demand.embeddable(wires), Demand(demand.wires).embeddable(wires):
        layout = _qiskit_layout(backend, settings, qubits, wanted)
        graph = nx.empty_graph(wires)
        on_qubit = {layout[number]: wire for wire, number in qubits.items()}
        graph.add_edges_from(
            (on_qubit[a], on_qubit[b]) for a, b in machine.subgraph(on_qubit).edges
        )
        part = _joined_part(graph, demand.wires)
        if part is not None and (len(part) > len(demand.wires) or len(wires) == len(demand.wires)):
            break
    else:
        part = None if part is None or len(wires) > len(part) else part
    physical = {layout[qubits[wire]] for wire in (demand.wires if part is None else part)}
    return _as_chip(part, **_qiskit_errors(target, physical)), layout


def _qiskit_layout(
    backend: Any, settings: Mapping[str, Any], qubits: Mapping[Hashable, int], wanted: nx.Graph
) -> tuple[int, ...]:
    """Where the compiler puts a circuit with these pairs. It prefers the chip's best qubits."""
    from qiskit import QuantumCircuit, transpile

    sample = QuantumCircuit(len(qubits), len(qubits))
    for a, b in wanted.edges:
        sample.cx(qubits[a], qubits[b])
    sample.barrier()
    sample.measure(*[[qubits[wire] for wire in wanted]] * 2)
    settings = {"seed_transpiler": 0, **settings, "routing_method": None}
    layout = transpile(sample, backend, **settings).layout
    return tuple(
        layout.initial_index_layout(filter_ancillas=True) if layout else range(len(qubits))
    )


def _qiskit_errors(target: Any, physical: set[int] | None) -> dict[str, Any]:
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
    """The plug-in puts each wire on the qubit of its position, unless the service rewires it."""
    errors = _braket_errors(getattr(properties, "standardized", None))
    connectivity = getattr(getattr(properties, "paradigm", None), "connectivity", None)
    if connectivity is None or connectivity.fullyConnected or not demand.wires:
        return Chip(**errors)
    graph = nx.empty_graph(wires)
    for qubit, neighbours in connectivity.connectivityGraph.items():
        pairs = ((int(qubit), int(other)) for other in neighbours)
        graph.add_edges_from((wires[a], wires[b]) for a, b in pairs if max(a, b) < len(wires))
    part = _joined_part(graph, demand.wires)
    lacks_spare = part is not None and len(part) == len(demand.wires) < len(wires)
    return _as_chip(_line_for(demand, wires) if part is None or lacks_spare else part, **errors)


def _braket_errors(standardized: Any) -> dict[str, Any]:
    def infidelities(entries: Iterable[Any], kind: str = "") -> Iterable[float]:
        return (1 - e.fidelity for e in entries if not kind or e.fidelityType.name == kind)

    pairs, qubits = (
        getattr(standardized, f"{n}QubitProperties", None) or {} for n in ("two", "one")
    )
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
