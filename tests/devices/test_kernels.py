import numpy as np
import pennylane as qml
import pytest
from pennylane.devices.qubit import apply_operation
from pennylane.tape import QuantumScript

from pennylane_qndm import DetectorCoupling, estimate_gradient, qndm_grad
from tests.examples import X, qndm, random_sum, small
from tests.truth import close, derivative, exact


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("strength", [0.7, np.array([0.7, -2.1])])
@pytest.mark.parametrize("batched", [False, True])
def test_kernel_equals_the_gates(batched, strength, reverse):
    rng = np.random.default_rng(0)
    observable = random_sum(rng, [3, 0, 4], 12) + 0.4 * qml.I(0)
    coupling = DetectorCoupling(observable, strength, 1, reverse=reverse)
    state = rng.normal(size=(2,) * (5 + batched)) + 1j * rng.normal(size=(2,) * (5 + batched))
    before, result = state.copy(), apply_operation(coupling, state, batched)
    close(state, before, 0)
    for gate in coupling.decomposition():
        state = apply_operation(gate, state, batched)
        batched = batched or gate.batch_size is not None
    close(result, state, 1e-12)


@pytest.mark.parametrize("name", ["default.qubit", "default.mixed", "lightning.qubit"])
@pytest.mark.parametrize("synthesis", ["auto", "ancilla"])
def test_tapes_go_straight_to_the_device(name, synthesis):
    tape = QuantumScript([qml.RX(0.7, 0)], [qml.expval(qml.Z(0))])
    tapes, finish = qndm_grad(tape, synthesis=synthesis)
    close(finish(qml.device(name, wires=3).execute(tapes)), -np.sin(0.7))


@pytest.mark.parametrize(
    "labels", [[(0, 0), (0, 1), (1, 1)], [frozenset("a"), 2.5, "b"], [0, "x", ()]]
)
@pytest.mark.parametrize("aux", [False, True])
def test_any_hashable_wire_label(labels, aux, simulator):
    def qfunc(x, a=labels[0], b=labels[1]):
        qml.AmplitudeEmbedding(x[:2], [a], normalize=True)
        qml.CRY(x[2], [a, b])
        return qml.expval(qml.Z([b]) + qml.X([a])), qml.var(qml.Z([b]))

    circuit = qndm(qfunc, labels, simulator, **({"aux_wire": labels[2]} if aux else {}))
    close(derivative(circuit, X), exact(lambda x: qfunc(x, 0, 1), X))


@pytest.mark.parametrize("scale", [1e-250, 1e160, 1e280])
@pytest.mark.parametrize("shots", [None, 10**4])
def test_coefficients_of_any_size(scale, shots):
    def qfunc(x, scale):
        qml.RX(x, 0)
        return qml.expval(scale * qml.Z(0) + 0.7 * scale * qml.Y(0))

    result = estimate_gradient(qndm(qfunc, shots=shots))(0.5, scale)
    error = result.standard_error / scale
    assert error < 0.03
    close(result.value / scale, -np.sin(0.5) - 0.7 * np.cos(0.5), 4.5 * error + 1e-8)


def test_parameter_shifts_broadcast_option_is_accepted():
    close(derivative(qndm(small, broadcast=True), X), exact(small, X))
