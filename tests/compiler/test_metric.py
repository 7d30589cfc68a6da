import jax
import numpy as np
import pennylane as qml
import pytest

from benchmarks.noisy_chip import Noise, NoisyChip
from pennylane_qndm import OptionError, UnsupportedError, qndm_metric_tensor
from pennylane_qndm.circuits.couplings.counting import GateCounter
from tests.examples import X, generic_layer, qndm
from tests.truth import close, differences, trainable

LINE = [(0, 1), (1, 2), (2, 3), (3, 4)]


def true_metric(gates, x):
    @qml.qnode(qml.device("default.qubit", wires=4), diff_method=None)
    def state(y):
        gates(y)
        return qml.state()

    tangents = differences(state, x).reshape(16, -1)
    overlaps = state(x).conj() @ tangents
    return (tangents.conj().T @ tangents - np.outer(overlaps.conj(), overlaps)).real


def as_qnode(gates, **settings):
    def qfunc(x):
        gates(x)
        return qml.expval(qml.Z(0))

    return qndm(qfunc, 4, **settings)


def controlled(x):
    qml.Hadamard(0)
    qml.RY(x[0], 1)
    qml.CRY(x[1], [0, 1])


def excited(x):
    qml.StatePrep(np.array([0, 0.6, 0, 0.8j]), [0, 1])
    qml.DoubleExcitation(x[0], range(4))
    generic_layer([0, 1, 2, 3], 0)
    qml.SingleExcitation(x[1] * x[0], [0, 2])
    qml.U2(x[2], x[0], 3)


def test_controlled_rotation_and_excitation_have_their_known_values():
    close(
        qndm_metric_tensor(as_qnode(controlled))(trainable(X[:2])), [[1 / 4, 1 / 8], [1 / 8, 1 / 8]]
    )

    def double(x):
        qml.BasisState(np.array([1, 1, 0, 0]), range(4))
        qml.DoubleExcitation(x, range(4))

    close(qndm_metric_tensor(as_qnode(double))(trainable(0.3)), 1 / 4)


def test_metric_against_the_state_vector(framework, simulator):
    metric = qndm_metric_tensor(as_qnode(excited, device=simulator))
    metric = jax.jit(metric) if framework == "jax-jit" else metric
    close(metric(trainable(X, framework)), true_metric(excited, X))


@pytest.mark.parametrize("approx", ["block-diag", "diag"])
def test_approximations_keep_the_blocks_that_pennylane_keeps(approx):
    def rows(x):
        generic_layer([0, 1, 2], 1)
        for row in x:
            for wire in range(3):
                (qml.RX, qml.RY, qml.RZ)[wire](row[wire], wire)
            qml.CNOT([0, 1])
            qml.CNOT([1, 2])

    x = trainable([X, 2 * X])
    expected = qml.metric_tensor(as_qnode(rows), approx=approx)(x)
    close(qndm_metric_tensor(as_qnode(rows), approx=approx)(x), expected)


def layers(x):
    for row in np.reshape(range(8), (2, 4)):
        for wire, index in enumerate(row):
            (qml.RY, qml.RX)[index // 4](x[index], wire)
        generic_layer([0, 1, 2, 3], 2)


ANGLES = np.linspace(0.2, 2.9, 8)


def test_tape_takes_a_circuit_for_each_slice_and_each_earlier_gate(mode):
    tape = qml.workflow.construct_tape(as_qnode(layers))(trainable(ANGLES))
    tapes, finish = qndm_metric_tensor(tape, mode=mode)
    assert len(tapes) == 2 + 4
    # The first layer's three CNOTs, and two for the coupling.
    assert max(GateCounter().two_qubit_gates(t.operations) for t in tapes) == 3 + 2
    close(finish(qml.execute(tapes, qml.device("default.qubit"))), true_metric(layers, ANGLES))


GATES = [
    lambda x, w: qml.RX(x, w[0]),
    lambda x, w: qml.PhaseShift(x, w[0]),
    lambda x, w: qml.CRY(x, w[:2]),
    lambda x, w: qml.ControlledPhaseShift(x, w[:2]),
    lambda x, w: qml.IsingXY(x, w[:2]),
    lambda x, w: qml.SingleExcitationPlus(x, w[:2]),
    lambda x, w: qml.DoubleExcitation(x, w),
    lambda x, w: qml.PauliRot(x, "XZY", w[:3]),
    lambda x, w: qml.U3(x, 2 * x, 0.3, w[0]),
    lambda x, w: qml.CRot(x, 0.4, -x, w[:2]),
    lambda x, w: qml.evolve(qml.X(w[0]) + 0.5 * qml.Z(w[0]) @ qml.Z(w[1]), x),
    lambda x, w: (qml.H(w[0]), qml.CNOT(w[:2]), qml.RZ(x, w[1]), qml.CNOT(w[:2])),
]


@pytest.mark.parametrize("seed", range(16))
def test_random_circuits_on_a_line_or_on_all_pairs(seed):
    rng = np.random.default_rng(seed)
    chosen = [(GATES[k], rng.permutation(4).tolist()) for k in rng.integers(len(GATES), size=5)]

    def gates(x):
        generic_layer([0, 1, 2, 3], seed)
        for angle, (gate, wires) in zip(x, chosen, strict=True):
            gate(angle, wires)

    x, options = rng.normal(size=5), {"connectivity": LINE} if seed % 2 else {}
    close(qndm_metric_tensor(as_qnode(gates), **options)(trainable(x)), true_metric(gates, x), 1e-7)


@pytest.mark.parametrize("shots", [1, 3, 20])
def test_few_shots_leave_no_bias(shots):
    runs, x = 400, X[:2]
    np.random.seed(shots)
    circuit = as_qnode(lambda x: (qml.RY(x[0], 0), qml.RX(x[1], 0)), shots=(shots,) * runs)
    metrics = np.array(qndm_metric_tensor(circuit)(trainable(x)))
    truth = [[1 / 4, 0], [0, np.cos(x[0]) ** 2 / 4]]
    assert np.all(np.abs(metrics.mean(0) - truth) <= 4.5 * metrics.std(0) / np.sqrt(runs) + 1e-9)


@pytest.mark.filterwarnings("ignore::pennylane_qndm.VisibilityWarning")
def test_calibration_on_a_noisy_line_keeps_to_the_limits():
    def error(**options):
        device = NoisyChip(5, Noise(0.003, (0.01, 0.06)))
        circuit = as_qnode(layers).update(device=device)
        settings = {"connectivity": LINE, "gate_error": 0.003, "budget": 10**5, **options}
        with qml.Tracker(device) as tracker:
            metric = qndm_metric_tensor(circuit, **settings)(trainable(ANGLES))
        assert tracker.totals["shots"] <= 36 * 10**5
        assert 500 <= min(tracker.history["shots"]) <= max(tracker.history["shots"]) <= 10**5
        return np.linalg.norm(metric - true_metric(layers, ANGLES))

    limits = {"shots_range": (500, 10**5), "max_gates": 17}
    assert error(**limits) < 0.3 * error(calibrate=False, **limits)
    with pytest.raises(OptionError, match="max_gates=17"):
        error(max_gates=16)


def test_metric_with_shots():
    metric = qndm_metric_tensor(as_qnode(controlled, shots=10**6))(trainable(X[:2]))
    # An entry's standard error is at most 1.3 / (4 √m).
    close(metric, true_metric(controlled, X[:2]), 4.5 * 1.3 / 4e3)


def test_mixed_state_is_refused():
    with pytest.raises(UnsupportedError, match="BitFlip"):
        qndm_metric_tensor(as_qnode(lambda x: (qml.RX(x, 0), qml.BitFlip(0.1, 0))))(trainable(0.3))
