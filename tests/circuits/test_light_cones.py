import numpy as np
import pennylane as qml
import pytest

from benchmarks.problems import heisenberg, tape_of
from pennylane_qndm import qndm_grad, qndm_hessian
from tests.examples import qndm, random_sum
from tests.truth import close, derivative


def chain(qubits):
    gates = []
    for rotation in qml.RY, qml.RX, qml.RZ:
        gates += [rotation(0.3, wire) for wire in range(qubits)]
        gates += [qml.CNOT([i, i + 1]) for start in (0, 1) for i in range(start, qubits - 1, 2)]
    return tape_of(gates, heisenberg(qubits))


def test_circuit_does_not_grow_with_the_chain():
    def size(qubits):
        (tape,), _ = qndm_grad(chain(qubits), argnum=qubits // 2)
        return len(tape.wires), sum(
            len(op.decomposition()) if op.name == "DetectorCoupling" else 1
            for op in tape.operations
        )

    assert size(400) == size(40)
    assert size(40)[0] < 30


def test_structural_zero_runs_no_circuit():
    def qfunc(x):
        qml.RX(x[0], 0)
        qml.RX(x[1], 1)
        qml.GlobalPhase(x[2])
        return qml.expval(qml.Z(0) + qml.I(1))

    circuit = qndm(qfunc)
    with qml.Tracker(circuit.device) as tracker:
        close(derivative(circuit, [0.3, 0.5, 0.7]), [-np.sin(0.3), 0, 0])
    assert tracker.totals["executions"] == 1 + 1


def test_only_the_cone_is_undone():
    gates = [qml.RX(0.3, 0), qml.T(1), qml.CNOT([0, 1]), qml.SX(2), qml.S(3)]
    (tape,), _ = qndm_grad(tape_of(gates, qml.Z(1) @ qml.Z(2)))
    names = [op.name for op in tape.operations]
    assert [names.count(name) for name in ("T", "CNOT", "SX", "S")] == [1, 3, 1, 0]


@pytest.mark.parametrize("seed", range(25))
def test_dropping_commuting_terms_keeps_the_hessian(seed):
    rng = np.random.default_rng(seed)
    kinds = [
        qml.H,
        qml.S,
        qml.X,
        qml.T,
        qml.CNOT,
        qml.CZ,
        qml.RZ,
        qml.RX,
        qml.IsingZZ,
        qml.SingleExcitation,
    ]
    chosen = [qml.RZ, *rng.choice(kinds, 4), qml.RY, *rng.choice(kinds, 3)]
    gates = [qml.Rot(*rng.uniform(0, 3, 3), wire) for wire in range(3)] + [qml.CNOT([0, 2])]
    gates += [
        k(*rng.uniform(0, 3, k.num_params), rng.permutation(3)[: k.num_wires].tolist())
        for k in chosen
    ]
    tape = tape_of(gates, random_sum(rng, range(3), 25))
    tape.trainable_params = tape.trainable_params[9:]
    results = [
        finish(qml.execute(tapes, qml.device("lightning.qubit")))
        for ours, theirs in [
            (qndm_grad, qml.gradients.param_shift),
            (qndm_hessian, qml.gradients.param_shift_hessian),
        ]
        for tapes, finish in (ours(tape, synthesis="rotations"), theirs(tape))
    ]
    close(results[0], results[1])
    close(results[2], results[3])


def test_terms_that_commute_with_the_gate_are_not_coupled():
    gates = [qml.H(0), qml.RZ(0.7, 0), qml.CNOT([0, 1]), qml.CNOT([1, 2])]
    (tape,), _ = qndm_grad(
        tape_of(gates, qml.Z(0) + qml.Z(1) + qml.Z(2) + qml.X(0) @ qml.X(1) @ qml.X(2))
    )
    assert len(tape.operations[-1].hyperparameters["observable"].words) == 1
