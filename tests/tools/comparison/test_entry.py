import json

import matplotlib.figure
import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import OptionError, UnsupportedError, compare, estimate_resources
from pennylane_qndm.frontend.transforms.jacobians import Call
from pennylane_qndm.tools.comparison import simulated
from pennylane_qndm.tools.comparison.parts import parts_of
from pennylane_qndm.tools.comparison.report import SHIFT, Comparison
from tests.compiler.modes.test_small_angles import ANGLES, singles
from tests.examples import X, ansatz, generic_layer, qndm, small
from tests.truth import close, trainable


class Remote(qml.devices.Device):
    def execute(self, circuits, execution_config=None):
        raise AssertionError("spent shots")


@pytest.mark.parametrize("order", [1, 2])
def test_every_method_converges_at_equal_shots_without_touching_the_device(order):
    result = compare(
        qml.QNode(small, Remote(wires=2), shots=5), order=order, shots=[1000, 100_000], seeds=2
    )(X)
    records = json.loads(json.dumps(result.records))
    assert [r["method"] for r in records[::2]] == [
        "QNDM",
        "parameter shift",
        "Hadamard",
        *(f"QNDM, {m}" for m in ("standard", "reversed", "hybrid")),
    ]
    for record in records:
        assert record["shots"] == pytest.approx(3 * order * record["budget"], rel=0.03)
        # No method's standard error is above 3 ‖h‖₁ / √m here.
        assert record["error"] < 3 * 3 * 1.3 / np.sqrt(record["budget"])


def test_error_of_parameter_shift_is_its_known_variance():
    def qfunc(x):
        qml.RY(x, 0)
        return qml.expval(qml.Z(0) + 2 * qml.Y(0))

    result = compare(qndm(qfunc), shots=400, mode="standard")(0.0)
    # Two stops of weight ½, two groups of variance 1 and 4, and 100 shots each.
    assert result.records[1]["error"] ** 2 == pytest.approx(2 * 5 / 4 / 100)
    # Ideal shots leave (Σ weight × deviation)² / 400.
    assert result.expert_records[0]["error"] ** 2 == pytest.approx((2 * (1 + 2) / 2) ** 2 / 400)


def test_expert_shift_measures_commuting_terms_together_and_is_listed_on_request():
    def qfunc(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        return qml.expval(qml.X(0) @ qml.X(1) + qml.Y(0) @ qml.Y(1) + qml.Z(0))

    # On this state XX + YY is zero without any noise, but only if it is measured as one.
    result = compare(qndm(qfunc), shots=1000, mode="standard", expert=True)(0.0)
    assert result.records[-1] == result.expert_records[0]
    assert result.records[-1]["error"] ** 2 == pytest.approx(1 / 1000)
    assert result.records[-1]["circuits"] == 4
    assert "Against expert shift" in result.verdict


def cost_of_a_batch(x):
    first, second = qndm(model)(x)
    return qml.math.sum(first**2 + np.array([3, 4]) * second)


@pytest.mark.parametrize(
    ("problem", "order"),
    [(lambda: qndm(small), 2), (lambda: qndm(model), 1), (lambda: cost_of_a_batch, 1)],
    ids=["Hessian", "outputs and a batch", "cost"],
)
def test_exact_errors_are_those_of_sampled_runs(problem, order):
    settings, x = {"shots": 2000, "order": order, "mode": "auto"}, trainable(X)
    exact = compare(problem(), **settings)(x)
    device = qml.device("lightning.qubit", seed=1)
    sampled = compare(problem(), device=device, seeds=25, **settings)(x)
    for ours, theirs in zip(exact.records, sampled.records, strict=True):
        key = ours["method"], ours["budget"]
        deviation = np.hypot(exact.uncertainties[key], sampled.uncertainties[key])
        assert exact.uncertainties[key] < 0.1
        assert abs(2 * np.log(ours["error"] / theirs["error"])) < 4 * deviation < 1.5


def test_long_circuit_is_measured_on_some_derivatives(monkeypatch):
    def qfunc(x):
        qml.BasicEntanglerLayers(x, range(3), rotation=qml.RY)
        return qml.expval(qml.X(0) + 0.5 * qml.Z(0) @ qml.Z(1) + 0.3 * qml.Y(1) @ qml.Y(2))

    run = compare(qndm(qfunc, 3), shots=1000, seeds=1, mode="hybrid")
    angles = np.random.default_rng(0).uniform(0, 6, (8, 3))
    whole = run(angles).advantage()
    monkeypatch.setattr(simulated, "_MOST_WORK", 1)
    part = run(angles).advantage()
    assert whole.low == whole.high
    assert part.low < whole.value < part.high


@pytest.mark.parametrize(
    ("own", "given", "budgets"),
    [
        ({}, {"budget": 700}, [700]),
        ({"budget": 700}, {}, [700]),
        ({"budget": 700}, {"shots": 900}, [900]),
        ({}, {"budget": 700, "shots": 900}, [700, 900]),
        ({}, {}, [1_000, 10_000, 100_000]),
    ],
)
def test_budget_is_honoured(own, given, budgets):
    records = compare(qndm(small, **own), mode="standard", seeds=1, **given)(X).records
    assert [r["shots"] for r in records if r["method"] == "QNDM"] == [3 * m for m in budgets]


def test_verdict_says_what_it_left_out():
    def qfunc(x):
        qml.RY(x, 0)
        qml.CRY(1.0, [0, 1])
        return qml.expval(qml.Z(0) + 0.7 * qml.Z(1))

    def verdict(mode, **settings):
        return compare(qndm(qfunc), budget=1000, mode=mode, **settings)(0.4).verdict

    assert "used no detector" in verdict("hybrid")
    assert "no detector" not in verdict("standard")
    assert "noise was left out" in verdict("standard")
    device = qml.noise.insert(qml.device("default.mixed", 3, seed=1), qml.BitFlip, 0.001)
    noisy = verdict("standard", device=device, seeds=2)
    assert "noise was left out" not in noisy
    assert "expert" not in noisy


REMARKS = {"QNDM": "", SHIFT: ""}


def test_uncertain_ratio_is_too_close_to_call():
    def result(uncertainty):
        row = {"budget": 9, "circuits": 4, "shots": 9, "two_qubit_gates": 0}
        records = [{**row, "method": m, "error": e} for m, e in (("QNDM", 0.7), (SHIFT, 1.0))]
        return Comparison(
            records, {"QNDM": {}}, [], {("QNDM", 9): uncertainty, (SHIFT, 9): 0}, REMARKS, False
        )

    assert result(0.1).verdict.startswith("QNDM needs 2.0× fewer shots (1.7 to 2.5)")
    assert result(0.5).verdict.startswith("Too close to call")
    assert result(0.5).verdict.endswith('"parameter-shift"')
    with pytest.raises(OptionError, match="over must be"):
        result(0.1).advantage(over="expert shift")


def test_verdicts():
    rng = np.random.default_rng(0)
    words = {"".join(rng.choice(list("XYZ"), 4)) for _ in range(60)}
    many = qml.sum(*(qml.pauli.string_to_pauli_word(word) for word in sorted(words)))
    few = qml.sum(*(qml.Z(i) @ qml.Z(j) for i in range(4) for j in range(i)))
    for observable, start in (many, "QNDM needs"), (few, "QNDM loses"):

        def qfunc(x, observable=observable):
            qml.AngleEmbedding(x, range(3))
            generic_layer([0, 1, 2, 3], 0)
            return qml.expval(observable)

        result = compare(qndm(qfunc), shots=20_000, seeds=4, progress=False, mode="standard")(X)
        assert result.verdict.startswith(start)
        assert repr(result).endswith(result.verdict)
    assert result._repr_html_().count("<tr>") == 4
    assert len(result.plot(matplotlib.figure.Figure().subplots()).lines) == 3


def test_bad_input():
    with pytest.raises(OptionError, match="order"):
        compare(qndm(small), order=3)
    with pytest.raises(OptionError, match="Raise shots"):
        compare(qndm(small), shots=1)(X)
    with pytest.raises(UnsupportedError, match=r"one qml.expval"):
        compare(qndm(lambda x: (qml.RX(x, 0), qml.probs(0))[1]))(0.3)


DATA = np.array([0.3, -0.8])


def model(x, data=DATA):
    qml.RX(data, 1)
    ansatz(x)
    return qml.expval(qml.Z(0)), qml.expval(qml.Z(1) + qml.X(0))


def converges(result, values, scale):
    assert len(result.records) == 6
    for record in result.records:
        assert record["shots"] <= values * record["budget"]
        assert record["error"] < 3 * 3 * scale / np.sqrt(record["budget"])


def test_several_outputs_and_a_batch():
    converges(compare(qndm(model), shots=200_000, seeds=1, progress=False)(X), 3 * 2 * 2, 2)


@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
def test_cost_around_a_qnode_that_is_never_run(framework):
    circuit = qml.QNode(model, Remote(wires=2), shots=5)

    def cost(x):
        first, second = circuit(2 * x)
        return qml.math.sum((first - 1) ** 2 + 0.5 * second)

    result = compare(cost, shots=200_000, seeds=1, progress=False)(trainable(X, framework))
    converges(result, 3 * 2, 7)
    assert result.records[0]["shots"] == 3 * 2 * 200_000
    with pytest.raises(AssertionError, match="spent shots"):
        circuit(X)


def test_weights_are_the_slopes_of_the_cost():
    def cost(x):
        first, second = qndm(model)(x, x[0] * DATA)  # a trainable batch
        return qml.math.sum(first**2 + np.array([3, 4]) * second)

    parts = parts_of(cost, Call.of([trainable(X)], {}), {}, 1)
    first = qndm(model)(X, X[0] * DATA)[0]
    close(np.concatenate([part.weights for part in parts]), np.transpose([2 * first, [3, 4]]))


def test_verdict_ends_with_options_that_can_be_pasted():
    def qfunc(x):
        qml.AngleEmbedding(x, range(6))
        generic_layer(list(range(6)), 0)
        return qml.expval(qml.Z(5))

    result = compare(qndm(qfunc, shift=np.pi / 2), shots=2000, seeds=8, progress=False)(np.ones(6))
    pasted = eval(f"dict({result.verdict.partition(' Use ')[2]})")
    assert pasted["gradient_kwargs"].pop("mode") in ("reversed", "auto")
    assert pasted == {
        "diff_method": "qndm",
        "gradient_kwargs": {"shift": np.pi / 2},
    }
    assert "two-qubit gates" in result.verdict


def test_level_methods_are_called_level():
    def record(method, error):
        return {"method": method, "error": error, **sizes}

    sizes = {"budget": 9, "circuits": 4, "shots": 9, "two_qubit_gates": 0}
    records = [record("QNDM", 0.99), record(SHIFT, 1.0)]
    verdict = Comparison(records, {}, [], {("QNDM", 9): 0, (SHIFT, 9): 0}, REMARKS, False).verdict
    assert "×" not in verdict
    assert verdict.endswith('"parameter-shift"')


def test_hadamard_test_is_spared_the_mean_of_a_group():
    def qfunc(x):
        qml.RY(x, 0)
        return qml.expval(qml.Z(0) + 30 * qml.Z(1) + qml.Z(0) @ qml.Z(1))

    result = compare(qndm(qfunc), shots=400, mode="standard")(0.0)
    assert result.shot_advantages["Hadamard"] > 0.5  # with the mean of 30 it would be about 0.004


def test_trainable_batch():
    circuit = qndm(lambda x: model(x, x[0] * DATA))
    converges(compare(circuit, shots=200_000, seeds=1, progress=False)(X), 4 * 2 * 2, 2)


def test_expert_shift_is_not_charged_for_a_derivative_that_is_zero_by_structure():
    def qfunc(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        return qml.expval(qml.Z(0))

    result = compare(qndm(qfunc), shots=[100, 10_000], mode="standard")(np.full(2, np.pi))
    assert result.advantage("expert shift").value == pytest.approx(1)
    assert result.advantage("QNDM", over="QNDM").value == pytest.approx(1)


def test_cost_keeps_the_options_of_its_qnodes():
    def qfunc(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        return qml.expval(qml.Z(0) @ qml.X(1) + 0.5 * qml.Z(1))

    options, x = {"mode": "reversed", "budget": 700, "argnum": 1}, qml.numpy.array([0.3, 0.8])
    circuit = qml.QNode(
        qfunc, qml.device("default.qubit"), diff_method="qndm", gradient_kwargs=options
    )
    inside, alone = (compare(f, seeds=1)(x) for f in (lambda y: circuit(y), circuit))
    assert inside.settings["QNDM"] == options
    for name in "method", "budget", "circuits", "shots":
        assert [r[name] for r in inside.records] == [r[name] for r in alone.records]
    overridden = compare(lambda y: circuit(y), seeds=1, mode="hybrid")(x)
    assert overridden.settings == {"QNDM": {**options, "mode": "hybrid"}}


def test_small_angles_are_named_only_where_they_pay():
    run = compare(qndm(singles, 6), mode="auto", budget=10_000, seeds=1)
    near, far = run(ANGLES), run(ANGLES + 1)
    assert near.advantage("QNDM, small angles", over="QNDM").value > 1.2
    assert near.options == {"mode": "auto", "budget": 10_000, "small_angles": True}
    assert "approximation" in near.verdict
    assert "window" in estimate_resources(qndm(singles, 6), **near.options)(ANGLES).modes
    assert "small" not in repr(far)


def test_small_angles_are_unset_for_the_modes_without_slices():
    result = compare(qndm(small, mode="auto", small_angles=True), shots=1000, seeds=1)(X)
    assert result.settings == {
        "QNDM": {"mode": "auto", "small_angles": True},
        "QNDM, standard": {"mode": "standard"},
        "QNDM, reversed": {"mode": "reversed", "small_angles": True},
        "QNDM, hybrid": {"mode": "hybrid"},
    }
