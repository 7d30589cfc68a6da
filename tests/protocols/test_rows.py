"""Hessians, a row at a time."""

import jax
import numpy as np
import pennylane as qml
import pytest

from benchmarks.noisy_chip import Noise, NoisyChip
from pennylane_qndm import estimate_resources, qndm_hessian
from tests.compiler.test_metric import GATES, LINE
from tests.examples import generic_layer, qndm, random_sum
from tests.truth import close, derivative, exact, trainable

OBSERVABLE = random_sum(np.random.default_rng(3), range(4), 60)
ANGLES = np.linspace(0.2, 2.9, 6)


def layered(x):
    for layer in range(2):
        for wire in range(3):
            (qml.RY, qml.RX)[layer](x[3 * layer + wire], wire)
        generic_layer([0, 1, 2, 3], layer)
    return qml.expval(OBSERVABLE)


@pytest.fixture(scope="module")
def truth():
    backprop = qml.QNode(layered, qml.device("default.qubit"), diff_method="backprop")
    return derivative(backprop, ANGLES, order=2)


@pytest.mark.parametrize("seed", range(8))
def test_random_circuits(seed):
    rng = np.random.default_rng(seed)
    chosen = [(GATES[k], rng.permutation(4).tolist()) for k in rng.integers(len(GATES), size=3)]
    observable = random_sum(rng, range(4), 6)

    def qfunc(x):
        generic_layer([0, 1, 2, 3], seed)
        for k, (gate, wires) in enumerate(chosen):
            gate(x[k % 2], wires)
        return qml.expval(observable)

    # A right angle makes a rotation a Clifford gate, which a shifted row must not rely on.
    x = [np.pi / 2, 0.0] if seed % 2 else rng.normal(size=2)
    circuit = qndm(qfunc, 4, "lightning.qubit", mode="reversed")
    close(qndm_hessian(circuit)(trainable(x)), exact(qfunc, x, 2), 1e-6)


def test_nested_autodiff_and_a_product_with_a_vector(framework, truth):
    circuit = qndm(layered, 4, "lightning.qubit", mode="reversed")
    close(derivative(circuit, ANGLES, framework, order=2), truth, 1e-6)
    if framework == "jax":
        close(jax.jvp(jax.grad(circuit), (ANGLES,), (ANGLES**2,))[1], truth @ ANGLES**2, 1e-6)


@pytest.mark.parametrize("mode", ["reversed", "auto"])
@pytest.mark.parametrize("diagonal", [False, True])
def test_rows_keep_to_the_budget_without_bias(mode, diagonal, truth):
    runs, mask = 12, np.eye(6, dtype=bool) | (not diagonal)
    circuit = qndm(layered, 4, "lightning.qubit", (2000,) * runs, mode=mode)
    with qml.Tracker(circuit.device) as tracker:
        hessians = np.array(qndm_hessian(circuit, mask)(trainable(ANGLES)))
    assert tracker.totals["shots"] <= runs * 2000 * np.triu(mask).sum()
    errors = (hessians - truth)[:, mask]
    assert np.sqrt(np.mean(errors.mean(0) ** 2)) < 1.8 * errors.std() / np.sqrt(runs)


def test_auto_takes_rows_for_many_terms_and_needs_no_spare_wire(truth):
    circuit = qndm(layered, 4, shots=10_000, mode="auto")
    assert "reversed" in estimate_resources(circuit, order=2)(ANGLES).modes
    assert estimate_resources(circuit, order=2, mode="standard")(ANGLES).modes == {"standard": 21}
    full = qndm(layered, 4, "lightning.qubit", mode="reversed", connectivity=LINE[:3])
    close(qndm_hessian(full)(trainable(ANGLES)), truth, 1e-6)


@pytest.mark.filterwarnings("ignore::pennylane_qndm.VisibilityWarning")
def test_rows_are_calibrated(truth):
    def error(calibrate):
        circuit = qml.QNode(layered, NoisyChip(5, Noise(0.003, (0.02, 0.02))), shots=10**6)
        options = {"mode": "reversed", "gate_error": 0.003, "calibrate": calibrate}
        hessian = qndm_hessian(circuit, [3, 4], **options)(trainable(ANGLES))
        return np.linalg.norm((hessian - truth)[3:5, 3:5])

    assert error("auto") < 0.5 * error(False)
