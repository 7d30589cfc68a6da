"""A gradient on a fake IBM back end, with and without calibration."""

# %% [markdown]
# Gate and readout errors damp the detector's signal, so the derivative comes out too small. With
# `calibrate=True`, a share of the shots measures that damping on the same circuit, and divides it
# out. The device has a third wire, for the detector.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pennylane_qndm  # noqa: F401

SHOTS = 20_000


def circuit(theta: float) -> qml.measurements.ExpectationMP:
    qml.RY(theta, 0)
    qml.CNOT([0, 1])
    return qml.expval(qml.Z(0) + 0.5 * qml.X(0) @ qml.X(1))


def derivative(theta: float, seed: int, diff_method: str, **options: bool) -> float:
    backend = FakeManilaV2()
    backend.set_options(seed_simulator=seed)
    device = qml.device("qiskit.remote", wires=3, backend=backend, seed_transpiler=1)
    qnode = qml.QNode(
        circuit, device, diff_method=diff_method, shots=SHOTS, gradient_kwargs=options
    )
    return qml.grad(qnode)(qml.numpy.array(theta))


def exact(theta: np.ndarray) -> np.ndarray:
    return -np.sin(theta) + 0.5 * np.cos(theta)


# %%
METHODS = {
    "parameter shift": ("s", "parameter-shift", {}),
    "QNDM": ("x", "qndm", {}),
    "QNDM, calibrate=True": ("o", "qndm", {"calibrate": True}),
}
angles, fine = np.linspace(0.8, 5.6, 5), np.linspace(0, 2 * np.pi, 100)

figure, axes = plt.subplots(layout="constrained")
axes.plot(fine, exact(fine), "k", label="exact")
for name, (marker, diff_method, options) in METHODS.items():
    values = [
        derivative(theta, seed, diff_method, **options) for seed, theta in enumerate(angles, 1)
    ]
    error = np.sqrt(np.mean((values - exact(angles)) ** 2))
    print(f"{name}: RMS error {error:.3f}", flush=True)
    axes.plot(
        angles,
        values,
        marker,
        fillstyle="none",
        markersize=9,
        label=f"{name} (RMS error {error:.3f})",
    )

axes.set(xlabel="θ (rad)", ylabel="d⟨M⟩/dθ (1/rad)")
axes.legend(loc="upper left")
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "noisy_backend.png")
