"""Four bases on the equator give the generators of excitations exactly."""

import pennylane as qml
import pytest

from pennylane_qndm.circuits.gates import generator
from pennylane_qndm.protocols.readout.equator import on_the_equator
from pennylane_qndm.protocols.readout.generators import overlapping_bases, scaled_generators
from tests.truth import close

POOL = [
    qml.DoubleExcitation(0.0, [0, 1, 2, 3]),
    qml.DoubleExcitation(0.0, [4, 2, 1, 0]),
    qml.SingleExcitation(0.0, [3, 0]),
    qml.SingleExcitation(0.0, [1, 4]),
]


def matrix(operator):
    return qml.matrix(operator, wire_order=range(5))


def test_the_parts_add_up_to_each_generator_in_every_state():
    generators = scaled_generators(map(generator, POOL))
    bases = overlapping_bases(generators)
    turns = [matrix(qml.prod(*bases.turns(basis))) for basis in range(4)]
    for number, whole in enumerate(generators):
        parts = (matrix(sums[number].operator()) for sums in bases.sums)
        total = sum(u.conj().T @ part @ u for u, part in zip(turns, parts, strict=True))
        close(total, matrix(whole.operator()), 1e-12)
    assert bases.variances == pytest.approx(4 / 3)


@pytest.mark.parametrize(
    "other",
    [
        qml.SingleExcitation(0.0, [0, 1]),  # both wires are on one side
        qml.IsingXY(0.0, [0, 2]),
        qml.PauliRot(0.0, "XY", [0, 2]),
        qml.FermionicSingleExcitation(0.0, [0, 1, 2, 3]),
        qml.evolve(qml.X(0) @ qml.Y(2) + qml.Y(0) @ qml.X(2), 0.0),
        qml.evolve(qml.X(0) @ qml.Y(2) - 2 * qml.Y(0) @ qml.X(2), 0.0),
    ],
    ids=str,
)
def test_any_other_gate_rules_them_out(other):
    assert on_the_equator([generator(gate) for gate in (*POOL, other)]) is None
