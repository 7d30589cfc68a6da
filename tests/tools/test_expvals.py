"""Values to a precision, and the error bars of costs."""

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

from pennylane_qndm import (
    OptionError,
    SizeLimitError,
    estimate_expval,
    estimate_gradient,
    estimate_resources,
)
from tests.truth import trainable


def tilted(x):
    qml.RY(x, 0)
    return qml.expval(qml.Z(0) + 0.5 * qml.X(0))


def mean(x):
    return np.cos(x) + 0.5 * np.sin(x)


def slope(x):
    return 0.5 * np.cos(x) - np.sin(x)


def node(qfunc=tilted, **settings):
    return qml.QNode(qfunc, qml.device("lightning.qubit", wires=2, seed=1), **settings)


def are_standard(scores):
    """Whether errors over their bars have mean 0 and variance 1, to within four deviations."""
    mean, variance, count = np.mean(scores), np.mean(np.square(scores)), len(scores)
    return abs(mean) < 4 / count**0.5 and abs(np.log(variance)) < 4 * (2 / count) ** 0.5


def test_a_precision_is_met_without_bias_and_with_few_shots_to_spare():
    with qml.Tracker((circuit := node()).device) as tracker:
        found = [estimate_expval(circuit, precision=0.01)(0.8) for _ in range(150)]
    assert are_standard([(x.value - mean(0.8)) / x.standard_error for x in found])
    assert np.median([x.standard_error for x in found]) < 0.01
    assert tracker.totals["shots"] == sum(x.shots for x in found)
    least = (np.sin(0.8) + 0.5 * np.cos(0.8)) ** 2 / 0.01**2
    assert np.mean([x.shots for x in found]) < 1.25 * least


def test_a_precision_below_the_devices_bias_is_refused_before_any_shot():
    def entangled(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        return qml.expval(qml.Z(1))

    with qml.Tracker((circuit := node(entangled)).device) as tracker:
        for cost in circuit, lambda x: 3 * circuit(x) + 1:
            with pytest.raises(OptionError, match="out of reach"):
                estimate_expval(cost, precision=1e-4, gate_error=0.02)(0.8)
        assert not tracker.totals


def test_the_bar_counts_the_noise_of_an_angle_that_another_qnode_gave():
    @qml.qnode(qml.device("default.qubit", seed=1), shots=10_000)
    def circuit(x):
        qml.RY(x, 0)
        return qml.expval(qml.Z(0))

    # The inner value is 0 ± 0.01, and the outer one has the slope -10 there.
    found = estimate_expval(lambda x: circuit(10 * circuit(x) + np.pi / 2))(np.pi / 2)
    assert 0.1 / 2 < found.standard_error < 0.1 * 2


def test_a_forward_budget_caps_a_precision():
    with qml.Tracker((circuit := node()).device) as tracker:
        with pytest.raises(OptionError, match="needs a forward_budget of about 1,"):
            estimate_expval(circuit, precision=1e-3, forward_budget=20_000)(0.8)
        assert tracker.totals["shots"] < 2000


def test_a_precision_past_the_size_limit_is_refused_after_one_pilot():
    with qml.Tracker((circuit := node()).device) as tracker:
        with pytest.raises(SizeLimitError):
            estimate_expval(circuit, precision=1e-9)(0.8)
        assert tracker.totals["shots"] <= 500


@pytest.mark.parametrize("precision", [0, -1.0, np.nan, "fine", True])
def test_a_bad_precision_is_refused(precision):
    with pytest.raises(OptionError, match="precision must be"):
        estimate_expval(node(), precision=precision)


def test_a_linear_cost_takes_only_its_qnodes_shots():
    circuit = node(shots=4000)
    cost = lambda x: circuit(x) - 2 * circuit(2 * x)  # noqa: E731
    value, gradient = estimate_expval(cost)(0.4), estimate_gradient(cost)(0.4)
    assert value.shots == 8000 and gradient.shots <= 16_000
    assert abs(value.value - mean(0.4) + 2 * mean(0.8)) < 4 * value.standard_error < 0.2
    assert abs(gradient.value - slope(0.4) + 4 * slope(0.8)) < 4 * gradient.standard_error < 0.6


def test_a_cost_with_an_overlap_reaches_its_precision():
    def chances(x):
        qml.RY(x, 0)
        return qml.probs(0)

    energy, overlap = node(), node(chances)
    found = estimate_expval(lambda x: energy(x) + 3 * overlap(x)[0], precision=0.02)(1.0)
    assert abs(found.value - mean(1) - 3 * np.cos(0.5) ** 2) < 4 * found.standard_error
    assert 0.01 < found.standard_error < 0.035


def test_the_bars_of_a_loss_count_the_noise_of_its_outputs():
    """At its minimum, that is all the noise that the gradient has."""
    circuit = node(shots=320)
    measure = estimate_gradient(lambda p: (p["scale"] * circuit(p["angle"]) - mean(1.5)) ** 2)
    found = [measure({"angle": 1.5, "scale": 1.0}) for _ in range(20)]
    for name in "angle", "scale":
        assert are_standard([x.value[name] / x.standard_error[name] for x in found])


@pytest.mark.parametrize("framework", ["numpy", "jax", "torch"])
def test_a_pytree_is_differentiated_leaf_by_leaf(framework):
    def qfunc(p):
        qml.RY(p["first"][0] + 2 * p["rest"][1], 0)
        return qml.expval(qml.Z(0) + 0.5 * qml.X(0))

    first = np.array([0.2, 9]) if framework == "numpy" else trainable([0.2, 9], framework)
    tree, circuit = {"rest": (0.1, 0.3), "first": first}, node(qfunc)
    for target in circuit, lambda p: circuit(p) + 0:
        found = estimate_gradient(target)(tree).value
        assert list(found) == ["rest", "first"] and isinstance(found["rest"], tuple)
        assert [*found["first"], *found["rest"]] == pytest.approx(
            slope(0.8) * pnp.array([1, 0, 0, 2]), abs=1e-5
        )
        assert estimate_resources(target, budget=100)(tree).qndm.shots == 100
