import networkx as nx
import numpy as np
import pennylane as qml
import pytest

from benchmarks import trust
from benchmarks.everyday import FAMILY, draw
from pennylane_qndm import (
    estimate_gradient,
    estimate_resources,
    qndm_device,
    qndm_grad,
    qndm_metric_tensor,
)
from tests.compiler.test_metric import as_qnode, true_metric
from tests.examples import OBSERVABLE, WIDE, X, ansatz, generic_layer, qndm, random_sum, small
from tests.test_trust import check
from tests.truth import close, derivative, exact, trainable

FOUR = random_sum(np.random.default_rng(2), range(4), 12)


def backwards(qfunc, wires=None, *args, **options):
    return qndm(qfunc, wires, *args, mode="reversed", **options)


def layers(x):
    for row in 0, 4:
        for wire in range(4):
            (qml.RY, qml.RX)[row // 4](x[row + wire], wire)
        generic_layer([0, 1, 2, 3], row)


COST, MIXER = qml.qaoa.maxcut(nx.complete_graph(4))


def qaoa(x):
    generic_layer([0, 1, 2, 3], 0)
    qml.qaoa.cost_layer(x[0], COST)
    qml.qaoa.mixer_layer(x[1], MIXER)


def bonds(x):
    generic_layer([0, 1, 2, 3], 0)
    for k, gate in enumerate([qml.IsingXX, qml.IsingYY, qml.IsingZZ]):
        gate(x[k], [0, 1])
    qml.SingleExcitation(x[3], [2, 3])


def ladders(x):
    """A template of eight rotations that commute, each between Clifford gates."""
    generic_layer([0, 1, 2, 3], 0)
    qml.FermionicDoubleExcitation(x[0], [0, 1], [2, 3])


def euler(x):
    """Its first RZ gates act on |0⟩, and so need no slice."""
    qml.StronglyEntanglingLayers(qml.math.reshape(x[:6], (1, 2, 3)), [0, 1])


@pytest.mark.parametrize(
    ("gates", "slices"), [(layers, 2), (qaoa, 2), (bonds, 1), (ladders, 1), (euler, 2)]
)
def test_two_circuits_a_slice(gates, slices, simulator):
    def qfunc(x):
        gates(x)
        return qml.expval(FOUR)

    x = np.linspace(0.3, 1.7, 8)
    circuit = backwards(qfunc, 4, simulator)
    with qml.Tracker(circuit.device) as tracker:
        close(qndm_grad(circuit)(trainable(x)), exact(qfunc, x))
    bill = estimate_resources(circuit)(x)
    assert tracker.totals["simulations"] == bill.qndm.circuits == 2 * slices


@pytest.mark.parametrize("seed", range(20))
def test_random_circuits_rich_in_cliffords(seed):
    rng = np.random.default_rng(seed)
    fixed = [qml.H, qml.S, qml.adjoint(qml.S), qml.Y, qml.T, qml.CNOT, qml.CNOT, qml.CZ]
    turning = [qml.RX, qml.RZ, qml.IsingZZ, qml.IsingXY, qml.CRY, qml.PhaseShift, qml.IsingYY]
    layout = [(rng.integers(15), rng.permutation(4).tolist()) for _ in range(16)]

    def qfunc(x):
        generic_layer([0, 1, 2, 3], seed)
        for step, (k, wires) in enumerate(layout):
            if k < len(fixed):
                fixed[k](wires[: 1 + (k > 4)])
            else:
                turning[k - 8](x[step % 3], wires[: turning[k - 8].num_wires])
        return qml.expval(FOUR)

    close(derivative(backwards(qfunc, 4, "lightning.qubit"), X), exact(qfunc, X, step=5e-3))


def test_every_way_in(framework):
    device = qndm_device(qml.device("default.qubit"), mode="reversed")
    close(derivative(qml.QNode(small, device), X, framework), exact(small, X))
    close(derivative(backwards(small), X, framework, order=2), exact(small, X, 2))


def test_tape_and_drawing():
    tape = qml.workflow.construct_tape(qndm(small))(trainable(X))
    tapes, finish = qndm_grad(tape, mode="reversed")
    close(finish(qml.execute(tapes, qml.device("default.qubit"))), exact(small, X))
    drawing = qml.draw(qndm_grad(backwards(small)), max_length=200)(trainable(X))
    assert drawing.count("Coupling") == 2 * len(tapes)  # one coupling each, across two wires


@pytest.mark.parametrize("shots", [None, 10**5, (10**5, 10**5)])
def test_loss_over_a_batch_and_several_outputs(shots, simulator):
    def qfunc(x):
        qml.RX(np.array([0.2, 0.9, -0.5]), 1)
        ansatz(x)
        return qml.expval(qml.Z(0)), qml.expval(OBSERVABLE)

    weights = np.array([[1.0, 0, -0.5], [0.3, 1, 0.2]])

    def loss(circuit):
        def f(x):
            results = circuit(x)
            results = results[0] if circuit.shots.has_partitioned_shots else results
            return qml.math.sum(weights * qml.math.stack(results))

        return f

    truth = np.einsum("ob,obp->p", weights, exact(qfunc, X))
    close(
        derivative(loss(backwards(qfunc, 2, simulator, shots)), X),
        truth,
        4.5 * 1.5 * 2 / 316 if shots else 1e-8,
    )


@pytest.mark.parametrize("shots", [1, 2, 60, 10**5])
@pytest.mark.parametrize(
    ("estimator", "circuits"), [("auto", 2 * 5 + 2), ("single", 2), ("bounded", 20)]
)
def test_slice_pools_its_budgets(estimator, circuits, shots):
    def qfunc(x):
        qml.AngleEmbedding(x[:2], [0, 1])
        generic_layer([0, 1], 0)
        return qml.expval(WIDE)

    circuit = backwards(qfunc, 2, shots=shots, estimator=estimator)
    with qml.Tracker(circuit.device) as tracker:
        result = estimate_gradient(circuit)(X[:2])
    assert tracker.totals["shots"] == result.shots == 2 * shots
    assert result.circuits <= circuits
    assert np.all(np.abs(result.value - exact(qfunc, X[:2])) < 4.5 * result.standard_error)


@pytest.mark.parametrize("wires", [2, 15], ids=["tallied", "sampled"])
def test_one_word_is_exact_and_its_error_bar_counts_correlations(wires):
    """All gates turn one GHZ state, so their readings are equal in every shot."""

    def qfunc(x):
        qml.H(0)
        for wire in range(1, wires):
            qml.CNOT([0, wire])
        for wire in range(wires):
            qml.RZ(x, wire)
        return qml.expval(qml.prod(*map(qml.X, range(wires))))

    x, shots, runs = 0.6 / wires, 40, 150
    result = estimate_gradient(backwards(qfunc, wires, "lightning.qubit", (shots,) * runs))(x)
    values, claimed = np.array(result.value), np.mean(result.standard_error)
    assert result.circuits == 2 * runs
    assert abs(values.mean() + wires * np.sin(0.6)) < 4.5 * claimed / np.sqrt(runs)
    assert values.std() == pytest.approx(claimed, rel=4.5 / np.sqrt(2 * runs))


@pytest.mark.parametrize("kind", ["QAOA, complete", "Heisenberg", "Trotter", "sum of Z"])
def test_trust(kind):
    replay = trust.replay(draw(FAMILY, kind, 7))
    for shots in 10**3, 10**6:
        check(replay.accuracy(shots, 2, mode="reversed"))


@pytest.mark.parametrize("shots", [None, 10**5])
def test_calibration_changes_nothing_without_noise(shots):
    result = estimate_gradient(backwards(small, shots=shots, calibrate=True))(X)
    assert np.all(np.abs(result.value - exact(small, X)) < 4.5 * result.standard_error + 1e-4)
    assert result.standard_error.max() < 0.01


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("name", "settings"), [("qiskit.aer", {"seed_simulator": 1}), ("braket.local.qubit", {})]
)
def test_plug_ins(name, settings):
    np.random.seed(1)  # Braket's simulator draws from it
    circuit = qml.QNode(small, qml.device(name, wires=3, **settings), shots=20_000)
    result = estimate_gradient(circuit, mode="reversed")(X)
    assert np.all(np.abs(result.value - exact(small, X)) < 4.5 * result.standard_error)
    assert result.standard_error.max() < 0.03


def blocks(x):
    qml.StatePrep(np.array([0, 0.6, 0, 0.8j]), [0, 1])
    generic_layer([0, 1, 2, 3], 0)
    qml.SingleExcitation(x[0], [0, 1])
    qml.CRY(x[1], [2, 3])
    generic_layer([0, 1, 2, 3], 1)
    qml.DoubleExcitation(x[2], range(4))


@pytest.mark.parametrize("shots", [None, 10**5])
@pytest.mark.parametrize(
    ("approx", "mask"), [("diag", np.eye(3)), ("block-diag", [[1, 1, 0], [1, 1, 0], [0, 0, 1]])]
)
def test_metric_takes_one_circuit_a_block(approx, mask, shots):
    circuit = as_qnode(blocks, mode="reversed", shots=shots)
    with qml.Tracker(circuit.device) as tracker:
        metric = qndm_metric_tensor(circuit, approx)(trainable(X))
    # A generator lies between ±½, so a product of two has a standard deviation below ¼.
    close(metric, true_metric(blocks, X) * mask, 4.5 / 4 / np.sqrt(shots) if shots else 1e-9)
    assert tracker.totals["simulations"] == 2
    assert tracker.totals.get("shots", 0) == 2 * (shots or 0)


def test_whole_metric_is_still_right():
    close(
        qndm_metric_tensor(as_qnode(blocks, mode="reversed"))(trainable(X)), true_metric(blocks, X)
    )
