"""Every mode on every plug-in, with wire labels that are out of order or are no integers."""

import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import FallbackWarning, compare, estimate_gradient, qndm_metric_tensor
from tests.compiler.test_metric import true_metric
from tests.examples import qndm
from tests.machines import aws, ibm
from tests.truth import close, derivative, exact, trainable

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::UserWarning:qiskit_ibm_runtime"
)

X = np.array([0.7, 1.9])
DEVICES = {
    "qiskit.remote": ibm,
    "qiskit.remote, mitigated": lambda wires: ibm(wires, resilience_level=1),
    "qiskit.aer": lambda wires: qml.device("qiskit.aer", wires, seed_simulator=1),
    "braket.local": lambda wires: qml.device("braket.local.qubit", wires),
    "braket, program sets": lambda wires: aws(wires, program_sets=(100, 10**6))[0],
    "cirq": lambda wires: qml.device("cirq.simulator", wires),
}
LABELS = {"permuted": ([1, 2, 0], 0, 1), "named": (["b", "spare", "a"], "a", "b")}


def lopsided(a, b):
    def gates(x):
        qml.RX(0.5, a)
        qml.CRX(0.9, [a, b])
        qml.RY(x[0], a)
        qml.RY(x[1], b)

    return gates, qml.Z(a) + 0.5 * qml.Z(b)


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("name", DEVICES)
def test_gradient_and_metric(name, labels, mode):
    np.random.seed(1)  # Braket's and Cirq's simulators draw from it
    wires, a, b = LABELS[labels]
    gates, observable = lopsided(a, b)

    def qfunc(x):
        gates(x)
        return qml.expval(observable)

    circuit, shots = qml.QNode(qfunc, DEVICES[name](wires), shots=3000), 3000
    result = estimate_gradient(circuit, mode=mode)(X)
    assert np.all(np.abs(result.value - exact(qfunc, X)) < 4.5 * result.standard_error)
    assert result.standard_error.max() < 0.06
    if mode in ("standard", "auto"):  # the other modes have auto's metric
        # An entry is a quarter of a mean of ±1, or a rule's reading of at most that noise.
        metric = qndm_metric_tensor(circuit, mode=mode)(trainable(X))
        close(metric, true_metric(lopsided(0, 1)[0], X), 4.5 * 0.4 / np.sqrt(shots))


@pytest.mark.parametrize("labels", LABELS)
def test_forward_pass_and_fallback_on_ibm(labels):
    wires, a, b = LABELS[labels]

    gates, _ = lopsided(a, b)

    def qfunc(x):
        gates(x)
        return qml.probs([a])

    circuit = qml.QNode(
        qfunc, ibm(wires), diff_method="qndm", shots=4000, gradient_kwargs={"mode": "standard"}
    )
    with pytest.warns(FallbackWarning):
        gradient = derivative(lambda x: circuit(x)[0] ** 2, X)
    value = qml.QNode(qfunc, qml.device("default.qubit"))(X)[0]
    close(gradient, 2 * value * exact(qfunc, X)[0], 4.5 * 2 * 0.5 / np.sqrt(4000))


def float_wires(x):
    qml.RY(x, 0)
    qml.CNOT([0, 1])
    return qml.expval(qml.Z(1.0) + qml.X(0.0) @ qml.X(1.0))


def test_wires_that_are_floats(mode):
    result = estimate_gradient(qndm(float_wires, 2, shots=10_000, mode=mode))(0.7)
    assert abs(result.value - (np.cos(0.7) - np.sin(0.7))) < 4.5 * result.standard_error < 0.2


def test_wires_that_are_floats_in_compare():
    records = compare(qndm(float_wires, 2), shots=10_000, seeds=1)(0.7).records
    assert max(record["error"] for record in records) < 4.5 * 2.5 / 100


@pytest.mark.parametrize("shots", [None, 10**5])
def test_device_under_transpile(mode, shots):
    def qfunc(x):
        qml.IsingXX(x[0], [0, 2])
        qml.RY(x[1], 2)
        return qml.expval(qml.Z(2))

    line = [(0, 1), (1, 2), (2, 3)]
    device = qml.transforms.transpile(qml.device("default.qubit", 4, seed=1), coupling_map=line)
    circuit = qml.QNode(
        qfunc, device, diff_method="qndm", shots=shots, gradient_kwargs={"mode": mode}
    )
    close(derivative(circuit, X), exact(qfunc, X), 4.5 * 1.5 / np.sqrt(shots) if shots else 1e-7)
