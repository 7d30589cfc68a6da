"""Networks, bridges and readouts against dense matrices, on several chips."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from pennylane_qiskit.converter import circuit_to_qiskit
from qiskit import transpile
from qiskit_ibm_runtime.fake_provider import FakeTorino
from scipy.linalg import expm

from benchmarks.problems import exact_gradient, problem
from pennylane_qndm import qndm_grad
from pennylane_qndm.chips import Chip
from pennylane_qndm.circuits.couplings import networks
from pennylane_qndm.circuits.couplings.building import Synthesiser
from pennylane_qndm.circuits.couplings.counting import GateCounter
from pennylane_qndm.circuits.couplings.couplers import Coupler
from pennylane_qndm.circuits.couplings.diagonalising import diagonalised
from pennylane_qndm.circuits.paulis.observables import parse_observable
from pennylane_qndm.circuits.paulis.words import Word
from tests.examples import random_sum

WIRES = [0, "b", 2, 3, "d", "idle"]
CHIPS = {
    "all pairs": None,
    "line": tuple(pairwise(["d", 0, "idle", 3, "b", 2])),
    "star": tuple(("idle", wire) for wire in WIRES[:-1]),
    "grid": tuple(nx.relabel_nodes(nx.ladder_graph(3), dict(enumerate(WIRES))).edges),
}


def matrix(gates):
    return qml.matrix(qml.tape.QuantumScript(gates), WIRES)


def on_pairs(gates, pairs):
    used = {frozenset(gate.wires) for gate in gates if len(gate.wires) > 1}
    return pairs is None or used <= set(map(frozenset, pairs))


def check(coupler, pairs, reverse=False):
    (coupling,) = coupler.gates(0.7, reverse)
    gates, expected = coupling.decomposition(), np.eye(64)
    for word, size in list(coupler.observable.sentence().items())[:: -1 if reverse else 1]:
        word = word if coupler.detector is None else word @ qml.pauli.PauliWord({"d": "Z"})
        expected = expm(0.35j * size * word.to_mat(WIRES)) @ expected
    assert abs(np.trace(matrix(gates) @ expected.conj().T)) == pytest.approx(64)
    assert on_pairs(gates, pairs)
    assert GateCounter().count([coupling]) == GateCounter().count(gates)
    return GateCounter().two_qubit_gates(gates)


@pytest.mark.parametrize("detector", ["d", None])
@pytest.mark.parametrize("synthesis", ["network", "compact", "rotations"])
@pytest.mark.parametrize("chip", CHIPS)
def test_coupling_is_the_product_of_its_exponentials(chip, synthesis, detector):
    for seed, size in enumerate([2, 25]):
        terms = parse_observable(random_sum(np.random.default_rng(seed), WIRES[:4], size))
        coupler = Coupler(terms, detector, synthesis, Chip(CHIPS[chip])).ordered(
            synthesis == "network"
        )
        assert coupler.observable.sentence() == terms.sentence()
        check(coupler, CHIPS[chip], reverse=bool(seed))


@pytest.mark.parametrize("chip", CHIPS)
def test_block_keeps_to_its_cap_and_prefers_heavy_terms(chip):
    terms = parse_observable(random_sum(np.random.default_rng(2), WIRES[:4], 60))
    for cap in 20, 60:
        block, _ = Coupler(terms, None, "network", Chip(CHIPS[chip])).heavy_block(cap)
        assert cap / 2 < check(block, CHIPS[chip]) <= cap
        assert block.observable.sizes.mean() > terms.sizes.mean()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("chip", CHIPS)
def test_commuting_words_become_diagonal(chip, seed):
    words = []
    for word in random_sum(np.random.default_rng(seed), WIRES[:5], 200).pauli_rep:
        words += [word] * all(word.commutes_with(other) for other in words)
    found = diagonalised(tuple(Word(word.items()) for word in words), Chip(CHIPS[chip]))
    gates = Synthesiser(share=False).scheduled(found.schedule.steps, found.wires)
    unitary = matrix(gates)
    assert on_pairs(gates, CHIPS[chip])
    for word, support, sign in zip(words, found.supports.T, found.signs, strict=True):
        zs = qml.pauli.PauliWord(
            {w: "Z" for w, has in zip(found.wires, support, strict=True) if has}
        )
        np.testing.assert_allclose(
            unitary @ word.to_mat(WIRES) @ unitary.conj().T, sign * zs.to_mat(WIRES), atol=1e-12
        )


def whole_coupling(name, line, detector):
    """On a line, the detector follows the last wire."""
    terms = parse_observable(problem(f"{name} layered").observables[0])
    wires = len(terms.wires)
    chip = Chip(tuple(pairwise(range(wires + 1))) if line else None)
    coupler = Coupler(terms, wires if detector else None, "network", chip)
    return coupler.ordered(search=True, thorough=True)


def test_a_gradient_has_no_coupling_longer_than_that_of_the_whole_observable():
    tape, counter = problem("H4 layered").copy(shots=1000), GateCounter()
    circuits, _ = qndm_grad(tape, mode="standard", connectivity=list(pairwise(range(9))))
    couplings = [op for c in circuits for op in c.operations if op.name == "DetectorCoupling"]
    whole = counter.two_qubit_gates(whole_coupling("H4", line=True, detector=True).gates(1.0))
    assert max(counter.two_qubit_gates([op]) for op in couplings) <= whole


@pytest.mark.parametrize("mode", ["standard", "reversed"])
def test_a_subset_on_the_whole_observables_network_gives_the_exact_gradient(mode, monkeypatch):
    shared, restricted = [], Coupler.restricted

    def spy(coupler, words):
        shared.append(restricted(coupler, words))
        return shared[-1]

    monkeypatch.setattr(Coupler, "restricted", spy)
    # Each of these gates changes most of the terms, but not all.
    tape = problem("H4 layered").copy(trainable_params=[6, 7])
    circuits, finish = qndm_grad(tape, mode=mode, connectivity=list(pairwise(range(9))))
    used = {id(op.hyperparameters.get("network")) for c in circuits for op in c.operations}
    assert any(id(coupler.network) in used for coupler in shared)
    gradient = finish(qml.execute(circuits, qml.device("lightning.qubit")))
    assert np.allclose(gradient, exact_gradient(problem("H4 layered"))[6:8], atol=1e-7)


@pytest.mark.parametrize(
    ("line", "detector", "most"),
    [(False, True, 300), (False, False, 230), (True, True, 560), (True, False, 390)],
)
def test_a_molecule_takes_few_gates(line, detector, most):
    assert GateCounter().two_qubit_gates(whole_coupling("H4", line, detector).gates(1.0)) <= most


def test_qiskit_adds_no_two_qubit_gate_on_a_fake_chip():
    gates = whole_coupling("H4", line=True, detector=True).gates(0.3)[0].decomposition()
    circuit = circuit_to_qiskit(qml.tape.QuantumScript(gates), 9, measure=False)
    compiled = transpile(circuit, FakeTorino(), optimization_level=1, seed_transpiler=1)
    assert 300 < compiled.count_ops()["cz"] <= GateCounter().two_qubit_gates(gates)


@pytest.mark.parametrize("chip", CHIPS)
def test_a_network_in_pieces_is_the_same_coupling(chip, monkeypatch):
    monkeypatch.setattr(networks, "_PIECE_TERMS", 12)
    terms = parse_observable(random_sum(np.random.default_rng(9), WIRES[:4], 41))
    coupler = Coupler(terms, "d", "network", Chip(CHIPS[chip])).ordered(True, thorough=True)
    assert coupler.observable.sentence() == terms.sentence()
    check(coupler, CHIPS[chip])


def test_a_network_is_found_for_more_wires_than_one_piece_holds():
    pairs = tuple(pairwise(range(81)))
    terms = parse_observable(qml.spin.heisenberg("chain", [80]))

    def cnots(synthesis):
        coupler = Coupler(terms, None, synthesis, Chip(pairs)).ordered(synthesis == "network")
        (coupling,) = coupler.gates(0.3)
        assert on_pairs(coupling.decomposition(), pairs)
        return GateCounter().two_qubit_gates([coupling])

    assert cnots("network") < 0.9 * cnots("compact")
