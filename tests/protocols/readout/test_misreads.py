"""The correction of misread bits is a measurement too, whose errors must reach the error bars."""

import numpy as np
import pennylane as qml
import pytest
from qiskit_ibm_runtime import fake_provider

from benchmarks.chip_coverage import PROBLEMS, quickly_sampled
from pennylane_qndm import VisibilityWarning, estimate_expval, estimate_gradient
from pennylane_qndm.circuits.paulis.observables import parse_observable
from pennylane_qndm.devices.description import DeviceInfo
from pennylane_qndm.protocols.readout.commuting import Readout
from pennylane_qndm.protocols.readout.misreads import Misreads
from tests.machines import Misreading, ibm
from tests.truth import close, differences, exact

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::UserWarning:qiskit_ibm_runtime"
)

COPIES = 100


def assert_honest(result, truth):
    """Of 100 intervals, fewer than 86 hold the truth once in 7,000 times."""
    errors, bars = np.array(result.value) - truth, np.array(result.standard_error)
    assert np.all(np.mean(np.abs(errors) <= 1.96 * bars, axis=0) >= 0.86)
    assert np.linalg.norm(bars) < 2 * np.linalg.norm(errors)


@pytest.mark.parametrize("of_products", [False, True])
def test_moves_are_the_slopes_by_the_calibration(of_products):
    sums = [qml.Z(0) @ qml.Z(1) - 0.5 * qml.Z(2), qml.Z(1) + 0.3 * qml.Z(0) @ qml.Z(2)]
    readout = Readout(list(map(parse_observable, sums)), DeviceInfo())
    rng, shots = np.random.default_rng(0), 10**12
    table, means = rng.dirichlet(np.ones(8)), rng.uniform(0.7, 0.95, (2, 3)) * [[1], [-1]]

    def read(means):
        corrected = readout.corrected(Misreads({0: 0, 1: 1, 2: 2}, means, shots))
        pairs = [(0, 0), (0, 1)]
        return (
            corrected.covariances(table, pairs) if of_products else next(corrected.moments(table))
        )

    slopes = differences(lambda x: read(x).means, means, step=1e-3)
    close(read(means).moves * shots**0.5, (slopes * np.sqrt(1 - means**2)).reshape(2, 6).T, 1e-5)


@pytest.mark.parametrize("shots", [100, 1000, 4000])
@pytest.mark.parametrize(
    ("observable", "truth"), [(qml.Z(0) - qml.Z(1), 0), (qml.Z(0) @ qml.Z(1) @ qml.Z(2), 1)]
)
@pytest.mark.filterwarnings("ignore::pennylane_qndm.VisibilityWarning")
def test_value_is_covered_where_terms_cancel_and_shots_are_few(observable, truth, shots):
    device = Misreading(3, 0.025)
    circuit = qml.QNode(lambda: qml.expval(observable), device, shots=[shots] * COPIES)
    assert_honest(estimate_expval(circuit)(), truth)


def test_one_calibration_serves_many_gates_and_groups(mode):
    def shared(x):
        for _ in range(4):
            qml.RY(x / 4, 0)
        qml.CNOT([0, 1])
        return qml.expval(qml.Z(1) + 0.3 * qml.X(0) @ qml.X(1))

    circuit = qml.QNode(shared, Misreading(3, 0.03, 0.12), shots=[1500] * COPIES)
    result = estimate_gradient(circuit, mode=mode, gate_error=1e-9)(np.pi / 2)
    errors, bars = np.array(result.value) + 1, np.array(result.standard_error)
    assert np.mean(np.abs(errors) <= 1.96 * bars) >= 0.86


def test_each_copy_of_a_shot_vector_has_its_own_calibration():
    circuit = qml.QNode(lambda: qml.expval(qml.Z(0)), Misreading(1, 0.05), shots=[10**5, 2000] * 20)
    many, few = np.std(np.reshape(estimate_expval(circuit)().value, (-1, 2)), axis=0)
    assert 3 * many < few < 15 * many  # the root of the ratio of their shots is 7


def rotations(x):
    qml.AngleEmbedding(x, range(len(x)), rotation="Y")
    return qml.expval(qml.sum(*map(qml.Z, range(len(x)))))


@pytest.mark.filterwarnings("ignore::pennylane_qndm.VisibilityWarning")
@pytest.mark.parametrize("mode", ["reversed", "hybrid"])
@pytest.mark.parametrize("shots", [500, 20_000])
def test_badly_read_wire_is_corrected_or_allowed_for(shots, mode):
    circuit = qml.QNode(rotations, Misreading(3, [0.02, 0.46, 0.02]), shots=[shots] * 40)
    result = estimate_gradient(circuit, mode=mode)(np.full(3, np.pi / 2))
    held = np.abs(np.array(result.value) + 1) <= 1.96 * np.array(result.standard_error)
    assert held.mean(axis=0).min() >= 0.8


def test_wire_that_cannot_be_read_is_bias_and_warns():
    circuit = qml.QNode(rotations, Misreading(2, [0.02, 0.5]), shots=10_000)
    with pytest.warns(VisibilityWarning):
        result = estimate_gradient(circuit, mode="hybrid")(np.full(2, np.pi / 2))
    assert result.bias[0] < 0.05
    assert abs(result.value[1] + 1) < 1.96 * result.bias[1]


def test_uncorrected_wire_is_allowed_its_own_stated_error():
    device = ibm(3, fake_provider.FakeLagosV2(), initial_layout=[1, 2, 3])
    circuit = qml.QNode(rotations, device, shots=10_000)
    with pytest.warns(VisibilityWarning):
        result = estimate_gradient(circuit, mode="hybrid", calibrate=False)(np.full(3, np.pi / 2))
    assert np.all(np.abs(result.value + 1) < 2.5 * result.standard_error)
    assert result.bias[2] < 0.06  # that qubit misreads 2% of the time, and its neighbour 46%


def test_bias_covers_a_chip_whose_qubits_decay_faster_than_its_gates_are_quoted():
    instance, backend = (
        PROBLEMS["H₂, layers"](np.random.default_rng(0)),
        fake_provider.FakeNairobiV2(),
    )
    x = np.array([2.6, 0.2, 3.0, 0.1, 0.1, -0.1, 0.2, 0.1])
    with quickly_sampled(backend):
        circuit = qml.QNode(instance.circuit, ibm(5, backend), shots=10**6)
        result = estimate_gradient(circuit, mode="hybrid")(x)
    errors = np.abs(result.value - exact(instance.circuit, x))
    assert np.all(errors < 2.3 * result.standard_error)
    assert 0.5 < np.linalg.norm(result.bias) / np.linalg.norm(errors) < 2


def test_quick_sampler_agrees_with_aer():
    instance, backend = PROBLEMS["H₂, layers"](np.random.default_rng(0)), fake_provider.FakeLimaV2()
    circuit = qml.QNode(instance.circuit, ibm(4, backend), shots=200_000)
    on_aer = estimate_expval(circuit)(instance.x)
    with quickly_sampled(backend):
        quick = estimate_expval(circuit)(instance.x)
    noise = np.sqrt(on_aer.standard_error**2 - on_aer.bias**2)
    assert abs(quick.value - on_aer.value) < 4.5 * np.sqrt(2) * noise
