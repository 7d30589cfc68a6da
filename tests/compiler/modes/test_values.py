"""A derivative by an observable's coefficient is a value, and is read directly."""

import numpy as np
import pennylane as qml
import pytest
from qiskit_ibm_runtime import fake_provider

from pennylane_qndm import estimate_expval, estimate_gradient, estimate_resources
from tests.examples import X, generic_layer, qndm, random_sum
from tests.machines import Misreading, ibm
from tests.protocols.readout.test_misreads import COPIES, assert_honest
from tests.truth import close, derivative, exact

SUM = random_sum(np.random.default_rng(0), range(3), 20)
SIZES, WORDS = np.array(SUM.terms()[0]), SUM.terms()[1]
SLOPES = np.random.default_rng(1).normal(size=len(WORDS))


def force(r):
    generic_layer(range(3), 0)
    return qml.expval(qml.dot(SIZES + r * SLOPES, WORDS))


OUTPUTS = {
    "repeated words": lambda x: qml.expval(qml.dot(x, [qml.X(0), -2 * qml.X(0), qml.Y(0)])),
    "words and sums": lambda x: qml.expval(qml.dot(x, [SUM, qml.s_prod(x[2], qml.Z(1)), qml.Y(2)])),
    # One coefficient needs X₀ for the mean, and X₀Z₁ for the square.
    "variance": lambda x: qml.var(qml.s_prod(x[0], qml.X(0)) + qml.Z(1)),
    "zero coefficients": lambda x: qml.expval(qml.dot(x - X, WORDS[:3]) + qml.Z(0)),
}


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("mode", ["standard", "auto"])
def test_coefficients_beside_angles(name, mode):
    def qfunc(x):
        generic_layer(range(3), 0)
        qml.RY(x[1], 0)
        return OUTPUTS[name](x)

    truth = exact(qfunc, X)
    close(derivative(qndm(qfunc, mode=mode), X), truth)
    result = estimate_gradient(qndm(qfunc, shots=10**4, mode=mode))(X)
    assert np.all(np.abs(result.value - truth) <= 4.5 * result.standard_error + 1e-9)


def test_words_pool_their_budgets_in_every_mode(mode):
    circuit = qndm(force, 3, shots=1000, mode=mode)
    bill, result = estimate_resources(circuit)(0.0), estimate_gradient(circuit)(0.0)
    assert bill.modes == {"direct": len(WORDS)}
    assert bill.shots_range[0] >= 1000
    assert bill.qndm.circuits == result.circuits < len(WORDS) / 2
    assert 0 <= 1000 * len(WORDS) - result.shots < result.circuits


def test_one_coefficient_of_a_sum_is_read_as_its_value_is(mode):
    def scaled(r):
        generic_layer(range(3), 0)
        return qml.expval(qml.s_prod(r, SUM))

    slope = estimate_gradient(qndm(scaled, shots=10**4, mode=mode))(1.0)
    value = estimate_expval(qndm(scaled, shots=10**4))(1.0)
    assert (slope.value, slope.circuits) == (pytest.approx(value.value), value.circuits)


@pytest.mark.parametrize("misreads", [False, True])
def test_error_bar_of_a_force_holds(misreads):
    device = Misreading(3, 0.02, 0.06) if misreads else qml.device("lightning.qubit", 3, seed=1)
    options = {"gate_error": 1e-9} if misreads else {}
    result = estimate_gradient(qml.QNode(force, device, shots=[300] * COPIES), **options)(0.0)
    assert_honest(result, exact(force, 0.0))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning:qiskit_ibm_runtime")
def test_error_bar_of_a_force_holds_on_a_fake_chip():
    circuit = qml.QNode(force, ibm(3, fake_provider.FakeManilaV2()), shots=2000)
    result = estimate_gradient(circuit)(0.0)
    assert abs(result.value - exact(force, 0.0)) < 3 * result.standard_error < 0.5


def test_error_bar_counts_the_correlation_of_words():
    def bell(r):
        qml.H(0)
        qml.CNOT([0, 1])
        return qml.expval(qml.dot([r[0] + r[1], r[0] - r[1]], [qml.Z(0), qml.Z(1)]))

    # Both words have the same outcome in each of the 10⁴ shots.
    result = estimate_gradient(qndm(bell, shots=5000))(np.array([0.3, 0.1]))
    close(result.standard_error, [0.02, 0], 1e-3)


@pytest.mark.parametrize("options", [{"max_gates": 2}, {}], ids=str)
def test_groups_keep_to_the_gate_limit_and_to_a_state_vector(options):
    def pairs(x):
        for wire in range(0, 40, 2):
            qml.RY(wire / 20, wire)
            qml.CNOT([wire, wire + 1])
        return qml.expval(qml.dot(x, [qml.Z(wire + 1) for wire in range(0, 40, 2)]))

    circuit = qndm(pairs, **options)
    bill = estimate_resources(circuit)(np.full(20, 0.5))
    assert bill.max_gates <= options.get("max_gates", 8)
    assert bill.qndm.circuits < 20
    close(estimate_gradient(circuit)(np.full(20, 0.5)).value, np.cos(np.arange(20) / 10))
