import numpy as np
import pennylane as qml
import pytest

from benchmarks.baselines import Baseline, shift_baselines
from benchmarks.problems import exact_gradient, problem
from benchmarks.replay import Replay
from pennylane_qndm import estimate_gradient
from tests.examples import qndm


def skewed(x):
    """At both stops the heavy term is nearly certain, and rarely flips."""
    qml.T(1)  # no proxy follows this gate, so the variances are measured
    qml.RY(0.25, 1)
    qml.RY(x, 0)
    qml.CRY(0.2, [0, 1])
    return qml.expval(3 * qml.Z(1) + qml.X(1) + 0.5 * qml.X(0))


def test_dividing_shots_by_measured_variances_adds_no_bias():
    """Pooling the two stages would favour runs whose first stage missed the rare outcome."""
    repeats, x = 600, qml.numpy.array(0.4)
    circuit = qndm(skewed, 2, shots=(400,) * repeats, mode="hybrid", max_gates=2)
    result = estimate_gradient(circuit)(x)
    truth = qml.grad(qml.QNode(skewed, qml.device("default.qubit")))(x)
    values = np.array(result.value)
    assert result.circuits == repeats * 2 * 2 * 2  # stages, groups and stops
    assert abs(values.mean() - truth) < 4 * values.std() / np.sqrt(repeats)
    assert np.mean(np.abs(values - truth) < 1.96 * np.array(result.standard_error)) > 0.91


@pytest.mark.parametrize("budget", [10**3, 10**6])
def test_auto_is_level_with_expert_shift_near_hartree_fock(budget):
    tape = problem("H4 excitations", seed=11)
    wanted = [(index,) for index in tape.trainable_params[::3]]
    expert = Baseline.total(shift_baselines(tape, wanted)).expert
    ours = Replay(tape, wanted, exact_gradient(tape)[::3]).accuracy(budget, 2, mode="auto")
    assert expert / budget / ours.squared_error > 0.97


@pytest.mark.parametrize("budget", [30, 3_000])
def test_error_bar_is_not_zero_when_every_shot_agrees(budget):
    def nearly_certain(x):
        qml.RY(np.pi - 1e-3, 0)
        qml.CRY(x, [0, 1])
        qml.CRX(1e-3, [1, 2])
        return qml.expval(qml.Z(2))

    result = estimate_gradient(qndm(nearly_certain, 3, shots=budget, mode="hybrid"))(0.4)
    assert result.standard_error > 0.1 / budget
