"""The device's tracker, the bill and the limit agree."""

import numpy as np
import pennylane as qml
import pytest
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_ibm_runtime import EstimatorV2, SamplerV2

from pennylane_qndm import (
    OptionError,
    UnsupportedError,
    estimate_expval,
    estimate_gradient,
    estimate_resources,
    minimize,
    qndm_grad,
)
from pennylane_qndm.devices.plug_ins import describe
from pennylane_qndm.devices.regions import by_vendor
from tests.examples import X, ansatz, random_sum, small
from tests.machines import ibm, ionq, one_by_one
from tests.truth import close, derivative, exact, trainable

pytestmark = pytest.mark.filterwarnings(
    "ignore::pennylane_qndm.FallbackWarning",
    "ignore::pennylane_qndm.VisibilityWarning",
    "ignore::DeprecationWarning",
    "ignore::UserWarning:qiskit_ibm_runtime",
)


def noisy(device=None):
    device = device or qml.device("default.mixed", 3, seed=1)
    return qml.noise.insert(device, qml.DepolarizingChannel, 0.003, "all")


def extrapolating():
    device, folding = qml.device("default.mixed", 3, seed=1), qml.noise.fold_global
    return noisy(
        qml.noise.mitigate_with_zne(device, [1, 3], folding, qml.noise.richardson_extrapolate)
    )


DEVICES = {
    "default": lambda: qml.device("default.qubit", seed=1),
    "lightning": lambda: qml.device("lightning.qubit", 3, seed=1),
    "channels": lambda: qml.device("default.mixed", 3, seed=1),
    "noisy": noisy,
    "extrapolating": extrapolating,
    "ibm": lambda: ibm(3),
}


def random_case(seed):
    rng, name = np.random.default_rng(seed), list(DEVICES)[seed % len(DEVICES)]
    terms = random_sum(rng, [0, 1], 5)
    kinds = [
        lambda: qml.expval(terms),
        lambda: qml.expval(qml.Hamiltonian(*terms.terms())),
        lambda: qml.expval(qml.Z(1)),
        lambda: qml.var(qml.X(0)),
        lambda: qml.probs([0, 1]),
    ]
    chosen = rng.choice(kinds[: 3 if name == "extrapolating" else None], rng.integers(1, 3))

    def qfunc(x):
        ansatz(x)
        for wire in (0, 1) if name == "channels" else ():
            qml.DepolarizingChannel(0.01, wire)
        return tuple(kind() for kind in chosen)

    mode = [None, "standard", "reversed", "hybrid", "auto"][rng.integers(5)]
    return qml.QNode(qfunc, DEVICES[name](), "auto", "qndm", gradient_kwargs={"mode": mode}), chosen


@pytest.mark.parametrize("seed", range(24))
def test_tracker_bill_and_budget_agree(seed):
    circuit, outputs = random_case(seed)
    circuit = qml.set_shots(circuit, 64)
    circuit.gradient_kwargs["budget"] = 600
    bill = estimate_resources(circuit)(X)
    with qml.Tracker(circuit.device) as tracker:
        circuit(X)
    assert tracker.totals["shots"] == bill.forward.shots
    with qml.Tracker(circuit.device) as tracker:
        found = estimate_gradient(circuit)(X)
    assert tracker.totals["shots"] == found.shots <= 600 * len(X) * len(outputs)
    # Equal shots are rounded after a pilot, and so can be a few off.
    rounded = describe(circuit.device).equal_shots
    assert bill.qndm.shots == pytest.approx(found.shots, rel=0.05 * rounded)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 6, 7, 8, 14])
def test_minimize_reports_what_the_tracker_counts_and_keeps_its_total(seed):
    circuit, _ = random_case(seed)

    def cost(x):
        return sum(qml.math.sum(y**2) for y in circuit(x))

    with qml.Tracker(circuit.device) as tracker:
        result = minimize(cost, X, total_shots=12_000, callback=stop_after_two_steps())
    assert result.success
    assert tracker.totals["shots"] == result.shots <= 12_000


def stop_after_two_steps():
    steps = iter(range(1))
    return lambda _: next(steps)


def test_total_holds_with_the_fallback():
    @qml.qnode(qml.device("default.mixed", wires=2, seed=1))
    def cost(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.DepolarizingChannel(0.01, 0)
        return qml.expval(qml.Z(0) @ qml.Z(1) + 0.5 * qml.X(0) + 0.3 * qml.Y(0) @ qml.Y(1))

    with qml.Tracker(cost.device) as tracker:
        result = minimize(cost, [0.5], total_shots=4000)
    assert 3600 < tracker.totals["shots"] == result.shots <= 4000


def test_a_device_that_extrapolates_gives_the_noiseless_gradient():
    found = qndm_grad(qml.QNode(small, extrapolating(), shots=10**6))(trainable(X))
    close(found, exact(small, X), 0.02)


@pytest.fixture
def pubs(monkeypatch):
    seen = []
    for kind in SamplerV2, EstimatorV2:
        monkeypatch.setattr(
            kind,
            "run",
            lambda self, own, run=kind.run: (seen.extend(one_by_one(own)), run(self, own))[1],
        )
    return seen


@pytest.mark.parametrize(
    ("settings", "factors"),
    [
        ({"resilience_level": 2}, 3),
        ({"resilience": {"zne_mitigation": True, "zne": {"noise_factors": [1, 2, 3, 4]}}}, 4),
        ({"resilience_level": 2, "resilience": {"zne_mitigation": False}}, 1),
    ],
)
def test_ibms_noise_factors_count_towards_the_budget(settings, factors, pubs):
    circuit = qml.QNode(small, ibm(3, **settings), shots=10)
    found = estimate_gradient(circuit, budget=5000)(X)
    assert found.shots == factors * sum(round(pub[3] ** -2) for pub in pubs)
    bill = estimate_resources(circuit, budget=5000)(X).qndm
    assert 0.8 * 15_000 < found.shots == pytest.approx(bill.shots, rel=0.05)
    assert found.shots <= 15_000


@pytest.mark.parametrize(
    ("resilience", "name"),
    [
        ({"pec_mitigation": True}, "pec_"),
        ({"zne_mitigation": True, "zne": {"amplifier": "pea"}}, "pea"),
    ],
)
def test_mitigation_of_unknown_cost_is_refused_before_any_job(resilience, name, pubs):
    circuit = qml.QNode(small, ibm(3, resilience=resilience), diff_method="qndm", shots=640)
    with pytest.raises(OptionError, match=name):
        minimize(circuit, X, total_shots=10**6)
    with pytest.raises(OptionError, match=name):
        derivative(circuit.update(gradient_kwargs={"budget": 640, "argnum": 0}), X)
    assert not pubs


def test_ibms_own_readout_calibration_is_refused_under_a_budget(pubs, monkeypatch):
    monkeypatch.setattr("qiskit_ibm_runtime.IBMBackend", GenericBackendV2)
    monkeypatch.setattr(by_vendor, "_refresh", lambda _: None)
    circuit = qml.QNode(small, ibm(3, resilience_level=1), shots=64)
    with pytest.raises(OptionError, match="measure_mitigation"):
        estimate_gradient(circuit, budget=640)(X)
    assert not pubs
    circuit = circuit.update(device=ibm(3, resilience={"measure_mitigation": False}))
    assert 0 < estimate_gradient(circuit, budget=640, argnum=0)(X).shots <= 640


def test_a_total_keeps_a_variance_from_the_estimators_default_mitigation(monkeypatch):
    levels, run = [], EstimatorV2.run
    monkeypatch.setattr(
        EstimatorV2,
        "run",
        lambda self, own: (levels.append(self.options.resilience_level), run(self, own))[1],
    )
    circuit = qml.QNode(lambda x: (qml.RY(x, 0), qml.var(qml.Z(0)))[1], ibm(2), shots=100)
    estimate_expval(lambda x: circuit(x))(0.4)
    assert set(levels) == {0}


def test_a_subclass_reads_a_detector_by_the_sampler(monkeypatch):
    monkeypatch.setattr(EstimatorV2, "run", None)
    device = ibm(3)
    device.__class__ = type("Own", (type(device),), {})
    found = estimate_gradient(qml.QNode(small, device), mode="standard", budget=2240, argnum=0)(X)
    assert abs(found.value - exact(small, X))[0] < 4 * found.standard_error[0] < 0.3


def test_twirling_with_both_numbers_sends_their_product(pubs):
    twirling = {"enable_gates": True, "num_randomizations": 32, "shots_per_randomization": 100}
    found = estimate_gradient(qml.QNode(small, ibm(3, twirling=twirling), shots=6400))(X)
    assert {pub[2] for pub in pubs} == {3200}
    assert found.shots == 3200 * len(pubs) <= 3 * 6400


@pytest.mark.parametrize("shots", [1920, 2240, 3136])
def test_a_precision_gives_just_the_shots_asked(shots, monkeypatch):
    ran, run = [], GenericBackendV2.run
    monkeypatch.setattr(
        GenericBackendV2,
        "run",
        lambda self, c, **kw: (ran.append(kw["shots"]), run(self, c, **kw))[1],
    )
    circuit = qml.QNode(
        lambda x: (qml.RY(x, 0), qml.expval(qml.Z(0)))[1], ibm(3, resilience_level=1)
    )
    estimate_gradient(circuit, budget=2 * shots, shots_range=(shots, shots))(0.4)
    assert ran == [shots]


def test_ionq_takes_a_million_shots_and_no_votes(monkeypatch):
    device, jobs = ionq(3, monkeypatch)
    estimate_gradient(qml.QNode(small, device, shots=10**7), argnum=0)(X)
    assert max(jobs) <= 10**6
    device, jobs = ionq(3, monkeypatch, sharpen=True)
    with pytest.raises(UnsupportedError, match="sharpen"):
        derivative(qml.QNode(small, device, diff_method="qndm", shots=1000), X)
    assert not jobs
