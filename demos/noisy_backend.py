"""A molecule's gradient on a noisy device, with and without a cap on the gates."""

# %% [markdown]
# # A molecule on a noisy device
#
# Each two-qubit gate fails with some probability $\varepsilon$. After $n$ of them the detector
# keeps a share of its signal, the visibility, of about
#
# $$v \approx e^{-\varepsilon n}.$$
#
# On a device that may be noisy, QNDM [1] measures $v$ and divides by it. That magnifies the shot
# noise by $1/v$, and does not undo the damage to the state, so $v$ must stay large. `max_gates`
# keeps it so, by cutting the Hamiltonian into blocks that each get their own circuits.

# %%
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from qiskit_aer import noise

from pennylane_qndm import VisibilityWarning, estimate_gradient, estimate_resources

GATE_ERROR, SHOTS = 0.01, 20_000
CAP = round(0.6 / GATE_ERROR)

positions = np.array([[0, 0, 0], [0, 0, 0.9], [0, 0, 1.8]])
molecule = qml.qchem.Molecule(["H"] * 3, positions, charge=1, unit="angstrom")
hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)

# %% [markdown]
# ## The circuit and the device
#
# The molecule is H₃⁺, with 61 terms on six qubits. The device is Qiskit's Aer with depolarising
# noise on every CNOT. It has a seventh wire, for the detector.


# %%
def circuit(angles: np.ndarray) -> qml.measurements.ExpectationMP:
    qml.AngleEmbedding(angles, range(qubits), rotation="Y")
    for wire in range(0, qubits, 2):
        qml.CNOT([wire, wire + 1])
    return qml.expval(hamiltonian)


model = noise.NoiseModel()
model.add_all_qubit_quantum_error(noise.depolarizing_error(GATE_ERROR, 2), ["cx"])
settings = {"noise_model": model, "method": "density_matrix", "optimization_level": 0}
device = qml.device("qiskit.aer", wires=qubits + 1, seed_simulator=1, **settings)
energy = qml.QNode(circuit, device, shots=SHOTS)

angles = qml.numpy.array([2.2, 0.9, 1.2, 0.6, 1.9, 1.0])
truth = qml.grad(qml.QNode(circuit, qml.device("lightning.qubit", wires=qubits)))(angles)

# %% [markdown]
# ## Three ways to spend the same shots
#
# A cap of $0.6/\varepsilon$ keeps about half of the signal. The hybrid mode goes further, and takes
# the heaviest terms off the detector altogether. A `VisibilityWarning` says when noise has
# probably left a derivative more than 15% wrong; here we print that, and go on.

# %%
METHODS = {
    "no cap": {},
    f"max_gates={CAP}": {"max_gates": CAP},
    f"hybrid, max_gates={CAP}": {"mode": "hybrid", "max_gates": CAP},
}
figure, axes = plt.subplots(layout="constrained")
axes.axhline(0, color="black", linewidth=0.8)
for place, (name, options) in enumerate(METHODS.items()):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", VisibilityWarning)
        result = estimate_gradient(energy, **options)(angles)
    damped = any(warning.category is VisibilityWarning for warning in caught)
    deepest = estimate_resources(energy, **options)(angles).max_gates
    error = np.sqrt(np.mean((result.value - truth) ** 2))
    print(f"{name}: RMS error {error:.3f}, up to {deepest} CNOTs{', warned' * damped}", flush=True)
    places = np.arange(qubits) + 0.15 * (place - 1)
    bars = 1.96 * result.standard_error
    axes.errorbar(places, result.value - truth, bars, fmt="o", label=f"{name} (RMS {error:.3f})")

axes.set(xlabel="parameter", ylabel="error of the derivative, with 95% interval (Ha/rad)")
axes.legend(loc="upper left")
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "noisy_backend.png")

# %% [markdown]
# ## Conclusion
#
# Shallow blocks take more circuits, and repay them in accuracy. The error bars cover the shots and
# the estimator, but not the device's own errors.
#
# ## References
#
# [1] P. Solinas, S. Caletti and G. Minuto, arXiv:2301.07128.
