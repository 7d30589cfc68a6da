import numpy as np
import pennylane as qml
import pytest

from benchmarks.problems import molecule
from pennylane_qndm.circuits.paulis.observables import parse_observable
from pennylane_qndm.circuits.paulis.spectra import spectrum_shape
from tests.examples import random_sum

STATE = np.array([1, 1j] @ np.random.default_rng(0).normal(size=(2, 32)))
OBSERVABLES = {
    "one word": lambda: qml.X(0) @ qml.Y(1),
    "anticommuting": lambda: qml.X(0) + 2 * qml.Y(0) - qml.Z(0) @ qml.Z(1),
    "random": lambda: random_sum(np.random.default_rng(0), range(5), 100),
    "molecule": lambda: molecule("H4")[0],
    "projector": lambda: qml.Projector(STATE / np.linalg.norm(STATE), range(5)),
}


@pytest.mark.parametrize("name", OBSERVABLES)
def test_shape_is_that_of_the_eigenvalues(name):
    observable = OBSERVABLES[name]()
    energies = np.linalg.eigvalsh(qml.matrix(observable))
    energies -= energies.mean()
    terms = parse_observable(observable)
    expected = np.mean(energies**4) / np.mean(energies**2) ** 2
    shape = spectrum_shape(terms.words, terms.coefficients)
    assert shape.kurtosis == pytest.approx(expected, rel=0.12)
    assert 0.9 < shape.reach * terms.sizes.sum() / (np.ptp(energies) / 2) < 3.5
