"""Budgets, batches and accuracy with shots, through whole QNodes."""

import numpy as np
import pennylane as qml
import pytest

from benchmarks.problems import exact_gradient, problem, qnode_of
from pennylane_qndm import estimate_gradient, estimate_resources
from tests.examples import OBSERVABLE, WIDE, X, ansatz, ladder, qndm, small
from tests.truth import close, derivative, exact, trainable


def wide(x):
    ansatz(x)
    return qml.expval(WIDE)


@pytest.mark.parametrize("shots", [1, 2, 7, 100, 10**5])
@pytest.mark.parametrize(
    ("estimator", "circuits", "batches"), [("auto", 5, 2), ("single", 1, 1), ("bounded", 9, 1)]
)
def test_budget_is_for_one_derivative(shots, estimator, circuits, batches):
    circuit = qndm(wide, 2, shots=shots, estimator=estimator)
    with qml.Tracker(circuit.device) as tracker:
        result = estimate_gradient(circuit)(X)
    assert tracker.totals["shots"] == result.shots == 3 * shots
    assert tracker.totals["executions"] == result.circuits <= 3 * circuits
    assert tracker.totals["batches"] <= batches
    assert np.all(np.abs(result.value - exact(wide, X)) < 4.5 * result.standard_error)


def test_variance_shares_one_budget():
    def qfunc(x):
        ansatz([x, 0.3, 0.5])
        return qml.var(OBSERVABLE)

    result = estimate_gradient(qndm(qfunc, shots=90_000))(0.4)
    assert result.shots == 90_000
    assert abs(result.value - exact(qfunc, 0.4)) < 4.5 * result.standard_error < 0.1


def test_shot_vector(framework):
    copies = derivative(qndm(small, 2, shots=(40_000, 40_000, 90_000)), X, framework)
    close(copies, [exact(small, X)] * 3, 4.5 * 1.3 * 1.3 / 200)
    assert not np.array_equal(copies[0], copies[1])


def test_seeded_device_repeats_and_moves_on(simulator):
    first, second = (qndm(wide, 2, simulator, shots=1000) for _ in range(2))
    gradient = derivative(first, X)
    close(derivative(second, X), gradient, 0)
    assert not np.array_equal(derivative(first, X), gradient)


@pytest.mark.parametrize("shots", [None, 10_000])
@pytest.mark.parametrize(("scale", "constant"), [(2625.5, 0), (1e-6, 0), (1, 1e6)])
def test_units_change_nothing_else(scale, constant, shots):
    def rescaled(x):
        ansatz(x)
        return qml.expval(scale * WIDE + constant * qml.I(0))

    ours, plain = (estimate_gradient(qndm(f, shots=shots))(X).value for f in (rescaled, wide))
    close(ours / scale, plain, 1e-9)


def test_single_word_is_unbiased_and_as_precise_as_parameter_shift():
    def qfunc(x):
        qml.RY(0.6, 0)
        qml.RX(x, 0)
        qml.RY(0.5, 0)
        return qml.expval(3 * qml.Z(0))

    shots, repeats = 100, 1500
    values = np.array(
        estimate_gradient(qndm(qfunc, 1, "lightning.qubit", (shots,) * repeats))(0.9).value
    )
    variance = 9 / shots
    assert abs(values.mean() - exact(qfunc, 0.9)) < 4.5 * np.sqrt(variance / repeats)
    assert values.var() < variance * (1 + 4.5 * np.sqrt(2 / repeats))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("control", "shots", "estimator", "tolerance"),
    [(None, 10**5, "auto", 0.02), (0.6, 10**6, "auto", 0.1), (0.6, 10**6, "bounded", 0.1)],
)
def test_ladder_that_flips_every_term(control, shots, estimator, tolerance, seed):
    qfunc, slope = ladder(12, control)
    circuit = qndm(qfunc, device="lightning.qubit", shots=shots, seed=seed, estimator=estimator)
    assert estimate_gradient(circuit)(0.7).value == pytest.approx(slope(0.7), rel=tolerance)


def test_error_bars_cover_the_truth_on_a_molecule():
    tape = problem("H2 layered")
    circuit, angles = qnode_of(tape, "qndm", shots=(10_000,) * 25)
    result = estimate_gradient(circuit)(angles)
    errors = np.abs(np.array(result.value) - exact_gradient(tape))
    assert np.mean(errors <= 1.96 * np.array(result.standard_error) + 1e-12) >= 0.9


def test_error_bars_follow_classical_processing():
    def qfunc(x, y):
        qml.RX(3 * x, 0)
        qml.RX(4 * x + y, 1)
        return qml.expval(qml.Z(0) + qml.Z(1))

    result = estimate_gradient(qndm(qfunc, shots=10_000))(trainable(0.0), trainable(0.0))
    # At zero each gate's derivative has the standard error 1/√m.
    close(result.standard_error, (0.05, 0.01), 1e-4)
    close(result.strengths, [[np.pi / 2, 3 * np.pi / 2]] * 2)


@pytest.mark.parametrize("shots", [None, 10, (10, 20)])
def test_budget_is_apart_from_the_forward_pass(shots):
    circuit = qndm(small, 2, shots=shots, budget=100_000)
    bill, copies = estimate_resources(circuit)(X), np.size(shots)
    with qml.Tracker(circuit.device) as tracker:
        gradient = derivative(circuit, X)
    assert tracker.totals["shots"] == bill.forward.shots + bill.qndm.shots
    assert (bill.forward.shots, bill.qndm.shots) == (2 * np.sum(shots or 0), 3 * copies * 100_000)
    close(np.reshape(gradient, (copies, 3)), [exact(small, X)] * copies, 4.5 * 1.6 * 1.3 / 316)
