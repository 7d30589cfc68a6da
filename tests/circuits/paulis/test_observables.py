import numpy as np
import pennylane as qml
import pytest
import scipy.sparse

from pennylane_qndm import SizeLimitError, UnsupportedError
from pennylane_qndm.circuits.paulis.observables import parse_observable


@pytest.mark.parametrize("scale", [1, 1e-12])
def test_matrices_are_expanded_in_any_units(scale):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(8, 8)) + 1j * rng.normal(size=(8, 8))
    matrix = scale * (matrix + matrix.conj().T)
    wires = ["a", 2, 0]
    for op in (
        qml.Hermitian(matrix, wires),
        qml.SparseHamiltonian(scipy.sparse.csr_matrix(matrix), wires),
    ):
        rebuilt = parse_observable(op).sentence().to_mat(wires)
        np.testing.assert_allclose(rebuilt, matrix, atol=1e-13 * scale)


def test_repeated_and_zero_terms_merge():
    terms = parse_observable(
        qml.X(0) + 2 * qml.X(0) + 0 * qml.Y(1) + qml.Z(1) - qml.Z(1) + qml.I(0)
    )
    assert (terms.words, terms.coefficients, terms.constant) == ((((0, "X"),),), (3.0,), 1.0)


@pytest.mark.parametrize(
    ("op", "error", "cause"),
    [
        (qml.X(0) + 1j * qml.Z(0), UnsupportedError, "not Hermitian"),
        (qml.X(0) @ qml.Y(0), UnsupportedError, "not Hermitian"),
        (np.nan * qml.X(0), UnsupportedError, "NaN"),
        (qml.GellMann(0, 3), UnsupportedError, "qubits"),
        (qml.Hermitian(np.eye(512), range(9)), SizeLimitError, "9 wires"),
        (
            qml.SparseHamiltonian(scipy.sparse.eye(2**13).tocsr(), range(13)),
            SizeLimitError,
            "is 12",
        ),
    ],
)
def test_bad_observable_is_named(op, error, cause):
    with pytest.raises(error, match=cause):
        parse_observable(op)
