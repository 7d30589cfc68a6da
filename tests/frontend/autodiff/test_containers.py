"""Traced numbers inside tuples and lists, going into circuits and coming out of them."""

import numpy as np
import pennylane as qml
import pytest
import torch
from pennylane import numpy as pnp
from pennylane.tape import QuantumScript

from pennylane_qndm import UnsupportedError, characteristic_function, qndm_grad
from tests.examples import X, ansatz, qndm, small
from tests.truth import close, derivative, differences, exact, trainable


def encoder(x):
    ansatz(x)
    return qml.expval(qml.Z(0)), qml.expval(qml.X(1)), qml.var(qml.Z(1))


def head(features):
    qml.AngleEmbedding(features, [0, 1, 2])
    qml.CNOT([0, 1])
    return [qml.expval(qml.Z(0) @ qml.Y(1)), qml.expval(qml.Y(2)), qml.expval(qml.Z(1))]


# PennyLane's templates themselves take a bare sequence of traced numbers only from autograd.
JOINS = {
    "stack": lambda r: qml.math.stack(list(r)),
    "mixed": lambda r: qml.math.stack([r[0] * r[1], r[2], 0.3 + r[0]]),
    "hstack": lambda r: qml.math.hstack(r),
}
AUTOGRAD_JOINS = {
    "as they are": lambda r: r,
    "tuple": tuple,
    "list": lambda r: [r[0], 2 * r[1], 0.4],
    "array": pnp.array,
    "nested": lambda r: pnp.hstack([r, r])[1:4],
    "slice": lambda r: pnp.concatenate([pnp.array(r[1:]), [0.2]]),
}


@pytest.mark.parametrize("seed", range(4))
def test_nested_uses(seed, framework):
    joins = {**JOINS, **AUTOGRAD_JOINS} if framework == "autograd" else JOINS
    rng = np.random.default_rng(seed)
    names = rng.permutation(list(joins))[:3]
    stages = [encoder, head, [encoder, head][rng.integers(2)]]

    def cost(x, method="qndm"):
        for stage, name in zip(stages, names, strict=True):
            join = joins[name] if method else JOINS.get(name, joins[name])
            x = join(qml.QNode(stage, qml.device("default.qubit"), diff_method=method)(x))
        return x[0] * x[1] + x[2]

    close(derivative(cost, X, framework), differences(lambda x: cost(x, None), X))


@pytest.mark.parametrize("name", AUTOGRAD_JOINS)
def test_every_container_of_autograd_to_second_order(name):
    def cost(x):
        return qndm(head)(AUTOGRAD_JOINS[name](qndm(encoder)([x[0], 0.3, 0.5])))[0]

    close(derivative(cost, [0.4], order=2), differences(cost, [0.4], 2))


def test_nested_list_of_traced_numbers():
    def qfunc(x):
        qml.BasicEntanglerLayers([[x[0], 2 * x[1]], [0.3, x[2]]], [0, 1])
        return qml.expval(qml.Z(1))

    close(derivative(qndm(qfunc), X), exact(qfunc, X))
    close(qndm_grad(qndm(qfunc))(trainable(X)), exact(qfunc, X))


def test_stacked_results_of_execute():
    def outputs(x):
        pair = QuantumScript([qml.RY(x, 0)], [qml.expval(qml.Z(0)), qml.expval(qml.X(0))])
        single = QuantumScript([qml.RX(x, 0)], [qml.expval(qml.Z(0))])
        return pnp.hstack(qml.execute([pair, single], qml.device("default.qubit"), "qndm"))

    close(qml.jacobian(outputs)(trainable(0.7)), [-np.sin(0.7), np.cos(0.7), -np.sin(0.7)])


@pytest.mark.parametrize(
    ("wrap", "pick"),
    [
        (lambda a, b: {"a": a, "b": b}, lambda r: r["b"]),
        (lambda a, b: (a, [b]), lambda r: r[1][0]),
    ],
)
def test_outputs_keep_their_structure(wrap, pick, framework):
    def qfunc(x):
        qml.RY(x, 0)
        return wrap(qml.expval(qml.X(0)), qml.expval(qml.Z(0)))

    close(derivative(lambda x: pick(qndm(qfunc)(x)), 0.7, framework), -np.sin(0.7))


@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
def test_list_of_outputs_stays_a_list(framework):
    assert type(qndm_grad(qndm(head))(trainable(X, framework))) is list
    assert type(qndm_grad(qndm(encoder))(trainable(X, framework))) is tuple


def test_torch_never_detaches_in_silence():
    x = trainable(0.7, "torch")
    tapes, finish = qndm_grad(QuantumScript([qml.RX(x, 0)], [qml.expval(qml.Z(0))]))
    slope = finish(qml.execute(tapes, qml.device("default.qubit")))
    close(np.asarray(slope), -np.sin(0.7))
    angles = trainable(X, "torch")
    for result in slope + x, characteristic_function(qndm(small), 0, 0.3)(angles).real:
        with pytest.raises(UnsupportedError, match="cannot be differentiated"):
            torch.as_tensor(result).backward()
