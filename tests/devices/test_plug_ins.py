"""The real plug-ins, on their local back ends."""

import numpy as np
import pennylane as qml
import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pennylane_qndm import UnsupportedError, estimate_gradient
from tests.examples import WIDE, X, ansatz, small
from tests.truth import close, derivative, exact

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::UserWarning:qiskit_ibm_runtime"
)


def mixed_outputs(x):
    """One output needs a pilot, and the other has an exact rule."""
    ansatz(x)
    return qml.expval(WIDE), qml.expval(qml.Z(0))


def prepared(x, a, b):
    qml.StatePrep(np.array([0.6, 0.8j]), b)
    qml.RX(x[0], a)
    qml.SingleExcitation(x[1], [a, b])
    qml.RY(x[2], b)
    return qml.expval(qml.Z(b) + 0.5 * qml.X(a) @ qml.Y(b))


@pytest.mark.parametrize(
    ("name", "wires", "settings"),
    [
        ("default.mixed", ["b", "a"], {}),
        ("default.tensor", [0, 1], {}),
        ("default.tensor", [0, 1], {"cutoff": 1e-10, "max_bond_dim": 2}),
        ("braket.local.qubit", ["b", "a", "spare"], {}),
        ("qiskit.aer", ["b", "a", "spare"], {"backend": "statevector_simulator"}),
    ],
)
def test_without_shots(name, wires, settings):
    def qfunc(x):
        return prepared(x, wires[1], wires[0])

    device = qml.device(name, wires=wires, **settings)
    close(derivative(qml.QNode(qfunc, device, diff_method="qndm"), X), exact(qfunc, X), 1e-7)
    assert list(device.wires) == wires


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("qiskit.aer", {"seed_simulator": 1}),
        ("braket.local.qubit", {}),
        ("default.mixed", {"seed": 1}),
    ],
)
def test_with_shots_in_two_batches(name, settings):
    np.random.seed(1)  # Braket's simulator draws from it
    device = qml.device(name, wires=3, **settings)
    with qml.Tracker(device) as tracker:
        result = estimate_gradient(qml.QNode(mixed_outputs, device, shots=20_000))(X)
    assert np.all(
        np.abs(result.value - exact(mixed_outputs, X))
        <= 4.5 * np.array(result.standard_error) + 1e-9
    )
    assert tracker.totals["batches"] == 2
    assert tracker.totals["shots"] == result.shots <= 6 * 20_000


def test_legacy_device_trains_and_needs_a_wire_and_shots():
    def qnode(wires, shots):
        return qml.QNode(
            small,
            qml.device("qiskit.aer", wires, seed_simulator=1),
            diff_method="qndm",
            shots=shots,
        )

    close(derivative(qnode(3, 40_000), X, "torch"), exact(small, X), 4.5 * 1.6 * 1.3 / 200)
    with pytest.raises(UnsupportedError, match="Add one"):
        derivative(qnode(2, 100), X)
    with pytest.raises(UnsupportedError, match="Set shots"):
        estimate_gradient(qnode(3, None))(X)


@pytest.mark.filterwarnings("ignore::pennylane_qndm.VisibilityWarning")
def test_calibration_on_a_fake_ibm_back_end():
    def qfunc(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        qml.CNOT([0, 1])
        return qml.expval(qml.Z(0) + 0.5 * qml.Z(1))

    def error(method, **options):
        backend = FakeManilaV2()
        backend.set_options(seed_simulator=1)
        device = qml.device("qiskit.remote", wires=3, backend=backend, seed_transpiler=1)
        circuit = qml.QNode(qfunc, device, diff_method=method, shots=shots, gradient_kwargs=options)
        return np.abs(derivative(circuit, x) - exact(qfunc, x)).max()

    x, shots = np.array([0.9, 0.7]), 40_000
    calibrated = error("qndm")
    assert calibrated < error("qndm", calibrate=False)
    # Calibration restores the detector alone. The state still feels ten CNOTs of about 1% error.
    assert calibrated < 0.1 * np.abs(exact(qfunc, x)).max()


def test_worker_processes():
    device = qml.device("default.qubit", wires=2, max_workers=2)
    close(derivative(qml.QNode(small, device, diff_method="qndm"), X), exact(small, X))


def test_dask_on_a_local_cluster():
    device = qml.device("default.qubit", wires=2, max_workers=2)
    backend = qml.concurrency.executors.get_executor("dask")
    circuit = qml.QNode(small, device, diff_method="qndm", executor_backend=backend)
    close(derivative(circuit, X), exact(small, X))


@pytest.mark.parametrize("shots", [None, 20_000])
def test_cirq_computes_in_single_precision(shots, mode):
    np.random.seed(1)  # Cirq's simulator draws from it
    circuit = qml.QNode(small, qml.device("cirq.simulator", wires=3), shots=shots)
    result = estimate_gradient(circuit, mode=mode)(X)
    assert np.all(np.abs(result.value - exact(small, X)) < 4.5 * result.standard_error + 1e-4)
