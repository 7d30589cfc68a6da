import jax
import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import UnsupportedError, qndm_metric_tensor
from tests.examples import X, generic_layer, qndm
from tests.truth import close, differences, trainable


def true_metric(gates, x):
    @qml.qnode(qml.device("default.qubit", wires=4), diff_method=None)
    def state(y):
        gates(y)
        return qml.state()

    tangents = differences(state, x).reshape(16, -1)
    overlaps = state(x).conj() @ tangents
    return (tangents.conj().T @ tangents - np.outer(overlaps.conj(), overlaps)).real


def as_qnode(gates, **settings):
    def qfunc(x):
        gates(x)
        return qml.expval(qml.Z(0))

    return qndm(qfunc, 4, **settings)


def controlled(x):
    qml.Hadamard(0)
    qml.RY(x[0], 1)
    qml.CRY(x[1], [0, 1])


def excited(x):
    qml.StatePrep(np.array([0, 0.6, 0, 0.8j]), [0, 1])
    qml.DoubleExcitation(x[0], range(4))
    generic_layer([0, 1, 2, 3], 0)
    qml.SingleExcitation(x[1] * x[0], [0, 2])
    qml.U2(x[2], x[0], 3)


def test_controlled_rotation_and_excitation_have_their_known_values():
    close(
        qndm_metric_tensor(as_qnode(controlled))(trainable(X[:2])), [[1 / 4, 1 / 8], [1 / 8, 1 / 8]]
    )

    def double(x):
        qml.BasisState(np.array([1, 1, 0, 0]), range(4))
        qml.DoubleExcitation(x, range(4))

    close(qndm_metric_tensor(as_qnode(double))(trainable(0.3)), 1 / 4)


def test_metric_against_the_state_vector(framework, simulator):
    metric = qndm_metric_tensor(as_qnode(excited, device=simulator))
    metric = jax.jit(metric) if framework == "jax-jit" else metric
    close(metric(trainable(X, framework)), true_metric(excited, X))


@pytest.mark.parametrize("approx", ["block-diag", "diag"])
def test_approximations_keep_the_blocks_that_pennylane_keeps(approx):
    def layers(x):
        generic_layer([0, 1, 2], 1)
        for row in x:
            for wire in range(3):
                (qml.RX, qml.RY, qml.RZ)[wire](row[wire], wire)
            qml.CNOT([0, 1])
            qml.CNOT([1, 2])

    x = trainable([X, 2 * X])
    expected = qml.metric_tensor(as_qnode(layers), approx=approx)(x)
    close(qndm_metric_tensor(as_qnode(layers), approx=approx)(x), expected)


def test_tape_takes_one_circuit_an_entry_and_no_pauli_terms():
    tape = qml.workflow.construct_tape(as_qnode(controlled))(trainable(X[:2]))
    tapes, finish = qndm_metric_tensor(tape)
    assert len(tapes) == 3
    assert all(
        len(op.decomposition()) == 1
        for t in tapes
        for op in t.operations
        if op.name == "DetectorCoupling"
    )
    close(finish(qml.execute(tapes, qml.device("default.qubit"))), true_metric(controlled, X[:2]))


def test_metric_with_shots():
    metric = qndm_metric_tensor(as_qnode(controlled, shots=10**6))(trainable(X[:2]))
    # An entry's standard error is at most 1.3 / (4 √m).
    close(metric, true_metric(controlled, X[:2]), 4.5 * 1.3 / 4e3)


def test_mixed_state_is_refused():
    with pytest.raises(UnsupportedError, match="BitFlip"):
        qndm_metric_tensor(as_qnode(lambda x: (qml.RX(x, 0), qml.BitFlip(0.1, 0))))(trainable(0.3))
