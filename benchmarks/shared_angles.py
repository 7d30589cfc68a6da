"""The shot advantage for the gradient by the arguments, where many gates share each of them."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import pennylane as qml

from pennylane_qndm.frontend.transforms.tracing import tracer
from pennylane_qndm.tools.comparison.baselines import parameter_shift

from . import trust
from .baselines import baseline
from .everyday import Instance, Rng, molecule, trotter

DRAWS = range(4)


def _qaoa(cost: Any, mixer: Any, start: Callable[[], Any], rng: Rng) -> Instance:
    def circuit(x: Any) -> Any:
        start()
        qml.qaoa.mixer_layer(x[0], mixer)
        for layer in 1, 3:
            qml.qaoa.cost_layer(x[layer], cost)
            qml.qaoa.mixer_layer(x[layer + 1], mixer)
        return qml.expval(cost)

    return Instance(circuit, len(mixer.wires), rng.uniform(0.1, 0.8, 5))


def on_a_graph(problem: Callable, rng: Rng, **settings: Any) -> Instance:
    """A constrained problem starts from a feasible basis state, and the others from |+⟩."""
    nodes = int(rng.integers(4, 7))
    graph = nx.connected_watts_strogatz_graph(nodes, 2, 0.4, seed=int(rng.integers(1000)))
    graph.add_edge(0, 2)
    gate = qml.H
    if settings.get("constrained"):
        gate = qml.X if problem is qml.qaoa.min_vertex_cover else qml.I
    return _qaoa(*problem(graph, **settings), lambda: [gate(wire) for wire in graph], rng)


def cycle(rng: Rng, constrained: bool) -> Instance:
    graph = nx.complete_graph(3).to_directed()
    nx.set_edge_attributes(graph, {edge: rng.uniform(0.5, 2) for edge in graph.edges}, "weight")
    cost, mixer, edges = qml.qaoa.max_weight_cycle(graph, constrained=constrained)
    loop = [wire for wire, edge in edges.items() if edge in [(0, 1), (1, 0)]]
    wires, gate = (loop, qml.X) if constrained else (edges, qml.H)
    return _qaoa(cost, mixer, lambda: [gate(wire) for wire in wires], rng)


def product_formula(rng: Rng, sites: int = 5) -> Instance:
    """A Heisenberg chain leaves its Néel state, by the second-order formula."""
    energy = qml.spin.heisenberg("chain", [sites], coupling=rng.uniform(0.5, 1.5, (1, 3)))
    staggered = qml.dot([(-1.0) ** site for site in range(sites)], list(map(qml.Z, range(sites))))

    def circuit(x: Any) -> Any:
        qml.BasisState(np.arange(sites) % 2, range(sites))
        qml.TrotterProduct(energy, x[0], n=1, order=2)
        return qml.expval(staggered)

    return Instance(circuit, sites, rng.uniform(0.1, 0.6, 1))


PROBLEMS: dict[str, Callable[[Rng], Instance]] = {
    "maxcut": partial(on_a_graph, qml.qaoa.maxcut),
    **{
        f"{problem.__name__}{', constrained' * constrained}": partial(
            on_a_graph, problem, constrained=constrained
        )
        for problem in (
            qml.qaoa.max_independent_set,
            qml.qaoa.min_vertex_cover,
            qml.qaoa.max_clique,
        )
        for constrained in (False, True)
    },
    "max_weight_cycle": partial(cycle, constrained=False),
    "max_weight_cycle, constrained": partial(cycle, constrained=True),
    "UCCSD": partial(molecule, spread=0.1, sizes=(2, 3), uccsd=True),
    "Trotter, Ising": trotter,
    "Trotter, Heisenberg": product_formula,
}


def advantages(instance: Instance, budgets: Iterable[int], mode: str = "auto") -> list[float]:
    """Parameter shift runs in qubit-wise commuting groups, with the same shots in every circuit."""
    traced = tracer(instance.qnode(), None, {})((instance.x,), {})
    tape = traced.plain_tape
    slopes = (np.asarray(qml.math.to_numpy(traced.jacobians[0])) ** 2).sum(axis=1)
    circuits = variance = 0.0
    for index, slope in zip(traced.indices, slopes, strict=True):
        shift = parameter_shift(tape, [(index,)])
        if shifted := shift.tapes:
            rival = baseline(shifted, lambda means, s=shift: s.combine(np.array(means))[0])
            circuits += len(shifted) * rival.groups
            variance += slope * rival.equal / (len(shifted) * rival.groups)
    replay = trust.replay(instance)
    results = (replay.accuracy(budget, 2, mode=mode) for budget in budgets)
    return [circuits * variance / (result.shots * result.squared_error) for result in results]


def table() -> Iterable[dict[str, Any]]:
    """The mean and the least over the draws."""
    for name, make in PROBLEMS.items():
        rows = [advantages(make(np.random.default_rng(seed)), trust.BUDGETS) for seed in DRAWS]
        cells = (f"{np.mean(column):.2f} / {min(column):.2f}" for column in np.transpose(rows))
        yield {"problem": name, **dict(zip(("10³", "10⁴", "10⁶"), cells, strict=True))}
