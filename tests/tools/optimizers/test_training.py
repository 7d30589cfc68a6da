from functools import partial

import jax
import numpy as np
import optax
import pennylane as qml
import pytest
import scipy.optimize
import torch
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.problems import problem, qnode_of
from pennylane_qndm import NewtonOptimizer, UnsupportedError, qndm_hessian, qndm_metric_tensor
from tests.devices.test_jobs import Failing, wide
from tests.examples import OBSERVABLE, X, ansatz, qndm, small
from tests.machines import ibm
from tests.truth import close, trainable

START = np.array([0.5, 0.8])


def bowl(x):
    """cos x₀ + cos x₀ cos x₁, whose minimum is -2."""
    qml.RY(x[0], 0)
    qml.RX(x[1], 1)
    qml.CNOT([0, 1])
    return qml.expval(qml.Z(0) + qml.Z(1))


def trained(optimizer, circuit, steps, x=X, **kwargs):
    x = trainable(x)
    for _ in range(steps):
        x = optimizer.step(circuit, x, **kwargs)
    return x


@pytest.mark.parametrize(
    "make",
    [qml.GradientDescentOptimizer, qml.AdamOptimizer, qml.QNGOptimizer, qml.MomentumQNGOptimizer],
)
def test_pennylane_optimisers_take_the_steps_of_backprop(make):
    plain = qml.QNode(bowl, qml.device("default.qubit"))
    expected = trained(make(0.1), plain, 5, START)
    circuit = qndm(bowl, 2, "lightning.qubit")
    close(trained(make(0.1), circuit, 5, START), expected)
    if "QNG" in make.__name__:
        close(
            trained(make(0.1), circuit, 5, START, metric_tensor_fn=qndm_metric_tensor(circuit)),
            expected,
        )


def test_training_with_shots_converges():
    x = trained(qml.GradientDescentOptimizer(0.3), qndm(bowl, 2, shots=500), 40, START)
    assert qndm(bowl)(x) < -1.98


@pytest.mark.parametrize("method", ["trust-exact", "Newton-CG"])
def test_scipy(method):
    circuit = qndm(bowl, 2, max_diff=2)
    gradient = qml.grad(circuit, argnums=0)
    hessian = qml.jacobian(gradient, argnums=0)
    result = scipy.optimize.minimize(circuit, [2.0, 0.8], method=method, jac=gradient, hess=hessian)
    assert result.fun == pytest.approx(-2, abs=1e-8)


def test_optax():
    circuit, optimizer, x = qndm(bowl, 2), optax.sgd(0.4), trainable(START, "jax")

    def step(carry, _):
        updates, state = optimizer.update(jax.grad(circuit)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    (x, _), _ = jax.lax.scan(step, (x, optimizer.init(x)), length=30)
    assert circuit(x) == pytest.approx(-2, abs=1e-6)


def test_torch():
    circuit, x = qndm(bowl, 2), trainable(START, "torch")
    optimizer = torch.optim.SGD([x], lr=0.4)
    for _ in range(30):
        optimizer.zero_grad()
        circuit(x).backward()
        optimizer.step()
    assert circuit(x).item() == pytest.approx(-2, abs=1e-6)


@pytest.mark.parametrize("name", ["H2", "H3+"])
def test_newton_takes_a_molecule_to_its_minimum_in_three_steps(name):
    tape = problem(f"{name} excitations")
    (circuit, angles), (plain, _) = qnode_of(tape, "qndm"), qnode_of(tape, "adjoint")
    lowest = scipy.optimize.minimize(
        plain, 0 * angles, jac=qml.grad(plain, argnums=0), tol=1e-9
    ).fun
    assert circuit(trained(NewtonOptimizer(), circuit, 3, 0 * angles)) < lowest + 1e-6


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("x", [[0, 0], [np.pi / 2, 0], [np.pi / 2, np.pi / 2]], ids=str)
def test_newton_descends_from_peaks_saddles_and_flats(x, diagonal):
    circuit = qndm(bowl)
    new, cost = NewtonOptimizer(diagonal=diagonal).step_and_cost(circuit, trainable(x))
    assert cost == pytest.approx(np.cos(x[0]) * (1 + np.cos(x[1])))
    assert circuit(new) < cost - 1e-3


def test_newton_descends_through_noise():
    assert qndm(bowl)(trained(NewtonOptimizer(), qndm(bowl, shots=300), 8, START)) < -1.9


def test_diagonal_newton_measures_only_the_diagonal():
    def reused(x):
        ansatz([x[0], x[1], x[0]])
        return qml.expval(OBSERVABLE)

    circuit, x = qndm(reused), trainable(X[:2])
    plain = qml.QNode(reused, qml.device("default.qubit"))
    expected = x - qml.grad(plain)(x) / np.abs(np.diag(qml.jacobian(qml.grad(plain))(x)))
    with qml.Tracker(circuit.device) as tracker:
        close(
            NewtonOptimizer(diagonal=True, max_step=99, retries=0).step(circuit, x), expected, 1e-7
        )
    assert tracker.totals["simulations"] == 1 + 3 + 4


def test_newton_on_several_arguments_and_a_loss():
    circuit = qndm(lambda a, data, b: bowl([a[0, 0] + data, b]))

    def loss(a, data, b):
        return (circuit(a, data, b) - 0.5) ** 2

    args = [trainable([[0.5, 0.1]]), 0.2, trainable(0.8)]
    for _ in range(8):
        args = NewtonOptimizer().step(loss, *args)
    assert (np.shape(args[0]), args[1], np.shape(args[2])) == ((1, 2), 0.2, ())
    assert loss(*args) < 1e-10


def test_newton_never_steps_on_silent_zeros():
    expected = trained(NewtonOptimizer(), qndm(small), 1)
    shifted = qml.QNode(small, qml.device("default.qubit"), diff_method="parameter-shift")
    close(trained(NewtonOptimizer(), shifted, 1), expected, 1e-7)

    def helper(x):
        return sum([shifted(k * x) for k in (1, 2)])

    for cost in qml.QNode(small, qml.device("lightning.qubit")), lambda x: helper(x) + x @ x:
        with pytest.raises(UnsupportedError, match="max_diff=2"):
            trained(NewtonOptimizer(), cost, 1)


def test_newton_sees_every_qnode_that_the_cost_differentiates_and_no_other():
    class Model:
        def __init__(self):
            self.layers = {"only": qml.QNode(small, qml.device("lightning.qubit"))}

        def __call__(self, x):
            return self.layers["only"](x) + x @ x

    original, model, circuit = qml.QNode.__call__, Model(), qndm(small)
    with pytest.raises(UnsupportedError, match="max_diff=2"):
        trained(NewtonOptimizer(), model, 1)
    assert qml.QNode.__call__ is original
    with_offset = trained(NewtonOptimizer(), lambda x: circuit(x) - model(np.ones(3)), 1)
    close(with_offset, trained(NewtonOptimizer(), circuit, 1), 1e-7)


@pytest.mark.parametrize("as_function", [False, True])
def test_newton_does_not_leap_along_curvatures_that_are_only_noise(as_function):
    def qfunc(x):
        """Only the sum of the angles matters, so three of the curvatures are zero."""
        for angle in x:
            qml.RY(angle, 0)
        return qml.expval(qml.Z(0))

    start, moves = trainable([0.8, 0.7, 0.9, 0.5]), []
    for seed in range(5):
        circuit = qndm(qfunc, 1, shots=1000, seed=seed)
        cost = (lambda x, f=circuit: 3 * f(x)) if as_function else circuit
        moves.append(NewtonOptimizer().step(cost, start) - start)
    # Each slope has a noise of 0.03 and the one true curvature is 3.9, so noise moves by 0.008.
    assert np.std(moves, axis=1).max() < 4.5 * 0.008
    assert np.mean(np.sum(moves, axis=1)) > 0.05


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["QNGOptimizer", "MomentumQNGOptimizer", "Newton"])
def test_second_order_training_on_a_fake_ibm_chip(name):
    """H₂ in two qubits, by the parity mapping. Its ground state lies at -1.857."""
    z0, z1 = qml.Z(0), qml.Z(1)
    energy = 0.398 * (z0 - z1) - 0.011 * z0 @ z1 + 0.181 * qml.X(0) @ qml.X(1) - 1.052 * qml.I(0)

    def qfunc(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.RY(x[1], 1)
        return qml.expval(energy)

    device, options = ibm(3, FakeManilaV2()), {"mode": "auto", "forward_budget": 2000}
    circuit = qml.QNode(qfunc, device, diff_method="qndm", shots=2000, gradient_kwargs=options)
    step = NewtonOptimizer().step
    if name != "Newton":
        settings = {"momentum": 0.2} if "Momentum" in name else {}
        optimizer = getattr(qml, name)(0.25, lam=0.01, **settings)
        step = partial(optimizer.step, metric_tensor_fn=qndm_metric_tensor(circuit))
    x, exact_energy = trainable([2.6, 2.4]), qml.QNode(qfunc, qml.device("default.qubit"))
    assert exact_energy(x) > -1.71
    for _ in range(3):
        with qml.Tracker(device) as tracker:
            x = step(circuit, x)
        assert tracker.totals["batches"] <= 8
    assert exact_energy(x) < -1.84


@pytest.mark.parametrize("second_order", [qndm_hessian, qndm_metric_tensor])
def test_failed_hessian_or_metric_resumes(second_order):
    def measure(device):
        return second_order(qml.QNode(wide, device, shots=2000), mode="reversed")(trainable(X))

    expected = measure(whole := Failing())
    with pytest.raises(ConnectionError):
        measure(device := Failing(whole.jobs))
    close(measure(device), expected, 0)
    assert device.finished == whole.finished
