"""With no option set, a derivative is right on any device, and its error bar is honest."""

from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks import default_noise
from benchmarks.noisy_chip import Noise, NoisyChip, elementary
from benchmarks.problems import exact_gradient, qnode_of
from pennylane_qndm import (
    UnsupportedError,
    compare,
    estimate_gradient,
    estimate_hessian,
    estimate_metric_tensor,
    estimate_resources,
    minimize,
    qndm_derivative,
    qndm_device,
    qndm_grad,
    qndm_metric_tensor,
)
from pennylane_qndm.devices.plug_ins import describe
from pennylane_qndm.frontend.autodiff import wrapper
from tests.examples import X, ansatz, qndm, small
from tests.machines import ibm
from tests.truth import close, derivative, exact, trainable

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::UserWarning:qiskit_ibm_runtime"
)


def overshooting(wires=2):
    model = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): lambda op, **_: qml.CRX(0.05, op.wires)})
    return qml.add_noise(qml.device("default.mixed", wires=wires, seed=1), model)


def test_the_default_mode_follows_the_device():
    def ways(device, **options):
        return set(estimate_resources(qml.QNode(small, device), **options)(X).modes)

    ideal = qml.device("lightning.qubit", wires=2)
    assert ways(ideal) == ways(overshooting(), mode="standard") == {"standard"}
    assert ways(overshooting()) == ways(ideal, gate_error=0.01) == {"direct"}
    assert ways(ideal, small_angles=True) == {"reversed"}
    tapes, _ = qndm_grad(qml.tape.make_qscript(small)(X).copy(trainable_params=[0]))
    assert [tape.measurements for tape in tapes] == [[qml.expval(qml.Y(2))]]
    noisy = qml.QNode(small, overshooting())
    drawn = (qml.draw(qndm_grad(noisy, mode=m))(trainable(X)) for m in (None, "auto", "standard"))
    assert next(drawn) == next(drawn) != next(drawn)
    assert (
        compare(qml.QNode(small, overshooting()), budget=100)(X).settings["QNDM"]["mode"] == "auto"
    )


@pytest.mark.parametrize("order", [1, 2, 3])
def test_without_shots_the_bias_is_that_of_parameter_shift(order):
    """The reference is the derivative of the noisy value."""
    expected = derivative(qml.QNode(small, overshooting(), diff_method="backprop"), X, order=order)
    for circuit in (
        qml.QNode(small, overshooting(), diff_method="qndm"),
        qml.QNode(small, qndm_device(overshooting())),
    ):
        close(derivative(circuit, X, order=order), expected)
    close(qndm_derivative(circuit, range(order))(trainable(X)), expected[*range(order)])


def test_a_projector_is_counted_on_a_noisy_device():
    def qfunc(x):
        ansatz(x)
        return qml.expval(qml.Projector([1, 1], [0, 1]))

    expected = derivative(qml.QNode(qfunc, overshooting(), diff_method="backprop"), X)
    close(derivative(qml.QNode(qfunc, overshooting(), diff_method="qndm"), X), expected)


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize("kind", default_noise.KINDS)
def test_no_noise_leaves_it_worse_than_parameter_shift(kind, stated):
    tape, covered = default_noise.tape_for("H2 real", 7), []
    for budget in 10**3, 10**6, None:
        error, own = default_noise.trial(tape, kind, budget, stated, zne=False, repeats=2)
        assert error < 1
        covered += own
    assert np.mean(covered) >= 0.9 - 2 * np.sqrt(0.9 * 0.1 / len(covered))


@pytest.mark.parametrize("kind", ["depolarising, 0.5%", "overshoot, 0.05"])
def test_extrapolation_removes_the_bias_that_it_would_for_parameter_shift(kind):
    tape = default_noise.tape_for("QAOA ring", 7)
    assert default_noise.trial(tape, kind, 10**6, stated=True, zne=True, repeats=2)[0] < 1


class Twirling(NoisyChip):
    """A service that twirls: every circuit gets 32 random frames of its own for each CNOT."""

    def _probabilities(self, circuit, wires):
        def variant():
            for op in elementary(circuit.operations):
                if op.name != "CNOT":
                    yield op
                    continue
                a, b = self._rng.integers(2, size=2), self._rng.integers(2, size=2)
                moved = (a[0], a[1] ^ b[1]), (a[0] ^ b[0], b[1])
                for frames, last in ((a, b), [op]), (moved, []):
                    for (x, z), wire in zip(frames, op.wires, strict=True):
                        yield from [qml.X(wire)] * x + [qml.Z(wire)] * z
                    yield from last

        variants = (circuit.copy(operations=list(variant())) for _ in range(32))
        return np.mean([super(Twirling, self)._probabilities(v, wires) for v in variants], axis=0)


def test_a_service_that_twirls_each_circuit_apart_gets_no_coupling(monkeypatch):
    tape, options = default_noise.tape_for("Heisenberg3 layered", 7), {"gate_error": 0.002}
    qnode, angles = qnode_of(tape, "qndm", 10**6)
    qnode = qnode.update(device=Twirling(3, Noise(over_rotation=0.09)))
    facts = replace(describe(qnode.device), twirls_gates=True)
    monkeypatch.setattr(wrapper, "describe", lambda *_: facts)
    default, coupled = (
        estimate_gradient(qnode, argnum=[0, 1, 2], **options, **mode)(angles)
        for mode in ({}, {"mode": "reversed", "estimator": "single"})
    )
    misses = [np.linalg.norm((x.value - exact_gradient(tape))[:3]) for x in (default, coupled)]
    assert misses[0] < misses[1] / 2


@pytest.mark.parametrize(
    "settings", [{"twirling": {"enable_gates": True}}, {"resilience_level": 2}]
)
def test_ibms_twirling_is_recognised(settings):
    bill = estimate_resources(qml.QNode(small, ibm(3, **settings), shots=6400))(X)
    assert bill.modes.keys() == {"direct"}


@pytest.mark.filterwarnings("ignore::pennylane_qndm.VisibilityWarning")
def test_a_chip_needs_no_spare_wire():
    def chain(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.RX(x[1], 1)
        return qml.expval(qml.Z(0) @ qml.Y(1) + 0.5 * qml.Z(1))

    circuit, x = qml.QNode(chain, ibm(2, FakeManilaV2()), shots=2000), X[:2]
    metric = qml.adjoint_metric_tensor(qml.QNode(chain, qml.device("default.qubit")))(trainable(x))
    for estimate, truth in (
        (estimate_gradient, exact(chain, x)),
        (estimate_hessian, exact(chain, x, 2)),
        (estimate_metric_tensor, metric),
    ):
        found = estimate(circuit)(x)
        assert np.all(np.abs(found.value - truth) < 4 * found.standard_error)
        assert found.standard_error.max() < 0.15


def test_the_metric_without_a_detector_is_exact():
    class Own(qml.devices.DefaultQubit):
        pass

    expected = qndm_metric_tensor(qndm(small))(trainable(X))
    close(qndm_metric_tensor(qml.QNode(small, Own(wires=2)))(trainable(X)), expected)


@pytest.mark.parametrize("method", ["execute", "preprocess_transforms"])
@pytest.mark.parametrize("noisy", [False, True])
def test_what_is_attached_to_a_device_sees_every_circuit(method, noisy, simulator):
    device, seen = qml.device(simulator, wires=2), []
    device = qml.transforms.cancel_inverses(device) if noisy else device
    original = getattr(device, method)
    setattr(device, method, lambda *args: (seen.append(args), original(*args))[1])
    with qml.Tracker(device) as tracker:
        close(derivative(qml.QNode(small, device, diff_method="qndm"), X), exact(small, X))
    if method == "execute":
        assert sum(len(args[0]) for args in seen) == tracker.totals["simulations"]
    assert len(seen) > 1
    with pytest.raises(UnsupportedError, match="free wire"):
        estimate_gradient(qml.QNode(small, device), mode="standard")(X)


def test_a_spy_that_could_not_see_them_is_refused():
    device = qndm_device(qml.device("default.qubit"))
    device.execute = lambda *args, execute=device.execute: execute(*args)
    with pytest.raises(UnsupportedError, match="device inside"):
        derivative(qml.QNode(small, device), X)


OUTPUTS = {
    "mean": lambda: qml.expval(100 * qml.Z(0) @ qml.Z(1)),
    "variance": lambda: qml.var(qml.Z(0) + qml.Z(1)),
    "probs": lambda: qml.probs([0, 1]),
    "projector": lambda: qml.expval(qml.Projector([0, 1], [0, 1])),
}


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("mode", ["reversed", "hybrid", "auto"])
@pytest.mark.parametrize("order", [1, 2])
def test_a_zero_that_commutation_proves_is_free(output, mode, order):
    def qfunc(x):
        qml.X(0)
        qml.CNOT([0, 1])
        qml.RZ(x[0], 1)  # on a basis state
        qml.RY(1.0, 0)
        qml.RX(0.4, 1)
        qml.RZ(x[1], 0)  # before diagonal gates alone
        for _ in range(30):
            qml.IsingZZ(0.3, [0, 1])
        return OUTPUTS[output]()

    estimate = estimate_gradient if order == 1 else estimate_hessian
    found = estimate(qndm(qfunc, shots=1000, mode=mode))(X[:2])
    assert not np.any([found.value, found.standard_error])
    assert found.shots == 0


@pytest.mark.filterwarnings("ignore::pennylane_qndm.FallbackWarning")
@pytest.mark.parametrize("as_list", [False, True])
def test_error_bar_of_shadows(as_list):
    def qfunc(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        observable = qml.Z(0) + 0.5 * qml.X(0) @ qml.X(1)
        return qml.shadow_expval([observable, qml.Z(1)] if as_list else observable, seed=1)

    found = estimate_gradient(qndm(qfunc, shots=3000))(0.5)
    truth = np.array([0.5 * np.cos(0.5) - np.sin(0.5), -np.sin(0.5)])[: 1 + as_list]
    assert np.all(np.abs(found.value - truth) < 4 * found.standard_error)
    # A shadow's deviation is at most √3 for Z and 3 for XX, and each of two stops has 1,500 shots.
    assert np.all(found.standard_error < 1.01 * (3**0.5 + 1.5) / 3000**0.5)


def test_a_product_of_two_readings_of_zero_has_an_error():
    def qfunc(x):
        qml.H(0)
        qml.CNOT([0, 1])
        qml.RY(x, 0)
        return qml.var(qml.Z(0))

    bars = estimate_gradient(qndm(qfunc, shots=(8,) * 200, mode="hybrid"))(0.3).standard_error
    assert min(bars) > 1e-3


@pytest.mark.parametrize("kind", ["variance", "probability", "square"])
def test_last_value_has_an_error_though_every_shot_agrees(kind):
    @qml.qnode(qml.device("default.qubit", seed=4))
    def circuit(x):
        qml.RY(x[0], 0)
        return qml.var(50 * qml.Z(0)) if kind == "variance" else qml.probs(0)

    def cost(x):
        return circuit(x) if kind == "variance" else circuit(x)[1] ** (1 + (kind == "square"))

    result = minimize(cost, [0.01 if kind == "variance" else 1e-4], total_shots=3000)
    assert result.standard_error > 0
    assert abs(result.fun - cost(result.x)) <= 4 * result.standard_error
