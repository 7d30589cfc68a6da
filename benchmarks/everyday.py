"""A seeded family of everyday problems, many of them with one argument in many gates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np
import pennylane as qml
import scipy.optimize
from pennylane.operation import Operator

Rng = np.random.Generator

# The estimator's constants were fixed on other seeds, before these were drawn.
REPORTED_SEEDS = range(60, 63)


@dataclass(frozen=True)
class Instance:
    """The cost is the mean of the circuit's one output over its batch, if it has one."""

    circuit: Callable[[Any], Any]
    wires: int
    x: np.ndarray

    def qnode(self, seed: int = 0, **settings: Any) -> qml.QNode:
        device = qml.device("lightning.qubit", wires=self.wires, seed=seed)
        return qml.QNode(self.circuit, device, **settings)


def _alternating(
    start: Callable[[], Any], layers: Sequence[Operator], observable: Operator, x: np.ndarray
) -> Instance:
    """Each argument in turn evolves under the terms of one layer."""

    def circuit(x: Any) -> Any:
        start()
        for step in range(len(x)):
            for word, weight in layers[step % len(layers)].pauli_rep.items():
                if word:
                    angle = 2 * float(np.real(weight)) * x[step]
                    qml.PauliRot(angle, "".join(word.values()), list(word))
        return qml.expval(observable)

    return Instance(circuit, len(observable.wires), x)


def _each(gate: Callable[[int], Any], wires: Sequence[int]) -> Callable[[], Any]:
    return lambda: [gate(wire) for wire in wires]


def qaoa(graph: nx.Graph, rng: Rng, depth: int, weighted: bool = False) -> Instance:
    weights = rng.uniform(0.25, 0.75, len(graph.edges)) if weighted else [0.5] * len(graph.edges)
    cost = qml.dot(weights, [qml.Z(a) @ qml.Z(b) for a, b in graph.edges])
    mixer = qml.sum(*map(qml.X, graph))
    x = rng.uniform(0.1, 0.8, 2 * depth) * np.tile([1, -0.7], depth)
    return _alternating(_each(qml.H, list(graph)), [cost, mixer], cost, x)


def regular_qaoa(rng: Rng, nodes: int = 8, depth: int = 2, weighted: bool = False) -> Instance:
    graph = nx.random_regular_graph(3, nodes, seed=int(rng.integers(1000)))
    return qaoa(graph, rng, depth, weighted)


def dense_qaoa(rng: Rng, sizes: Sequence[int] = (6, 7, 8)) -> Instance:
    return qaoa(nx.complete_graph(int(rng.choice(sizes))), rng, depth=1)


def _bonds(pauli: Callable, sites: int) -> Operator:
    return qml.sum(*(pauli(a) @ pauli(b) for a, b in pairwise(range(sites))))


def ising(rng: Rng, sites: int = 8, depth: int = 2) -> Instance:
    """A Hamiltonian variational ansatz."""
    bonds, field = _bonds(qml.Z, sites), qml.sum(*map(qml.X, range(sites)))
    energy = -1.0 * bonds - rng.uniform(0.5, 1.5) * field
    x = rng.uniform(0.05, 0.5, 2 * depth)
    return _alternating(_each(qml.H, range(sites)), [bonds, field], energy, x)


def heisenberg(rng: Rng, sites: int = 6) -> Instance:
    """A Hamiltonian variational ansatz on the Néel state."""
    xx, yy, zz = (_bonds(pauli, sites) for pauli in (qml.X, qml.Y, qml.Z))
    energy = xx + yy + rng.uniform(0.5, 1.5) * zz
    start = _each(qml.X, range(0, sites, 2))
    return _alternating(start, [xx + yy, zz], energy, rng.uniform(-0.5, 0.5, 4))


def hubbard(rng: Rng) -> Instance:
    """A Hamiltonian variational ansatz on three sites."""
    hopping = qml.spin.fermi_hubbard("chain", [3], hopping=1.0, coulomb=0.0)
    repulsion = qml.spin.fermi_hubbard("chain", [3], hopping=0.0, coulomb=1.0)
    energy = (hopping + rng.uniform(2, 8) * repulsion).simplify()
    layers = [hopping.simplify(), repulsion.simplify()]
    return _alternating(_each(qml.X, [0, 3, 4]), layers, energy, rng.uniform(-0.8, 0.8, 4))


def trotter(rng: Rng) -> Instance:
    """The magnetisation of an Ising ring after a quench: 30 gates share the time."""
    bonds = [qml.Z(site) @ qml.Z((site + 1) % 5) for site in range(5)]
    generator = qml.dot(rng.uniform(0.7, 1.3, 10), [*bonds, *map(qml.X, range(5))])
    magnetisation = qml.dot(rng.uniform(0.7, 1.3, 5), [qml.Z(site) for site in range(5)])

    def circuit(x: Any) -> Any:
        qml.ApproxTimeEvolution(generator, x[0], 3)
        return qml.expval(magnetisation)

    return Instance(circuit, 5, rng.uniform(0.2, 1.2, 1))


def sum_of_z(rng: Rng, batch: int | None = None, wires: int = 8, field: float = 0) -> Instance:
    """A classifier's layers. The samples of a batch lie close together, so their biases add."""
    inputs = rng.uniform(0, 1.5, wires) + (rng.normal(0, 0.2, (batch, wires)) if batch else 0)
    observable = qml.dot(rng.uniform(0.5, 1.5, wires), [qml.Z(wire) for wire in range(wires)])
    if field:
        observable += field * qml.sum(*map(qml.X, range(wires)))
    layers = 1 if batch else 2

    def circuit(x: Any) -> Any:
        qml.AngleEmbedding(inputs, range(wires), rotation="Y")
        qml.BasicEntanglerLayers(qml.math.reshape(x, (layers, wires)), range(wires), qml.RY)
        return qml.expval(observable)

    return Instance(circuit, wires, rng.normal(0, rng.choice([0.3, 1.5]), layers * wires))


@cache
def hydrogen_chain(atoms: int, spacing: float) -> tuple[Operator, int]:
    positions = np.array([[0, 0, spacing * atom] for atom in range(atoms)])
    system = qml.qchem.Molecule(["H"] * atoms, positions, charge=atoms % 2, unit="angstrom")
    coefficients, words = qml.qchem.molecular_hamiltonian(system)[0].terms()
    return qml.dot([float(c) for c in coefficients], words), system.n_electrons


def molecule(
    rng: Rng,
    spread: float | None,
    sizes: Sequence[int] = (2, 3, 4),
    spacings: Sequence[float] = (0.7, 0.9, 1.1),
    uccsd: bool = False,
    off_diagonal: bool = False,
) -> Instance:
    """H₂, H₃⁺ or H₄ at angles of the given spread, or at their minimum if it is None."""
    energy, electrons = hydrogen_chain(int(rng.choice(sizes)), float(rng.choice(spacings)))
    wires = range(len(energy.wires))
    if off_diagonal:
        terms = {w: c for w, c in energy.pauli_rep.items() if set(w.values()) - {"Z"}}
        energy = qml.pauli.PauliSentence(terms).operation()
    singles, doubles = qml.qchem.excitations(electrons, len(wires))
    occupied = qml.qchem.hf_state(electrons, len(wires))

    def circuit(x: Any) -> Any:
        if uccsd:
            qml.UCCSD(x, wires, *qml.qchem.excitations_to_wires(singles, doubles), occupied)
        else:
            qml.AllSinglesDoubles(x, wires, occupied, singles, doubles)
        return qml.expval(energy)

    x = rng.normal(0, spread or 0, len(singles) + len(doubles))
    if spread is None:
        exact = Instance(circuit, len(wires), x).qnode()
        x = scipy.optimize.minimize(exact, x, jac=qml.grad(exact, argnums=0), tol=1e-4).x
    return Instance(circuit, len(wires), x)


FAMILY: dict[str, Callable[[Rng], Instance]] = {
    "QAOA, 3-regular": regular_qaoa,
    "QAOA, complete": dense_qaoa,
    "QAOA, weighted": partial(regular_qaoa, weighted=True),
    "Ising": ising,
    "Heisenberg": heisenberg,
    "Hubbard": hubbard,
    "Trotter": trotter,
    "sum of Z": sum_of_z,
    "sum of Z, batch of 32": partial(sum_of_z, batch=32, wires=4),
    "molecule, zero": partial(molecule, spread=0),
    "molecule, small": partial(molecule, spread=0.1),
    "molecule, random": partial(molecule, spread=2),
    "molecule, converged": partial(molecule, spread=None),
    "molecule, stretched": partial(molecule, spread=0.3, spacings=(1.8, 2.4)),
    "molecule, UCCSD": partial(molecule, spread=0.2, sizes=(2, 3), uccsd=True),
    "molecule, off-diagonal": partial(molecule, spread=0.2, off_diagonal=True),
    "sum of Z and X, batch of 32": partial(sum_of_z, batch=32, wires=4, field=0.3),
}

# A Hessian's circuits grow with the square of the gates, so these are smaller.
HESSIAN_FAMILY: dict[str, Callable[[Rng], Instance]] = {
    "QAOA, complete": partial(dense_qaoa, sizes=(6, 8)),
    "QAOA, weighted": partial(regular_qaoa, nodes=6, depth=1, weighted=True),
    "Ising": partial(ising, depth=1),
    "molecule, small": partial(molecule, spread=0.1, sizes=(2, 3)),
}


def draw(family: dict[str, Callable[[Rng], Instance]], kind: str, seed: int) -> Instance:
    return family[kind](np.random.default_rng([seed, list(family).index(kind)]))
