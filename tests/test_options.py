import jax
import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import (
    OptionError,
    QNDMOptions,
    qndm_derivative,
    qndm_device,
    qndm_grad,
    qndm_hessian,
)
from pennylane_qndm.options import Options
from tests.examples import X, qndm, small
from tests.truth import close, derivative, exact


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"couplng": 0.1}, "Did you mean 'coupling'"),
        ({"coupling": 0}, "coupling"),
        ({"coupling": np.nan}, "coupling"),
        ({"coupling": 1e-17}, "coupling"),
        ({"coupling": "big"}, "coupling"),
        ({"shift": np.pi}, "shift"),
        ({"estimator": "best"}, "estimator"),
        ({"estimator": "bounded", "coupling": 0.1}, "bounded"),
        ({"synthesis": "small"}, "synthesis"),
        ({"fallback": "finite-diff"}, "fallback"),
        ({"calibrate": "yes"}, "calibrate"),
        ({"budget": 0}, "budget"),
        ({"mode": "direct"}, "mode"),
        ({"max_gates": 2.5}, "max_gates"),
        ({"shots_range": 100}, "shots_range"),
        ({"shots_range": (100, 10)}, "shots_range"),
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


def test_traced_data_take_no_place_in_the_count():
    def qfunc(w, sample):
        qml.RX(sample, 0)
        return small(w)

    circuit, w = qndm(qfunc), jax.numpy.array(X)
    gradient, hessian = (exact(lambda x: qfunc(x, 0.3), X, order) for order in (1, 2))
    close(jax.jit(jax.grad(qndm(qfunc, argnum=0)))(w, 0.3), gradient * [1, 0, 0])
    close(jax.jit(qndm_derivative(circuit, [0]))(w, 0.3), gradient[0])
    close(jax.jit(qndm_hessian(circuit, np.eye(3, dtype=bool)))(w, 0.3), hessian * np.eye(3))


def test_typed_options_are_the_options():
    assert set(QNDMOptions.__annotations__) == set(vars(Options()))
