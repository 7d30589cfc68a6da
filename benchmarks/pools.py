"""ADAPT-VQE: the gradients of a whole pool of operators, all at angle zero."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
import pennylane as qml
import scipy.optimize
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .baselines import Baseline, baseline
from .commutators import shared_commutators
from .problems import excitations, molecule, qnode_of, tape_of
from .replay import Replay
from .trust import BUDGETS, summary

Row = dict[str, Any]

DRAWS = range(3)
CHOSEN = 6


def qubit_pool(electrons: int, qubits: int) -> list[Operator]:
    singles, doubles = qml.qchem.excitations(electrons, qubits)
    return [
        *(qml.DoubleExcitation(0.0, w) for w in doubles),
        *(qml.SingleExcitation(0.0, w) for w in singles),
    ]


def word_pool(electrons: int, qubits: int) -> list[Operator]:
    """One word of each excitation, as in qubit-ADAPT."""
    pool = qubit_pool(electrons, qubits)
    return [qml.PauliRot(0.0, "XXXY"[-len(gate.wires) :], gate.wires) for gate in pool]


def with_pool(gates: list[Operator], pool: list[Operator], observable: Operator) -> QuantumScript:
    """Only the pool's angles are trainable."""
    tape = tape_of([*gates, *pool], observable)
    return tape.copy(trainable_params=tape.trainable_params[-len(pool) :])


@cache
def problem(name: str, seed: int, make_pool: Callable = qubit_pool) -> QuantumScript:
    """Hartree-Fock and six of the excitations, at small angles, and then the pool."""
    (observable, electrons), rng = molecule(name), np.random.default_rng(seed)
    gates = excitations(qubits := len(observable.wires), electrons, rng)
    chosen = [gates[k] for k in np.sort(rng.choice(range(electrons, len(gates)), CHOSEN, False))]
    return with_pool([*gates[:electrons], *chosen], make_pool(electrons, qubits), observable)


def pool_gradient(tape: QuantumScript) -> np.ndarray:
    qnode, angles = _pool_qnode(tape, "adjoint")
    return np.asarray(qml.grad(qnode)(angles))


def _pool_qnode(tape: QuantumScript, method: str, **options: Any) -> tuple[qml.QNode, Any]:
    def circuit(angles: Any) -> Any:
        with qml.QueuingManager.stop_recording():
            bound = tape.bind_new_parameters(list(angles), tape.trainable_params)
        for gate in bound.operations:
            qml.apply(gate)
        return qml.expval(tape.observables[0])

    device = qml.device("lightning.qubit", wires=len(tape.wires))
    qnode = qml.QNode(circuit, device, diff_method=method, gradient_kwargs=options)
    return qnode, qml.numpy.zeros(len(tape.trainable_params))


def replay(tape: QuantumScript) -> Replay:
    return Replay(tape, [(i,) for i in tape.trainable_params], pool_gradient(tape))


@cache
def _replay(*which: Any) -> Replay:
    return replay(problem(*which))


@cache
def _rivals(*which: Any) -> list[Baseline]:
    """For each gate of the pool, with the pool's other gates left out."""
    tape = problem(*which)
    count = len(tape.trainable_params)
    alone = (
        with_pool(tape.operations[:-count], [g], tape.observables[0])
        for g in tape.operations[-count:]
    )
    return [baseline(*qml.gradients.param_shift(one)) for one in alone]


def advantages() -> Iterable[Row]:
    """The shot advantage of ``"auto"`` over parameter shift."""
    for name, label, make in (
        ("H4", "excitations", qubit_pool),
        ("H4", "words", word_pool),
        ("LiH", "excitations", qubit_pool),
    ):
        row: Row = {
            "molecule": name,
            "pool": f"{len(problem(name, 0, make).trainable_params)} {label}",
        }
        rivals = [Baseline.total(_rivals(name, seed, make)) for seed in DRAWS]
        for title, shots in ("10⁴", 10**4), ("10⁶", 10**6):
            results = [_replay(name, seed, make).accuracy(shots, 2, mode="auto") for seed in DRAWS]
            pairs = zip(rivals, results, strict=True)
            row[title] = np.mean(
                [rival.equal / shots / ours.squared_error for rival, ours in pairs]
            )
        yield {
            **row,
            "most circuits": max(result.all_circuits for result in results),
            "expert shift": np.mean([rival.equal / rival.expert for rival in rivals]),
            "shared commutators": np.mean(
                [
                    rival.equal / shared_commutators(problem(name, seed, make))[0]
                    for seed, rival in zip(DRAWS, rivals, strict=True)
                ]
            ),
        }


def adapt_run(name: str, steps: int) -> list[QuantumScript]:
    """The pool after each step of exact ADAPT-VQE, which optimises all its angles every time."""
    observable, electrons = molecule(name)
    pool, gates = qubit_pool(electrons, len(observable.wires)), [qml.X(w) for w in range(electrons)]
    tapes = [with_pool(gates, pool, observable)]
    for _ in range(steps):
        grown = tape_of(
            [*gates, pool[int(np.argmax(np.abs(pool_gradient(tapes[-1]))))]], observable
        )
        qnode, angles = qnode_of(grown, "adjoint")
        best = scipy.optimize.minimize(qnode, angles, jac=qml.grad(qnode, argnums=0), tol=1e-3).x
        gates = grown.bind_new_parameters(best.tolist(), grown.trainable_params).operations
        tapes.append(with_pool(gates, pool, observable))
    return tapes


def trust_along_a_run() -> Iterable[Row]:
    """After 0, 4 and 8 steps, and in a state that is far from Hartree-Fock."""
    for name in "H4", "LiH":
        tapes = adapt_run(name, 8)[::4]
        angles = np.random.default_rng(0).normal(0, 1.5, 8).tolist()
        replays = map(replay, [*tapes, tapes[-1].bind_new_parameters(angles, range(8))])
        results = [one.accuracy(shots, 2, mode="auto") for one in replays for shots in BUDGETS]
        yield {"molecule": name, "bias over noise, and coverage": summary(results)}
