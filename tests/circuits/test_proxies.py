"""A proxy is the true state where it can hold that, and is given up where it cannot."""

import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm.circuits.paulis.splitting import GENERIC, best_split, covariance
from pennylane_qndm.circuits.paulis.words import Word, letter_table
from pennylane_qndm.circuits.proxies import proxy, rough_turns
from pennylane_qndm.circuits.structure import Circuit

GATES = [
    qml.X(0),
    qml.X(1),
    qml.DoubleExcitation(np.pi / 4, range(4)),
    qml.Hadamard(2),
    qml.CNOT([2, 0]),
    qml.IsingXY(np.pi / 2, [1, 3]),
    qml.RZ(np.pi / 8, 1),
]
VECTOR = qml.matrix(qml.tape.QuantumScript(GATES), range(4))[:, 0]


def proxy_of(gates, wires=4):
    turns = rough_turns(Circuit(gates, {}, np.pi / 2), range(len(gates)))
    return proxy(turns, range(wires), 32)


def test_it_is_the_state_at_angles_on_its_grid():
    state = proxy_of(GATES)
    overlap = VECTOR[state.bits @ [8, 4, 2, 1]].conj() @ state.amplitudes
    assert abs(overlap) == pytest.approx(1)


def test_a_wide_superposition_or_an_unknown_gate_is_generic():
    assert proxy_of([qml.Hadamard(wire) for wire in range(9)], 9) is GENERIC
    assert proxy_of([qml.BitFlip(0.1, 0)]) is GENERIC


def test_the_split_keeps_each_sum_and_has_the_true_deviations():
    words = [Word.of(range(4), letters) for letters in ("ZZII", "ZIII", "IIZZ", "XXYY", "YYXX")]
    members, groups = np.array([0, 1, 2, 3, 4, 0, 2]), np.array([0, 0, 0, 1, 1, 1, 1])
    start = np.array([1, 0.5, -0.7, 0.3, 0.4, 0, 0])
    state = proxy_of(GATES)._replace(doubt=0.01)
    times = covariance(letter_table(words, range(4))[0], members, groups, state)
    split, deviations = best_split(start, members, groups, times)

    def true_deviations(coefficients):
        for own in (groups == 0, groups == 1):
            operators = [words[k].operator() for k in members[own]]
            image = qml.matrix(qml.dot(coefficients[own], operators), range(4)) @ VECTOR
            variance = np.vdot(image, image) - np.vdot(VECTOR, image) ** 2
            yield np.sqrt(variance.real + 0.01 * np.sum(coefficients[own] ** 2))

    assert np.bincount(members, split) == pytest.approx(start[:5])
    assert deviations == pytest.approx([*true_deviations(split)])
    assert deviations.sum() < sum(true_deviations(start))
