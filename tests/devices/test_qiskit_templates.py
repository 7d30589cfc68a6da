import numpy as np
import pennylane as qml
import pytest
import qiskit
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pennylane_qndm import estimate_gradient, qndm_device, read_journal
from tests.examples import X, small
from tests.machines import ibm
from tests.truth import close, exact

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning",
    "ignore::UserWarning:qiskit_ibm_runtime",
    "ignore::pennylane_qndm.VisibilityWarning",
)


@pytest.fixture
def compiled(monkeypatch):
    circuits, transpile = [], qiskit.transpile

    def spy(given, *args, **kwargs):
        result = transpile(given, *args, **kwargs)
        circuits.extend(result if isinstance(given, list) else ())
        return result

    monkeypatch.setattr(qiskit, "transpile", spy)
    return circuits


@pytest.mark.parametrize(
    "settings", [{}, {"resilience_level": 1}, {"optimization_level": 0}], ids=str
)
def test_later_steps_compile_nothing_and_are_right(settings, compiled, path):
    circuit = qml.QNode(small, qndm_device(ibm(3, **settings), journal=path), shots=6400)
    counts, paid = [], []
    for x in X, X + 0.3, X + 0.6:
        close(estimate_gradient(circuit)(x).value, exact(small, x), 4.5 * 2 / np.sqrt(6400))
        counts.append(len(compiled))
        paid.append(read_journal(path).circuits)
    assert counts[0] > 0
    assert counts[2] - counts[1] <= counts[0] / 10
    assert paid[0] < paid[1] < paid[2]


def test_a_block_that_fixed_angles_shorten_keeps_its_few_gates(monkeypatch):
    def block(x):
        for k in range(6):
            qml.RY(x + k, k % 2)
            qml.CNOT([0, 1])
        return qml.probs([0, 1])

    sent, run = [], SamplerV2.run
    monkeypatch.setattr(
        SamplerV2, "run", lambda self, pubs: (sent.extend(pubs), run(self, pubs))[1]
    )
    circuit = qml.QNode(block, qndm_device(ibm(2, FakeManilaV2())), shots=4000)
    for x in 0.3, 0.9:
        close(circuit(x), qml.QNode(block, qml.device("default.qubit"))(x), 0.1)
    assert max(pub[0].num_nonlocal_gates() for pub in sent) <= 3
