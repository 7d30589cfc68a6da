"""Error bars of the Hessian and the metric, by the arguments."""

import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import (
    OptionError,
    estimate_hessian,
    estimate_metric_tensor,
    qndm_hessian,
    qndm_metric_tensor,
)
from tests.examples import hubbard
from tests.truth import trainable

RUNS = 30
# The mean of this many squared normal errors, over their variance, has a logarithm within this.
SCATTER = 4 * np.sqrt(2 / RUNS)


def cat(x):
    """The gates that share the first angle see the same two outcomes, so their errors add up."""
    qml.RY(1.0, 0)
    for wire in 1, 2, 3:
        qml.CNOT([0, wire])
    for gate, angle in zip((qml.RZ, qml.RX), x, strict=True):
        for wire in range(4):
            gate(angle, wire)
    return qml.expval(qml.Z(0) @ qml.X(1) + qml.Y(2))


def metric_of(qfunc, x):
    state = qml.QNode(lambda y: (qfunc(y), qml.state())[1], qml.device("default.qubit"))
    ends = [[state(x + sign * 1e-5 * unit) for sign in (1, -1)] for unit in np.eye(len(x))]
    slopes = np.array([(a - b) / 2e-5 for a, b in ends])
    phases = slopes.conj() @ state(x)
    return np.real(slopes.conj() @ slopes.T - np.outer(phases, phases.conj()))


def gates_of(qfunc):
    return lambda x: qml.QueuingManager.remove(qfunc(x))


def holds(results, truth):
    errors = np.array([result.value - truth for result in results])
    bars = np.array([result.standard_error for result in results])
    assert np.abs(np.log((errors**2).mean(0) / (bars**2).mean(0))).max() < SCATTER
    norms = np.linalg.norm(errors, 2, axis=(1, 2))
    assert abs(np.log(np.mean(norms**2) / results[0].error_norm ** 2)) < SCATTER + 0.5


@pytest.mark.parametrize("calibrate", [False, True])
def test_bars_of_a_metric_hold_where_gates_share_an_angle(calibrate):
    qnode, x = qml.QNode(cat, qml.device("lightning.qubit", seed=1)), np.array([0.4, 0.9])
    measure = estimate_metric_tensor(qnode, budget=200, calibrate=calibrate)
    holds([measure(x) for _ in range(RUNS)], metric_of(gates_of(cat), x))


def test_bars_of_a_metric_allow_for_a_noisy_device():
    device = qml.noise.insert(qml.device("default.mixed", 5, seed=1), qml.DepolarizingChannel, 2e-3)
    x = np.array([0.4, 0.9])
    result = estimate_metric_tensor(qml.QNode(cat, device), budget=5000, gate_error=5e-3)(x)
    assert result.bias.all()
    assert np.all(abs(result.value - metric_of(gates_of(cat), x)) < 3 * result.standard_error)


def test_the_rule_for_lam_keeps_a_hubbard_model_from_leaping():
    qfunc, x = hubbard(2), trainable(np.random.default_rng(2).uniform(-0.4, 0.4, 9))
    energy, budget = qml.QNode(qfunc, qml.device("lightning.qubit", seed=1)), 100
    for _ in range(4):
        metric = estimate_metric_tensor(energy, budget=budget)(x)
        lam, error = 2 * metric.error_norm, metric.value - metric_of(gates_of(qfunc), x.numpy())
        # A rule that counted only the arguments and the budget would lie below the error.
        assert 0.3 * np.sqrt(len(x) / budget) < np.linalg.norm(error, 2) < lam
        optimizer = qml.QNGOptimizer(0.05, lam=lam)
        x, before = optimizer.step_and_cost(energy, x, metric_tensor_fn=lambda _, m=metric: m.value)
        assert energy(x) < before


def bent(x):
    qml.RY(x[0] * x[1], 0)
    qml.RY(qml.math.sin(6 * x[0]) / 3, 1)
    qml.CNOT([0, 1])
    qml.RX(x[1], 1)
    return qml.expval(qml.Z(1) + 0.5 * qml.X(0))


def test_bars_of_a_hessian_hold_with_nonlinear_processing():
    x = trainable([0.3, 0.7])
    truth = qml.jacobian(qml.grad(qml.QNode(bent, qml.device("default.qubit"))))(x)
    qnode = qml.QNode(bent, qml.device("lightning.qubit", seed=1))
    measure = estimate_hessian(qnode, budget=2000, mode="auto")
    with qml.Tracker(qnode.device) as tracker:
        results = [measure(x) for _ in range(RUNS)]
    holds(results, truth)
    assert sum(result.shots for result in results) == tracker.totals["shots"]


@pytest.mark.parametrize(
    ("estimate", "transform", "framework"),
    [
        (estimate_hessian, qndm_hessian, "autograd"),
        (estimate_hessian, qndm_hessian, "torch"),
        (estimate_metric_tensor, qndm_metric_tensor, "autograd"),
    ],
)
def test_layout_is_that_of_the_transform(estimate, transform, framework):
    @qml.qnode(qml.device("default.qubit"))
    def circuit(x, y):
        qml.RX(np.array([0.2, 0.5, 1.1]), 0)
        qml.RY(x[0, 0] * x[0, 1], 0)
        qml.CRX(y**2, [0, 1])
        return qml.expval(qml.Z(0)), qml.expval(qml.Z(1))

    args = trainable([[0.3, 0.7]], framework), trainable(0.9, framework)
    result = estimate(circuit, argnums=[0, 1])(*args)
    found, layout = qml.pytrees.flatten(result.value)
    expected, its_layout = qml.pytrees.flatten(transform(circuit, argnums=[0, 1])(*args))
    assert layout == its_layout
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, qml.math.to_numpy(theirs), atol=1e-5, strict=True)
    assert {norm.shape for norm in qml.pytrees.flatten(result.error_norm)[0]} == {(3,)}


def test_an_argument_that_feeds_no_gate_and_bad_input():
    qnode = qml.QNode(lambda x: qml.expval(qml.Z(0)), qml.device("default.qubit"), shots=10)
    for estimate in estimate_hessian, estimate_metric_tensor:
        np.testing.assert_array_equal(
            estimate(qnode)(np.ones(2)).value, np.zeros((2, 2)), strict=True
        )
    with pytest.raises(OptionError, match="approx"):
        estimate_metric_tensor(qnode, "blocks")
