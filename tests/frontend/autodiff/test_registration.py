import importlib
import subprocess
import sys

import pennylane as qml
import pytest

from pennylane_qndm import qndm_device, qndm_grad
from pennylane_qndm.internals import METHOD_HOOKS
from tests.examples import X, qndm, small
from tests.truth import close, derivative, exact


@pytest.fixture
def unpatched(monkeypatch):
    for module, name, _ in METHOD_HOOKS:
        monkeypatch.setattr(
            sys.modules[module], name, getattr(sys.modules[module], name).qndm_original
        )


@pytest.mark.parametrize("method", ["qndm", qndm_grad])
def test_every_way_to_name_the_method(method):
    device = qml.device("default.qubit", wires=2)
    for cost in (
        qml.qnode(device, diff_method=method)(small),
        qml.QNode(small, device).update(diff_method=method),
        lambda x: qml.execute([qml.tape.make_qscript(small)(x)], device, diff_method=method)[0],
    ):
        with qml.Tracker(device) as tracker:
            close(derivative(cost, X), exact(small, X))
        assert tracker.totals["simulations"] == 1 + 3


@pytest.mark.parametrize(
    "method", ["best", "adjoint", "parameter-shift", "finite-diff", qml.gradients.param_shift]
)
def test_other_methods_are_untouched(method, request):
    def run():
        circuit = qml.QNode(small, qml.device("default.qubit"), diff_method=method)
        with qml.Tracker(circuit.device) as tracker:
            return derivative(circuit, X).tolist(), tracker.totals

    patched = run()
    request.getfixturevalue("unpatched")
    assert run() == patched


def test_unknown_method_is_still_refused():
    with pytest.raises(qml.exceptions.QuantumFunctionError, match="not recognized"):
        qml.QNode(small, qml.device("default.qubit"), diff_method="qnd")


def test_second_import_does_not_stack():
    importlib.reload(sys.modules["pennylane_qndm"])
    assert not hasattr(
        sys.modules["pennylane.workflow.execution"].run.qndm_original, "qndm_original"
    )
    close(derivative(qndm(small), X), exact(small, X))


def test_the_device_works_without_the_patch(unpatched):
    with pytest.raises(qml.exceptions.QuantumFunctionError):
        qndm(small)
    for method in "qndm", "best", qndm_grad:
        circuit = qml.QNode(
            small, qndm_device(qml.device("lightning.qubit", 2)), diff_method=method
        )
        close(derivative(circuit, X), exact(small, X))


def test_import_loads_no_optional_package():
    code = (
        "import sys, pennylane; before = set(sys.modules); import pennylane_qndm;"
        "print({name.split('.')[0] for name in set(sys.modules) - before}"
        " & {'jax', 'torch', 'matplotlib', 'qiskit', 'braket'})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
