import json

import matplotlib.figure
import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import OptionError, UnsupportedError, compare
from pennylane_qndm.analysis.costs import weighted_tapes
from pennylane_qndm.analysis.report import Comparison
from pennylane_qndm.transforms.jacobians import Call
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
        *(f"QNDM, {m}" for m in ("reversed", "hybrid", "auto")),
    ]
    for record in records:
        assert record["shots"] == pytest.approx(3 * order * record["budget"], rel=0.03)
        # No method's standard error is above 3 ‖h‖₁ / √m here.
        assert record["error"] < 3 * 3 * 1.3 / np.sqrt(record["budget"])


def test_error_of_parameter_shift_is_its_known_variance():
    def qfunc(x):
        qml.RY(x, 0)
        return qml.expval(qml.Z(0) + 2 * qml.Y(0))

    seeds = 300
    record = compare(qndm(qfunc), shots=400, seeds=seeds, progress=False, mode="standard")(
        0.0
    ).records[1]
    # Two stops of weight ½, two groups of variance 1 and 4, and 100 shots each.
    assert record["error"] ** 2 == pytest.approx(2 * 5 / 4 / 100, rel=4.5 * np.sqrt(2 / seeds))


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

    parts = weighted_tapes(cost, Call.of([trainable(X)], {}))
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
        return {"method": method, "error": error, "circuits": 4, "shots": 9, "two_qubit_gates": 0}

    verdict = Comparison([record("QNDM", 0.99), record("parameter shift", 1.0)]).verdict
    assert "×" not in verdict
    assert verdict.endswith('"parameter-shift"')


def test_hadamard_test_is_spared_the_mean_of_a_group():
    def qfunc(x):
        qml.RY(x, 0)
        return qml.expval(qml.Z(0) + 30 * qml.Z(1) + qml.Z(0) @ qml.Z(1))

    seeds = 200
    result = compare(qndm(qfunc), shots=400, seeds=seeds, progress=False, mode="standard")(0.0)
    assert result.shot_advantages["Hadamard"] > 1 - 4.5 * 2 / np.sqrt(seeds)


def test_trainable_batch():
    circuit = qndm(lambda x: model(x, x[0] * DATA))
    converges(compare(circuit, shots=200_000, seeds=1, progress=False)(X), 4 * 2 * 2, 2)
