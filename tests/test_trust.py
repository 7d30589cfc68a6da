"""Bias and coverage on everyday and structured problems, for derivatives by the arguments."""

from itertools import product

import networkx as nx
import numpy as np
import pennylane as qml
import pytest

from benchmarks import trust
from benchmarks.everyday import FAMILY, HESSIAN_FAMILY, Instance, draw, molecule, qaoa
from benchmarks.replay import Replay
from benchmarks.structured import (
    SMALL,
    STRUCTURED,
    chain,
    cost_and_gradient,
    instance,
    state_of,
    training_points,
    two_layers,
)
from pennylane_qndm import BiasWarning, estimate_gradient, estimate_resources, qndm_grad
from pennylane_qndm.circuits.paulis.observables import PauliSum
from pennylane_qndm.circuits.paulis.words import Word
from pennylane_qndm.protocols.slopes import band_of

SEED = 7


def check(accuracy, may_warn=False):
    """Where a pilot cannot steer the rule, a warning and a wider error bar may replace accuracy."""
    assert (may_warn and accuracy.warnings) or accuracy.bias_over_noise.max() <= 1
    assert accuracy.coverage.mean() >= 0.9
    assert accuracy.coverage.min() >= 0.85
    assert accuracy.circuits <= 5
    assert may_warn or not accuracy.warnings


@pytest.mark.parametrize(
    "kind", ["QAOA, complete", "Ising", "Hubbard", "Trotter", "sum of Z, batch of 32"]
)
def test_gradients(kind):
    replay = trust.replay(draw(FAMILY, kind, SEED))
    for shots in 10**3, 10**6:
        for options in trust.VARIANTS.values():
            check(replay.accuracy(shots, 2, **options))


def test_hessian():
    check(trust.replay(draw(HESSIAN_FAMILY, "Ising", SEED), order=2).accuracy(10**4, 2))


def complete_graph():
    cost, mixer = qml.qaoa.maxcut(nx.complete_graph(6))

    def circuit(x):
        for wire in range(6):
            qml.H(wire)
        qml.qaoa.cost_layer(x[0], cost)
        qml.qaoa.mixer_layer(x[1], mixer)
        return qml.expval(cost)

    return Instance(circuit, 6, np.array([0.36, -0.3]))


def hydrogen_at_zero():
    return molecule(np.random.default_rng(0), 0, sizes=[2], spacings=[0.742])


@pytest.mark.parametrize(("make", "shots"), [(complete_graph, 10_000), (hydrogen_at_zero, 30_000)])
def test_sampled_gradient_is_centred_on_the_truth(make, shots):
    instance, runs = make(), 16
    results = estimate_gradient(instance.qnode(shots=(shots,) * runs))(instance.x)
    errors = np.array(results.value) - trust.true_derivatives(instance, 1)
    claimed = np.array(results.standard_error)
    assert np.all(np.abs(errors.mean(axis=0)) <= (0.5 + 4 / np.sqrt(runs)) * claimed.mean(axis=0))
    assert np.mean(np.abs(errors) <= 1.96 * claimed) > 0.95 - 4 * np.sqrt(0.05 / errors.size)


def test_biases_of_gates_that_share_an_argument_add_linearly():
    instance = qaoa(nx.complete_graph(6), np.random.default_rng(0), depth=1)

    def untied(angles):
        tape = qml.tape.make_qscript(instance.circuit)(instance.x)
        with qml.QueuingManager.stop_recording():
            bound = tape.bind_new_parameters(list(angles), range(len(angles)))
        for gate in bound.operations:
            qml.apply(gate)
        return qml.apply(bound.measurements[0])

    angles = np.array([instance.x[0]] * 15 + [2 * instance.x[1]] * 6)
    apart = estimate_gradient(Instance(untied, 6, angles).qnode(shots=1000))(angles)
    tied = estimate_gradient(instance.qnode(shots=1000))(instance.x)
    noise = np.sqrt(np.sum(apart.standard_error[:15] ** 2 - apart.bias[:15] ** 2))
    assert tied.bias[0] == pytest.approx(apart.bias[:15].sum())
    assert tied.standard_error[0] == pytest.approx(np.hypot(noise, tied.bias[0]))
    assert tied.bias[0] > 0


@pytest.mark.parametrize("kind", SMALL)
def test_structured_observables_along_a_training_run(kind):
    variants = {**trust.VARIANTS, **trust.LIMITED}
    for number, replay in enumerate(trust.along_training(SMALL, kind, SEED)):
        # Each point takes every third variant, so that all of them meet all stages of the run.
        for options in list(variants.values())[number % 3 :: 3]:
            shots = trust.BUDGETS[number % 2 * 2]
            check(replay.accuracy(shots, 3, **options), may_warn="adaptive" in options)


@pytest.mark.parametrize(
    ("kind", "shots", "variant", "angles"),
    [
        ("all-to-all", 10**4, "reversed", [-1.5, -2.37, 0.38, 0.65, 0.22, -0.32, 0.99, 1.95, 2.76]),
        (
            "squared penalty",
            10**3,
            "calibrated",
            [-3.18, -0.21, -0.72, 1.77, -1.32, -0.11, -0.05, -1.21, 1.93, -0.43],
        ),
    ],
)
def test_error_bars_allow_for_a_wave_that_the_pilots_miss(kind, shots, variant, angles):
    """The angles are points of the hardest training runs."""
    replay = trust.replay_at(draw(STRUCTURED, kind, trust.HARD_SEEDS[0]))(np.array(angles))
    accuracy = replay.accuracy(shots, 3, **trust.VARIANTS[variant])
    assert np.max(np.abs(accuracy.bias) / accuracy.noise) > 1  # or the case tests nothing
    assert accuracy.coverage.min() >= 0.88
    assert np.max(accuracy.claimed / accuracy.noise) < 2.5


@pytest.mark.parametrize("kind", ["Ising", "Heisenberg", "molecule, stretched"])
def test_ordinary_observables_get_no_such_allowance(kind):
    problem = draw(FAMILY, kind, SEED)
    (observable,) = qml.tape.make_qscript(problem.circuit)(problem.x).observables
    terms = {Word(word.items()): float(c) for word, c in observable.pauli_rep.items() if word}
    assert band_of(PauliSum.of(terms), (0.5, -0.5), ())[0].outliers == 0


GOAL = np.linspace(0.5, 2.0, 6)


def overlap():
    """A product of cos²((x - goal) / 2)."""
    target = qml.Projector(state_of(chain, GOAL), range(6))
    return instance(chain, target, GOAL + 0.4), np.full(6, -np.tan(0.2) * np.cos(0.2) ** 12)


def all_zeros():
    x = np.array([0.3, -0.5, 0.4, 0.6, -0.2])
    zeros = qml.Hermitian(np.diag(np.eye(32)[0]), range(5))
    return instance(chain, zeros, x), -np.tan(x / 2) * np.prod(np.cos(x / 2) ** 2)


def cat(wires=14):
    def circuit(x):
        chain([x[0], *np.zeros(wires - 1)])
        return qml.expval(qml.sum(*map(qml.Z, range(wires))))

    return Instance(circuit, wires, np.array([0.9])), np.array([-wires * np.sin(0.9)])


@pytest.mark.parametrize("make", [overlap, all_zeros, cat])
@pytest.mark.parametrize(
    ("shots", "options"),
    [
        (1000, {"mode": "reversed"}),
        (1000, {"mode": "auto"}),
        (1000, {"shots_range": (250, 10**6)}),
        (1000, {"shots_range": (500, 10**6), "mode": "reversed"}),
        (30, {}),
    ],
    ids=str,
)
def test_terms_that_pull_the_same_way(make, shots, options):
    (problem, truth), runs = make(), 6
    results = estimate_gradient(problem.qnode(shots=(shots,) * runs), **options)(problem.x)
    errors, claimed = np.array(results.value) - truth, np.mean(results.standard_error, axis=0)
    assert np.all(np.abs(errors.mean(axis=0)) <= (0.5 + 4 / np.sqrt(runs)) * claimed)


def test_pilot_over_the_cap_leaves_a_rule_for_the_whole_band():
    problem, truth = cat(10)
    options = {"mode": "reversed", "synthesis": "compact"}
    cap = estimate_resources(problem.qnode(shots=10**6), estimator="single", **options)(problem.x)
    options["max_gates"] = cap.max_gates
    assert (
        estimate_resources(problem.qnode(shots=10**6), **options)(problem.x).max_gates
        <= cap.max_gates
    )
    result = estimate_gradient(problem.qnode(shots=10**6), **options)(problem.x)
    assert abs(result.value - truth) < 4 * result.standard_error < 0.1


@pytest.mark.parametrize("mode", ["standard", "reversed"])
def test_tape_warns_when_its_pilot_comes_too_late(mode):
    rng = np.random.default_rng(SEED)
    words = [qml.prod(*map(qml.Z, rng.choice(14, 5, replace=False).tolist())) for _ in range(60)]
    gates = qml.tape.make_qscript(chain)([0.9, *np.zeros(13)]).operations
    tape = qml.tape.QuantumScript(gates, [qml.expval(qml.sum(*words))], 10**4, trainable_params=[0])
    circuits, finish = qndm_grad(tape, mode=mode)
    results = qml.execute(circuits, qml.device("lightning.qubit", seed=1))
    with pytest.warns(BiasWarning):
        finish(results)


@pytest.mark.parametrize("kind", ["overlap", "all-to-all"])
def test_hessian_of_a_structured_observable(kind):
    replay = trust.replay(draw(SMALL, kind, SEED), order=2)
    check(replay.accuracy(10**6, 2))
    check(replay.accuracy(10**3, 2, shots_range=(250, 10**6)))


@pytest.mark.parametrize("wires", range(5, 10))
def test_one_wave_of_full_amplitude_at_the_band_limit(wires):
    """Both shifted points are basis states. These widths span the change to running a pilot."""
    problem, _ = cat(wires)
    tape = qml.tape.make_qscript(problem.circuit)([np.pi / 2])
    replay = Replay(tape, [(0,)], [-wires])
    for shots, mode in product([10**3, 10**4], ["standard", "reversed"]):
        check(replay.accuracy(shots, 2, mode=mode))


@pytest.mark.parametrize("seed", [30, 916])
def test_few_strengths_beside_a_far_eigenvalue(seed):
    """A floor on the shots leaves a rule one or two strengths, which cover less than three do."""
    start = draw(SMALL, "dense Hermitian", seed)
    peak = training_points(start, np.random.default_rng(seed))[8]
    floor = {"shots_range": (250, 10**6)}
    evaluate = cost_and_gradient(start)
    tape, places = qml.tape.make_qscript(start.circuit)(start.x), range(len(peak))

    def at(x, derivative, truth):
        return Replay(tape.bind_new_parameters(x.tolist(), places), [derivative], [truth])

    for gate, turn in enumerate(np.pi / 2 * np.eye(len(peak))):
        # For a rotation, the slope a quarter turn away equals the second derivative here.
        truth = evaluate(peak + turn)[1][gate]
        check(at(peak, (gate, gate), truth).accuracy(1000, 8, **floor))
        check(at(peak + turn, (gate,), truth).accuracy(1000, 8, mode="reversed", **floor))


@pytest.mark.parametrize("options", [{}, {"shots_range": (400, 10**6)}], ids=str)
def test_metric_near_a_basis_state(options):
    gates = qml.tape.make_qscript(two_layers)(np.full(4, 0.1)).operations
    replay = trust.metric_replay([*gates, qml.SingleExcitation(0.1, [0, 1])])
    for shots in 10**3, 10**6:
        check(replay.accuracy(shots, 2, **options))
