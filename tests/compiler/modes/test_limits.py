"""What real machines do: limits on shots, readings past ±1, and noise."""

import itertools
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import OptionError, VisibilityWarning, estimate_gradient, estimate_resources
from tests.examples import WIDE, X, ansatz, qndm, small
from tests.truth import close, derivative, exact


def wide(x):
    ansatz(x)
    return qml.expval(WIDE)


class Machine(qml.devices.DefaultQubit):
    """Keeps the shots of each circuit, and scales expectation values as mitigation might."""

    def __init__(self, gain=1.0):
        super().__init__(wires=3, seed=1)
        self.gain, self.batches = gain, []

    def execute(self, circuits, execution_config=None):
        self.batches.append([circuit.shots.total_shots for circuit in circuits])
        results = super().execute(circuits, execution_config)
        return tuple(r if np.ndim(r) else self.gain * r for r in results)


@pytest.mark.parametrize(
    ("shots", "limits"),
    [(100, (100, 10**5)), (350, (100, 100)), (1000, (100, 10**5)), (20_000, (100, 3000))],
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"calibrate": False},
        {"estimator": "single"},
        *({"mode": m} for m in ("reversed", "hybrid", "auto")),
    ],
    ids=str,
)
def test_every_circuit_is_within_the_range(options, shots, limits):
    circuit = qml.QNode(wide, device := Machine(), shots=shots)
    bill = estimate_resources(circuit, shots_range=limits, **options)(X)
    result = estimate_gradient(circuit, shots_range=limits, **options)(X)
    ran = list(itertools.chain(*device.batches))
    assert limits[0] <= min(ran) <= max(ran) <= limits[1]
    assert limits[0] <= bill.shots_range[0] <= bill.shots_range[1] <= limits[1]
    assert bill.jobs == len(device.batches)
    assert (result.circuits, result.shots) == (len(ran), sum(ran))
    assert sum(ran) <= 3 * shots
    assert np.all(np.abs(result.value - exact(wide, X)) < 4.5 * result.standard_error)


@pytest.mark.parametrize(
    ("shots", "options"),
    [
        (99, {}),
        (250, {"calibrate": True}),
        (300, {"max_gates": 28}),
    ],
)
def test_impossible_plan_is_refused_before_anything_runs(shots, options):
    settings = {"shots_range": (100, 10**5), "mode": "standard", **options}
    circuit = qml.QNode(
        wide, device := Machine(), diff_method="qndm", shots=shots, gradient_kwargs=settings
    )
    with pytest.raises(OptionError, match="shots_range"):
        derivative(circuit, X)
    assert not device.batches


def test_range_is_read_from_braket():
    device = qml.device("braket.local.qubit", wires=3)
    service = SimpleNamespace(shotsRange=(100, 400))
    device._device = SimpleNamespace(
        type="QPU", name="mock", properties=SimpleNamespace(service=service)
    )
    least, most = estimate_resources(qml.QNode(wide, device, shots=1000))(X).shots_range
    assert 100 <= least <= most <= 400


def test_mitigated_readings_above_one_are_calibrated_back():
    result = estimate_gradient(qml.QNode(wide, Machine(gain=1.1), shots=10**6), mode="standard")(X)
    assert np.all(np.abs(result.value - exact(wide, X)) < 4.5 * result.standard_error)
    assert result.standard_error.max() < 0.04


def three_gates(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.RX(x[1], 1)
    return qml.expval(qml.Z(1) + 0.5 * qml.X(0) @ qml.X(1))


def depolarised(strength, shots, **options):
    options = {"mode": "standard", **options}
    device = qml.device("default.mixed", wires=2, seed=1)
    noisy = qml.noise.insert(device, qml.DepolarizingChannel, strength, position="all")
    return qml.QNode(three_gates, noisy, diff_method="qndm", shots=shots, gradient_kwargs=options)


@pytest.mark.parametrize("shots", [None, 10_000])
@pytest.mark.parametrize("options", [{}, {"calibrate": False}, {"mode": "reversed"}], ids=str)
def test_noise_never_shrinks_a_gradient_in_silence(options, shots):
    with pytest.warns(VisibilityWarning, match="max_gates"):
        derivative(depolarised(0.05, shots, **options), X[:2])
    close(derivative(depolarised(1e-4, None, **options), X[:2]), exact(three_gates, X[:2]), 0.01)


def test_calibration_is_the_default_only_where_there_may_be_noise():
    truth = exact(three_gates, X[:2])
    default, raw = (
        derivative(depolarised(0.002, None, **o), X[:2]) for o in ({}, {"calibrate": False})
    )
    assert np.abs(default - truth).max() < 0.7 * np.abs(raw - truth).max()
    assert estimate_resources(qndm(small, 2, "default.mixed"))(X).qndm.circuits == 3
