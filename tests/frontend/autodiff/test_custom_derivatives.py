import jax
import numpy as np
import pennylane as qml
import pytest
import torch

from tests.examples import OBSERVABLE, X, ansatz, qndm, random_sum, small
from tests.truth import close, derivative, exact, trainable

GATES = [qml.RX, qml.RY, qml.RZ, qml.PhaseShift, qml.CRX, qml.IsingXY, qml.SingleExcitation]


@pytest.mark.parametrize("seed", range(6))
def test_random_circuits(seed, simulator, framework):
    rng = np.random.default_rng(seed)
    wires = [["a", 3, "q", 0], [0, 1, 2, 3]][seed % 2]
    scale = 10.0 ** rng.integers(-6, 4)
    observable = scale * random_sum(rng, wires, 8)
    layout = [
        (GATES[rng.integers(len(GATES))], rng.permutation(4), rng.integers(4)) for _ in range(7)
    ]

    def qfunc(x):
        for wire in wires:
            qml.RY(0.8, wire)
        for gate, order, index in layout:
            gate(x[index], [wires[i] for i in order[: gate.num_wires]])
            qml.CNOT([wires[i] for i in order[1:3]])
        qml.DoubleExcitation(x[0] * x[1], wires)
        qml.Rot(x[1], x[2], x[3], wires[0])
        return qml.expval(observable)

    x = rng.uniform(-1.5, 1.5, 4)
    close(derivative(qndm(qfunc, wires, simulator), x, framework), exact(qfunc, x), 1e-8 * scale)


def test_one_circuit_for_each_gate_parameter(simulator, framework):
    circuit = qndm(small, 2, simulator)
    with qml.Tracker(circuit.device) as tracker:
        derivative(circuit, X, framework)
    forward = framework != "jax-jit"  # the compiler drops it
    assert tracker.totals["simulations"] == forward + 3
    assert tracker.totals["batches"] == forward + 1
    assert circuit.device.wires == qml.wires.Wires([0, 1])


def test_gradient_comes_from_the_device_results(monkeypatch):
    monkeypatch.setattr(
        qml.devices.DefaultQubit, "execute", lambda _, tapes, *a, **k: (0.0,) * len(tapes)
    )
    close(derivative(qndm(small, 2), X), np.zeros(3), 0)


@pytest.mark.parametrize("shots", [None, 50])
def test_forward_call_is_unchanged(shots):
    def qfunc(x):
        qml.StronglyEntanglingLayers(x, [0, 1])
        return qml.probs(), qml.expval(OBSERVABLE), qml.sample() if shots else qml.state()

    x, results, totals = qml.numpy.ones((5, 1, 2, 3)), [], []
    for method in "qndm", None:
        circuit = qml.QNode(
            qfunc, qml.device("default.qubit", 2, seed=3), diff_method=method, shots=shots
        )
        with qml.Tracker(circuit.device) as tracker:
            results.append(circuit(x))
        totals.append({k: v for k, v in tracker.totals.items() if k != "results"})
    assert totals[0] == totals[1]
    for ours, theirs in zip(*results, strict=True):
        close(ours, theirs, 1e-14)


def test_vmap(simulator):
    batch = np.array([X, 2 * X, -X])
    gradient = jax.vmap(jax.grad(qndm(small, 2, simulator)))
    expected = np.array([exact(small, x) for x in batch])
    close(gradient(jax.numpy.array(batch)), expected)
    close(jax.jit(gradient)(jax.numpy.array(batch)), expected)


def test_jit_inside_the_gradient_and_a_jax_key():
    circuit = qndm(small, 2, seed=jax.random.PRNGKey(0))
    close(jax.grad(jax.jit(circuit))(jax.numpy.array(X)), exact(small, X))


def test_single_precision():
    x = torch.tensor(X, dtype=torch.float32, requires_grad=True)
    qndm(small, 2)(x).backward()
    close(x.grad, exact(small, X), 3e-7)
    with jax.experimental.disable_x64():
        close(jax.jit(jax.grad(qndm(small, 2)))(jax.numpy.array(X)), exact(small, X), 3e-7)
    device = qml.device("lightning.qubit", wires=2, c_dtype=np.complex64)
    close(derivative(qml.QNode(small, device, diff_method="qndm"), X), exact(small, X), 1e-4)


MARI = np.array([2.73943676, 0.16289932, 3.4536312, 2.73521126, 2.6412488])


def mari(x):
    """Mari, Bromley and Killoran, arXiv:2008.06517."""
    for wire in range(5):
        qml.RX(x[wire], wire)
    for pair in (0, 1), (2, 1), (3, 1), (4, 3):
        qml.CNOT(pair)
    return qml.expval(qml.Z(1))


def test_published_gradient_and_hessian(framework):
    upper = np.zeros((5, 5))
    upper[np.triu_indices(4, 1)] = 0.055, 0.109, -0.145, -0.042, 0.056, 0.110
    circuit = qndm(mari, 5, max_diff=2)
    close(derivative(circuit, MARI, framework), [-0.3376, 0.1305, 0.2561, -0.3416, 0], 1e-4)
    close(
        derivative(circuit, MARI, framework, 2), upper + upper.T + np.diag([0.794] * 4 + [0]), 1e-3
    )


def test_hessian_runs_each_distinct_entry_once(framework, simulator):
    def qfunc(x):
        ansatz(x)
        qml.RZ(x[3], 1)
        qml.IsingXX(x[4], [0, 1])
        return qml.expval(OBSERVABLE)

    circuit = qndm(qfunc, 2, simulator, max_diff=2)
    with qml.Tracker(circuit.device) as tracker:
        hessian = derivative(circuit, MARI, framework, 2)
    assert tracker.totals["simulations"] == (15 if framework == "jax-jit" else 1 + 5 + 15)
    close(hessian, exact(qfunc, MARI, 2))


def test_hessian_with_processing_outputs_and_coefficients(framework):
    def qfunc(x):
        qml.RY(0.7 * x[0], 0)
        qml.CRX(x[0] * x[1], [0, 1])
        qml.RY(x[1], 1)
        return qml.expval(qml.dot([x[2], x[2] ** 2], [qml.Z(1), qml.X(0)])), qml.var(
            qml.s_prod(x[2], qml.X(1)) + qml.Z(0)
        )

    close(derivative(qndm(qfunc, max_diff=2), X, framework, 2), exact(qfunc, X, 2))


def test_hessian_with_shots_is_symmetric_and_on_budget(framework):
    circuit = qndm(small, 2, shots=100_000, max_diff=2)
    with qml.Tracker(circuit.device) as tracker:
        hessian = derivative(circuit, X, framework, 2)
    close(hessian, hessian.T, 1e-15)
    # An entry's standard error is at most 1.3 ‖h‖₁ / √m.
    close(hessian, exact(small, X, 2), 4.5 * 1.3 * 1.3 / np.sqrt(100_000))
    forward = 2
    assert tracker.totals["shots"] <= (forward + 3 + 6) * 100_000


def test_third_order(framework):
    def qfunc(x):
        qml.RX(x[0], 0)
        qml.RY(x[1], 0)
        return qml.expval(qml.Z(0))

    orders = np.indices((2, 2, 2)).sum(axis=0)
    expected = np.cos(X[0] + (3 - orders) * np.pi / 2) * np.cos(X[1] + orders * np.pi / 2)
    close(derivative(qndm(qfunc, max_diff=3), X[:2], framework, 3), expected)


def test_missing_max_diff_never_gives_zeros(framework):
    close(derivative(qndm(small), X, framework, 2), exact(small, X, 2))


def test_hessian_of_a_loss_at_zero_residual(framework):
    circuit = qndm(small, max_diff=2)
    target, gradient = float(circuit(X)), exact(small, X)
    hessian = derivative(lambda x: (circuit(x) - target) ** 2, X, framework, 2)
    close(hessian, 2 * np.outer(gradient, gradient))


def test_torch_hessian_vector_product():
    _, product = torch.autograd.functional.hvp(qndm(small), torch.tensor(X), torch.tensor(X))
    close(product, exact(small, X, 2) @ X)


def test_results_that_have_no_derivative_still_come_through(framework):
    def qfunc(x):
        qml.RX(x, 0)
        return qml.sample(qml.Z(0))

    circuit = qndm(qfunc, 1, shots=4)
    circuit = jax.jit(circuit) if framework == "jax-jit" else circuit
    close(circuit(trainable(np.pi, framework)), -np.ones(4))


def test_arrays_that_autograd_does_not_differentiate_cost_nothing():
    def qfunc(x):
        qml.AngleEmbedding(qml.numpy.array([0.1, 0.2]), [0, 1])
        ansatz(x)
        return qml.expval(qml.Hamiltonian(qml.numpy.array([0.5, 0.2]), [qml.Z(0), qml.X(1)]))

    circuit = qndm(qfunc)
    with qml.Tracker(circuit.device) as tracker:
        close(derivative(circuit, X), exact(qfunc, X))
    assert tracker.totals["simulations"] == 1 + 3


def test_torch_jacobian_measures_each_output_once():
    def qfunc(x):
        ansatz(x)
        return qml.expval(qml.Z(0)), qml.expval(qml.Z(1))

    circuit = qndm(qfunc)
    with qml.Tracker(circuit.device) as tracker:
        derivative(circuit, X, "torch")
    assert tracker.totals["simulations"] == 1 + 2 * 3


def test_new_coefficients_are_never_served_from_a_cache():
    def qfunc(x, weight):
        qml.RX(x, 0)
        return qml.expval(weight * qml.Z(0) + qml.X(0))

    circuit = qml.QNode(qfunc, qml.device("lightning.qubit", 1), diff_method="qndm", cache={})
    for weight in 1.0, 2.0, -3.0:
        close(qml.grad(circuit)(trainable(0.4), weight), -weight * np.sin(0.4))


def test_jitted_function_samples_afresh():
    gradient = jax.jit(jax.grad(qndm(small, shots=1000)))
    assert not np.array_equal(gradient(jax.numpy.array(X)), gradient(jax.numpy.array(X)))


def test_torch_forward_mode():
    jacobian = torch.autograd.functional.jacobian(
        qndm(small), torch.tensor(X), vectorize=True, strategy="forward-mode"
    )
    close(jacobian, exact(small, X))


def test_device_seeded_inside_jit():
    def cost(x, key):
        return qndm(small, 2, shots=40_000, seed=key)(x)

    gradient, x = jax.jit(jax.grad(cost)), jax.numpy.array(X)
    first, again, other = (gradient(x, jax.random.PRNGKey(seed)) for seed in (0, 0, 1))
    close(first, exact(small, X), 4.5 * 1.3 * 1.3 / 200)
    close(again, first, 0)
    assert not np.array_equal(first, other)
