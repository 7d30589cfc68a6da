import copy
import pickle

import jax
import numpy as np
import pennylane as qml
import pytest
from pennylane.tape import QuantumScript

from pennylane_qndm import (
    BiasWarning,
    OptionError,
    QNDMWarning,
    SizeLimitError,
    UnsupportedError,
    characteristic_function,
    qndm_derivative,
    qndm_grad,
    qndm_hessian,
)
from tests.examples import OBSERVABLE, X, ansatz, ladder, qndm, small
from tests.truth import close, derivative, exact, trainable


def tape_of(qfunc, x, shots=None):
    return qml.workflow.construct_tape(qndm(qfunc, shots=shots))(trainable(x))


def executed(transformed, device="default.qubit", **settings):
    tapes, finish = transformed
    return finish(qml.execute(tapes, qml.device(device, **settings)))


def structure(result):
    return [structure(r) for r in result] if isinstance(result, tuple | list) else np.shape(result)


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit", "default.mixed"])
def test_tape_becomes_detector_circuits(device):
    tape = tape_of(small, X)
    before = tape.hash
    tapes, finish = qndm_grad(tape)
    assert [t.measurements for t in tapes] == [[qml.expval(qml.Y(2))]] * 3
    assert [sum(op.name == "DetectorCoupling" for op in t.operations) for t in tapes] == [2, 2, 4]
    for _ in range(2):
        close(executed((tapes, finish), device, wires=3), exact(small, X))
    assert tape.copy().hash == before


@pytest.mark.parametrize("shots", [None, (3000, 4000)])
@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("parameters", [[0], [0, 2]])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(qndm_grad, qml.gradients.param_shift), (qndm_hessian, qml.gradients.param_shift_hessian)],
)
def test_tape_results_are_nested_as_parameter_shift_nests_them(
    ours, theirs, parameters, outputs, shots
):
    measurements = [qml.expval(qml.Z(0)), qml.expval(qml.Z(1))][:outputs]
    tape = QuantumScript(tape_of(small, X).operations, measurements, shots, parameters)
    result, expected = executed(ours(tape), seed=1), executed(theirs(tape.copy(shots=None)))
    copies = result if shots else [result]
    assert [structure(c) for c in copies] == [structure(expected)] * len(copies)
    for one in copies:
        close(one, expected, 4.5 * 1.3 / np.sqrt(3000) if shots else 1e-8)


def test_tape_with_a_template_an_evolution_and_a_coefficient():
    def qfunc(x):
        qml.AngleEmbedding(x[:2], [0, 1])
        qml.evolve(0.7 * qml.X(0) @ qml.Y(1) + 0.4 * qml.Z(0), x[2])
        return qml.expval(qml.s_prod(x[3], qml.Z(0) @ qml.X(1)) + qml.Y(0))

    x = np.append(X, 0.6)
    close(executed(qndm_grad(tape_of(qfunc, x))), exact(qfunc, x))
    close(executed(qndm_grad(qml.tape.make_qscript(qfunc)(x))), exact(qfunc, x))


def test_tape_warns_where_one_batch_cannot_adapt():
    qfunc, slope = ladder(12)
    with pytest.warns(BiasWarning, match="bounded"):
        value = executed(
            qndm_grad(tape_of(qfunc, 0.7, 10**5), estimator="single"), "lightning.qubit", seed=1
        )
    assert abs(value / slope(0.7) - 1) > 0.05


def test_tape_warns_of_single_precision_results():
    with pytest.warns(BiasWarning, match="single precision"):
        executed(qndm_grad(tape_of(small, X)), "lightning.qubit", c_dtype=np.complex64)


def test_tape_with_nothing_to_train_or_traced_data():
    with pytest.warns(QNDMWarning, match="no trainable"):
        assert executed(qndm_grad(tape_of(small, X).copy(trainable_params=[]))).shape == (0,)
    with pytest.raises(UnsupportedError, match="traced"):
        qml.grad(lambda x: qndm_grad(qml.tape.make_qscript(small)(x)))(trainable(X))


def processed(x, y):
    ansatz([x[0] * y, 2 * x[1], x[0]])
    return qml.expval(OBSERVABLE), qml.expval(qml.Z(1))


def test_qnode_jacobian_includes_classical_processing(framework):
    circuit = qml.QNode(processed, qml.device("lightning.qubit", wires=2))
    transformed = qndm_grad(circuit, **({"argnums": (0, 1)} if "jax" in framework else {}))
    transformed = jax.jit(transformed) if framework == "jax-jit" else transformed
    with qml.Tracker(circuit.device) as tracker:
        result = transformed(trainable(X[:2], framework), trainable(X[2], framework))
        expected = exact(lambda v: processed(v[:2], v[2]), X)
        for (by_x, by_y), row in zip(result, expected, strict=True):
            close(by_x, row[:2])
            close(by_y, row[2])
    assert tracker.totals["simulations"] == 2 * 3


def test_qnode_hessian_includes_curved_processing(framework):
    def qfunc(v):
        return processed(v[:2], v[2])

    transformed = qndm_hessian(qndm(qfunc, 2))
    result = (jax.jit(transformed) if framework == "jax-jit" else transformed)(
        trainable(X, framework)
    )
    for ours, expected in zip(result, exact(qfunc, X, 2), strict=True):
        close(ours, expected)


@pytest.mark.parametrize(
    ("argnum", "circuits"), [(None, 6), (np.eye(3, dtype=bool), 3), ([0, 2], 3)]
)
@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
def test_qnode_hessian_runs_only_the_entries_asked(argnum, circuits, framework):
    circuit = qndm(small, 2)
    with qml.Tracker(circuit.device) as tracker:
        hessian = qndm_hessian(circuit, argnum=argnum)(trainable(X, framework))
    mask = (
        1 if argnum is None else argnum if np.ndim(argnum) == 2 else np.outer([1, 0, 1], [1, 0, 1])
    )
    close(hessian, exact(small, X, 2) * mask)
    assert tracker.totals["simulations"] == circuits


def test_qnode_hessian_has_a_block_for_each_argument():
    circuit = qndm(lambda a, b: small([a[0], a[1], b]))
    with qml.Tracker(circuit.device) as tracker:
        first, second = qndm_hessian(circuit)(trainable(X[:2]), trainable(X[2]))
    close(first, exact(small, X, 2)[:2, :2])
    close(second, exact(small, X, 2)[2, 2])
    assert tracker.totals["simulations"] == 3 + 1


def test_transformed_qnode_can_be_drawn_changed_and_differentiated():
    transformed, x = qndm_grad(qndm(small, 2)), trainable(X)
    assert qml.draw(transformed, max_length=999)(x).count("╭Coupling") == 2 + 2 + 4
    for variant in (
        copy.copy(transformed),
        transformed.update(interface="autograd"),
        qml.compile(transformed),
    ):
        close(variant(x), exact(small, X))
    close(qml.set_shots(transformed, 10**6)(x), exact(small, X), 4.5 * 1.3 * 1.3e-3)
    close(derivative(transformed, X), exact(small, X, 2))
    close(qndm_grad(qml.transforms.split_non_commuting(qndm(small)))(x), exact(small, X))


def test_pickling():
    for circuit in qndm(small, 2), qndm(small, 2).update(diff_method=qndm_grad):
        close(derivative(pickle.loads(pickle.dumps(circuit)), X), exact(small, X))
        close(derivative(copy.deepcopy(circuit), X), exact(small, X))
    close(pickle.loads(pickle.dumps(qndm_grad(qndm(small))))(trainable(X)), exact(small, X))
    tapes, finish = qndm_grad(tape_of(small, X))
    close(executed((pickle.loads(pickle.dumps(tapes)), finish)), exact(small, X))


def product(x):
    for wire in range(len(x)):
        qml.RX(x[wire], wire)
    return qml.expval(qml.prod(*(qml.Z(wire) for wire in range(len(x)))))


@pytest.mark.parametrize("indices", [(1,), (0, 0), (2, 0, 1), (0, 1, 1, 1, 2, 2), (2,) * 9])
def test_any_order_from_one_circuit(indices, framework):
    expected = np.prod(np.cos(X + np.bincount(indices, minlength=3) * np.pi / 2))
    circuit = qndm(product, 3)
    transformed = qndm_derivative(circuit, indices)
    with qml.Tracker(circuit.device) as tracker:
        close(
            (jax.jit(transformed) if framework == "jax-jit" else transformed)(
                trainable(X, framework)
            ),
            expected,
        )
    assert tracker.totals["simulations"] == 1
    close(executed(qndm_derivative(tape_of(product, X), indices)), expected)


def test_derivative_past_the_limit_runs_nothing():
    circuit = qndm(product)
    with (
        qml.Tracker(circuit.device) as tracker,
        pytest.raises(SizeLimitError, match="1,048,576 stops"),
    ):
        qndm_derivative(circuit, range(20))(trainable(np.ones(20)))
    assert not tracker.totals
    with pytest.raises(OptionError, match=r"indices.*out of range"):
        qndm_derivative(circuit, [3])(trainable(X))


def test_characteristic_function_has_its_closed_form():
    qfunc, slope = ladder(3)
    strengths, norm = np.linspace(-2, 2, 5), 3.0
    expected = np.cos(norm * strengths) + 1j * slope(0.7) / norm * np.sin(norm * strengths)
    close(characteristic_function(qndm(qfunc, 3), 0, strengths)(trainable(0.7)), expected, 1e-12)
    close(executed(characteristic_function(tape_of(qfunc, 0.7), 0, strengths)), expected, 1e-12)
    noisy = characteristic_function(qndm(qfunc, shots=20_000), 0, strengths)(trainable(0.7))
    close(noisy, expected, 4.5 * np.sqrt(2 / 10_000))


def test_characteristic_function_slope_is_the_derivative():
    value = characteristic_function(qndm(small), (0, 2), 1e-5)(trainable(X))
    close(value.imag / 1e-5, exact(small, X, 2)[0, 2])


def test_drawing_shows_the_qnodes_options():
    drawing = qml.draw(qndm_grad(qndm(small, aux_wire="det", coupling=0.2, argnum=0)))(trainable(X))
    assert drawing.count("<Y>") == 1
    assert "det: " in drawing
    assert "Coupling(0.10)" in drawing


def test_hessian_can_be_differentiated_by_another_argument_at_zero():
    circuit = qndm(lambda x, y: product([x + y * x**2]))
    result = jax.grad(lambda y: qndm_hessian(circuit)(jax.numpy.array(0.5), y))(0.0)
    close(result, exact(lambda v: product([v[0] + v[1] * v[0] ** 2]), [0.5, 0], 3)[0, 0, 1], 1e-6)


def test_torch_results_keep_their_graph_or_refuse():
    circuit, x = qndm(product), trainable([0.5], "torch")
    (circuit(x) + qndm_grad(circuit)(x)[0] + qndm_derivative(circuit, [0, 0])(x)).backward()
    close(x.grad, [-np.cos(0.5)])
    with pytest.raises(UnsupportedError, match="max_diff=3"):
        qndm_hessian(circuit)(x).sum().backward()
    x.grad = None
    qndm_hessian(qndm(product, max_diff=3))(x).sum().backward()
    close(x.grad, [np.sin(0.5)])


def test_plain_results_refuse_to_be_differentiated():
    with pytest.raises(UnsupportedError, match="plain numbers"):
        derivative(characteristic_function(qndm(small), 0, 0.1), X)
