import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import SizeLimitError
from pennylane_qndm.circuits.structure import Circuit
from pennylane_qndm.protocols.standard import stops_of


def circuit_of(gates):
    return Circuit(gates, {k: (k, 0) for k in range(len(gates))}, np.pi / 2)


def test_each_move_of_a_path_changes_one_parameter():
    circuit = circuit_of([qml.RX(0.1, 0), qml.CRX(0.2, [0, 1]), qml.RX(0.3, 1)])
    shifts = np.array([list(stop.shifts.values()) for stop in stops_of(circuit, (0, 1, 2))])
    assert len(np.unique(shifts, axis=0)) == 16
    assert (np.count_nonzero(np.diff(shifts, axis=0), axis=1) == 1).all()


def test_long_path_is_refused_with_its_count():
    with pytest.raises(SizeLimitError, match="8,192 stops"):
        stops_of(circuit_of([qml.RX(0.1, 0)] * 13), tuple(range(13)))
