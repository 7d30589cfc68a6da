"""A simulator runs templates without their CNOT ladders, and gets the same state."""

import numpy as np
import pennylane as qml
import pytest
from pennylane.tape import QuantumScript

from pennylane_qndm import estimate_resources, qndm_metric_tensor
from pennylane_qndm.compiler.tapes.ladders import without_ladders
from pennylane_qndm.devices.plug_ins import describe
from tests.examples import X, generic_layer, qndm, random_sum
from tests.truth import close, derivative, differences, exact

WIRES, HF = range(6), np.array([1, 1, 0, 0, 0, 0])
ENERGY = random_sum(np.random.default_rng(0), WIRES, 6)
single, double = qml.FermionicSingleExcitation, qml.FermionicDoubleExcitation


def uccsd(x):
    return qml.UCCSD(x, WIRES, [[0, 1, 2, 3, 4]], [[[0, 1], [2, 3, 4, 5]], [[0, 1], [4, 5]]], HF)


GATES = {
    "single": lambda: single(0.7, [4, 1, 0, 3]),
    "double": lambda: double(0.7, [5, 0, 2], [1, 4, 3]),
    "adjoint": lambda: qml.adjoint(double(0.7, [0, 1], [2, 3, 5])),
    "neighbours": lambda: [single(0.7, [0, 1, 2]), single(0.4, [0, 1, 2, 3]), qml.H(1)],
    "UCCSD": lambda: uccsd(X),
    "kUpCCGSD": lambda: qml.kUpCCGSD(np.sin([np.arange(18)]), WIRES, 1, 0, HF),
    "rotations": lambda: [single(0.1, [0, 1]), *(qml.PauliRot(0.7, w, [4, 0, 2]) for w in WORDS)],
    "broadcast": lambda: [single(0.1, [0, 1]), qml.PauliRot(X, "YZX", [4, 0, 2])],
}
WORDS = "XYZ", "YIY", "III"


@pytest.mark.parametrize("name", GATES)
def test_state_is_that_of_the_ladders(name, simulator):
    def qfunc():
        if "CC" not in name:  # those templates prepare their own state
            generic_layer(WIRES, 0)
        GATES[name]()
        return qml.density_matrix(WIRES)

    tape, device = qml.tape.make_qscript(qfunc)(), qml.device(simulator, wires=WIRES)
    (fast,) = without_ladders([tape], describe(device))
    assert not any("Fermionic" in op.name or "CC" in op.name for op in fast.operations)
    close(*qml.execute([fast, tape], device), 1e-12)


def test_a_device_that_may_be_noisy_keeps_the_ladders():
    tape = QuantumScript([uccsd(X)], [qml.expval(qml.Z(0))])
    noisy = qml.noise.insert(qml.device("default.qubit"), qml.RX, 0.01)
    for device in noisy, qml.device("default.mixed", wires=6):
        assert without_ladders([tape], describe(device))[0] is tape


def energy(x):
    uccsd(x)
    double(0.3, [1, 2], [3, 4, 5])
    generic_layer(WIRES, 0)
    return qml.expval(ENERGY)


@pytest.mark.parametrize("mode", ["standard", "auto"])
def test_uccsd_runs_in_few_gates_and_is_billed_in_full(mode):
    circuit = qndm(energy, 7, "lightning.qubit", mode=mode)
    with qml.Tracker(circuit.device) as tracker:
        close(derivative(circuit, X), exact(energy, X, device="lightning.qubit"))
    # The ladders of the four excitations have 80, 48, 16 and 64 CNOTs.
    assert max(run.gate_types.get("CNOT", 0) for run in tracker.history["resources"]) < 48
    assert estimate_resources(circuit)(X).max_gates >= 208


def test_metric_of_a_special_unitary_takes_shallow_circuits():
    def state(x):
        generic_layer([0], 0)
        qml.SpecialUnitary(x, 0)

    def vector(x):
        return qml.matrix(state, [0])(x)[:, 0]

    slopes = differences(vector, X)
    overlaps = vector(X).conj() @ slopes
    truth = (slopes.conj().T @ slopes - np.outer(overlaps.conj(), overlaps)).real
    circuit = qndm(lambda x: (state(x), qml.expval(qml.Z(0)))[1])
    with qml.Tracker(circuit.device) as tracker:
        close(qndm_metric_tensor(circuit)(qml.numpy.array(X)), truth)
    assert max(resources.num_gates for resources in tracker.history["resources"]) < 30
