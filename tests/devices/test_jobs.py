"""A paid run: few jobs, nothing lost, progress and a log. All on fake back ends and mocks."""

import io
import itertools
import logging
import sys

import numpy as np
import pennylane as qml
import pytest
from pennylane_qiskit.remote import RemoteDevice
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_ibm_runtime import EstimatorV2, SamplerV2, Session

from pennylane_qndm import compare, estimate_gradient, estimate_resources, progress
from tests.examples import WIDE, X, ansatz, qndm
from tests.machines import aws, ibm, ionq, one_by_one
from tests.truth import close, derivative, differences, exact, trainable

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::UserWarning:qiskit_ibm_runtime"
)


def wide(x):
    ansatz(x)
    return qml.expval(WIDE)


@pytest.fixture
def ibm_jobs(monkeypatch):
    """The primitive and the circuits of each job that is submitted."""
    jobs = []
    for primitive in SamplerV2, EstimatorV2:

        def spy(self, pubs, run=primitive.run, **settings):
            jobs.append((self, one_by_one(pubs)))
            return run(self, pubs, **settings)

        monkeypatch.setattr(primitive, "run", spy)
    return jobs


def step(device, shots=2000, **options):
    circuit = qml.QNode(wide, device, diff_method="qndm", shots=shots, gradient_kwargs=options)
    gradient = derivative(circuit, X)
    # No way of reading has more noise than 1.5 ‖h‖₁ for one shot.
    close(gradient, exact(wide, X), 4.5 * 1.5 * 10 / np.sqrt(shots))
    return gradient


@pytest.mark.parametrize("forward_budget", [None, 3000])
def test_a_step_on_ibm_takes_at_most_four_jobs(forward_budget, mode, ibm_jobs):
    with qml.Tracker(device := ibm(3)) as tracker:
        step(device, mode=mode, forward_budget=forward_budget)
    assert len(ibm_jobs) == tracker.totals["batches"] <= 4
    assert tracker.totals["executions"] == sum(len(pubs) for _, pubs in ibm_jobs)
    ours = ibm_jobs[forward_budget is None :]
    assert {type(primitive) for primitive, _ in ours} == {SamplerV2}
    assert sum(pub[2] for _, pubs in ours for pub in pubs) <= 3 * 2000 + (forward_budget or 0)
    assert all(len({pub[2] for pub in pubs}) == 1 for _, pubs in ours)
    qnode = qml.QNode(wide, device, shots=2000)
    bill = estimate_resources(qnode, mode=mode, forward_budget=forward_budget)(X)
    assert bill.step_jobs == len(ibm_jobs)
    assert bill.step_seconds == pytest.approx(2 * len(ibm_jobs) + 0.35e-3 * bill.step.shots)


def test_ibm_jobs_keep_the_users_session_and_options(ibm_jobs):
    backend = GenericBackendV2(3, noise_info=False, seed=1)
    with Session(backend) as session:
        step(ibm(3, backend, session=session, resilience_level=1), mode="hybrid")
    for primitive, _ in ibm_jobs:
        assert isinstance(primitive, EstimatorV2)
        assert primitive.mode is session
        assert primitive.options.resilience_level == 1
    assert all(len({pub[3] for pub in pubs}) == 1 for _, pubs in ibm_jobs)


def test_plain_call_on_ibm_is_one_job(ibm_jobs):
    value = qml.QNode(wide, ibm(2), diff_method="qndm", shots=4000)(X)
    close(value, qml.QNode(wide, qml.device("default.qubit"))(X), 4.5 * 4 / np.sqrt(4000))
    assert len(ibm_jobs) == 1


def test_bill_counts_the_jobs_on_ibm(ibm_jobs):
    class Own(RemoteDevice):
        pass

    for device in ibm(3), Own(3, GenericBackendV2(3, noise_info=False, seed=1)):
        ibm_jobs.clear()
        circuit = qml.QNode(wide, device, shots=1000)
        circuits = estimate_gradient(circuit, argnum=1)(X).circuits
        assert len(ibm_jobs) == estimate_resources(circuit, argnum=1)(X).jobs
        assert len(ibm_jobs) == circuits if isinstance(device, Own) else len(ibm_jobs) <= 2
    assert estimate_resources(qml.QNode(wide, ibm(3), shots=10**7))(X).jobs >= 4


@pytest.mark.parametrize(
    "settings", [{}, {"parallel": True}, {"program_sets": (100, 10**5)}], ids=str
)
def test_bill_counts_the_tasks_on_braket(settings, mode):
    np.random.seed(1)
    device, service = aws(3, **settings)
    circuit = qml.QNode(wide, device, shots=500)
    result = estimate_gradient(circuit, mode=mode, argnum=[0, 1])(X)
    assert np.all(np.abs(result.value - exact(wide, X))[:2] < 4.5 * result.standard_error[:2])
    assert len(service.tasks) == estimate_resources(circuit, mode=mode, argnum=[0, 1])(X).jobs
    # The pilots take one set. Each of the two budgets is cut into at most a set of 100 circuits.
    assert "program_sets" not in settings or len(service.tasks) <= 3


def test_bill_counts_the_jobs_on_aer(monkeypatch):
    device, jobs = qml.device("qiskit.aer", 3, seed_simulator=1), []
    run = device.backend.run
    monkeypatch.setattr(device.backend, "run", lambda *a, **k: jobs.append(a) or run(*a, **k))
    circuit = qml.QNode(wide, device, shots=1000)
    estimate_gradient(circuit, mode="auto")(X)
    assert len(jobs) == estimate_resources(circuit, mode="auto")(X).jobs


@pytest.mark.parametrize("forward_budget", [None, 3000])
def test_a_step_on_ionq_takes_at_most_four_jobs(forward_budget, mode, monkeypatch):
    device, jobs = ionq(3, monkeypatch)
    options = {"mode": mode, "gate_error": 1e-3}
    step(device, forward_budget=forward_budget, **options)
    qnode = qml.QNode(wide, device, shots=2000)
    bill = estimate_resources(qnode, forward_budget=forward_budget, **options)(X)
    assert len(jobs) == bill.step_jobs
    assert len(jobs) == bill.jobs + 1
    assert len(jobs) <= 4


class Failing(qml.devices.DefaultQubit):
    """Fails at one job. A result depends on its circuit alone, so that runs can be compared."""

    def __init__(self, failing_job=None, error=ConnectionError):
        super().__init__(wires=3)
        self.failing_job, self.error, self.jobs, self.finished = failing_job, error, 0, 0

    def execute(self, circuits, execution_config=None):
        self.jobs += 1
        if self.jobs == self.failing_job:
            raise self.error("the queue is down")
        self.finished += len(circuits)
        return tuple(qml.device("default.qubit", 3, seed=1).execute(c) for c in circuits)


@pytest.mark.parametrize("error", [ConnectionError, KeyboardInterrupt])
@pytest.mark.parametrize("options", [{}, {"mode": "auto", "forward_budget": 3000}], ids=str)
def test_repeating_a_failed_call_runs_only_what_is_missing(options, error):
    expected = step(whole := Failing(), **options)
    assert whole.jobs >= 3
    for job in range(1, whole.jobs + 1):
        with pytest.raises(error, match="the queue is down") as caught:
            step(device := Failing(job, error), **options)
        if device.finished:
            (note,) = caught.value.__notes__
            assert f"kept the results of {device.finished} circuits" in note
        close(step(device, **options), expected, 0)
        assert device.finished == whole.finished
        step(device, **options)  # a kept result is used once
        assert device.finished == 2 * whole.finished


def test_kept_results_serve_only_identical_circuits():
    step(whole := Failing(), mode="standard")
    with pytest.raises(ConnectionError):
        step(device := Failing(3), mode="standard")
    kept = device.finished
    step(device, shots=3000, mode="standard")
    circuit = qml.QNode(
        wide, device, diff_method="qndm", shots=2000, gradient_kwargs={"mode": "standard"}
    )
    derivative(circuit, X + 1e-13)
    assert device.finished == kept + 2 * whole.finished


class OwnMatrix(qml.operation.Operation):
    """Keeps its matrix among its hyperparameters."""

    def __init__(self, matrix, wires):
        self.hyperparameters["matrix"] = matrix
        super().__init__(wires=wires)

    @staticmethod
    def compute_matrix(matrix):
        return matrix


# How a circuit uses a buffer, with what the buffer holds before and after it is refilled.
BUFFERS = {
    "amplitudes": (lambda b: qml.StatePrep(b, 0), [1.0, 0], [0, 1.0]),
    "batch": (lambda b: qml.RX(b, 0), [0.1, 0.2], [3.0, 2.0]),
    "matrix": (lambda b: qml.QubitUnitary(b, 0), np.eye(2), np.eye(2)[::-1]),
    "angle": (lambda b: qml.RX(b, 0), 0.1, 3.0),
    "Hermitian": (lambda b: qml.Hermitian(b, 0), np.diag([1.0, -1]), np.diag([-1.0, 0.5])),
    "coefficients": (lambda b: qml.Hamiltonian(b, [qml.Z(0), qml.X(0)]), [1.0, 0.2], [-1.0, 0.4]),
    "hyperparameter": (lambda b: OwnMatrix(b, 0), np.eye(2), np.eye(2)[::-1]),
}


def with_buffer(kind):
    use, before, after = BUFFERS[kind]
    buffer = np.array(before)

    def qfunc(x):
        used = use(buffer)
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        return qml.expval(used if kind in ("Hermitian", "coefficients") else qml.Z(0) + qml.Z(1))

    return qfunc, buffer, after


def loss_of(circuit):
    return lambda x: qml.math.sum(circuit(x) ** 2)


@pytest.mark.parametrize("kind", BUFFERS)
def test_refilled_buffer_matches_no_kept_result(kind):
    qfunc, buffer, refill = with_buffer(kind)
    loss = loss_of(qml.QNode(qfunc, Failing(2), diff_method="qndm"))
    with pytest.raises(ConnectionError):
        derivative(loss, X[:2])
    buffer[...] = refill
    truth = differences(loss_of(qml.QNode(qfunc, qml.device("default.qubit"))), X[:2])
    close(derivative(loss, X[:2]), truth, 1e-6)


@pytest.mark.parametrize("kind", list(BUFFERS)[:-1])
@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_derivative_belongs_to_the_data_of_its_forward_pass(kind, framework):
    qfunc, buffer, refill = with_buffer(kind)
    truth = differences(loss_of(qml.QNode(qfunc, qml.device("default.qubit"))), X[:2])

    def loss(x):
        value = loss_of(qndm(qfunc, 2))(x)
        buffer[...] = refill
        return value

    close(derivative(loss, X[:2], framework), truth)


def test_failed_task_on_braket_loses_no_other():
    np.random.seed(1)
    device, service = aws(3)
    calls, run = itertools.count(1), service.run
    service.run = lambda *a, **k: 1 / 0 if next(calls) == 4 else run(*a, **k)
    gradient = estimate_gradient(qml.QNode(wide, device, shots=500), argnum=0, mode="standard")
    with pytest.raises(ZeroDivisionError):
        gradient(X)
    assert gradient(X).circuits == len(service.tasks) == 5


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "wanted", "shown"),
    [(Terminal, True, True), (Terminal, False, False), (io.StringIO, True, False)],
)
def test_progress_bar(stream, wanted, shown, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0)
    quiet = derivative(qndm(wide, 2, shots=1000, progress=False), X)
    for call, unit in (
        (
            lambda: close(derivative(qndm(wide, 2, shots=1000, progress=wanted), X), quiet, 0),
            "circuits",
        ),
        (lambda: compare(qndm(wide, 2), shots=100, seeds=1, progress=wanted)(trainable(X)), "runs"),
    ):
        monkeypatch.setattr(sys, "stderr", output := stream())
        call()
        assert (f"{unit}/s" in output.getvalue()) == bool(output.getvalue()) == shown


def test_quick_derivative_shows_no_bar(monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", 1000)
    monkeypatch.setattr(sys, "stderr", output := Terminal())
    derivative(qndm(wide, 2), X)
    assert not output.getvalue()


def test_log_names_each_job(caplog, ibm_jobs):
    with caplog.at_level(logging.INFO, "pennylane_qndm"):
        estimate_gradient(qml.QNode(wide, ibm(3), shots=1000))(X)
    lines = [record.getMessage() for record in caplog.records if record.name == "pennylane_qndm"]
    assert lines[0].startswith(f"Sending {len(ibm_jobs[0][1])} circuits with")
    assert len({line for line in lines if line.startswith("Submitted job ")}) == len(ibm_jobs)
