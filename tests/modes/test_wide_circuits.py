"""Lattices too wide for a state vector, against light cones and a matrix-product simulator."""

from itertools import count

import numpy as np
import pennylane as qml
import pytest

from benchmarks import widths
from benchmarks.problems import exact_gradient, qnode_of
from pennylane_qndm import estimate_gradient, estimate_resources
from pennylane_qndm.planning.running import batches
from pennylane_qndm.protocols.tasks import drive
from tests.truth import close


def chain(model, qubits, layers=2):
    return widths.lattice(model, widths.pairs_of("line", qubits), layers)


def test_the_light_cone_reference_is_the_gradient():
    tape = chain("Heisenberg", 9)
    close(widths.light_cone_gradient(tape), exact_gradient(tape))


@pytest.mark.parametrize("mode", ["auto", "reversed"])
def test_forty_qubits_agree_with_their_light_cones(mode):
    tape, seeds = chain("Ising", 40, layers=1), count()
    plan = widths.planned(tape, widths.pairs_of("line", 40), mode)
    drive(batches([plan]), lambda ts: [widths.matrix_product_result(t, next(seeds)) for t in ts])
    values, noise = widths.values_and_noise(plan, tape)
    scores = (values - widths.light_cone_gradient(tape))[noise > 0] / noise[noise > 0]
    assert np.abs(scores).max() < 4.5
    assert np.mean(scores**2) < 1 + 4 * np.sqrt(2 / len(scores))
    assert noise.max() < 0.3  # the derivatives themselves are of order 1
    assert next(seeds) < len(values)


@pytest.mark.parametrize("model", ["Ising", "Heisenberg"])
def test_circuits_do_not_grow_with_the_width(model):
    def circuits(qubits):
        qnode, angles = qnode_of(chain(model, qubits), "qndm", 1000)
        chip = {"connectivity": widths.pairs_of("line", qubits + 1), "gate_error": 0.003}
        return estimate_resources(qnode, mode="auto", **chip)(angles).qndm.circuits

    narrow, wide = circuits(30), circuits(60)
    assert wide <= min(1.2 * narrow, 200)


def test_shared_circuits_serve_each_sample_of_a_batch():
    inputs = np.array([0.2, 1.1, -0.7])

    @qml.qnode(qml.device("default.qubit", seed=1), diff_method="qndm", shots=4_000)
    def field(angles):
        for wire in range(6):
            qml.RY(inputs, wire)
            qml.RY(angles[wire], wire)
        return qml.expval(qml.sum(*(qml.Z(wire) for wire in range(6))))

    angles = qml.numpy.linspace(0, 2, 6)
    result = estimate_gradient(field, mode="hybrid")(angles)
    truth = -np.sin(inputs[:, None] + angles.numpy())
    assert np.all(np.abs(result.value - truth) < 4.5 * result.standard_error)
    assert result.standard_error.max() < 1.1 / np.sqrt(6 * 4_000)  # all six pool their shots
