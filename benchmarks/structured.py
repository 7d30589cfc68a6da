"""Observables whose terms can all pull the same way, at the points that training visits.

A random state or a random observable hides such structure, and so hides an estimator's bias.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pennylane as qml
import scipy.optimize
from pennylane.operation import Operator

from .everyday import Instance, Rng

# The shares of the way from the start's cost to the end's, at which a training run is sampled.
PROGRESS = (0.15, 0.6, 0.95)


def chain(x: Any) -> None:
    """Each rotation flips all the later wires."""
    for wire in range(len(x)):
        qml.RY(x[wire], wire)
    for pair in pairwise(range(len(x))):
        qml.CNOT(pair)


def two_layers(x: Any) -> None:
    wires = len(x) // 2
    chain(x[:wires])
    for wire in range(wires):
        (qml.RY, qml.RX)[wire % 2](x[wires + wire], wire)


def state_of(ansatz: Callable[[Any], None], x: np.ndarray) -> np.ndarray:
    return qml.QNode(lambda: (ansatz(x), qml.state())[1], qml.device("default.qubit"))()


def instance(ansatz: Callable[[Any], None], observable: Operator, x: np.ndarray) -> Instance:
    return Instance(lambda x: (ansatz(x), qml.expval(observable))[1], len(observable.wires), x)


def _start(rng: Rng, size: int) -> np.ndarray:
    return rng.uniform(-np.pi, np.pi, size)


def overlap(rng: Rng, wires: int = 5) -> Instance:
    """State preparation: the fidelity with a state that the circuit can reach."""
    target = qml.Projector(state_of(chain, _start(rng, wires)), range(wires))
    return instance(chain, target, _start(rng, wires))


def basis_projector(rng: Rng, wires: int = 6) -> Instance:
    """The chance of one outcome, written as a matrix."""
    matrix = np.diag(np.eye(2**wires)[rng.integers(2**wires)])
    return instance(two_layers, qml.Hermitian(matrix, range(wires)), _start(rng, 2 * wires))


def dense(rng: Rng, wires: int = 4) -> Instance:
    """A random matrix with one eigenvalue far outside the rest, in a state within reach."""
    noise = rng.normal(size=(2**wires, 2**wires)) / 2**wires
    far = state_of(two_layers, _start(rng, 2 * wires))
    matrix = noise + noise.T + 3 * np.outer(far, far.conj())
    return instance(two_layers, qml.Hermitian(matrix, range(wires)), _start(rng, 2 * wires))


def deflated(rng: Rng, wires: int = 5) -> Instance:
    """The cost of an excited state: an Ising chain, plus a penalty on a known state."""
    energy = qml.spin.transverse_ising("chain", [wires], coupling=1.0, h=rng.uniform(0.5, 1.5))
    known = qml.Projector(state_of(chain, rng.normal(0, 0.5, wires)), range(wires))
    return instance(chain, energy + 20 * known, _start(rng, wires))


def penalty(rng: Rng, wires: int = 10) -> Instance:
    """A knapsack's constraint, squared."""
    load = qml.dot(rng.uniform(0.5, 1.5, wires), [qml.Z(wire) for wire in range(wires)])
    excess = (load - rng.uniform(0, 3) * qml.I(0)).pauli_rep
    return instance(chain, (excess @ excess).operation(), _start(rng, wires))


def all_to_all(rng: Rng, wires: int = 9) -> Instance:
    """The Lipkin-Meshkov-Glick model."""
    pairs = qml.sum(*(qml.Z(a) @ qml.Z(b) for a, b in combinations(range(wires), 2)))
    energy = -2 / wires * pairs - rng.uniform(0.3, 1.5) * qml.sum(*map(qml.X, range(wires)))
    return instance(chain, energy, _start(rng, wires))


def magnetisation(rng: Rng, wires: int = 13) -> Instance:
    return instance(chain, qml.sum(*map(qml.Z, range(wires))), _start(rng, wires))


STRUCTURED: dict[str, Callable[..., Instance]] = {
    "overlap": overlap,
    "projector": basis_projector,
    "dense Hermitian": dense,
    "energy and overlap": deflated,
    "squared penalty": penalty,
    "all-to-all": all_to_all,
    "sum of Z": magnetisation,
}
# For the tables that run many more circuits for each problem.
SMALL: dict[str, Callable[..., Instance]] = {
    kind: partial(make, wires=wires)
    for (kind, make), wires in zip(STRUCTURED.items(), (4, 5, 3, 4, 7, 7, 10), strict=True)
}


def cost_and_gradient(start: Instance) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """Exact, from state vectors. Each argument is the angle of one Pauli rotation."""
    tape = qml.tape.make_qscript(start.circuit)(start.x)
    observable, wires = tape.observables[0], range(start.wires)
    matrix = (
        qml.matrix(observable, wires)
        if observable.pauli_rep is None
        else observable.pauli_rep.to_mat(wires, format="csr")
    )
    device = qml.device("lightning.qubit", wires=start.wires)

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        points = [x, *(x + np.pi * np.eye(len(x)))]
        gates = (qml.tape.make_qscript(start.circuit)(point).operations for point in points)
        state, *turned = device.execute([qml.tape.QuantumScript(g, [qml.state()]) for g in gates])
        image = matrix @ state
        return float(np.vdot(state, image).real), (np.conj(turned) @ image).real

    return evaluate


def _descent(evaluate: Callable, x: np.ndarray, sign: int, steps: int = 80) -> list[np.ndarray]:
    """Points along a run of Adam, which has the same steps whatever the cost's scale is."""
    optimiser, points, costs = qml.AdamOptimizer(0.12, eps=1e-12), [], []
    for _ in range(steps):
        cost, gradient = evaluate(x)
        points.append(x)
        costs.append(sign * cost)
        (x,) = optimiser.apply_grad([sign * gradient], [qml.numpy.array(x)])
        x = np.array(x)
    gained = (costs[0] - np.array(costs)) / (costs[0] - min(costs))
    return [points[int(np.argmax(gained >= share))] for share in (*PROGRESS, 1)]


def _near_saddle(evaluate: Callable, x: np.ndarray, rng: Rng) -> np.ndarray:
    """Beside the nearest point of zero gradient, which among so many is nearly always a saddle."""
    flat = scipy.optimize.least_squares(lambda y: evaluate(y)[1], x, max_nfev=8).x
    return flat + rng.normal(0, 0.1, len(x))


def training_points(start: Instance, rng: Rng) -> list[np.ndarray]:
    """The start, four points on the way to a minimum and four to a maximum, and two saddles."""
    evaluate = cost_and_gradient(start)
    down, up = (_descent(evaluate, start.x, sign) for sign in (1, -1))
    # For a chain of rotations, turning one wire of a minimum over leads to another flat point.
    flipped = down[-1] + np.pi * np.eye(len(start.x))[0]
    saddles = [_near_saddle(evaluate, x, rng) for x in (start.x, flipped)]
    return [start.x, *down, *up, *saddles]
