"""The circuits on which the manual says that we are right and parameter shift is not."""

import numpy as np
import pennylane as qml
import pytest

from tests.examples import qndm
from tests.truth import derivative, exact

X = np.array([0.3, 0.5])


def tapered(x):
    symmetry = [qml.Z(0) @ qml.Z(1)], [qml.X(1)], [-1]
    qml.RY(x[1], 0)
    qml.taper_operation(qml.SingleExcitation, *symmetry, wire_order=[0, 1], op_wires=[0, 1])(x[0])
    return qml.expval(qml.Z(0))


def exponential(x):
    qml.exp(qml.X(0) @ qml.Y(1), 1j * x[0])
    return qml.expval(qml.Z(0))


def variance_of_a_sum(x):
    qml.RY(x[0], 0)
    qml.RX(x[1], 1)
    return qml.var(qml.Z(0) + qml.X(0) + qml.Z(1))


def postselected(x):
    qml.RY(x[0], 0)
    qml.CRY(x[1], [0, 1])
    qml.RY(0.4, 0)
    qml.measure(0, postselect=1)
    return qml.expval(qml.Z(1))


def evolution(x):
    qml.Hadamard(0)
    qml.evolve(qml.X(0) + 0.7 * qml.Z(0) @ qml.Z(1) + 0.3 * qml.Y(1), x[0])
    return qml.expval(qml.Z(0) + qml.X(1))


def controlled_pauli_rotation(x):
    qml.Hadamard(0)
    qml.ctrl(qml.PauliRot(x[0], "XY", [1, 2]), 0)
    return qml.expval(qml.X(0))


def by_shift(qfunc):
    return derivative(
        qml.QNode(qfunc, qml.device("default.qubit"), diff_method="parameter-shift"), X
    )


@pytest.mark.parametrize("qfunc", [tapered, exponential, variance_of_a_sum, postselected])
def test_parameter_shift_is_silently_wrong(qfunc):
    truth = exact(qfunc, X)
    assert derivative(qndm(qfunc), X) == pytest.approx(truth, abs=1e-7)
    assert np.abs(by_shift(qfunc) - truth).max() > 0.1


@pytest.mark.parametrize("qfunc", [evolution, controlled_pauli_rotation])
def test_parameter_shift_raises(qfunc):
    assert derivative(qndm(qfunc), X) == pytest.approx(exact(qfunc, X), abs=1e-7)
    with pytest.raises((IndexError, TypeError)):
        by_shift(qfunc)
