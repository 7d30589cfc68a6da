"""``minimize`` as a user meets it. Values are judged by exact QNodes, and bills by trackers."""

import re
import warnings

import numpy as np
import pennylane as qml
import pytest
import torch

from pennylane_qndm import (
    OptionError,
    QNDMWarning,
    UnsupportedError,
    minimize,
    qndm_device,
    read_journal,
)
from pennylane_qndm.devices.meter import Cost, Meter, OutOfShotsError
from pennylane_qndm.devices.records.open_files import end_run
from pennylane_qndm.tools.optimizers.priced_costs import PricedCost
from tests.machines import ibm
from tests.truth import trainable

ENERGY = qml.Z(0) + 0.5 * qml.X(0) + 0.7 * qml.Z(1)
LOWEST, START = -np.hypot(1, 0.5) - 0.7, np.array([[2.0, 2.2]])


def circuit(x):
    qml.RY(x[0, 0], 0)
    qml.RX(x[0, 1], 1)
    return qml.expval(ENERGY)


exact = qml.QNode(circuit, qml.device("default.qubit"))


class Spy(qml.devices.DefaultQubit):
    """Counts what it is sent, and raises ``error`` in place of the job numbered ``fails_at``."""

    def __init__(self, fails_at=None, error=None, seed=1):
        super().__init__(seed=seed)
        self.fails_at, self.error, self.jobs, self.paid, self.circuits = fails_at, error, 0, 0, 0

    def execute(self, circuits, execution_config=None):
        self.jobs += 1
        if self.jobs == self.fails_at:
            raise self.error
        self.circuits += sum(c.batch_size or 1 for c in circuits)
        self.paid += sum(c.shots.total_shots * (c.batch_size or 1) for c in circuits)
        return super().execute(circuits, execution_config)


def after(steps):
    seen = []

    def callback(step):
        seen.append(step)
        if len(seen) == steps:
            raise StopIteration

    return callback


def test_it_finds_the_minimum_and_keeps_to_the_total():
    qnode = qml.QNode(circuit, device := Spy(), shots=7)
    result = minimize(qnode, START, total_shots=20_000)
    assert result.success and result.x.shape == START.shape
    # The curvatures and one shot's variances are near 1, so noise leaves about 2 / 10,000.
    assert exact(result.x) - LOWEST < 2e-3
    assert abs(result.fun - exact(result.x)) < 4 * result.standard_error < 0.4
    assert 19_000 < result.shots == device.paid <= 20_000 and result.circuits == device.circuits
    assert result.nit == len(result.history) and np.array_equal(result.history[-1].x, result.x)
    assert (qnode.device, qnode.shots.total_shots, qnode.diff_method) == (device, 7, "best")
    assert [len(line.get_xdata()) for line in result.plot().lines] == [result.nit] * 2


@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
def test_the_answer_is_in_the_framework_of_the_start(framework):
    start = trainable(START, framework)
    result = minimize(qml.QNode(circuit, Spy()), start, total_shots=4000, callback=after(6))
    assert qml.math.get_interface(result.x) == framework and result.nit == 6
    assert exact(qml.math.to_numpy(result.x)) < exact(START) - 0.3


def model(weight, inputs):
    qml.RY(inputs, 0)
    qml.RY(weight, 0)
    return qml.expval(qml.Z(0))


def loss_on(device):
    qnode = qml.QNode(model, device)
    return lambda weight, inputs: qml.math.mean((qnode(weight, inputs) - np.cos(inputs + 0.8)) ** 2)


def test_a_loss_over_a_batch_is_fitted():
    data = (np.array([0.2, 1.0, 1.7]),)
    result = minimize(loss_on(device := Spy()), 0.0, total_shots=6000, args=data)
    # Some 2,500 shots read the outputs, and each tells the weight to within 1.
    assert abs(result.x - 0.8) < 5 / np.sqrt(2500)
    assert result.shots == device.paid <= 6000


def test_the_last_value_of_a_loss_is_free_of_the_bias_that_its_noise_causes():
    # The true loss is 0. At 16 shots, its mean would be the outputs' variance, which is 0.05.
    data = (np.linspace(0.2, 1.4, 24),)
    cost = PricedCost(loss_on(qml.device("default.qubit", seed=1)), 0.8, data, {})
    found = [cost.value(cost.start, 16, Meter()) for _ in range(2)]
    values, errors = np.hstack([[x.value, x.standard_error] for x in found])
    assert abs(values.mean()) < 0.025 and np.all(abs(values) < 3 * errors)


def test_a_small_total_is_refused_with_the_least_that_works():
    qnode = qml.QNode(circuit, device := Spy())
    with pytest.raises(OptionError, match="least that would do") as refusal:
        minimize(qnode, START, total_shots=50)
    least = int(re.findall(r"total_shots=([\d,]+\d)", str(refusal.value))[1].replace(",", ""))
    with pytest.raises(OptionError):
        minimize(qnode, START, total_shots=least - 1)
    assert device.jobs == 0
    result = minimize(qnode, START, total_shots=least)
    assert result.success and np.isfinite(result.fun) and device.paid <= least


def test_the_meter_refuses_a_batch_that_passes_its_limit():
    tape = Cost(2, 20)
    meter = Meter(limit=59)
    meter.count([tape])
    meter.admit([tape])
    with pytest.raises(OutOfShotsError, match="to 60"):
        meter.admit([tape, tape])


def test_a_tolerance_ends_the_run_early():
    result = minimize(qml.QNode(circuit, Spy()), START, total_shots=10**7, tolerance=0.01)
    assert "tolerance" in result.message and result.shots < 10**5
    assert exact(result.x) - LOWEST < 0.01


@pytest.mark.parametrize("error", [KeyboardInterrupt(), RuntimeError("the queue is closed")])
def test_a_run_that_is_cut_short_goes_on_as_if_it_had_not_been(error):
    settings = {"total_shots": 500_000, "mode": "standard"}
    whole = minimize(qml.QNode(circuit, unbroken := Spy()), START, callback=after(5), **settings)
    qnode = qml.QNode(circuit, device := Spy(4, error))
    with pytest.warns(QNDMWarning, match="pass this result as x0"):
        cut = minimize(qnode, START, **settings)
    assert not cut.success and cut.error is error and np.isnan(cut.fun)
    assert np.array_equal(cut.x, whole.history[cut.nit - 1].x) and cut.shots >= device.paid
    rest = minimize(qnode, cut, callback=after(5 - cut.nit), **settings)
    assert np.array_equal(rest.history[cut.nit].gradient, whole.history[cut.nit].gradient)
    assert rest.success and rest.nit == 5 and device.jobs == unbroken.jobs + 1


def test_the_shots_of_an_earlier_result_count_towards_the_total():
    result = minimize(qml.QNode(circuit, Spy()), START, total_shots=4000, callback=after(1))
    with pytest.raises(OptionError, match="least that would do"):
        minimize(qml.QNode(circuit, Spy()), result, total_shots=result.shots)


@pytest.mark.parametrize(
    ("on_device", "on_qnode", "keywords", "expected"),
    [
        ({}, {}, {}, ("auto", True)),
        ({"mode": "hybrid"}, {}, {}, ("hybrid", False)),
        ({"mode": "hybrid"}, {"mode": "reversed"}, {}, ("reversed", True)),
        ({}, {"mode": "auto"}, {"mode": "standard"}, ("standard", False)),
        ({}, {"small_angles": False}, {}, ("auto", False)),
        ({}, {}, {"small_angles": True}, ("auto", True)),
    ],
)
def test_the_defaults_give_way(on_device, on_qnode, keywords, expected, monkeypatch):
    from pennylane_qndm.frontend.autodiff.backend import Backend

    seen, run = set(), Backend.run

    def spy(backend, *plans):
        seen.add((backend.options.mode, backend.options.small_angles))
        return run(backend, *plans)

    monkeypatch.setattr(Backend, "run", spy)
    device = qndm_device(Spy(), **on_device)
    qnode = qml.QNode(circuit, device, diff_method="qndm", gradient_kwargs=on_qnode)
    minimize(qnode, START, total_shots=4000, callback=after(1), **keywords)
    assert seen == {expected}


def test_a_start_at_a_maximum_is_left():
    result = minimize(qml.QNode(model, Spy()), 0.0, total_shots=3000, args=(0.0,))
    assert np.cos(result.x) < -0.99


def test_a_gradient_that_is_certainly_zero_leaves_the_start():
    @qml.qnode(Spy())
    def idle(x):
        qml.RX(x, 1)
        return qml.expval(qml.Z(0))

    result = minimize(idle, 0.4, total_shots=1000)
    assert (result.x, result.fun, result.success) == (0.4, 1, True)


def test_the_total_holds_on_a_chip():
    with (
        qml.Tracker(device := ibm(3)) as tracker,
        warnings.catch_warnings(action="error", category=QNDMWarning),
    ):
        result = minimize(qml.QNode(circuit, device), START, total_shots=700)
    assert result.shots == tracker.totals["shots"] <= 700


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"total_shots": 0.5}, OptionError, "total_shots must be"),
        ({"tolerance": -1}, OptionError, "tolerance must be"),
        ({"budget": 100}, OptionError, "Remove budget"),
        ({"mood": "auto"}, OptionError, "Did you mean 'mode'"),
        ({"mode": "hybrid", "small_angles": True}, OptionError, "small_angles"),
        ({"callback": 3}, OptionError, "must be functions"),
        ({"args": np.ones(2)}, OptionError, "must be a tuple"),
        ({"x0": [[np.nan, 1]]}, UnsupportedError, "finite real"),
        ({"x0": [[1.0], [1, 2]]}, UnsupportedError, "one array"),
        ({"x0": torch.ones(1, 2) * 1j}, UnsupportedError, "finite real"),
        ({"cost": lambda q: lambda x: qml.math.sum(x**2)}, UnsupportedError, "no QNode"),
        ({"cost": lambda q: lambda x: q(x) * np.ones(2)}, UnsupportedError, "single number"),
        ({"cost": lambda q: lambda x: float(q(x))}, UnsupportedError, "qml.math"),
        ({"cost": lambda q: lambda x: np.exp(q(x))}, UnsupportedError, "qml.math"),
        ({"cost": lambda q: lambda x: q(x + np.random.rand())}, UnsupportedError, "call to call"),
        ({"cost": lambda q: qml.set_shots(q, [5, 5])}, UnsupportedError, "shot vector"),
    ],
)
def test_bad_input_is_refused_before_any_shot(change, error, words):
    qnode, settings = qml.QNode(circuit, device := Spy()), {"x0": START, "total_shots": 4000}
    with pytest.raises(error, match=words):
        minimize(**settings | change | {"cost": change.get("cost", lambda q: q)(qnode)})
    assert device.jobs == 0


@pytest.mark.parametrize("cost", [lambda qnode: qnode, lambda qnode: lambda x: (qnode(x) + 2) ** 2])
def test_a_rerun_replays_its_journal_and_goes_on(cost, tmp_path):
    def run(steps):
        def killer(step):
            taken.append(step)
            if len(taken) == steps:
                raise SystemExit

        taken, device = [], qml.device("default.qubit")
        settings = {"total_shots": 10**5, "journal": tmp_path / "run.db", "callback": killer}
        with qml.Tracker(device) as tracker, pytest.raises(SystemExit):
            minimize(cost(qml.QNode(circuit, device)), START, **settings)
        end_run()
        return [(step.shots, step.x.tolist()) for step in taken], tracker.totals["shots"]

    (first, paid), (second, paid_later) = run(2), run(4)
    assert second[:2] == first
    assert read_journal(tmp_path / "run.db").shots == second[-1][0] == paid + paid_later
