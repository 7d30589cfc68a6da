import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import OptionError, qndm_device, qndm_grad
from tests.circuits import X, qndm, small
from tests.truth import close, derivative, exact


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"couplng": 0.1}, "Did you mean 'coupling'"),
        ({"coupling": 0}, "coupling"),
        ({"coupling": np.nan}, "coupling"),
        ({"coupling": "big"}, "coupling"),
        ({"shift": np.pi}, "shift"),
        ({"estimator": "best"}, "estimator"),
        ({"estimator": "bounded", "coupling": 0.1}, "bounded"),
        ({"synthesis": "small"}, "synthesis"),
        ({"fallback": "finite-diff"}, "fallback"),
        ({"calibrate": "yes"}, "calibrate"),
        ({"argnum": -1}, "argnum"),
        ({"argnum": 3}, "argnum.*out of range"),
        ({"aux_wire": 1}, "aux_wire=1 is in use"),
        ({"aux_wire": 7}, "aux_wire=7 is not on the device"),
    ],
)
def test_bad_option_is_named(options, cause):
    with pytest.raises(OptionError, match=cause):
        derivative(qndm(small, 2, **options), X)
    with pytest.raises(OptionError, match=cause):
        qndm_grad(qndm(small, 2), **options)(qml.numpy.array(X))
    with pytest.raises(OptionError, match=cause):
        derivative(qml.QNode(small, qndm_device(qml.device("default.qubit", 2), **options)), X)


@pytest.mark.parametrize(
    "options",
    [{"shift": 0.3}, {"shift": -2}, {"aux_wire": 3}, {"coupling": -1e-5}, {"estimator": "bounded"}]
    + [{"synthesis": name} for name in ("compact", "rotations", "ancilla")],
)
@pytest.mark.parametrize("order", [1, 2])
def test_options_leave_the_answer_alone(options, order, simulator):
    circuit = qndm(small, 4 if "aux_wire" in options else 2, simulator, max_diff=order, **options)
    close(derivative(circuit, X, order=order), exact(small, X, order))


def test_coupling_is_used_as_given():
    def qfunc(x):
        qml.RY(x, 0)
        return qml.expval(qml.Z(0))

    close(derivative(qndm(qfunc, coupling=0.8), 0.5), -np.sin(0.5) * np.sin(0.8) / 0.8)


def test_argnum_selects_parameters(framework):
    close(derivative(qndm(small, argnum=[0, 2]), X, framework), exact(small, X) * [1, 0, 1])
