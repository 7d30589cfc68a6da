import pickle

import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import UnsupportedError, VisibilityWarning, qndm_device
from tests.examples import X, small
from tests.truth import close, derivative, exact


class ThirdParty(qml.devices.DefaultQubit):
    """Records what it is given, and can be made to fail."""

    def __init__(self, wires):
        super().__init__(wires=wires)
        self.batches, self.fail_at = [], None

    def __copy__(self):
        raise AssertionError("copied")

    def execute(self, circuits, execution_config=None):
        self.batches.append(circuits)
        if len(self.batches) == self.fail_at:
            raise TimeoutError("queue closed")
        return super().execute(circuits, execution_config)


def test_best_means_qndm_and_other_methods_still_work():
    device = qndm_device(qml.device("default.qubit", wires=2))
    for method, circuits in ("best", 4), ("parameter-shift", 9), ("backprop", 1), ("adjoint", 0):
        with qml.Tracker(device) as tracker:
            close(derivative(qml.QNode(small, device, diff_method=method), X), exact(small, X))
        assert tracker.totals.get("simulations", 0) == circuits


def test_qnode_options_override_the_devices():
    device = pickle.loads(pickle.dumps(qndm_device(qml.device("default.qubit"), argnum=0)))
    close(derivative(qml.QNode(small, device), X), exact(small, X) * [1, 0, 0])
    close(
        derivative(qml.QNode(small, device, gradient_kwargs={"argnum": 1}), X),
        exact(small, X) * [0, 1, 0],
    )


def test_third_party_device_lends_a_free_wire():
    device = ThirdParty([0, "spare", 1])
    close(
        derivative(
            qml.QNode(small, device, diff_method="qndm", gradient_kwargs={"mode": "standard"}), X
        ),
        exact(small, X),
    )
    assert {m.wires.labels for tape in device.batches[1] for m in tape.measurements} == {("spare",)}


def test_third_party_device_is_never_widened():
    with pytest.raises(UnsupportedError, match="Add one"):
        derivative(
            qml.QNode(
                small, ThirdParty(2), diff_method="qndm", gradient_kwargs={"mode": "standard"}
            ),
            X,
        )


def test_device_error_comes_through_and_does_no_harm():
    device = ThirdParty(3)
    device.fail_at = 2
    circuit = qml.QNode(small, device, diff_method="qndm")
    with pytest.raises(TimeoutError, match="queue closed"):
        derivative(circuit, X)
    close(derivative(circuit, X), exact(small, X))


def noisy(strength, wrap_first=False):
    device = qml.device("default.mixed", wires=2)
    noise = qml.noise.partial_wires(qml.DepolarizingChannel, strength)
    model = qml.NoiseModel({qml.noise.op_eq(qml.Hadamard): noise})
    return qml.add_noise(qndm_device(device) if wrap_first else device, model)


@pytest.mark.parametrize("wrap_first", [False, True])
def test_device_noise_acts_on_the_detector_and_calibration_removes_it(wrap_first):
    def qfunc(x):
        qml.RY(x, 0)
        return qml.expval(qml.Z(0))

    circuit = qml.QNode(
        qfunc, noisy(0.03, wrap_first), diff_method="qndm", gradient_kwargs={"mode": "standard"}
    )
    with pytest.warns(VisibilityWarning):
        damped = derivative(
            circuit.update(gradient_kwargs={"calibrate": False, "mode": "standard"}), 0.7
        )
    assert 0.5 < damped / -np.sin(0.7) < 0.95
    calibrated = derivative(circuit, 0.7)
    assert abs(calibrated + np.sin(0.7)) < abs(damped + np.sin(0.7)) / 2


def test_lost_visibility_is_reported():
    circuit = qml.QNode(small, noisy(0.4), diff_method="qndm", gradient_kwargs={"mode": "standard"})
    with pytest.warns(VisibilityWarning, match="visibility"):
        derivative(circuit, X)


def test_offset_from_noise_is_not_magnified():
    damping = qml.noise.partial_wires(qml.AmplitudeDamping, 1e-5)
    device = qml.add_noise(
        qml.device("default.mixed", 2), qml.NoiseModel({qml.noise.op_in([qml.S, qml.RX]): damping})
    )
    close(derivative(qml.QNode(small, device, diff_method="qndm"), X), exact(small, X), 1e-3)


def test_catalyst_is_refused():
    with pytest.raises(UnsupportedError, match="qjit"):
        hasattr(qndm_device(qml.device("lightning.qubit", 1)), "qjit_capabilities")
