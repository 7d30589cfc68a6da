"""Derivatives that a symmetry proves to be zero cost nothing, and no others are skipped."""

import numpy as np
import pennylane as qml
import pytest

from benchmarks.problems import molecule
from pennylane_qndm import estimate_gradient
from tests.examples import qndm
from tests.truth import derivative, exact


@pytest.mark.parametrize("template", ["AllSinglesDoubles", "UCCSD"])
def test_a_molecule_measures_only_the_excitations_that_its_symmetries_allow(template):
    energy, electrons = molecule("H4")
    excitations, start = qml.qchem.excitations(electrons, 8), qml.qchem.hf_state(electrons, 8)

    def qfunc(x):
        if template == "UCCSD":
            qml.UCCSD(x, range(8), *qml.qchem.excitations_to_wires(*excitations), start)
        else:
            qml.AllSinglesDoubles(x, range(8), start, *excitations)
        return qml.expval(energy)

    measure = estimate_gradient(qndm(qfunc, device="lightning.qubit", mode="reversed", budget=100))
    is_measured = (first := measure(np.zeros(26))).standard_error > 0
    assert is_measured.sum() == 14 and first.shots <= 1400 and not first.value[~is_measured].any()
    x = is_measured * np.linspace(-0.2, 0.3, 26)
    assert np.array_equal(measure(x).standard_error > 0, is_measured)
    truth = derivative(qml.QNode(qfunc, qml.device("lightning.qubit", 8)), x)
    assert np.abs(truth[~is_measured]).max() < 1e-12


def parity(x):
    """The product of all X is conserved, and only RZ breaks it."""
    for wire in range(3):
        qml.Hadamard(wire)
    qml.IsingZZ(x[0], [0, 1])
    qml.RZ(x[1], 1)
    qml.RX(x[2], 1)
    return qml.expval(qml.Z(0) @ qml.Z(1) + qml.X(1) + qml.Y(1) @ qml.Z(2))


@pytest.mark.parametrize(
    ("mode", "angle", "is_free"), [("auto", 0, True), ("auto", 1e-9, False), ("standard", 0, False)]
)
def test_only_an_idle_gate_outside_the_standard_mode_is_free(mode, angle, is_free):
    found = estimate_gradient(qndm(parity, mode=mode, budget=100))(np.array([0.4, angle, 0.7]))
    assert (found.standard_error == 0).tolist() == [False, is_free, False]


@pytest.mark.parametrize("seed", range(25))
def test_random_circuits_with_idle_gates_keep_their_gradient(seed):
    rng = np.random.default_rng(seed)
    fixed = [qml.Hadamard, qml.S, qml.X, qml.T, qml.CNOT, qml.CZ, qml.SWAP, qml.Toffoli]
    steps = [
        (fixed[rng.integers(8)], rng.permutation(4).tolist(), "".join(rng.choice([*"XYZ"], 2)))
        for _ in range(5)
    ]
    words = [qml.pauli.string_to_pauli_word("".join(rng.choice([*"IXZ"], 3)) + "Z") for _ in "ab"]

    def qfunc(x):
        for k, (gate, wires, word) in enumerate(steps):
            gate(wires=wires[: gate.num_wires])
            qml.PauliRot(x[k], word, wires[-2:])
        return qml.expval(words[0] + 0.5 * words[1])

    x = rng.uniform(-2, 2, 5) * (rng.random(5) < 0.4)
    circuit = qndm(qfunc, mode=["auto", "hybrid", "reversed"][seed % 3])
    assert derivative(circuit, x) == pytest.approx(exact(qfunc, x), abs=1e-7)
