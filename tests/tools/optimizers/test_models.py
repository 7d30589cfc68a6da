"""``minimize`` on the models that people write, and the claims that it makes."""

import pickle
from collections import namedtuple
from dataclasses import make_dataclass

import jax
import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

from pennylane_qndm import OptionError, minimize
from tests.truth import trainable


def node(qfunc, seed=1):
    return qml.QNode(qfunc, qml.device("lightning.qubit", wires=4, seed=seed))


def turned(observable, seed=1):
    """An RY on each wire, before this observable."""

    def qfunc(x):
        for wire in range(len(x)):
            qml.RY(x[wire], wire)
        return qml.expval(observable)

    return node(qfunc, seed)


def regression(scale, offset):
    def model(angle, inputs):
        qml.RY(inputs, 0)
        qml.RY(angle, 0)
        return qml.expval(qml.Z(0))

    circuit = qml.QNode(model, qml.device("default.qubit", seed=1))

    def loss(angle, a, b, inputs=(-1.0, 0, 1)):
        inputs = np.array(inputs)
        misses = a * circuit(angle, inputs) + b - scale * np.cos(inputs + 0.6) - offset
        return pnp.mean(misses**2)

    return loss


@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_classical_parameters_train_whatever_their_units(unit):
    loss = regression(8, 20)

    def cost(p):
        return loss(p["angle"], *(unit * x for x in p["output"]))

    start = {"output": (1 / unit, 0.0), "angle": 0.1}
    result = minimize(cost, start, total_shots=20_000)
    assert cost(result.x) < 2 < 500 < cost(start)
    for tree in result.x, result.jac, result.history[0].x, result.history[0].gradient:
        assert list(tree) == ["output", "angle"] and isinstance(tree["output"], tuple)


@pytest.mark.parametrize("framework", ["jax", "torch"])
def test_a_pytree_comes_back_in_its_framework(framework):
    pair = namedtuple("pair", "first second")
    circuit = turned(qml.Z(0) + qml.Z(1))
    start = [pair(trainable([2.0], framework), trainable(2.2, framework))]
    result = minimize(lambda p: circuit([p[0].first[0], p[0].second]), start, total_shots=2500)
    assert {qml.math.get_interface(x) for x in result.x[0]} == {framework}
    assert np.cos(float(result.x[0].second)) < -0.9


def test_a_class_that_only_jax_knows_is_a_pytree():
    model = jax.tree_util.register_dataclass(make_dataclass("Model", ["angles"]))
    result = minimize(
        lambda p: turned(qml.Z(0))(p.angles), model(jax.numpy.array([2.0, 0.0])), total_shots=2500
    )
    assert np.cos(result.x.angles[0]) < -0.9


def test_mini_batches_are_taken_in_turn_and_the_value_is_their_mean():
    loss, rng, seen = regression(2, 3), np.random.default_rng(0), []
    batches = rng.uniform(-2, 2, (5, 2))

    def cost(v, batch):
        seen.append(batch[0])
        return loss(*v, batch)

    order = []
    settings = {"batches": batches, "callback": lambda step: order.append(seen[-1])}
    result = minimize(cost, [0.1, 1, 0], total_shots=15_000, **settings)
    assert order[:12] == [*batches[:, 0], *batches[:, 0], *batches[:2, 0]]
    exact = loss(*result.x, batches.ravel())
    assert exact < 0.1
    assert abs(result.fun - exact) < 4 * result.standard_error and result.shots <= 15_000


def test_a_large_data_set_is_sampled_for_the_value():
    circuit, offsets = turned(qml.Z(0)), np.random.default_rng(0).normal(size=10_000)
    result = minimize(lambda x, b: circuit(x) + b, [2.0], total_shots=3000, batches=offsets)
    assert result.shots <= 3000 and 0.1 < result.standard_error < 1
    assert abs(result.fun - circuit(result.x) - offsets.mean()) < 4 * result.standard_error


@pytest.mark.parametrize("start", [[1.2, 1.9], [0.0, 0.0]])
def test_a_logarithm_of_probabilities_trains_even_from_a_pole(start):
    def qfunc(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        return qml.probs([0, 1])

    chances = node(qfunc)
    divergence = lambda x: pnp.mean(pnp.log(0.25 / chances(x)))  # noqa: E731
    result = minimize(divergence, start, total_shots=12_000)
    assert result.success and divergence(result.x) < 0.02


@pytest.mark.parametrize("bad", [np.nan, 1e9])
def test_one_bad_gradient_is_measured_again(bad):
    circuit, faults = turned(qml.Z(0)), []

    def spoil(step):
        faults.extend([bad] * (step.shots > 800 and not done))
        done.extend(faults)

    done = []
    cost = lambda x: circuit(x) * (faults.pop() if faults else 1)  # noqa: E731
    result = minimize(cost, [1.0], total_shots=4000, callback=spoil)
    assert done and result.success and np.cos(result.x[0]) < -0.98


@pytest.mark.filterwarnings("ignore::pennylane_qndm.FallbackWarning")
@pytest.mark.parametrize("kind", ["measure", "shadow"])
def test_a_fixed_circuit_with_fresh_ids_or_seeds_trains(kind):
    @qml.qnode(qml.device("default.qubit", seed=1))
    def cost(x):
        qml.RY(x, 0)
        if kind == "shadow":
            return qml.shadow_expval(qml.Z(0))
        qml.cond(qml.measure(1, reset=True), qml.X)(0)
        return qml.expval(qml.Z(0))

    np.random.seed(0)
    assert np.cos(minimize(cost, 1.5, total_shots=1500).x) < -0.9


@pytest.mark.parametrize(
    ("observable", "start", "lowest"),
    [
        (qml.Z(0), [0.0], -1),
        (qml.Z(0) - qml.Z(1) - qml.Z(2) - qml.Z(3), [0.0] * 4, -4),
        (qml.X(0) @ qml.X(1), [0.0] * 2, -1),
        (2 * qml.Z(1) - qml.Z(0) @ qml.Z(1), [0.0, 0.5], -3),
    ],
    ids=["maximum", "one of four", "off the diagonal", "only later"],
)
def test_a_symmetric_saddle_is_left(observable, start, lowest):
    cost = turned(observable)
    assert cost(minimize(cost, start, total_shots=20_000).x) < lowest + 0.03


def test_angles_at_a_symmetric_minimum_stay_exactly_zero():
    result = minimize(turned(qml.Z(0) - qml.Z(1)), [2.0, 0.0], total_shots=10_000)
    assert result.x[1] == 0 and np.cos(result.x[0]) < -0.99


def test_a_tolerance_does_not_stop_on_a_soft_direction():
    cost = turned(qml.Z(0) + 0.02 * qml.Z(1))
    result = minimize(cost, [2.0, 0.8], total_shots=10**6, tolerance=3e-3)
    assert cost(result.x) + 1.02 < 3 * 3e-3


def test_a_tolerance_does_not_stop_on_a_plateau():
    cost = turned(-1 * qml.prod(*[0.5 * (qml.I(w) + qml.Z(w)) for w in range(4)]))
    result = minimize(cost, [2.4] * 4, total_shots=50_000, tolerance=0.03)
    assert cost(result.x) < -0.9 or result.shots > 45_000


def test_a_result_for_another_cost_is_only_a_start():
    costs = [turned(np.cos(a) * qml.Z(0) + np.sin(a) * qml.X(0)) for a in (0.1, 0.6)]
    first = pickle.loads(pickle.dumps(minimize(costs[0], [2.0], total_shots=4000)))
    second = minimize(costs[1], first, total_shots=4000)
    assert costs[1](second.x) < -0.99 and second.history[0].shots < 500
    assert minimize(costs[0], first, total_shots=5000).history[0].shots == first.history[0].shots


def test_a_start_at_the_minimum_is_kept():
    start = np.full(4, np.pi + np.arctan(0.5))
    energy = qml.sum(*(qml.Z(w) + 0.5 * qml.X(w) for w in range(4)))
    ends = [minimize(turned(energy, seed), start, total_shots=4000).x for seed in range(4)]
    # Noise moves it with a chance of about 1 in 100.
    assert sum(np.array_equal(end, start) for end in ends) >= 3


@pytest.mark.parametrize("place", ["callback", "cost"])
def test_a_mistake_is_raised_with_the_steps_so_far(place):
    circuit, steps = turned(qml.Z(0)), []

    def check(where):
        if where == place and len(steps) == 3:
            raise KeyError("a mistake")

    cost = lambda x: (check("cost"), circuit(x))[1]  # noqa: E731
    with pytest.raises(KeyError, match="a mistake") as raised:
        minimize(
            cost, [1.0], total_shots=3000, callback=lambda s: (steps.append(s), check("callback"))
        )
    steps.clear()
    cut = raised.value.result
    assert cut.nit == 3 and not cut.success
    rest = minimize(cost, cut, total_shots=3000)
    assert rest.history[2].shots == cut.history[2].shots and np.cos(rest.x[0]) < -0.98


def test_scipys_fields_and_callback():
    cost, seen = turned(qml.Z(0)), []

    def callback(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 4:
            raise StopIteration

    result = minimize(cost, [1.0], total_shots=50_000, callback=callback)
    assert (result.status, result.nit, result.njev, result.nfev) == (99, 4, 4, 5)
    assert result.jac.shape == (1,)
    assert all(abs(x.fun - cost(x.x)) < 4 * x.standard_error for x in seen)


def test_a_precision_is_kept_back_for_the_last_value():
    cost = turned(qml.Z(0) + qml.X(0))
    result = minimize(cost, [3.0], total_shots=40_000, precision=0.01)
    # The value takes 2 / 0.01² shots, whose bar is known to within a few per cent.
    assert 0.008 < result.standard_error < 0.0105 and result.shots <= 40_000
    assert abs(result.fun - cost(result.x)) < 0.04 and cost(result.x) < -1.41


def test_a_total_that_cannot_pay_for_a_precision_is_refused_early():
    cost = turned(qml.Z(0) + qml.X(0))
    with pytest.raises(OptionError, match="cannot pay") as raised:
        minimize(cost, [3.9], total_shots=5000, precision=0.01)
    assert raised.value.result.shots < 250
    total = int(str(raised.value).split("total_shots=")[-1].rstrip(".").replace(",", ""))
    assert minimize(cost, [3.9], total_shots=total, precision=0.01).standard_error < 0.0105


@pytest.mark.parametrize("batches", [[], iter([1]), {"a": 1}])
def test_batches_must_be_a_sequence(batches):
    with pytest.raises(OptionError, match="batches must be"):
        minimize(turned(qml.Z(0)), [1.0], total_shots=1000, batches=batches)
