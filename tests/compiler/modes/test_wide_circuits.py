"""Lattices too wide for a state vector, against light cones and a matrix-product simulator."""

from dataclasses import replace
from itertools import count

import numpy as np
import pennylane as qml
import pytest

from benchmarks import widths
from benchmarks.problems import exact_gradient, qnode_of
from pennylane_qndm import (
    estimate_expval,
    estimate_gradient,
    estimate_resources,
    qndm_grad,
    qndm_hessian,
    qndm_metric_tensor,
)
from pennylane_qndm.compiler.running import batches
from pennylane_qndm.protocols import setting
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
    plan.options = replace(plan.options, calibrate=False)  # twirling would only take longer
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
    assert wide <= min(1.2 * narrow, 4 * 120)  # each circuit has four twirled variants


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


def ring(x):
    """Pairs of wires, joined into one ring by the observable alone."""
    wires = len(x) // 2
    for wire in range(wires):
        qml.RY(x[wire], wire)
    for wire in range(0, wires, 2):
        qml.CZ([wire, wire + 1])
    for wire in range(wires):
        qml.RY(x[wires + wire], wire)
    terms = (qml.Z(i) @ qml.Z((i + 1) % wires) + 0.7 * qml.X(i) for i in range(wires))
    return qml.expval(qml.sum(*terms))


def moved_generators(x):
    """The two layers become one slice, whose first generators move through Clifford gates."""
    wires = len(x) // 2
    for wire in range(wires):
        qml.RY(0.3 + wire, wire)
        qml.RZ(x[wire], wire)
        qml.H(wire)
    for wire in range(0, wires, 2):
        qml.CNOT([wire, wire + 1])
    for wire in range(wires):
        qml.RX(x[wires + wire], wire)
    terms = (qml.Y(i) @ qml.Z((i + 1) % wires) + 0.7 * qml.Z(i) for i in range(wires))
    return qml.expval(qml.sum(*terms))


@pytest.fixture
def small_simulator(monkeypatch):
    """Lower the limit to 8 wires for speed, and fail before a wide circuit exhausts the memory."""
    execute = qml.devices.DefaultQubit.execute

    def checked(self, circuits, *args, **kwargs):
        assert max(len(circuit.wires) for circuit in circuits) <= 8 + 1
        return execute(self, circuits, *args, **kwargs)

    monkeypatch.setattr(setting, "_WIDEST_SIMULATED", 8)
    monkeypatch.setattr(qml.devices.DefaultQubit, "execute", checked)
    return qml.device("default.qubit", seed=1)


@pytest.mark.parametrize(
    ("circuit", "shots", "options"),
    [
        (ring, 1000, {"mode": "auto"}),
        (ring, 1000, {"mode": "reversed", "calibrate": True}),
        (ring, None, {"mode": "auto"}),
        (moved_generators, None, {"mode": "reversed"}),
    ],
)
def test_a_state_vector_reads_a_wide_slice_in_parts(small_simulator, circuit, shots, options):
    x = np.linspace(0.1, 3, 24)
    result = estimate_gradient(qml.QNode(circuit, small_simulator, shots=shots), **options)(x)
    truth = qml.grad(qml.QNode(circuit, qml.device("lightning.qubit", 12)))(qml.numpy.array(x))
    assert np.all(np.abs(result.value - truth) < 4.5 * result.standard_error + 1e-6)
    assert result.standard_error.max() < 0.15


def test_a_state_vector_reads_a_wide_value_in_parts(small_simulator):
    x = np.linspace(0.1, 3, 24)
    result = estimate_expval(qml.QNode(ring, small_simulator, shots=10_000))(x)
    truth = qml.QNode(ring, qml.device("lightning.qubit", 12))(x)
    assert abs(result.value - truth) < 4.5 * result.standard_error < 1


@pytest.mark.parametrize("approx", [None, "block-diag"])
def test_a_state_vector_reads_a_wide_metric_in_parts(small_simulator, approx):
    tape = qml.tape.make_qscript(ring)(np.linspace(0.1, 3, 20))
    tape.trainable_params = range(20)
    circuits, finish = qndm_metric_tensor(tape, approx=approx)
    metric, truth = finish(qml.execute(circuits, small_simulator)), np.zeros((20, 20))
    # The pairs are not entangled with each other, so each has a metric of its own.
    for wire in range(0, 10, 2):
        own = [wire, wire + 1, wire + 10, wire + 11]
        pair = qml.tape.make_qscript(ring)(np.array(tape.get_parameters())[own])
        wanted = np.kron(np.eye(2), np.ones((2, 2))) if approx else 1
        truth[np.ix_(own, own)] = wanted * true_metric_of_a_pair(pair)
    close(metric, truth)


def true_metric_of_a_pair(tape):
    device, x = qml.device("lightning.qubit", 2), np.array(tape.get_parameters()[:4])

    def state(angles):
        moved = tape.bind_new_parameters(list(angles), range(4))
        return qml.execute([moved.copy(measurements=[qml.state()])], device)[0]

    # The amplitudes are real, and a rotation's slope is half the state at a further half turn.
    slopes = np.array([state(x + turn).real / 2 for turn in np.pi * np.eye(4)])
    return slopes @ slopes.T


@pytest.mark.parametrize("transform", [qndm_grad, qndm_hessian])
def test_no_circuit_for_a_state_vector_passes_sixteen_wires_and_a_detector(transform):
    tape = qml.tape.make_qscript(ring, 1000)(np.linspace(0.1, 3, 44))
    tape.trainable_params = range(22, 44)
    assert max(len(circuit.wires) for circuit in transform(tape, mode="reversed")[0]) <= 17


def test_a_slice_stays_whole_if_its_gates_are_wide_anyway():
    gates = [qml.RY(0.1 + wire, wire) for wire in range(20)]
    words = qml.prod(*map(qml.Z, range(19))) + qml.prod(*map(qml.Z, range(1, 20)))
    circuits, _ = qndm_grad(qml.tape.QuantumScript(gates, [qml.expval(words)]), mode="reversed")
    assert len(circuits) == 2
