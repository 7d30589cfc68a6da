"""Gates at angle zero are one slice, whether or not their generators commute."""

from itertools import pairwise

import numpy as np
import pennylane as qml
import pytest

from benchmarks import pools
from benchmarks.noisy_chip import Noise, NoisyChip
from benchmarks.problems import molecule
from pennylane_qndm import estimate_gradient, qndm_grad
from tests.examples import generic_layer, qndm, random_sum
from tests.test_trust import check
from tests.truth import close, derivative, exact

OBSERVABLE = random_sum(np.random.default_rng(4), range(5), 25)
POOLS = {
    "qubit": [
        *(
            lambda x, w=w: qml.DoubleExcitation(x, w)
            for w in ([0, 1, 2, 3], [0, 1, 3, 4], [4, 2, 1, 0])
        ),
        *(lambda x, w=w: qml.SingleExcitation(x, w) for w in ([0, 2], [1, 3], [0, 4], [1, 2])),
    ],
    "words": [
        lambda x, word=word, k=k: qml.PauliRot(x, word, [k % 4, k % 4 + 1])
        for k, word in enumerate(["XY", "ZY", "YZ", "XX", "YX", "YY", "ZX", "XZ"])
    ],
    "fermionic": [
        lambda x: qml.FermionicDoubleExcitation(x, [0, 1], [2, 3, 4]),
        lambda x: qml.FermionicSingleExcitation(x, [0, 1, 2]),
        lambda x: qml.FermionicSingleExcitation(x, [1, 2, 3, 4]),
    ],
}


def with_pool(name, later=lambda: None):
    def qfunc(x):
        generic_layer(list(range(5)), 0)
        for k, gate in enumerate(POOLS[name]):
            gate(x[k])
        later()
        return qml.expval(OBSERVABLE)

    return qfunc, np.zeros(len(POOLS[name]))


@pytest.mark.parametrize("name", POOLS)
def test_without_shots_a_pool_is_two_circuits(name, simulator):
    qfunc, x = with_pool(name)
    circuit = qndm(qfunc, 5, simulator, mode="auto")
    with qml.Tracker(circuit.device) as tracker:
        close(derivative(circuit, x), exact(qfunc, x))
    assert tracker.totals["simulations"] == 3  # with the forward pass
    forward = tracker.history["resources"][0]
    assert forward.gate_types == {"Rot": 5, "CNOT": 4}


@pytest.mark.parametrize("name", POOLS)
def test_idle_gates_and_their_ladders_never_run(name, mode):
    qfunc, x = with_pool(name)
    tape = qml.workflow.construct_tape(qndm(qfunc))(qml.numpy.array(x))
    circuits, _ = qndm_grad(tape, mode=mode, synthesis="rotations")
    at_zero = [
        op for c in circuits for op in c.operations if op.num_params == 1 and op.data[0] == 0
    ]
    assert bool(at_zero) == (mode == "standard")
    if mode == "reversed":
        assert max(sum(op.name == "CNOT" for op in c.operations) for c in circuits) < 12


@pytest.mark.parametrize("name", POOLS)
@pytest.mark.parametrize(
    "options",
    [
        {"mode": "reversed"},
        {"mode": "auto"},
        {"mode": "reversed", "calibrate": True, "synthesis": "network"},
        {"mode": "reversed", "max_gates": 70, "connectivity": list(pairwise(range(6)))},
    ],
    ids=str,
)
def test_with_shots_and_later_gates(options, name):
    qfunc, x = with_pool(name, later=lambda: (qml.CNOT([1, 2]), qml.RX(0.7, 2)))
    result = estimate_gradient(qndm(qfunc, 5, "lightning.qubit", 10**4), **options)(x)
    assert np.all(np.abs(result.value - exact(qfunc, x)) < 4.5 * result.standard_error)
    assert result.standard_error.max() < 0.5


@pytest.mark.parametrize("seed", range(12))
def test_random_circuits_with_idle_gates_among_cliffords(seed):
    rng = np.random.default_rng(seed)
    turning = [qml.RX, qml.RZ, qml.IsingZZ, qml.IsingXY, qml.CRY, qml.SingleExcitation]
    layout = [(rng.integers(6), rng.integers(4), rng.permutation(5).tolist()) for _ in range(7)]
    x = rng.normal(size=7) * (rng.random(7) < 0.3)

    def qfunc(x):
        generic_layer(list(range(5)), seed)
        for k, (gate, bracket, wires) in enumerate(layout):
            ladder = [(qml.H, wires[0]), (qml.CNOT, wires[1::-1]), (qml.CZ, wires[1:3])][:bracket]
            for clifford, on in ladder:
                clifford(on)
            turning[gate](x[k], wires[: turning[gate].num_wires])
            for clifford, on in ladder[:: -1 if k % 3 else 1]:
                clifford(on)
        return qml.expval(OBSERVABLE)

    for mode in "reversed", "hybrid":
        circuit = qndm(qfunc, 5, "lightning.qubit", mode=mode)
        close(derivative(lambda x, c=circuit: c(x) ** 2 / 2, x), circuit(x) * exact(qfunc, x), 1e-7)


def test_error_bar_counts_the_correlations_between_gates():
    def qfunc(x):
        for k, gate in enumerate(POOLS["words"] * 2):
            gate(x * (1 + k % 3))
        return qml.expval(OBSERVABLE)

    runs = 120
    result = estimate_gradient(qndm(qfunc, 5, "lightning.qubit", (400,) * runs), mode="reversed")(
        0.0
    )
    noise = np.sqrt(np.mean(np.square(result.standard_error) - np.square(result.bias)))
    assert np.std(result.value) == pytest.approx(noise, rel=0.1 + 3 / np.sqrt(2 * runs))


def test_a_molecules_pool_is_cheap_and_unbiased():
    replay = pools.replay(pools.problem("H4", 9))
    for shots in 10**3, 10**6:
        accuracy = replay.accuracy(shots, 1, mode="auto")
        check(accuracy)
        assert accuracy.all_circuits < 200
    assert 4 * accuracy.squared_error < replay.accuracy(10**6, 1).squared_error


@pytest.mark.filterwarnings("ignore::pennylane_qndm.VisibilityWarning")
def test_calibration_on_a_noisy_chip():
    qfunc, x = with_pool("words")
    circuit = qml.QNode(qfunc, NoisyChip(6, Noise(0.003, (0.02, 0.02))), shots=10**6)
    raw, calibrated = (
        np.linalg.norm(
            estimate_gradient(circuit, mode="reversed", calibrate=wish)(x).value - exact(qfunc, x)
        )
        for wish in (False, True)
    )
    assert calibrated < 0.5 * raw


def test_adaptive_optimizer_picks_the_right_gate():
    hamiltonian, electrons = molecule("H2")

    def start():
        qml.BasisState(qml.qchem.hf_state(electrons, 4), range(4))
        return qml.expval(hamiltonian)

    circuit = qndm(start, 4, "lightning.qubit", 2000, mode="auto")
    grown, _, largest = qml.AdaptiveOptimizer(param_steps=3).step_and_cost(
        circuit, pools.qubit_pool(2, 4)
    )
    assert qml.workflow.construct_tape(grown)().operations[-1].name == "DoubleExcitation"
    assert largest == pytest.approx(0.181, abs=0.03)
