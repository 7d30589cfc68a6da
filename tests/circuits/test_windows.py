"""Windows form only where moving a reading has no first-order effect."""

import numpy as np
import pennylane as qml
import pytest

from benchmarks.problems import excitations
from pennylane_qndm.circuits.structure import Circuit
from pennylane_qndm.circuits.windows import windows_of


def windows(gates, budget=10**4):
    places = {k: (k, 0) for k, gate in enumerate(gates) if gate.data}
    return list(map(list, windows_of(Circuit(gates, places, np.pi / 2), budget)))


def test_doubles_and_singles_are_a_window_each():
    gates = excitations(8, 4, np.random.default_rng(0))
    assert windows(gates) == [list(range(4, 22)), list(range(22, 30))]


def test_windows_shorten_as_the_budget_grows():
    gates = excitations(12, 6, np.random.default_rng(0))
    counts = [len(windows(gates, budget)) for budget in (10**4, 10**6, 10**8)]
    assert counts[0] == 2 < counts[1] < counts[2]


@pytest.mark.parametrize("seed", range(30))
def test_two_gates_share_one_exactly_if_their_commutator_annihilates_the_state(seed):
    rng = np.random.default_rng(seed)

    def rotation():
        wires = rng.permutation(5).tolist()
        return [
            qml.DoubleExcitation(0.01, wires[:4]),
            qml.SingleExcitation(0.01, wires[:2]),
            qml.IsingXY(0.01, wires[:2]),
            qml.PauliRot(0.01, "".join(rng.choice(list("XYZ"), 2)), wires[:2]),
        ][rng.integers(4)]

    bits, pair = rng.integers(2, size=5), [rotation(), rotation()]
    a, b = (qml.matrix(gate.generator(), wire_order=range(5)) for gate in pair)
    annihilates = np.allclose((a @ b - b @ a)[:, bits @ 2 ** np.arange(4, -1, -1)], 0)
    found = windows([qml.BasisState(bits, range(5)), *pair])
    assert found == ([[1, 2]] if annihilates else [[1], [2]])


@pytest.mark.parametrize(
    "obstacle", [qml.H(0), qml.RY(2.0, 0), qml.X(3), qml.CNOT([0, 1])], ids=str
)
def test_none_follows_a_gate_that_leaves_the_basis_state(obstacle):
    small = [qml.SingleExcitation(0.01, [0, wire]) for wire in (1, 2, 3)]
    assert windows([qml.X(0), small[0], obstacle, *small]) == [[1]]


def test_repeats_of_a_gate_add_up_linearly():
    step = qml.SingleExcitation(0.099, [0, 1])
    assert windows([qml.X(0), *[step] * 30], 1) == [list(range(1, 17))]  # 17 of them pass 0.8
