"""Trains H₂ on a model of an IBM chip, by QNDM and by parameter shift, with equal shots."""

# %% [markdown]
# # A molecule on a noisy chip
#
# On a real chip each two-qubit gate fails now and then, and a qubit is misread a few times in a
# hundred. Both shrink a gradient. Only some pairs of qubits can share a gate at all.
#
# With no option set, QNDM [1] reads those pairs and error rates from the device. It keeps its
# circuits shallow and on the chip's pairs, and measures the noise that it can undo. We train the
# hydrogen molecule with it on `FakeManilaV2`, a model of an IBM chip that runs locally.

# %%
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pennylane_qndm import estimate_resources

STEPS, BUDGET = 4, 1_000

positions = np.array([[0, 0, 0], [0, 0, 0.742]])
molecule = qml.qchem.Molecule(["H", "H"], positions, unit="angstrom")
hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)
ground_energy = np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]

# %% [markdown]
# ## The circuit and the chip
#
# One angle mixes the Hartree-Fock state with its double excitation. The CNOTs follow a line, as the
# chip's pairs do. The device has a fifth wire, which QNDM may use.


# %%
def circuit(angle: float) -> qml.measurements.ExpectationMP:
    qml.RY(angle, 0)
    for pair in pairwise(range(qubits)):
        qml.CNOT(pair)
    qml.X(0)
    qml.X(1)
    return qml.expval(hamiltonian)


backend = FakeManilaV2()
device = qml.device("qiskit.remote", wires=5, backend=backend, seed_transpiler=1)
exact_energy = qml.QNode(circuit, qml.device("default.qubit"))  # only to judge the result
by_qndm = qml.QNode(circuit, device, diff_method="qndm", shots=BUDGET)

start = qml.numpy.array(1.2)
bill = estimate_resources(by_qndm)(start)
print(bill)

# %% [markdown]
# ## Training
#
# Parameter shift gets the same shots for a gradient, divided between its circuits. Its means come
# from IBM's Estimator, which runs one job for each of them.

# %%
shots_each = BUDGET // bill.grouped.circuits
by_shift = qml.QNode(circuit, device, diff_method="parameter-shift", shots=shots_each)

figure, axes = plt.subplots(layout="constrained")
for name, energy in ("QNDM", by_qndm), ("parameter shift", by_shift):
    angles, misses = [start], []
    for step in range(STEPS):
        backend.set_options(seed_simulator=step + 1)
        gradient = qml.grad(energy)(angles[-1])
        misses.append(gradient - qml.grad(exact_energy)(angles[-1]))
        angles.append(angles[-1] - gradient)
    errors = [1e3 * (exact_energy(angle) - ground_energy) for angle in angles]
    print(
        f"{name}: ends {errors[-1]:.1f} mHa above the ground state. "
        f"Its gradients had an RMS error of {np.sqrt(np.mean(np.square(misses))):.3f}."
    )
    axes.semilogy(BUDGET * np.arange(STEPS + 1), errors, marker="o", label=name)

axes.set(xlabel="shots spent on gradients", ylabel="exact energy above the ground state (mHa)")
axes.legend()
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "noisy_backend.png")

# %% [markdown]
# ## Conclusion
#
# Both methods approach the minimum, and one short run cannot rank them. H₂ has so few terms that
# the package measures them all directly. The gain grows with the molecule: the manual's benchmarks
# give it for H₃⁺ and H₄ on a larger chip.
#
# ## References
#
# [1] P. Solinas, S. Caletti and G. Minuto, arXiv:2301.07128.
