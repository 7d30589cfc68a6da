import numpy as np
import pytest

from benchmarks.baselines import sorted_insertion
from pennylane_qndm.circuits.paulis.grouping import Grouping
from pennylane_qndm.circuits.paulis.observables import parse_observable
from pennylane_qndm.circuits.paulis.words import letter_table
from tests.examples import random_sum


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("qubit_wise", [False, True])
def test_groups_are_those_of_sorted_insertion(qubit_wise, seed):
    terms = parse_observable(random_sum(np.random.default_rng(seed), range(5), 90))
    chosen = range(0, 90, 1 + seed)
    groups = Grouping(letter_table(terms.words)[0], terms.sizes).groups(chosen, qubit_wise)
    expected = sorted_insertion(terms.select(chosen).sentence(), qubit_wise)
    assert [set(terms.select(group).sentence()) for group in groups] == list(map(set, expected))
