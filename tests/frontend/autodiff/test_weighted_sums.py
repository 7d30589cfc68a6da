"""A loss over many outputs takes no more circuits than one output does."""

import jax
import numpy as np
import pennylane as qml
import pytest

from tests.examples import OBSERVABLE, X, ansatz, qndm
from tests.truth import close, derivative, differences, exact, stacked

DATA = np.array([0.3, -0.8, 1.1])
MIX = np.random.default_rng(0).normal(size=(6, 4))


def model(x, data):
    qml.RX(data, 1)
    qml.H(0)
    ansatz(x)
    qml.CNOT([1, 0])
    return tuple(map(qml.expval, [qml.Z(0), qml.X(1), qml.Y(0) @ qml.Y(1), OBSERVABLE]))


def node(device="default.qubit", method="qndm", **settings):
    vjp = {"device_vjp": True} if method else {}
    return qml.QNode(model, qml.device(device, 2, seed=1), diff_method=method, **vjp, **settings)


def outputs(circuit, data):
    return stacked(lambda x: circuit(x, data))


def loss(circuit, data):
    return lambda x: qml.math.sum((outputs(circuit, data)(x) - 0.2) ** 2)


def executions(circuit, run):
    with qml.Tracker(circuit.device) as tracker:
        result = run()
    with qml.Tracker(circuit.device) as forward:
        circuit(X, 0.3)
    return result, tracker.totals["executions"], forward.totals["executions"]


@pytest.mark.parametrize("data", [0.3, DATA], ids=["one", "batch"])
def test_loss_takes_one_circuit_a_parameter(data, framework, simulator):
    circuit = node(simulator)
    gradient, count, forward = executions(
        circuit, lambda: derivative(loss(circuit, data), X, framework)
    )
    close(gradient, differences(loss(node(method=None), data), X))
    assert count <= np.size(data) * (forward + 3)


@pytest.mark.parametrize("data", [0.3, DATA], ids=["one", "batch"])
@pytest.mark.parametrize("mixed", [False, True])
def test_jacobian_is_right_and_pays_for_no_output_twice(mixed, data, framework):
    def table(circuit):
        def f(x):
            y = outputs(circuit, data)(x)
            return qml.math.tensordot(qml.math.convert_like(MIX, y), y, 1) if mixed else y

        return f

    circuit = node()
    jacobian, count, forward = executions(circuit, lambda: derivative(table(circuit), X, framework))
    close(jacobian, differences(table(node(method=None)), X))
    assert count <= np.size(data) * (forward + (4 + mixed) * 3)  # a mixture is measured first


def test_hessian_of_a_loss(framework):
    close(
        derivative(loss(node(), 0.3), X, framework, 2),
        differences(loss(node(method=None), 0.3), X, 2),
    )


def test_per_sample_gradients_under_vmap():
    gradient = jax.vmap(jax.grad(lambda x, data: loss(node(), data)(x)), in_axes=(None, 0))
    expected = [differences(loss(node(method=None), data), X) for data in DATA]
    close(jax.jit(gradient)(jax.numpy.array(X), jax.numpy.array(DATA)), expected)


@pytest.mark.parametrize("shots", [10**6, (10**6, 2 * 10**6)])
def test_with_shots(shots, simulator):
    weights = np.array([[1.0, -2, 0], [0, 0.5, 0], [0.3, 0, 0], [0, 1, 0]])

    def cost(circuit):
        return lambda x: (
            qml.math.sum(weights * outputs(circuit, DATA)(x)) / (circuit.shots.num_copies or 1)
        )

    # Each sample's standard error is at most 1.6 ‖h‖₁ / √m.
    error = 1.6 * np.hypot(1.3, 2.5 + 1.3) / 1e3
    close(
        derivative(cost(node(simulator, shots=shots)), X),
        differences(cost(node(method=None)), X),
        4.5 * error,
    )


def test_constant_batch_stays_broadcast():
    circuit = node()
    with qml.Tracker(circuit.device) as tracker:
        derivative(loss(circuit, np.linspace(0, 1, 32)), X)
    assert tracker.totals["simulations"] == 1 + 3


@pytest.mark.parametrize(("scale", "shots", "tolerance"), [(1e9, None, 1e-8), (1000, 10**4, 0.045)])
def test_small_output_is_not_drowned_by_an_earlier_sum(scale, shots, tolerance):
    @qml.qnode(qml.device("default.qubit", seed=1), diff_method="qndm", shots=shots)
    def circuit(x):
        qml.RX(x, 0)
        qml.RY(x, 1)
        return qml.expval(qml.Z(0)), qml.expval(scale * qml.Z(1))

    def rows(x):
        small, large = circuit(x)
        return qml.math.stack([small + large, small])

    close(derivative(rows, 0.4)[1], -np.sin(0.4), tolerance)


def test_projector_on_a_broadcast_batch(mode):
    def qfunc(x):
        qml.RX(DATA, 0)
        ansatz(x)
        return qml.expval(qml.Projector([1, 1], [0, 1]))

    close(derivative(qndm(qfunc, mode=mode), X), exact(qfunc, X))
