"""Bias and coverage on everyday problems, for derivatives with respect to the arguments."""

import networkx as nx
import numpy as np
import pennylane as qml
import pytest

from benchmarks import trust
from benchmarks.everyday import FAMILY, HESSIAN_FAMILY, Instance, draw, molecule, qaoa
from pennylane_qndm import estimate_gradient

SEED = 7


def check(accuracy):
    assert accuracy.bias_over_noise.max() < 1.3
    assert accuracy.coverage.mean() > 0.9
    assert accuracy.coverage.min() > 0.8
    assert accuracy.circuits <= 5
    assert not accuracy.warnings


@pytest.mark.parametrize(
    "kind", ["QAOA, complete", "Ising", "Hubbard", "Trotter", "sum of Z, batch of 32"]
)
def test_gradients(kind):
    replay = trust.replay(draw(FAMILY, kind, SEED))
    for shots in 10**3, 10**6:
        for options in trust.VARIANTS.values():
            check(replay.accuracy(shots, 2, **options))


def test_hessian():
    check(trust.replay(draw(HESSIAN_FAMILY, "Ising", SEED), order=2).accuracy(10**4, 2))


def complete_graph():
    cost, mixer = qml.qaoa.maxcut(nx.complete_graph(6))

    def circuit(x):
        for wire in range(6):
            qml.H(wire)
        qml.qaoa.cost_layer(x[0], cost)
        qml.qaoa.mixer_layer(x[1], mixer)
        return qml.expval(cost)

    return Instance(circuit, 6, np.array([0.36, -0.3]))


def hydrogen_at_zero():
    return molecule(np.random.default_rng(0), 0, sizes=[2], spacings=[0.742])


@pytest.mark.parametrize(("make", "shots"), [(complete_graph, 10_000), (hydrogen_at_zero, 30_000)])
def test_sampled_gradient_is_centred_on_the_truth(make, shots):
    instance, runs = make(), 16
    results = estimate_gradient(instance.qnode(shots=(shots,) * runs))(instance.x)
    errors = np.array(results.value) - trust.true_derivatives(instance, 1)
    claimed = np.array(results.standard_error)
    assert np.all(np.abs(errors.mean(axis=0)) <= (0.5 + 4 / np.sqrt(runs)) * claimed.mean(axis=0))
    assert np.mean(np.abs(errors) <= 1.96 * claimed) > 0.95 - 4 * np.sqrt(0.05 / errors.size)


def test_biases_of_gates_that_share_an_argument_add_linearly():
    instance = qaoa(nx.complete_graph(6), np.random.default_rng(0), depth=1)

    def untied(angles):
        tape = qml.tape.make_qscript(instance.circuit)(instance.x)
        with qml.QueuingManager.stop_recording():
            bound = tape.bind_new_parameters(list(angles), range(len(angles)))
        for gate in bound.operations:
            qml.apply(gate)
        return qml.apply(bound.measurements[0])

    angles = np.array([instance.x[0]] * 15 + [2 * instance.x[1]] * 6)
    apart = estimate_gradient(Instance(untied, 6, angles).qnode(shots=1000))(angles)
    tied = estimate_gradient(instance.qnode(shots=1000))(instance.x)
    noise = np.sqrt(np.sum(apart.standard_error[:15] ** 2 - apart.bias[:15] ** 2))
    assert tied.bias[0] == pytest.approx(apart.bias[:15].sum())
    assert tied.standard_error[0] == pytest.approx(np.hypot(noise, tied.bias[0]))
    assert tied.bias[0] > 0
