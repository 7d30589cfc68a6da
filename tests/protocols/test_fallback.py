import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import FallbackWarning, UnsupportedError, qndm_grad
from tests.examples import OBSERVABLE, X, ansatz, qndm
from tests.truth import close, derivative, differences, exact, trainable


def with_probs(x):
    ansatz(x)
    return qml.probs(), qml.expval(OBSERVABLE)


@pytest.mark.parametrize("order", [1, 2])
def test_probs_keep_their_shape(order, framework, simulator):
    circuit, plain = (
        qndm(with_probs, 3, simulator, max_diff=2),
        qml.QNode(with_probs, qml.device(simulator, 3)),
    )

    def joined(qnode):
        return lambda x: (lambda probs, mean: probs * mean)(*qnode(x))

    with pytest.warns(FallbackWarning, match="probs"):
        result = derivative(joined(circuit), X, framework, order)
    close(result, differences(joined(plain), X, order), 1e-7)


def test_only_what_must_fall_back_does_and_it_warns_once():
    def qfunc(x):
        qml.RY(x[0], 0)
        qml.RX(x[1], 0)
        qml.DepolarizingChannel(0.1, 0)
        qml.CRY(x[2], [0, 1])
        return qml.expval(OBSERVABLE)

    circuit = qndm(qfunc, 2, "default.mixed")
    with pytest.warns(FallbackWarning, match="DepolarizingChannel") as caught:
        close(derivative(circuit, X), exact(qfunc, X, device="default.mixed"))
    assert sum(w.category is FallbackWarning for w in caught) == 1
    with pytest.warns(FallbackWarning):
        tapes, _ = qndm_grad(qml.workflow.construct_tape(circuit)(trainable(X)))
    assert [len(tape.wires) for tape in tapes] == [2, 2, 2, 2, 3]
    with pytest.raises(UnsupportedError, match=r"DepolarizingChannel.*fallback is None"):
        derivative(qndm(qfunc, 2, "default.mixed", fallback=None), X)


CHANNELS = {
    "bit flip": lambda p: qml.BitFlip(p[0], 0),
    "depolarising": lambda p: qml.DepolarizingChannel(p[0], 0),
    "Pauli error": lambda p: qml.PauliError("XY", p[0], [0, 1]),
    "amplitude damping": lambda p: qml.AmplitudeDamping(p[0], 0),
    "phase damping": lambda p: qml.PhaseDamping(p[0], 0),
    "generalised damping": lambda p: qml.GeneralizedAmplitudeDamping(p[0], p[1], 0),
    "reset": lambda p: qml.ResetError(p[0], p[1], 0),
    "thermal": lambda p: qml.ThermalRelaxationError(p[0], 1.0, 0.8, p[1], 0),
}


@pytest.mark.parametrize("name", CHANNELS)
def test_trained_channel(name):
    def qfunc(p):
        ansatz(X)
        CHANNELS[name](p)
        return qml.expval(OBSERVABLE)

    with pytest.warns(FallbackWarning):
        result = derivative(qndm(qfunc, 2, "default.mixed"), [0.2, 0.3])
    close(result, exact(qfunc, [0.2, 0.3], device="default.mixed"), 1e-7)


def test_channel_without_an_exact_rule_is_refused_with_shots():
    def qfunc(p):
        CHANNELS["thermal"](p)
        return qml.expval(qml.Z(0))

    with pytest.raises(UnsupportedError, match="ThermalRelaxationError"):
        derivative(qndm(qfunc, 1, "default.mixed", shots=100), [0.2, 0.3])


def measured(x):
    qml.RY(x[0], 0)
    outcome = qml.measure(0, reset=True)
    qml.cond(outcome, qml.RX)(x[1], 1)
    qml.CRY(x[2], [1, 0])
    return qml.expval(OBSERVABLE), qml.expval(outcome), qml.var(2 * outcome)


def test_mid_circuit_measurement(framework, simulator):
    with pytest.warns(FallbackWarning, match="MidMeasure"):
        result = derivative(qndm(measured, 3, simulator), X, framework)
    close(result, exact(measured, X))


def test_mid_circuit_measurement_with_shots():
    with pytest.warns(FallbackWarning):
        result = derivative(qndm(measured, 2, "lightning.qubit", shots=400), X)
    close(result, exact(measured, X), 4.5 * 4 / np.sqrt(400))


def test_dynamically_allocated_wires():
    def qfunc(x):
        qml.RY(x[0], 0)
        with qml.allocate(1, restored=True) as (spare,):
            qml.CNOT([0, spare])
            qml.CRX(x[1], [spare, 1])
            qml.CNOT([0, spare])
        return qml.expval(qml.Z(1))

    with pytest.warns(FallbackWarning, match="Allocate"):
        close(derivative(qndm(qfunc, 3), X), exact(qfunc, X))


@pytest.mark.parametrize(
    "rest",
    [lambda: qml.expval(qml.Z(2)), lambda: (qml.Barrier([0, 1, 2]), qml.expval(qml.Z(0)))[1]],
    ids=["measured wire", "barrier"],
)
def test_probs_of_all_wires_on_a_device_that_names_none(rest, simulator):
    def qfunc(x):
        qml.RX(x[0], 1)
        qml.CRY(x[1], [1, 0])
        return rest(), qml.probs()

    plain, circuit = qml.QNode(qfunc, qml.device(simulator)), qndm(qfunc, device=simulator)
    with pytest.warns(FallbackWarning):
        close(derivative(lambda x: circuit(x)[1], X), differences(lambda x: plain(x)[1], X))
