"""Parts of an observable: blocks under max_gates, direct measurement, and the choice of mode."""

import re

import numpy as np
import pennylane as qml
import pytest

from benchmarks import trust
from benchmarks.everyday import FAMILY, draw
from benchmarks.problems import exact_gradient, problem, qnode_of
from pennylane_qndm import OptionError, estimate_gradient, estimate_resources, qndm_grad
from tests.examples import WIDE, X, ansatz, generic_layer, qndm, random_sum
from tests.test_trust import check
from tests.truth import close, derivative, exact, trainable

MODES = ["standard", "reversed", "hybrid", "auto"]
TAIL = random_sum(np.random.default_rng(3), range(4), 60)
HEAVY = 2 * qml.Z(0) + qml.Z(1) @ qml.Z(2) - 1.5 * qml.Z(3) + 0.03 * TAIL


def heavy_head(x):
    generic_layer([0, 1, 2, 3], 0)
    qml.RY(x[0], 0)
    qml.SingleExcitation(x[1], [1, 2])
    generic_layer([0, 1, 2, 3], 1)
    qml.RX(x[2], 3)
    return qml.expval(HEAVY)


@pytest.mark.parametrize("shots", [None, 3, 10**5])
@pytest.mark.parametrize("cap", [None, 90])
@pytest.mark.parametrize("mode", MODES)
def test_every_mode_is_right_within_its_cap_and_budget(mode, cap, shots):
    circuit = qndm(
        heavy_head, 4, "lightning.qubit", shots, mode=mode, max_gates=cap, synthesis="compact"
    )
    bill, result = estimate_resources(circuit)(X), estimate_gradient(circuit)(X)
    assert np.all(np.abs(result.value - exact(heavy_head, X)) <= 4.5 * result.standard_error + 1e-8)
    assert (bill.qndm.circuits, bill.qndm.shots) == (result.circuits, result.shots)
    assert bill.max_gates <= (cap or np.inf)
    if shots == 10**5:
        assert 0.999 * 3 * shots < result.shots <= 3 * shots


@pytest.mark.parametrize("mode", MODES)
def test_error_names_the_least_cap_before_anything_runs(mode):
    circuit = qndm(heavy_head, 4, shots=1000, mode=mode, max_gates=1)
    with qml.Tracker(circuit.device) as tracker, pytest.raises(OptionError) as refusal:
        derivative(circuit, X)
    assert not tracker.totals
    least = int(re.search(r"least that can is max_gates=(\d+)", str(refusal.value))[1])
    assert estimate_resources(circuit, max_gates=least)(X).max_gates == least
    with pytest.raises(OptionError, match="cannot be met"):
        estimate_resources(circuit, max_gates=least - 1)(X)


def test_hybrid_measures_the_head_directly_and_beats_the_standard_mode():
    circuit = qndm(heavy_head, 4, "lightning.qubit", 10**4)
    assert estimate_resources(circuit, mode="hybrid")(X).modes.keys() == {"direct", "standard"}
    hybrid, standard = (estimate_gradient(circuit, mode=m)(X) for m in ("hybrid", "standard"))
    assert np.all(hybrid.standard_error < standard.standard_error)


@pytest.mark.parametrize("mode", ["hybrid", "auto"])
def test_higher_orders_and_tapes(mode, framework):
    def qfunc(x):
        ansatz(x)
        return qml.expval(WIDE), qml.var(qml.Z(0) + qml.X(1))

    close(derivative(qndm(qfunc, mode=mode), X, framework, 2), exact(qfunc, X, 2))
    tapes, finish = qndm_grad(qml.workflow.construct_tape(qndm(qfunc))(trainable(X)), mode=mode)
    close(finish(qml.execute(tapes, qml.device("default.qubit"))), exact(qfunc, X))


@pytest.mark.parametrize("shots", [None, 10**5])
@pytest.mark.parametrize("mode", ["hybrid", "auto"])
def test_loss_over_a_broadcast_batch(mode, shots):
    def qfunc(x):
        qml.RX(np.array([0.2, 0.9, -0.5]), 1)
        qml.RY(x[0], 2)
        ansatz(x)
        return qml.expval(qml.Z(0)), qml.expval(qml.X(1)), qml.expval(qml.Z(2))

    weights = np.array([[1.0, 0, -0.5], [0.3, 1, 0.2], [0, 0.4, 1]])
    circuit = qndm(qfunc, shots=shots, mode=mode)
    gradient = derivative(lambda x: qml.math.sum(weights * qml.math.stack(circuit(x))), X)
    # Each sample's standard error is at most 1.5 ‖h‖₁ / √m, and x₀ is in two gates.
    close(
        gradient,
        np.einsum("ob,obp->p", weights, exact(qfunc, X)),
        4.5 * 1.5 * 3.6 / 316 if shots else 1e-8,
    )


@pytest.mark.parametrize(
    ("name", "expected"), [("H4 layered", {"reversed"}), ("H4 excitations", {"direct"})]
)
def test_auto_takes_slices_where_they_are_wide(name, expected):
    circuit, angles = qnode_of(problem(name), "qndm", 10**4)
    bill = estimate_resources(circuit, mode="auto")(angles)
    largest = max(bill.modes.values())
    assert {way for way, count in bill.modes.items() if count == largest} == expected
    assert all(way in repr(bill) for way in expected)


def test_error_bar_of_direct_measurement_is_its_scatter():
    tape, runs = problem("H2 layered"), 60
    circuit, angles = qnode_of(tape, "qndm", (2000,) * runs)
    result = estimate_gradient(circuit, mode="hybrid")(angles)
    errors, bars = np.array(result.value) - exact_gradient(tape), np.array(result.standard_error)
    close(errors[bars == 0], 0 * errors[bars == 0], 1e-12)
    scores = errors[bars > 0] / bars[bars > 0]
    assert np.mean(scores**2) == pytest.approx(1, abs=0.1 + 4.5 * np.sqrt(2 / scores.size))


@pytest.mark.parametrize("mode", ["hybrid", "auto"])
@pytest.mark.parametrize("kind", ["QAOA, complete", "Hubbard"])
def test_trust(kind, mode):
    check(trust.replay(draw(FAMILY, kind, 7)).accuracy(10**4, 2, mode=mode))
