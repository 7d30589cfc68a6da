"""What the options promise: limits that are never passed, and error bars that count real shots."""

import itertools
import re

import numpy as np
import pennylane as qml
import pytest
from pennylane.devices.default_tensor import DefaultTensor

from benchmarks import shared_angles
from pennylane_qndm import (
    BiasWarning,
    OptionError,
    QNDMWarning,
    SizeLimitError,
    UnsupportedError,
    VisibilityWarning,
    estimate_gradient,
    estimate_resources,
    qndm_grad,
    qndm_hessian,
)
from tests.compiler.modes.test_limits import depolarised
from tests.examples import X, qndm, small
from tests.machines import aws
from tests.truth import close, derivative, exact, trainable


def one_turn(x):
    qml.RY(x, 0)
    return qml.expval(qml.Z(0))


@pytest.mark.parametrize("budget", [199, 399])
def test_error_bar_counts_only_the_shots_that_ran(budget, mode):
    runs = 300
    circuit = qndm(one_turn, 1, "lightning.qubit", (1,) * runs, mode=mode)
    result = estimate_gradient(circuit, budget=budget, shots_range=(100, 100))(0.3)
    ratio = np.mean(result.standard_error) / np.std(result.value)
    assert ratio == pytest.approx(1, abs=0.05 + 3 / np.sqrt(2 * runs))


def many_terms(x):
    words = map(qml.pauli.string_to_pauli_word, map("".join, itertools.product("XYZ", repeat=3)))
    with qml.QueuingManager.stop_recording():
        observable = qml.dot(np.random.default_rng(0).normal(size=27).tolist(), list(words))
    qml.RY(0.4, 1), qml.RX(0.7, 2), qml.RY(x, 0)
    qml.CNOT([0, 1]), qml.T(1), qml.CNOT([1, 2]), qml.H(0), qml.T(0)
    return qml.expval(observable)


def variance(x):
    qml.RY(x, 0)
    qml.CRX(0.4, [0, 1])
    return qml.var(qml.Z(0) + 0.3 * qml.X(1) + qml.X(0) @ qml.Y(1))


@pytest.mark.parametrize(("qfunc", "budget", "cap"), [(many_terms, 20, 18), (variance, 2, None)])
def test_budget_is_never_passed(qfunc, budget, cap):
    circuit = qndm(qfunc, 3, "lightning.qubit", 10, budget=budget, max_gates=cap)
    with qml.Tracker(circuit.device) as tracker, pytest.raises(OptionError) as refusal:
        derivative(circuit, 0.3)
    assert not tracker.totals
    least = int(re.search(r"Raise budget to (\d+)", str(refusal.value))[1])
    assert estimate_gradient(circuit, budget=least)(0.3).shots <= least


def test_cap_holds_when_a_device_defers_a_condition():
    def qfunc(x):
        qml.H(0)
        outcome = qml.measure(0)
        qml.RY(x, 1)
        qml.cond(outcome, qml.RY)(0.7, 1)
        return qml.expval(qml.Z(1))

    tape = qml.tape.make_qscript(qfunc)(0.3).copy(trainable_params=[0])
    least = least_cap(lambda: qndm_grad(tape, max_gates=4))
    deferred = qml.defer_measurements(qndm_grad(tape, max_gates=least)[0])[0]
    (basic,), _ = qml.transforms.decompose(
        deferred, gate_set={"CNOT", "RX", "RY", "RZ", "GlobalPhase"}
    )
    assert 4 < sum(op.name == "CNOT" for op in basic.operations) <= least


def least_cap(call):
    with pytest.raises(OptionError) as refusal:
        call()
    return int(re.search(r"least that can is max_gates=(\d+)", str(refusal.value))[1])


@pytest.mark.parametrize("way", ["autograd", "jax", "transform"])
def test_least_cap_is_true_for_a_hessian(way, mode):
    def hessian(cap):
        circuit = qndm(lambda x: small(x**2), 2, mode=mode, max_gates=cap)
        if way == "transform":
            return qndm_hessian(circuit)(trainable(X, "torch"))
        return derivative(circuit, X, way, order=2)

    least = least_cap(lambda: hessian(0))
    close(hessian(least), exact(lambda x: small(x**2), X, 2, step=5e-3), 1e-6)
    assert least_cap(lambda: hessian(least - 1)) == least


def test_auto_serves_what_another_mode_serves():
    circuit = qndm(variance, 2, "lightning.qubit", mode="auto", budget=400, shots_range=(50, 10**6))
    result = estimate_gradient(circuit)(0.3)
    assert abs(result.value - exact(variance, 0.3)) < 4.5 * result.standard_error
    assert result.shots <= 400


def test_rows_of_a_jacobian_stay_apart_at_a_fixed_strength():
    def qfunc(x):
        qml.RY(x[0], 0)
        qml.CRX(x[1], [0, 1])
        return qml.expval(qml.Z(0)), qml.expval(qml.Z(1))

    circuit, mixing = qndm(qfunc, coupling=0.5), np.array([[1.0, -1], [1, 0]])
    mixed = derivative(lambda x: mixing @ qml.math.stack(circuit(x)), X[:2])
    close(mixed, mixing @ derivative(circuit, X[:2]), 1e-12)


def test_one_shot_of_one_word_has_the_least_variance_and_no_bias():
    np.random.seed(1)
    runs = 2000
    circuits, finish = qndm_grad(qml.tape.make_qscript(one_turn, shots=[(1, runs)])(0.8))
    values = np.array(finish(qml.execute(circuits, qml.device("default.qubit", seed=3))))
    assert len(circuits) == runs
    assert values.var() <= 1
    assert abs(values.mean() + np.sin(0.8)) < 4.5 / np.sqrt(runs)


def test_whole_numbers_may_be_floats():
    options = {"budget": 1e4, "max_gates": 0.6 / 0.005, "shots_range": (1e1, 1e5), "argnum": 0.0}
    assert estimate_resources(qndm(one_turn), order=1.0, **options)(0.4).qndm.shots == 10_000


@pytest.mark.parametrize(("wrong", "right"), [("shots", "budget"), ("strength", "coupling")])
def test_familiar_names_get_a_hint(wrong, right):
    with pytest.raises(OptionError, match=f"Did you mean '{right}'"):
        qndm_grad(qndm(one_turn), **{wrong: 1})


def test_huge_budget_runs_in_pieces_or_is_refused():
    assert estimate_resources(qndm(one_turn), budget=10**9)(0.4).shots_range[1] <= 3 * 10**7
    with pytest.raises(SizeLimitError, match="Lower budget"):
        derivative(qndm(one_turn, shots=10, budget=10**10), 0.4)


@pytest.mark.parametrize("mode", ["standard", "reversed"])
def test_visibility_warning_advises_only_what_is_not_in_use(mode):
    with pytest.warns(VisibilityWarning) as caught:
        derivative(depolarised(0.05, None, mode=mode), X[:2])
    assert f"'{mode}'" not in str(caught[0].message)


def test_weak_coupling_warns_once():
    circuit = qndm(small, 2, shots=1000, coupling=0.01)
    with pytest.warns(QNDMWarning, match="coupling=0.01") as caught:
        for _ in range(3):
            derivative(circuit, X)
    assert len(caught) == 1


def test_tiny_strength_on_a_device_of_unknown_precision():
    class Own(qml.devices.Device):
        def execute(self, circuits, execution_config=None):
            return qml.device("default.qubit").execute(circuits)

    circuit = qml.QNode(
        one_turn, Own(2), diff_method="qndm", gradient_kwargs={"coupling": 1e-5, "mode": "standard"}
    )
    with pytest.warns(BiasWarning, match="double precision"):
        close(derivative(circuit, 0.4), -np.sin(0.4), 1e-6)


def test_ten_wires_of_amplitudes():
    def qfunc(amplitudes):
        qml.AmplitudeEmbedding(amplitudes, range(10), normalize=True)
        return qml.expval(qml.Z(0))

    assert estimate_resources(qndm(qfunc), argnum=0)(np.linspace(1, 2, 1024)).qndm.circuits == 1


def test_long_chain_as_a_tensor_network(mode, monkeypatch):
    wires, bonds = 18, []
    hamiltonian = qml.spin.transverse_ising("chain", [wires], coupling=1.0, h=0.7)

    def qfunc(x):
        for wire in range(wires):
            qml.RY(x[wire % 2], wire)
        for pair in itertools.pairwise(range(wires)):
            qml.CZ(pair)
        return qml.expval(hamiltonian)

    def watched(self, tape, simulate=DefaultTensor.simulate):
        result = simulate(self, tape)
        bonds.append(self._quimb_circuit.psi.max_bond() or 1)
        return result

    monkeypatch.setattr(DefaultTensor, "simulate", watched)
    device = qml.device("default.tensor", wires=wires, method="mps", max_bond_dim=16)
    gradient = qndm_grad(qml.QNode(qfunc, device), mode=mode)(trainable(X[:2]))
    lightning = qml.QNode(qfunc, qml.device("lightning.qubit"), diff_method="adjoint")
    close(gradient, derivative(lightning, X[:2]), 1e-6)
    assert max(bonds) <= 32


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_verbatim_braket_is_refused_before_anything_runs(framework):
    device, service = aws(2, verbatim=True)
    with pytest.raises(UnsupportedError, match="verbatim"):
        derivative(qml.QNode(one_turn, device, diff_method="qndm", shots=100), 0.4, framework)
    assert not service.tasks


def test_program_sets_keep_within_their_total_shots(mode):
    np.random.seed(1)
    device, service = aws(3, program_sets=(4, 2500))
    circuit = qml.QNode(small, device, shots=4000)
    result = estimate_gradient(circuit, mode=mode)(X)
    assert np.all(np.abs(result.value - exact(small, X)) < 4.5 * result.standard_error)
    # Direct measurement repeats its circuits by their variances, which the bill cannot know.
    billed, slack = estimate_resources(circuit, mode=mode)(X).jobs, mode in ("hybrid", "auto")
    assert len(service.tasks) == pytest.approx(billed, rel=0.4 * slack)


def test_auto_keeps_up_with_parameter_shift_on_constrained_qaoa():
    problem = shared_angles.PROBLEMS["max_independent_set, constrained"]
    assert shared_angles.advantages(problem(np.random.default_rng(11)), [2000])[0] > 0.9
