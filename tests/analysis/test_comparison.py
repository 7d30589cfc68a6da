import json

import matplotlib.figure
import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import OptionError, UnsupportedError, compare
from tests.examples import X, generic_layer, qndm, small


class Remote(qml.devices.Device):
    def execute(self, circuits, execution_config=None):
        raise AssertionError("spent shots")


@pytest.mark.parametrize("order", [1, 2])
def test_every_method_converges_at_equal_shots_without_touching_the_device(order):
    result = compare(
        qml.QNode(small, Remote(wires=2), shots=5), order=order, shots=[1000, 100_000], seeds=2
    )(X)
    records = json.loads(json.dumps(result.records))
    assert [r["method"] for r in records[::2]] == ["QNDM", "parameter shift", "Hadamard"]
    for record in records:
        assert record["shots"] == pytest.approx(3 * order * record["budget"], rel=0.03)
        # No method's standard error is above 3 ‖h‖₁ / √m here.
        assert record["error"] < 3 * 3 * 1.3 / np.sqrt(record["budget"])


def test_error_of_parameter_shift_is_its_known_variance():
    def qfunc(x):
        qml.RY(x, 0)
        return qml.expval(qml.Z(0) + 2 * qml.Y(0))

    seeds = 300
    record = compare(qndm(qfunc), shots=400, seeds=seeds, progress=False)(0.0).records[1]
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

        result = compare(qndm(qfunc), shots=20_000, seeds=4, progress=False)(X)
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
