"""Every two-qubit gate that the package adds acts on a pair that the chip couples."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino

from pennylane_qndm import (
    OptionError,
    QNDMWarning,
    UnsupportedError,
    estimate_gradient,
    estimate_resources,
    qndm_grad,
    qndm_hessian,
    qndm_metric_tensor,
)
from tests.compiler.test_metric import true_metric
from tests.examples import X, generic_layer, qndm, random_sum, small
from tests.machines import aws, ibm, one_by_one
from tests.truth import close, derivative, exact, trainable

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::UserWarning:qiskit_ibm_runtime"
)

LINE = list(pairwise(range(5)))
OBSERVABLE = random_sum(np.random.default_rng(5), range(4), 20)
GRAPHS = {"line": LINE, "ring": nx.cycle_graph(6), "branch": [*LINE[:3], (1, 4), (3, 5)]}


def gates(x):
    qml.RY(x[0], 0)
    generic_layer([0, 1, 2, 3], 0)
    qml.IsingYY(x[1], [1, 2])
    qml.RX(x[2], 3)


def energy(x):
    gates(x)
    return qml.expval(OBSERVABLE)


def projected(x):
    gates(x)
    return qml.expval(qml.Projector([0, 1, 1], [0, 2, 3]))


class Sparse(qml.devices.DefaultQubit):
    """Refuses a gate on a pair that it does not couple, and keeps each circuit's count of CNOTs."""

    def __init__(self, pairs):
        self.graph, self.counts = nx.Graph(pairs), []
        super().__init__(wires=sorted(self.graph), seed=1)

    def execute(self, circuits, execution_config=None):
        for circuit in circuits:
            wide = [op for op in circuit.operations if len(op.wires) > 1]
            assert all(len(op.wires) == 2 and self.graph.has_edge(*op.wires) for op in wide)
            self.counts.append(sum(1 if op.name == "CNOT" else 2 for op in wide))
        return super().execute(circuits, execution_config)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("qfunc", [energy, projected])
def test_gradient(qfunc, graph, mode):
    circuit = qml.QNode(qfunc, Sparse(GRAPHS[graph]), shots=20_000)
    result = estimate_gradient(circuit, mode=mode, connectivity=GRAPHS[graph], calibrate=False)(X)
    assert np.all(np.abs(result.value - exact(qfunc, X)) <= 4.5 * result.standard_error + 1e-9)


@pytest.mark.parametrize("synthesis", ["auto", "compact", "rotations", "ancilla"])
def test_hessian_and_metric(synthesis):
    circuit = qml.QNode(energy, Sparse(GRAPHS["branch"]))
    options = {"connectivity": GRAPHS["branch"], "synthesis": synthesis, "mode": "reversed"}
    close(qndm_hessian(circuit, **options)(trainable(X)), exact(energy, X, 2), 1e-7)
    close(qndm_metric_tensor(circuit, **options)(trainable(X)), true_metric(gates, X), 1e-7)


@pytest.mark.parametrize("cap", [70, 200])
def test_cap_counts_the_gates_that_run(cap, mode):
    circuit = qml.QNode(energy, device := Sparse(LINE), shots=10_000)
    options = {"mode": mode, "connectivity": LINE, "max_gates": cap}
    result, bill = (
        estimate_gradient(circuit, **options)(X),
        estimate_resources(circuit, **options)(X),
    )
    assert np.all(np.abs(result.value - exact(energy, X)) < 4.5 * result.standard_error)
    assert max(device.counts) == bill.max_gates <= cap
    assert bill.routing_known


@pytest.mark.parametrize("shots", [None, 10**5])
@pytest.mark.parametrize("mode", ["reversed", "auto"])
def test_reversed_mode_needs_no_spare_wire(mode, shots):
    circuit = qml.QNode(energy, Sparse(LINE[:3]), shots=shots)
    result = estimate_gradient(circuit, mode=mode, connectivity=LINE[:3])(X)
    assert np.all(np.abs(result.value - exact(energy, X)) < 4.5 * result.standard_error + 1e-8)
    with pytest.raises(UnsupportedError, match="free wire"):
        estimate_gradient(circuit, mode="standard", connectivity=LINE[:3])(X)


def test_detector_takes_the_most_central_wire():
    tape = qml.workflow.construct_tape(qndm(energy))(trainable(X))
    circuits, _ = qndm_grad(tape, connectivity=[*LINE, (2, 7)])
    assert {circuit.measurements[0].wires[0] for circuit in circuits} == {7}


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        ([], "list of pairs"),
        ([(0, 0)], "different wires"),
        ([(0, 1, 2)], "list of pairs"),
        (pairwise(range(3)), "list of pairs"),
        ("line", "list of pairs"),
        ([(0, 1), (2, 3)], "falls into the parts"),
        ([(1, 2), (2, 3)], r"no pair for the wires \[0\]"),
    ],
)
def test_bad_graph_is_named(graph, cause):
    with pytest.raises(OptionError, match=cause):
        derivative(qndm(small, connectivity=graph), X)


def test_users_far_gate_stays_and_its_routing_is_unknown():
    circuit = qndm(small, connectivity=[(0, 2), (2, 1)])
    assert "Routing is unknown" in repr(estimate_resources(circuit)(X))
    with pytest.warns(QNDMWarning, match="Routing is unknown"):
        close(qndm_grad(circuit, max_gates=500)(trainable(X)), exact(small, X))


@pytest.mark.parametrize("settings", [{}, {"initial_layout": [4, 5, 6, 7, 16]}], ids=str)
def test_fake_ibm_chip_runs_what_is_counted_on_one_layout(settings, mode, monkeypatch):
    sent = []

    def collect(self, pubs):
        sent.extend(pub[0] for pub in one_by_one(pubs))
        raise InterruptedError

    monkeypatch.setattr(SamplerV2, "run", collect)
    # With so few shots and no pilot, the first job is the only one.
    circuit = qml.QNode(energy, ibm(5, FakeTorino(), **settings), shots=300)
    options = {"mode": mode, "estimator": "single", "calibrate": False}
    with pytest.raises(InterruptedError):
        estimate_gradient(circuit, **options)(X)
    bill = estimate_resources(circuit, **options)(X)
    assert len({tuple(c.layout.final_index_layout()) for c in sent}) == 1
    assert 0.9 * bill.qndm.two_qubit_gates < sum(c.count_ops().get("cz", 0) for c in sent)
    assert max(c.count_ops().get("cz", 0) for c in sent) <= bill.max_gates


@pytest.mark.filterwarnings("ignore::pennylane_qndm.VisibilityWarning")
def test_legacy_aer_device_cannot_route_and_needs_no_routing():
    device = qml.device("qiskit.aer", 3, backend=FakeManilaV2(), seed_simulator=1)
    result = estimate_gradient(qml.QNode(small, device, shots=10_000), mode="auto")(X)
    close(result.value, exact(small, X), 0.1)


def test_pairs_are_read_from_braket():
    graph = {"0": ["1"], "1": ["2", "4"], "2": ["3"], "4": ["9"]}
    device, service = aws(5, graph=graph)
    estimate_gradient(qml.QNode(energy, device, shots=20), argnum=0)(X)
    pairs = {tuple(sorted(map(int, i.target))) for task in service.tasks for i in task.instructions}
    assert {pair for pair in pairs if len(pair) > 1} == {(0, 1), (1, 2), (2, 3), (1, 4)}
