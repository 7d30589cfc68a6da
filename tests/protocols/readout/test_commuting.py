import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm.circuits.paulis.observables import parse_observable
from pennylane_qndm.devices.description import DeviceInfo
from pennylane_qndm.protocols.readout.commuting import Readout
from tests.examples import generic_layer


@pytest.mark.parametrize("only_means", [False, True])
def test_means_and_covariances_are_those_of_the_state(only_means):
    operators = [qml.X(0) @ qml.X(1) - 0.5 * qml.Z(2), qml.Y(0) @ qml.Y(1) + qml.Z(0) @ qml.Z(1)]
    readout = Readout(list(map(parse_observable, operators)), DeviceInfo(only_means=only_means))
    gates = qml.tape.make_qscript(generic_layer)([0, 1, 2], 3).operations
    tapes = [
        qml.tape.QuantumScript(gates, [qml.state()]),
        qml.tape.QuantumScript([*gates, *readout.gates], readout.measurements()),
    ]
    state, result = qml.execute(tapes, qml.device("default.qubit", 3))
    images = np.array([qml.matrix(operator, range(3)) @ state for operator in operators])
    expected = (images @ state.conj()).real
    means, covariance, _ = next(readout.moments(result))
    np.testing.assert_allclose(means, expected)
    np.testing.assert_allclose(covariance, (images.conj() @ images.T).real - np.outer(means, means))
