"""A NaN or an infinity is refused by name, wherever it lies in a gate's data."""

import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
import torch

from pennylane_qndm import UnsupportedError, estimate_expval, estimate_gradient, qndm_metric_tensor
from tests.examples import X, qndm, small
from tests.truth import derivative, trainable

GATES = {
    "RX": lambda bad, array: qml.RX(array([0.1, bad]), 0),
    "AngleEmbedding|RX": lambda bad, array: qml.AngleEmbedding(array([[0, 1], [bad, 2]]), [0, 1]),
    "StatePrep": lambda bad, array: qml.StatePrep(array([[1.0, 0.0], [bad, 0.0]]), 0),
    "QubitUnitary": lambda bad, array: qml.QubitUnitary(array([[1.0, 0.0], [0.0, bad]]), 0),
}


def after(gate, bad, array=np.array):
    return lambda x: (GATES[gate](bad, array), small(x))[1]


@pytest.mark.parametrize("gate", GATES)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_estimates_refuse_it(gate, bad, mode):
    circuit = qndm(after(gate, bad), shots=100, mode=mode)
    for call in estimate_gradient(circuit), estimate_expval(circuit), qndm_metric_tensor(circuit):
        with pytest.raises(UnsupportedError, match=f"({gate}) has a NaN"):
            call(trainable(X))


@pytest.mark.parametrize("gate", GATES)
@pytest.mark.parametrize(
    ("framework", "array"), [("autograd", np.array), ("jax", jnp.array), ("torch", torch.tensor)]
)
def test_it_is_refused_before_the_forward_pass(gate, framework, array):
    circuit = qndm(after(gate, np.nan, array), shots=100)
    with qml.Tracker(circuit.device) as tracker, pytest.raises(UnsupportedError, match="has a NaN"):
        derivative(circuit, X, framework)
    assert not tracker.totals
