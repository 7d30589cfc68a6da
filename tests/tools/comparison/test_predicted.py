from unittest.mock import patch

import numpy as np
import pennylane as qml
import pytest

from benchmarks.problems import problem, qnode_of
from benchmarks.widths import lattice, pairs_of
from pennylane_qndm import SizeLimitError, compare
from pennylane_qndm.tools.comparison.predicted import Predicted


def field(qubits):
    @qml.qnode(qml.device("default.qubit"))
    def circuit(angles):
        qml.AngleEmbedding(angles, range(qubits), rotation="Y")
        return qml.expval(qml.sum(*(qml.Z(wire) for wire in range(qubits))))

    return circuit


def errors(result):
    return {record["method"]: record["error"] for record in result.records}


@pytest.mark.parametrize("qubits", [6, 40])
def test_expert_shifts_independent_gates_in_parallel(qubits):
    """At the angle π each Z has variance 1 at both stops, measured or predicted."""
    result = compare(field(qubits), mode="hybrid", budget=1000, expert=True)(np.full(qubits, np.pi))
    assert result.predicted == (qubits == 40)
    assert errors(result)["expert shift"] == pytest.approx((qubits * 1000) ** -0.5)
    assert errors(result)["QNDM"] == pytest.approx((qubits * 1000) ** -0.5, rel=0.02)


def test_a_wide_circuit_gets_an_answer_that_is_called_a_prediction():
    qnode, angles = qnode_of(lattice("Heisenberg", pairs_of("line", 40), layers=1), "qndm")
    result = compare(qnode, budget=1000)(angles)
    assert len(result.records) == 6
    assert all(0 < error < np.inf for error in errors(result).values())
    assert "predicted error" in repr(result)
    assert result.verdict.startswith("These are predictions")


@pytest.mark.parametrize("name", ["Heisenberg6 layered", "H3+ excitations"])
def test_the_interval_of_a_prediction_holds_the_truth(name):
    qnode, angles = qnode_of(problem(name, seed=5), "qndm")
    measure = compare(qnode, mode="auto", budget=10_000, expert=True)
    true = measure(angles)
    with patch.object(Predicted, "is_needed", return_value=True):
        predicted = measure(angles)
    for rival in "parameter shift", "expert shift":
        interval = predicted.advantage(over=rival)
        assert interval.low < true.advantage(over=rival).value < interval.high


def test_too_many_derivatives_to_predict_are_refused():
    with pytest.raises(SizeLimitError, match="argnum"):
        compare(field(70), order=2)(np.full(70, 0.3))
