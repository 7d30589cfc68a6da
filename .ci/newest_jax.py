"""Checks QNDM on the newest JAX, which PennyLane itself supports only in part."""

import jax
import numpy as np
import pennylane as qml

import pennylane_qndm  # noqa: F401

jax.config.update("jax_enable_x64", True)


def circuit(x: jax.Array) -> qml.measurements.ExpectationMP:
    qml.RX(x[0], 0)
    qml.RY(x[1], 0)
    return qml.expval(qml.Z(0))


x = jax.numpy.array([0.4, 0.9])
expected = -np.sin(x) * np.cos(x)[::-1]
for name in "default.qubit", "lightning.qubit":
    gradient = jax.grad(qml.QNode(circuit, qml.device(name, wires=1), diff_method="qndm"))
    for result in gradient(x), jax.jit(gradient)(x), jax.jit(jax.vmap(gradient))(x[None])[0]:
        np.testing.assert_allclose(result, expected, atol=1e-8)
print(f"grad, jit and vmap are right on JAX {jax.__version__}")
