"""The option ``forward_budget``, and ``estimate_expval``."""

import jax
import numpy as np
import pennylane as qml
import pytest
import torch

from benchmarks.problems import problem, qnode_of
from benchmarks.shots import forward_variance
from pennylane_qndm import OptionError, UnsupportedError, estimate_expval, estimate_resources
from tests.examples import WIDE, X, ansatz, qndm, small
from tests.truth import close, derivative, exact, trainable

BUDGET = 20_000
# Five groups, whose norms sum to less than 8.
TOLERANCE = 4.5 * 8 / np.sqrt(BUDGET)


def wide(x):
    ansatz(x)
    return qml.expval(WIDE)


def truth(qfunc, x=X):
    return qml.QNode(qfunc, qml.device("default.qubit"))(x)


@pytest.mark.parametrize("differentiated", [False, True])
def test_every_framework_spends_the_budget_on_the_value(differentiated, framework):
    circuit = qndm(wide, 2, shots=3, forward_budget=BUDGET, budget=BUDGET)
    with qml.Tracker(circuit.device) as tracker:
        if differentiated:
            value = derivative(lambda x: circuit(x) ** 2 / 2, X, framework)
            close(value, truth(wide) * exact(wide, X), 6 * TOLERANCE)
        else:
            x = trainable(X, framework)
            value = (jax.jit(circuit) if framework == "jax-jit" else circuit)(x)
            close(value, truth(wide), TOLERANCE)
    assert 0.999 < tracker.totals["shots"] / (BUDGET * (1 + 3 * differentiated)) <= 1


def test_constant_tensors_keep_their_framework():
    circuit = qndm(wide, 2, forward_budget=BUDGET)
    assert isinstance(circuit(torch.tensor(X)), torch.Tensor)
    assert isinstance(circuit(jax.numpy.array(X)), jax.Array)


def test_batches_shot_vectors_and_other_outputs(simulator):
    def qfunc(x):
        qml.RX(np.array([0.2, 0.9, -0.5]), 1)
        ansatz(x)
        return qml.probs([0]), qml.expval(WIDE), qml.expval(qml.Projector([0, 1], [0, 1]))

    copies = qndm(qfunc, 2, simulator, (BUDGET, BUDGET), forward_budget=BUDGET)(X)
    assert len(copies) == 2
    for copy in copies:
        for result, expected in zip(copy, truth(qfunc), strict=True):
            close(result, expected, TOLERANCE)


def test_without_the_option_the_forward_pass_is_pennylanes():
    theirs = qml.QNode(wide, qml.device("default.qubit", 2, seed=1), shots=100)
    assert qndm(wide, 2, shots=100, budget=500)(X) == theirs(X)


@pytest.mark.parametrize(("name", "saving"), [("H4 layered", 12), ("H4 excitations", 5)])
def test_molecule_is_unbiased_cheap_and_has_a_true_error_bar(name, saving):
    runs, (qnode, angles) = 150, qnode_of(problem(name), "qndm")
    result = estimate_expval(qml.set_shots(qnode, (10_000,) * runs))(angles)
    errors, claimed = np.array(result.value) - qnode(angles), np.mean(result.standard_error)
    assert abs(errors.mean()) < 4 * claimed / np.sqrt(runs)
    assert errors.std() == pytest.approx(claimed, rel=0.1 + 3 / np.sqrt(2 * runs))
    assert forward_variance(name, 0) / (10_000 * claimed**2) > saving
    assert result.circuits <= 20 * runs
    bill = estimate_resources(qnode, forward_budget=10_000, argnum=0)(angles).forward
    assert (bill.circuits * runs, bill.shots * runs) == (result.circuits, result.shots)


def test_many_groups_go_to_the_detector():
    qnode, angles = qnode_of(problem("Random layered"), "qndm")
    result = estimate_expval(qnode, forward_budget=10_000)(angles)
    assert result.circuits <= 5
    assert abs(result.value - qnode(angles)) < 4.5 * result.standard_error


def test_refusals():
    with pytest.raises(OptionError, match="forward_budget"):
        estimate_expval(qndm(small))(X)
    with pytest.raises(OptionError, match="forward_budget"):
        qndm(small, forward_budget=5, shots_range=(10, 100))(X)
    with pytest.raises(UnsupportedError, match=r"only qml\.expval"):
        estimate_expval(qndm(lambda x: (ansatz(x), qml.probs([0]))[1], shots=10))(X)
