import numpy as np
import pennylane as qml
import pytest
from scipy.linalg import expm

from benchmarks.problems import molecule
from pennylane_qndm import DetectorCoupling, OptionError
from pennylane_qndm.circuits.couplings.ordering import chain_order
from pennylane_qndm.circuits.paulis.observables import parse_observable
from tests.examples import OBSERVABLE, random_sum


def matrix_of(op, wires):
    return qml.matrix(qml.tape.QuantumScript(op.decomposition()), wires)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("synthesis", ["compact", "rotations", "ancilla"])
@pytest.mark.parametrize("seed", range(3))
def test_each_synthesis_is_the_product_of_exponentials(synthesis, reverse, seed):
    wires = [0, "b", 2]
    observable = random_sum(np.random.default_rng(seed), wires, 12) + 0.3 * qml.I(0)
    expected = np.eye(16)
    for word, h in list(observable.pauli_rep.items())[:: -1 if reverse else 1]:
        expected = expm(0.7j * h / 2 * np.kron(word.to_mat(wires), np.diag([1, -1]))) @ expected
    ancilla = "a" if synthesis == "ancilla" else None
    op = DetectorCoupling(
        observable, 0.7, "d", synthesis=synthesis, ancilla=ancilla, reverse=reverse
    )
    # Where the ancilla starts and ends in |0⟩.
    np.testing.assert_allclose(matrix_of(op, ["a", *wires, "d"])[:16, :16], expected, atol=1e-12)


@pytest.mark.parametrize("qubits", [2, 8])
def test_projector_is_coupled_without_pauli_terms(qubits):
    bits = np.arange(qubits) % 2
    projector = qml.Projector(bits, range(qubits))
    op = DetectorCoupling(projector, 0.7, "d")
    expected = np.exp(0.35j * np.kron(np.diag(projector.matrix()), [1, -1]))
    assert len(op.decomposition()) <= 4
    np.testing.assert_allclose(matrix_of(op, [*range(qubits), "d"]), np.diag(expected), atol=1e-12)


@pytest.mark.parametrize("settings", [{}, {"synthesis": "ancilla", "ancilla": 3}])
def test_operation_is_valid(settings):
    op = DetectorCoupling(OBSERVABLE, 0.3, 2, **settings)
    qml.ops.functions.assert_valid(op)
    product = matrix_of(op.adjoint(), op.wires) @ matrix_of(op, op.wires)
    np.testing.assert_allclose(product, np.eye(len(product)), atol=1e-12)


def test_detector_must_be_apart_from_the_observable():
    with pytest.raises(OptionError, match="must differ"):
        DetectorCoupling(OBSERVABLE, 0.3, 1)


@pytest.mark.parametrize("name", ["H4", "LiH"])
def test_compact_coupling_takes_few_cnots(name):
    terms = parse_observable(molecule(name)[0])
    terms = terms.select(chain_order(terms.words))
    pairs = [
        gate.name
        for gate in DetectorCoupling(terms, 0.1, "d").decomposition()
        if len(gate.wires) > 1
    ]
    assert set(pairs) == {"CNOT"}
    assert len(pairs) <= 2.3 * len(terms.words)
