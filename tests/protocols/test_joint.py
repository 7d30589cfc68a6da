"""``probs`` and commuting outputs: right, within one budget, and as precise as parameter shift."""

import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import estimate_gradient, estimate_resources, qndm_hessian
from tests.examples import qndm
from tests.machines import Misreading
from tests.truth import close, derivative, differences, exact, trainable

X = np.array([0.4, 1.1, 2.0, 0.7, 1.5, 0.3])
OUTPUTS = {
    "probs": lambda: [qml.probs([2, 0])],
    "all wires": lambda: [qml.probs()],
    "eigenbasis": lambda: [qml.probs(op=qml.X(0) @ qml.Y(1)), qml.expval(qml.X(2))],
    "means": lambda: [qml.expval(qml.Z(w)) for w in range(3)],
    "entangled basis": lambda: [qml.expval(p(0) @ p(1)) for p in (qml.X, qml.Z)],
    "mixed": lambda: [
        qml.probs([0, 1]),
        qml.expval(2 * qml.Z(0) @ qml.X(2) + qml.Z(1)),
        qml.expval(qml.Projector([1, 0], [0, 1])),
        qml.var(qml.Z(1)),
    ],
}


def model(outputs):
    def qfunc(x):
        qml.BasicEntanglerLayers(qml.math.reshape(x, (2, 3)), range(3), rotation=qml.RY)
        qml.RX(0.7, 1)
        return tuple(OUTPUTS[outputs]())

    return qfunc


def flat(circuit):
    return lambda x: qml.math.hstack([qml.math.reshape(y, (-1,)) for y in circuit(x)])


def exactly(qfunc):
    return flat(qml.QNode(qfunc, qml.device("default.qubit"), diff_method=None))


@pytest.mark.parametrize("outputs", OUTPUTS)
def test_exact_jacobian(outputs, framework):
    circuit = qndm(model(outputs), 3, mode="auto")
    close(derivative(flat(circuit), X, framework), differences(exactly(model(outputs)), X))


def test_exact_hessian():
    found = qndm_hessian(qndm(model("probs"), mode="auto"))(trainable(X))
    close(found[0], differences(exactly(model("probs")), X, 2), 1e-7)


@pytest.mark.parametrize("outputs", OUTPUTS)
def test_one_budget_serves_all_the_outputs_with_honest_errors(outputs, simulator):
    qfunc, runs = model(outputs), 20
    circuit = qndm(qfunc, 3, simulator, shots=(10,) * runs, mode="auto", budget=1000)
    with qml.Tracker(circuit.device) as tracker:
        found = estimate_gradient(circuit)(X)
    assert found.shots == tracker.totals["shots"] <= runs * 1000 * X.size
    values, bars = (
        np.array([np.vstack(x if isinstance(x, tuple) else [x]) for x in table])
        for table in (found.value, found.standard_error)
    )
    errors = values - differences(exactly(qfunc), X)
    close(errors[bars == 0], 0 * errors[bars == 0])
    assert 0.6 < np.mean((errors[bars > 0] / bars[bars > 0]) ** 2) < 1.3


@pytest.mark.parametrize("outputs", ["probs", "means"])
def test_jacobian_takes_the_shots_of_parameter_shift(outputs, framework):
    circuit = qndm(model(outputs), 3, shots=1, mode="auto", budget=1000)
    with qml.Tracker(circuit.device) as tracker:
        found = derivative(flat(circuit), X, framework)
    forward = framework != "jax-jit"  # the compiler drops a value that nothing uses
    assert tracker.totals["shots"] - forward == estimate_resources(circuit)(X).qndm.shots <= 6000
    close(found, differences(exactly(model(outputs)), X), 4.5 / np.sqrt(1000))


def test_probs_too_wide_to_tally():
    def qfunc(x):
        qml.RY(x, 0)
        for wire in range(14):
            qml.CNOT([wire, wire + 1])
        return qml.probs(range(15))

    for shots, tolerance in (None, 1e-9), (4000, 4.5 * 0.5 / np.sqrt(4000)):
        found = estimate_gradient(qndm(qfunc, None, "lightning.qubit", shots, mode="auto"))(0.7)
        close(found.value[[0, -1]], np.sin(0.7) / 2 * np.array([-1, 1]), tolerance)
        assert not found.value[1:-1].any()


def test_shared_means_are_corrected_for_misread_bits():
    found = estimate_gradient(qml.QNode(model("means"), Misreading(3, 0.08), shots=10**5))(X)
    assert found.shots <= 10**5 * X.size
    close(np.array(found.value), exact(model("means"), X), 0.03)


@pytest.mark.parametrize("batch", [False, True])
def test_a_loss_on_probs_is_one_observable(batch, framework):
    data, weights = np.array([0.3, -0.8]) if batch else 0.3, np.arange(1.0, 5)

    def qfunc(x):
        qml.RX(data, 0)
        qml.BasicEntanglerLayers(qml.math.reshape(x, (2, 3)), range(3), rotation=qml.RY)
        return qml.expval(qml.X(2)), qml.probs([1, 0])

    def loss(circuit):
        def of(x):
            mean, chances = circuit(x)
            logs = qml.math.log(chances) * qml.math.convert_like(weights, chances)
            return qml.math.sum(logs) + qml.math.sum(mean**2)

        return of

    device, options = qml.device("default.qubit"), {"mode": "auto"}
    circuit = qml.QNode(qfunc, device, diff_method="qndm", device_vjp=True, gradient_kwargs=options)
    with qml.Tracker(device) as tracker:
        found = derivative(loss(circuit), X, framework)
    close(found, differences(loss(qml.QNode(qfunc, device, diff_method=None)), X, step=2e-3), 1e-6)
    assert tracker.totals["simulations"] <= 1 + 2 * 2  # two signs for each of two slices


@pytest.mark.parametrize("scale", [1, 0.25], ids=["generic", "peaked"])
def test_cross_entropy_needs_no_more_shots_than_parameter_shift(scale):
    """The slopes are held fixed, so that only the derivative's noise counts."""
    x, runs, qfunc = scale * X, 60, model("probs")
    slopes = np.array([0.1, 0.2, 0.3, 0.4]) / exactly(qfunc)(x)
    chances = [exactly(qfunc)(x + s * np.pi / 2 * e) for e in np.eye(6) for s in (1, -1)]
    shift = sum(p @ slopes**2 - (p @ slopes) ** 2 for p in chances) / 4 / 1000
    circuit = qndm(qfunc, 3, "lightning.qubit", shots=1, mode="auto", budget=2000)
    found = [derivative(lambda x: qml.math.dot(circuit(x)[0], slopes), x) for _ in range(runs)]
    squares = np.sum((found - slopes @ differences(exactly(qfunc), x)) ** 2, axis=1)
    assert squares.mean() < shift + 3 * squares.std() / np.sqrt(runs)
