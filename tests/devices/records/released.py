"""The scripts behind the files in ``0.4``, which that release wrote. Never write them anew."""

import numpy as np
import pennylane as qml
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_ibm_runtime import Session

from pennylane_qndm import qndm_device
from tests.examples import X, small


def on_ibm(with_bookkeeping):
    backend = GenericBackendV2(4, coupling_map=[[0, 1], [1, 2], [2, 3]], seed=1)
    more = {
        "max_execution_time": 60,
        "environment": {"job_tags": ["a"]},
        "session": Session(backend),
    }
    return qml.device("qiskit.remote", 3, backend=backend, **more if with_bookkeeping else {})


def on_aer():
    """The Kraus matrices of a model from a back end would differ between processors."""
    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("XZ", 1 / 128), ("II", 127 / 128)]), ["cx"])
    return qml.device("qiskit.aer", 3, noise_model=model)


DEVICES = {
    "default": lambda: qml.device("default.qubit", 2),
    "lightning": lambda: qml.device("lightning.qubit", 2),
    "mixed": lambda: qml.device("default.mixed", 2),
    "aer": on_aer,
    "braket": lambda: qml.device("braket.local.qubit", 3),
    "ibm": lambda: on_ibm(False),
    "ibm-tagged": lambda: on_ibm(True),
}


def run(name, path):
    """A value and a gradient, on a device that has no seed."""
    device = qndm_device(DEVICES[name](), journal=path, mode="standard")
    gradient = qml.grad(qml.QNode(small, device, shots=600))
    return np.append(gradient(qml.numpy.array(X)), gradient.forward).tolist()
