"""The option ``small_angles`` pays where it suits, shows its bias, and changes nothing else."""

from itertools import combinations, pairwise, product

import numpy as np
import pennylane as qml
import pytest

from benchmarks import pools, windows
from benchmarks.commutators import shared_commutators
from benchmarks.noisy_chip import Noise, NoisyChip
from benchmarks.problems import problem
from benchmarks.sizes import by_auto, sample_of
from pennylane_qndm import (
    BiasWarning,
    OptionError,
    estimate_gradient,
    estimate_resources,
    qndm_device,
    qndm_grad,
    qndm_hessian,
)
from pennylane_qndm.circuits import windows as finder
from tests.examples import X, qndm, random_sum, small
from tests.truth import close, derivative, exact

OBSERVABLE = random_sum(np.random.default_rng(2), range(6), 40)
PAIRS = [[a, b] for a in range(3) for b in range(3, 6)]
ANGLES = np.random.default_rng(3).normal(0, 0.06, len(PAIRS))
ON = {"mode": "auto", "small_angles": True}


def singles(x):
    qml.BasisState(np.array([1, 1, 1, 0, 0, 0]), range(6))
    for k, pair in enumerate(PAIRS):
        qml.SingleExcitation(x[..., k], pair)
    return qml.expval(OBSERVABLE)


def doubles(x):
    """All of them overlap, so even the reversed mode saves circuits by a window."""
    qml.BasisState(np.array([1, 1, 1, 0, 0, 0]), range(6))
    for k, (a, b) in enumerate(product(combinations(range(3), 2), combinations(range(3, 6), 2))):
        qml.DoubleExcitation(x[k], a + b)
    return qml.expval(OBSERVABLE)


def circuit(qfunc=singles, shots=10**4, **options):
    return qndm(qfunc, 6, "lightning.qubit", shots, **{**ON, **options})


def ways(qnode, x=ANGLES):
    return set(estimate_resources(qnode)(x).modes)


def within_its_bars(result, truth):
    assert np.all(np.abs(result.value - truth) < 4.5 * result.standard_error)


def test_a_molecule_takes_far_fewer_shots_and_no_more_circuits():
    replay = sample_of(problem("H4 excitations", 5), 26, 0)[1]
    for shots, gain in (10**4, 2.5), (10**6, 1):
        ours, plain = (by_auto(replay, shots, small_angles=wish) for wish in (True, False))
        assert gain * ours.squared_error < plain.squared_error
        assert ours.all_circuits <= plain.all_circuits
        assert ours.shots <= 26 * shots
        assert ours.coverage.mean() > 0.93


@pytest.mark.parametrize("kind", ["angles of 0.2", "Trotter steps", "gates that cancel"])
def test_coverage_on_circuits_that_it_does_not_suit(kind):
    tape = next(windows.unsuited(kind, np.random.default_rng(1)))
    result = by_auto(sample_of(tape, 60, 0)[1], 3000, small_angles=True)
    assert result.coverage.mean() > 0.9


def test_a_bias_that_lies_in_a_few_gates_widens_their_own_bars():
    """It is up to three times their noise here, and too small on average to be certain."""
    tape = next(windows.unsuited("Trotter steps", np.random.default_rng(311)))
    result = by_auto(sample_of(tape, 60, 0)[1], 10**5, 2, small_angles=True)
    assert result.bias_over_noise.max() > 2
    assert result.coverage.min() > 0.75


def test_coverage_along_a_run_on_a_stretched_molecule():
    for tape in windows.along_a_run("H4-stretched", np.random.default_rng(1)):
        result = by_auto(sample_of(tape, 26, 0)[1], 3000, small_angles=True)
        assert result.coverage.mean() > 0.9


def test_it_works_in_every_framework(framework):
    bars = estimate_gradient(circuit())(ANGLES)
    close(derivative(circuit(), ANGLES, framework), bars.value, 4.5 * 2 * bars.standard_error.max())
    within_its_bars(bars, exact(singles, ANGLES))
    assert ways(circuit()) == {"window"}


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "reversed"},
        {"mode": "reversed", "budget": 3000, "shots_range": (100, 500)},
        {"mode": "reversed", "max_gates": 330, "synthesis": "network"},
        {"mode": "reversed", "connectivity": list(pairwise(range(7))), "calibrate": True},
    ],
    ids=str,
)
def test_it_keeps_to_the_limits(options):
    qnode = circuit(doubles, **options)
    bill, result = estimate_resources(qnode)(ANGLES), estimate_gradient(qnode)(ANGLES)
    within_its_bars(result, exact(doubles, ANGLES))
    assert ways(qnode) == {"window"}
    assert result.shots <= len(PAIRS) * options.get("budget", 10**4)
    assert bill.max_gates <= options.get("max_gates", np.inf)


def test_a_batch_and_a_transform_on_a_tape():
    batch = np.array([ANGLES, -ANGLES])
    truths = np.array([exact(singles, x) for x in batch])
    tolerance = 4.5 * 2 * estimate_gradient(circuit())(ANGLES).standard_error.max()
    close(qml.grad(lambda x: circuit()(x).sum())(qml.numpy.array(batch)), truths, tolerance)
    tape = qml.workflow.construct_tape(circuit())(qml.numpy.array(ANGLES))
    tapes, finish = qndm_grad(tape, **ON)
    sampled = finish(qml.execute(tapes, qml.device("lightning.qubit", 7, seed=1)))
    close(sampled, truths[0], tolerance)


def test_the_error_bar_of_a_shared_angle_counts_the_correlations():
    runs = 100
    qnode = circuit(lambda x: singles(x * np.ones(len(PAIRS))), (1000,) * runs)
    result = estimate_gradient(qnode)(0.05)
    noise = np.sqrt(np.mean(np.square(result.standard_error) - np.square(result.bias)))
    assert ways(qnode, 0.05) == {"window"}
    assert np.std(result.value) == pytest.approx(noise, rel=0.1 + 3 / np.sqrt(2 * runs))


def test_a_bias_that_was_not_predicted_is_measured_and_warned_of(monkeypatch):
    monkeypatch.setattr(finder, "_BIAS_OVER_NOISE", 1e-9)
    x = 4.5 * ANGLES
    with pytest.warns(BiasWarning, match="small_angles"):
        result = estimate_gradient(circuit(doubles, 3 * 10**6, mode="reversed"))(x)
    error = np.linalg.norm(result.value - exact(doubles, x))
    assert 0.4 * error < np.linalg.norm(result.bias) < 3 * error


def test_the_largest_entry_of_a_shot_vector_limits_the_windows():
    assert ways(circuit(shots=(10**4, 10**4))) == {"window"}
    assert "window" not in ways(circuit(shots=(10**4, 10**8)), 3 * ANGLES)


def rotations_that_cancel(x):
    for k in range(0, 9, 3):
        qml.RX(x[k], 0), qml.RZ(x[k + 1], 0), qml.RX(-x[k], 0)
    return qml.expval(OBSERVABLE)


@pytest.mark.parametrize(
    ("qfunc", "x", "shots", "order"),
    [
        (singles, ANGLES, None, 1),
        (singles, 0 * ANGLES, 1000, 1),
        (singles, 1.5 + ANGLES, 1000, 1),
        (lambda x: (qml.H(0), singles(x))[1], ANGLES, 1000, 1),
        (rotations_that_cancel, ANGLES, 1000, 1),
        (lambda x: singles(qml.math.concatenate([x, ANGLES[3:]])), ANGLES[:3], 1000, 2),
    ],
)
def test_elsewhere_it_changes_nothing(qfunc, x, shots, order):
    transform = qndm_grad if order == 1 else qndm_hessian
    close(*(transform(circuit(qfunc, shots, small_angles=wish))(x) for wish in (True, False)), 0)


@pytest.mark.filterwarnings("ignore::pennylane_qndm.VisibilityWarning")
def test_under_noise_it_is_taken_only_where_it_gains():
    def on_a_chip(error, **options):
        device = qndm_device(NoisyChip(7, Noise(error, (0.01, 0.01))), gate_error=error, **ON)
        return qml.QNode(singles, qndm_device(device, **options), shots=10**4)

    assert "window" not in ways(on_a_chip(0.02))
    quiet = on_a_chip(0.0002)
    assert ways(quiet) == {"window"}
    within_its_bars(estimate_gradient(quiet)(ANGLES), exact(singles, ANGLES))


def test_it_is_refused_in_a_mode_without_slices_but_may_be_added_to_one_with():
    with pytest.raises(OptionError, match="Leave the mode out"):
        qndm(small, shots=100, small_angles=True, mode="standard")(X)
    result = estimate_gradient(circuit(small_angles=False), small_angles=True)(ANGLES)
    close(result.value, estimate_gradient(circuit())(ANGLES).value, 0)


def test_the_sharing_expert_measures_a_pools_gradient():
    tape = pools.problem("H4", 0)
    close(shared_commutators(tape)[1], pools.pool_gradient(tape))
