"""Every kind of output, batch and stacked transform."""

import numpy as np
import pennylane as qml
import pytest
import torch

from pennylane_qndm import UnsupportedError
from tests.examples import OBSERVABLE, X, ansatz, qndm, small
from tests.truth import close, derivative, differences, exact, stacked

MATRIX = qml.matrix(OBSERVABLE)

OUTPUTS = {
    "Hadamard": lambda x: qml.expval(qml.H(0) @ qml.Z(1)),
    "basis projector": lambda x: qml.expval(qml.Projector([1, 0], [0, 1])),
    "state projector": lambda x: qml.expval(qml.Projector([0.6, 0.8j], [1]) + qml.X(0)),
    "Hermitian": lambda x: qml.expval(qml.Hermitian(MATRIX, [1, 0])),
    "sparse": lambda x: qml.expval(qml.SparseHamiltonian(OBSERVABLE.sparse_matrix(), [0, 1])),
    "repeated terms": lambda x: qml.expval(
        qml.Hamiltonian([1, 2, 0], [qml.Z(1), qml.Z(1), qml.X(0)])
    ),
    "identity": lambda x: qml.expval(qml.I(0)),
    "complex type": lambda x: qml.expval((0.5 + 0j) * qml.Z(0) + qml.X(1)),
    "product of sums": lambda x: qml.expval((qml.Z(0) + qml.X(0)) @ (qml.Z(1) - 2 * qml.X(1))),
    "untouched wire": lambda x: qml.expval(qml.Z(1) @ qml.Z(2) + qml.X(2)),
    "coefficients": lambda x: qml.expval(
        qml.Hamiltonian(x, [qml.Z(1), qml.X(0) @ qml.X(1), qml.I(0)])
    ),
    "nested coefficients": lambda x: qml.expval(
        qml.s_prod(x[0], (qml.s_prod(x[1], qml.Z(0)) + qml.Y(0)) @ qml.s_prod(x[2], qml.Z(1)))
    ),
    "trainable Hermitian": lambda x: qml.expval(qml.Hermitian(qml.math.stack([x[:2], x[1:]]), 1)),
    "several": lambda x: (qml.expval(qml.Z(0)), qml.expval(OBSERVABLE), qml.var(qml.X(1))),
    "variance of a sum": lambda x: qml.var(OBSERVABLE),
    "variance of a projector": lambda x: qml.var(qml.Projector([1, 0], [0, 1])),
    "variance of coefficients": lambda x: qml.var(qml.dot(x, [qml.Z(0), qml.X(0), qml.I(1)])),
}


def measuring(output):
    def qfunc(x):
        ansatz(x)
        return output(x)

    return qfunc


@pytest.mark.filterwarnings("ignore:Casting complex")
@pytest.mark.parametrize("name", OUTPUTS)
def test_output(name, framework):
    qfunc = measuring(OUTPUTS[name])
    close(derivative(qndm(qfunc, 3), X, framework), exact(qfunc, X))


@pytest.mark.parametrize("name", OUTPUTS)
def test_output_in_the_reversed_mode(name):
    qfunc = measuring(OUTPUTS[name])
    close(derivative(qndm(qfunc, 3, mode="reversed"), X), exact(qfunc, X))


def test_variance_ignores_a_large_constant():
    shifted = measuring(lambda x: qml.var(OBSERVABLE + 1e6 * qml.I(0)))
    close(derivative(qndm(shifted), X), exact(measuring(OUTPUTS["variance of a sum"]), X))


@pytest.mark.parametrize(
    ("output", "shots", "cause"),
    [
        (qml.state, None, "StateMP"),
        (lambda: qml.purity(0), None, "PurityMP"),
        (lambda: qml.sample(qml.Z(0)), 5, "SampleMP"),
        (lambda: qml.expval(1j * qml.Z(0) + qml.X(0)), None, "not Hermitian"),
    ],
)
def test_refused_output_leaves_the_qnode_usable(output, shots, cause):
    circuit = qndm(measuring(lambda x: output()), 2, shots=shots)
    shape = np.shape(circuit(X))
    with pytest.raises(UnsupportedError, match=cause):
        derivative(lambda x: qml.math.real(circuit(x)), X)
    assert np.shape(circuit(X)) == shape


def postselected(x):
    qml.RY(x[0], 0)
    qml.CRX(1.1, [0, 1])
    qml.RX(x[1], 1)
    outcome = qml.measure(1, postselect=1, reset=True)
    qml.cond(outcome, qml.RY)(x[2], 0)
    qml.cond(~outcome, qml.RX)(x[2], 0)
    qml.CRY(x[0], [0, 1])
    return qml.expval(OBSERVABLE), qml.var(qml.Z(0))


def test_postselection(framework, mode):
    close(
        derivative(qndm(postselected, 3, mode=mode), X, framework),
        exact(postselected, X, step=5e-3),
    )


def test_postselection_at_second_order_and_after_deferral():
    expected = exact(postselected, X, 2, step=5e-3)
    close(derivative(qndm(postselected, max_diff=2), X, order=2), expected, 1e-7)
    deferred = qml.defer_measurements(qndm(postselected))
    close(derivative(deferred, X), exact(postselected, X, step=5e-3))


@pytest.mark.parametrize("method", ["deferred", "tree-traversal"])
def test_earlier_measurement_is_served_by_the_detector(method, simulator, mode):
    def qfunc(x):
        qml.RY(0.8, 0)
        outcome = qml.measure(0, reset=True)
        qml.RY(x[0], 1)
        qml.cond(outcome, qml.RX)(x[1], 1)
        qml.CRY(x[2], [1, 0])
        return qml.expval(OBSERVABLE)

    circuit = qndm(qfunc, 3, simulator, mode=mode).update(mcm_method=method)
    close(derivative(circuit, X), exact(qfunc, X))


DATA = np.array([[0.2, 0.9], [1.3, -0.4], [0.6, 0.5]])


@pytest.mark.parametrize("gain", [lambda x: 1, lambda x: x[0]], ids=["constant", "trainable"])
def test_broadcast(gain, framework):
    def qfunc(x):
        data = DATA if gain(X) == 1 else qml.math.convert_like(DATA, x) * gain(x)
        qml.AngleEmbedding(data, [0, 1], rotation="Y")
        ansatz(x)
        return qml.expval(OBSERVABLE), qml.var(qml.Z(1))

    close(derivative(qndm(qfunc, 2), X, framework), exact(qfunc, X))


def test_torch_layer_behind_a_classical_layer():
    def qfunc(inputs, w):
        qml.AngleEmbedding(inputs, [0, 1])
        ansatz(w)
        return [qml.expval(qml.Z(0)), qml.expval(qml.X(1))]

    gradients = []
    for method in "qndm", "backprop":
        torch.manual_seed(0)
        circuit = qml.QNode(qfunc, qml.device("default.qubit", 2), diff_method=method)
        model = torch.nn.Sequential(
            torch.nn.Linear(2, 2), qml.qnn.TorchLayer(circuit, {"w": 3})
        ).double()
        (model(torch.tensor(DATA)) ** 2).sum().backward()
        gradients.append(torch.cat([p.grad.flatten() for p in model.parameters()]))
    close(gradients[0], gradients[1].numpy())


@pytest.mark.parametrize("transform", [qml.compile, qml.transforms.split_non_commuting])
def test_stacked_transform(transform, framework):
    close(derivative(transform(qndm(small, 2)), X, framework), exact(small, X))


def test_loss_over_several_calls():
    circuit, plain = qndm(small, 2), qml.QNode(small, qml.device("default.qubit"))
    expected = differences(stacked(lambda x: plain(x) ** 2 * plain(2 * x)), X, 2, step=1e-2)
    close(derivative(lambda x: circuit(x) ** 2 * circuit(2 * x), X, order=2), expected, 1e-7)
