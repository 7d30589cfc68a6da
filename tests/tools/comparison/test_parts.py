"""What ``compare`` scores: derivatives by the arguments, whatever those feed."""

from unittest.mock import patch

import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import UnsupportedError, compare, estimate_gradient
from pennylane_qndm.tools.comparison.predicted import Predicted
from tests.examples import qndm
from tests.truth import trainable


def errors(result):
    return {record["method"]: record["error"] for record in result.records}


def field(x):
    for wire, factor in enumerate((1, 2, 3)):
        qml.RY(factor * x, wire)
    return qml.expval(qml.Z(0) + qml.Z(1) + qml.Z(2))


@pytest.mark.parametrize("predicted", [False, True])
def test_errors_are_those_of_the_argument(predicted):
    with patch.object(Predicted, "is_needed", return_value=predicted):
        found = errors(compare(qndm(field), budget=1000, mode="hybrid", expert=True)(np.pi))
    # At both stops only the shifted wire varies, though a prediction lets all three vary.
    assert found["parameter shift"] ** 2 == pytest.approx((3 if predicted else 1) * 14 / 1000)
    assert found["expert shift"] ** 2 == pytest.approx(14 / 3000)
    assert found["QNDM"] ** 2 == pytest.approx(14 / 3000, rel=0.02)


def test_correlated_errors_of_gates_that_share_an_angle_add_up():
    def qfunc(x):
        for wire in range(4):
            qml.RY(x, wire)
        for wire in range(3):
            qml.IsingZZ(1.0, [wire, wire + 1])
        return qml.expval(qml.sum(*(qml.X(w) @ qml.X((w + 1) % 4) + qml.Y(w) for w in range(4))))

    options, runs = {"budget": 1000, "mode": "reversed"}, 60
    qnode = qml.QNode(qfunc, qml.device("lightning.qubit", seed=1))
    values = np.array([estimate_gradient(qnode, **options)(0.4).value for _ in range(runs)])
    square = np.mean((values - qml.grad(qnode)(trainable(0.4))) ** 2)
    ours = errors(compare(qnode, **options)(0.4))["QNDM"]
    assert abs(np.log(ours**2 / square)) < 3 * np.sqrt(2 / runs)


def bond(length, angle=np.pi / 2):
    qml.RY(angle, 0)
    qml.CNOT([0, 1])
    words = [qml.I(0), qml.Z(0), qml.Z(1), qml.X(0), qml.Y(1)]
    return qml.expval(qml.Hamiltonian([5 * length, length, 2 * length, length**2, 0.3], words))


def test_a_force_is_set_against_pennylanes_groups():
    result = compare(qndm(bond), budget=1000, mode="auto", expert=True)(trainable(2.0))
    # In a Bell state Z₀ + 2 Z₁ has the variance 9, and 4 X₀ has 16. There are four budgets.
    assert errors(result)["parameter shift"] ** 2 == pytest.approx((9 + 16) / 2000)
    assert result.records[1]["circuits"] == 2
    # Sorted insertion reads 4 X₀ + 2 Z₁, and then Z₀.
    assert errors(result)["expert shift"] ** 2 == pytest.approx((20**0.5 + 1) ** 2 / 4000)
    values = [estimate_gradient(qndm(bond, shots=1000))(2.0).value for _ in range(50)]
    ratio = errors(result)["QNDM"] ** 2 / np.mean((np.array(values) - 5) ** 2)
    assert abs(np.log(ratio)) < 3 * np.sqrt(2 / len(values))


def test_a_cost_whose_argument_feeds_gates_and_coefficients_of_several_circuits():
    circuit = qndm(lambda x, data: (qml.RX(data, 1), bond(x[0], x[0] * x[1]))[1])

    def cost(x):
        return qml.math.sum(circuit(x, np.array([0.3, 1.0])) * np.array([1, -2])) + circuit(x, 0.1)

    settings, x = {"budget": 2000, "mode": "hybrid"}, trainable([0.7, 1.2])
    exact = compare(cost, seeds=1, **settings)(x)
    sampled = compare(cost, device=qml.device("lightning.qubit", seed=1), seeds=15, **settings)(x)
    for (method, error), theirs in zip(errors(exact).items(), sampled.records, strict=True):
        deviation = sampled.uncertainties[method, 2000]
        assert abs(2 * np.log(error / theirs["error"])) < 3 * deviation < 1.5


def test_what_cannot_be_scored_is_refused():
    with pytest.raises(UnsupportedError, match="only through gates"):
        compare(qndm(bond), order=2)(2.0)
    with pytest.raises(UnsupportedError, match="another point"):
        compare(qndm(lambda x: field(x**2)))(0.0)
