import pickle

import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm.circuits.paulis.words import Word, anticommuting, letter_table, product_phases

WIRES = [0, "b", 2]


def matrix(word):
    return qml.pauli.PauliWord(dict(word)).to_mat(WIRES)


@pytest.mark.parametrize("seed", range(30))
def test_algebra_agrees_with_matrices(seed):
    rng = np.random.default_rng(seed)
    a, b = (Word.of(WIRES, map(str, rng.choice(list("IXYZ"), 3))) for _ in range(2))
    power, product = a.times(b)
    np.testing.assert_allclose(matrix(a) @ matrix(b), 1j**power * matrix(product))
    assert a.anticommutes(b) == np.allclose(matrix(a) @ matrix(b), -matrix(b) @ matrix(a))
    left, right = (letter_table([word], WIRES)[0] for word in (a, b))
    assert (product_phases(left, right), anticommuting(left, right)) == (power, a.anticommutes(b))


def test_order_of_letters_does_not_affect_equality():
    word, other = Word.of([0, "b"], "XZ"), Word.of(["b", 0], "ZX")
    assert len({word, other, pickle.loads(pickle.dumps(word))}) == 1
    assert word != Word.of([0, "b"], "ZX")
