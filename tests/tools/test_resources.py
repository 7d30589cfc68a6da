import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import (
    NewtonOptimizer,
    OptionError,
    SizeLimitError,
    UnsupportedError,
    estimate_gradient,
    estimate_resources,
    qndm_hessian,
    qndm_metric_tensor,
)
from tests.examples import X, ansatz, qndm, random_sum
from tests.truth import derivative, trainable

WIDE = random_sum(np.random.default_rng(0), [0, 1], 12)


def wide(x):
    ansatz(x)
    return qml.expval(WIDE)


class Recorder(qml.devices.DefaultQubit):
    def execute(self, circuits, execution_config=None):
        self.ran += circuits
        return super().execute(circuits, execution_config)


def elementary(tape):
    (tape,), _ = qml.transforms.decompose(
        tape,
        stopping_condition=lambda op: op.name == "CNOT" or len(op.wires) == 1,
        gate_set={"GlobalPhase"},
    )
    return tape.specs["resources"]


@pytest.mark.parametrize("shots", [None, 10_000])
@pytest.mark.parametrize("synthesis", ["auto", "rotations", "ancilla"])
@pytest.mark.parametrize("order", [1, 2])
def test_counts_are_those_of_the_circuits_that_run(order, synthesis, shots):
    device = Recorder(wires=4, seed=1)
    device.ran = []
    circuit = qml.QNode(
        wide,
        device,
        diff_method="qndm",
        shots=shots,
        gradient_kwargs={"synthesis": synthesis, "mode": "standard"},
    )
    bill = estimate_resources(circuit, order=order)(X).qndm
    assert device.ran == []
    (qndm_hessian(circuit) if order == 2 else qml.grad(circuit))(trainable(X))
    ran = [tape for tape in device.ran if 2 in tape.wires]
    counts = [elementary(tape) for tape in ran]
    assert bill.circuits == len(ran)
    assert bill.shots == sum(tape.shots.total_shots or 0 for tape in ran)
    assert bill.qubits == max(len(tape.wires) for tape in ran) == 3 + (synthesis == "ancilla")
    assert bill.gates == sum(c.num_gates for c in counts)
    assert bill.two_qubit_gates == sum(c.gate_sizes[2] for c in counts)
    assert bill.depth == max(c.depth for c in counts)


@pytest.mark.parametrize(
    ("order", "transform"), [(1, qml.gradients.param_shift), (2, qml.gradients.param_shift_hessian)]
)
def test_parameter_shift_counts_are_pennylanes(order, transform):
    circuit = qml.QNode(wide, qml.device("default.qubit", seed=1), shots=10)
    bill = estimate_resources(circuit, order=order)(X)
    with qml.Tracker(circuit.device) as tracker:
        transform(circuit)(trainable(X))
    assert (bill.grouped.circuits, bill.grouped.shots) == (
        tracker.totals["executions"],
        tracker.totals["shots"],
    )
    assert bill.term_by_term.circuits == 12 * tracker.totals["simulations"]


def test_papers_table_and_printing():
    bill = estimate_resources(qndm(wide, shots=100))(X)
    n, k, terms = 2, 7, 12
    assert [row.gates_run for row in bill.paper] == [
        100 * (k + 8 * n * terms),
        200 * terms * (k + 2 * n),
    ]
    assert "term by term" in repr(bill)
    assert "Table I" not in repr(bill)
    assert "direct measurement" in bill.paper_table()
    assert bill._repr_html_().count("<table>") == 1
    assert estimate_resources(qndm(wide), order=3)(X).qndm.circuits == 10


def test_too_many_derivatives_are_refused():
    with pytest.raises(SizeLimitError, match="125,751"):
        estimate_resources(qndm(wide), order=500)(X)


def test_estimate_prints_briefly():
    def qfunc(x):
        qml.RY(x, 0)
        return qml.expval(qml.Z(0) + qml.X(0)), qml.expval(qml.Z(0))

    text = repr(estimate_gradient(qml.QNode(qfunc, qml.device("default.qubit")))(0.5))
    assert text.startswith("GradientEstimate(value=(0.39816, -0.47943), standard_error=(")
    assert len(text) < 120


def totals(device):
    ran = [(tape.batch_size or 1, tape.shots.total_shots) for tape in device.ran]
    return sum(samples for samples, _ in ran), sum(samples * shots for samples, shots in ran)


def recorded(qfunc, **options):
    device = Recorder(wires=3, seed=1)
    device.ran, options = [], {"budget": 500, "forward_budget": 200, **options}
    return qml.QNode(qfunc, device, diff_method="qndm", shots=10, gradient_kwargs=options)


@pytest.mark.parametrize("keywords", [{}, {"approx": "block-diag", "budget": 50}])
def test_a_step_of_the_natural_gradient(keywords):
    circuit = recorded(wide)
    bill = estimate_resources(circuit, metric=keywords or True)(X)
    qndm_metric_tensor(circuit, **keywords)(trainable(X))
    assert (bill.metric.circuits, bill.metric.shots) == totals(circuit.device)
    qml.grad(circuit)(trainable(X))
    assert bill.step.shots == totals(circuit.device)[1]
    assert "metric" in repr(bill)
    assert bill.step_seconds is None


def test_a_step_of_newtons_method_has_a_gradient_too():
    bill = estimate_resources(circuit := recorded(wide, mode="standard"), order=2)(X)
    NewtonOptimizer(retries=0).step(circuit, trainable(X))
    assert bill.step.shots == totals(circuit.device)[1] == 200 + (3 + 6) * 500


@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_a_loss_over_a_batch_takes_one_budget_for_all_its_outputs(framework):
    def model(x, data):
        qml.RX(data, 1)
        ansatz(x)
        return qml.expval(qml.Z(0)), qml.expval(qml.X(1) + qml.Y(0))

    def loss(x):
        first, second = circuit(x, np.array([0.3, -0.8, 1.4]))
        return qml.math.sum((first - second) ** 2) + circuit(x, 0.2)[0]

    circuit = recorded(model, mode="reversed")
    bill = estimate_resources(loss)(trainable(X, framework))
    assert circuit.device.ran == []
    assert bill.qndm.shots == 3 * (3 + 1) * 500
    derivative(loss, X, framework=framework)
    assert bill.step.shots == totals(circuit.device)[1]


def test_what_cannot_be_priced_is_refused_before_anything_runs():
    circuit = recorded(lambda x: (qml.RX(x, 0), qml.sample(qml.Z(0)))[1])
    with pytest.raises(UnsupportedError, match="returns samples"):
        estimate_resources(lambda x: x * circuit(0.1).mean())(0.3)
    assert circuit.device.ran == []
    with pytest.raises(UnsupportedError, match="calls a QNode"):
        estimate_resources(lambda x: x**2)(0.3)
    with pytest.raises(UnsupportedError, match="no metric"):
        estimate_resources(lambda x: circuit(x), metric=True)
    with pytest.raises(OptionError, match="dict of keywords"):
        estimate_resources(circuit, metric="diag")
