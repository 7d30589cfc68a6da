import jax
import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import UnsupportedError
from pennylane_qndm.frontend.transforms.jacobians import Call
from pennylane_qndm.frontend.transforms.through_costs import DRY_RUN, CostDerivatives
from pennylane_qndm.frontend.transforms.tracing import with_qndm
from tests.examples import qndm
from tests.truth import close, differences, trainable

START, DATA = np.array([0.7, -0.4]), np.array([0.3, 1.1])
FRAMEWORKS = ["autograd", "jax", "torch"]
REPEATS = 30


def model(x, data):
    qml.RY(data, 0)
    qml.RX(3 * x[0], 0)
    qml.CNOT([0, 1])
    qml.RY(x[0] + 0.2 * x[1], 1)
    return qml.expval(qml.Z(0) + 0.5 * qml.X(1)), qml.expval(qml.Z(1))


def cost_of(circuit):
    """It is linear in the results, so each order's errors come from that order alone."""

    def cost(x):
        first, second = circuit(x, DATA)
        return (
            4 * first[0] - first[1] + 2 * second[1] + circuit(-x, 0.2)[1] - circuit(START, 0.1)[0]
        )

    return cost


def derivatives(cost, framework="autograd", **settings):
    call = Call.of([trainable(START, framework)], {})
    return CostDerivatives(cost, call, lambda q, selection: with_qndm(q, {}, selection), **settings)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_the_two_factors_of_the_chain_rule(framework):
    cost = cost_of(qndm(model))
    found = derivatives(cost, framework)
    close(found.gradient, differences(cost, START))
    batch, single, constant = found.circuits
    close(batch.weights, [4, -1, 0, 2])
    close(constant.weights, [-1, 0])
    close(single.jacobian(), [[-3, 0], [-1, -0.2]])
    assert constant.jacobian().shape == (0, 2)


@pytest.mark.parametrize(
    ("order", "mode"), [(0, "auto"), (1, "standard"), (1, "auto"), (2, "auto")]
)
def test_errors_are_the_scatter_of_repeats(order, mode):
    circuit = qndm(model, 3, shots=300, forward_budget=300, mode=mode)
    runs = [derivatives(cost_of(circuit), order=max(order, 1)) for _ in range(REPEATS)]
    values = [np.ravel(getattr(run, ("value", "gradient", "hessian")[order])) for run in runs]
    claimed = np.mean([run.errors(order).scatter for run in runs[:5]], axis=0)
    # The logarithm of a sample's standard deviation has a variance of 1 / (2 repeats).
    ratios = np.std(values, axis=0, ddof=1) / claimed
    assert np.all(np.abs(np.log(ratios)) < 3.5 / np.sqrt(2 * REPEATS))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_errors_and_dry_runs_take_no_circuits(framework):
    circuit = qndm(model, 3, shots=300, mode="auto")
    found = derivatives(cost_of(circuit), framework)
    with qml.Tracker(circuit.device) as tracker:
        assert found.errors(1).scatter.all()
        assert len(derivatives(cost_of(circuit), framework, selection=DRY_RUN).circuits) == 3
    assert not tracker.totals


def test_jax_may_compile_a_cost_but_not_map_a_qnode():
    circuit = qndm(model)
    close(derivatives(jax.jit(cost_of(circuit)), "jax").circuits[0].weights, [4, -1, 0, 2])
    with pytest.raises(UnsupportedError, match="broadcasting"):
        derivatives(lambda x: jax.vmap(circuit, (None, 0))(x, DATA)[0].sum(), "jax")
