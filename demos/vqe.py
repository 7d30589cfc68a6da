"""The ground state of H₄, trained with shots, and the whole bill beside parameter shift's."""

# %% [markdown]
# # A molecule's ground state, with the bill
#
# A variational eigensolver lowers the energy $E(\theta) = \langle H \rangle$ by gradient descent:
#
# $$\theta \leftarrow \theta - \eta\, \nabla E(\theta).$$
#
# On hardware, $H = \sum_j h_j P_j$ is a sum of Pauli words that cannot all be measured at once.
# Parameter shift therefore runs a circuit for each group of words, at each shift of each angle.
# QNDM [1] couples one extra qubit to many words in a single circuit. We train a chain of four
# hydrogen atoms with it, and count what was spent.

# %%
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

from pennylane_qndm import compare, minimize

# Two standard errors of this precision are within chemical accuracy.
TOTAL_SHOTS, PRECISION, CHEMICAL_ACCURACY = 2_500_000, 0.7e-3, 1.6e-3

positions = np.array([[0, 0, atom] for atom in range(4)], dtype=float)
molecule = qml.qchem.Molecule(["H"] * 4, positions, unit="angstrom")
hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)
singles, doubles = qml.qchem.excitations(4, qubits)
ground_energy = np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]

# %% [markdown]
# ## The circuit
#
# It starts from the Hartree-Fock state, and applies every single and double excitation.


# %%
def circuit(angles: np.ndarray) -> qml.measurements.ExpectationMP:
    qml.AllSinglesDoubles(angles, range(qubits), qml.qchem.hf_state(4, qubits), singles, doubles)
    return qml.expval(hamiltonian)


# `minimize` sets the shots. Without them the QNode is exact, and so can judge the result.
energy = qml.QNode(circuit, qml.device("lightning.qubit", wires=qubits, seed=1))

# %% [markdown]
# ## Training
#
# `minimize` is told only the total and the precision. It keeps back what the last energy needs, and
# sets each step's size and shots from the gradient's error bars.

# %%
errors = []


def report(step: Any) -> None:
    errors.append(1e3 * (energy(step.x) - ground_energy))
    if len(errors) % 4 == 0:
        print(f"{step.shots:>9,} shots: {errors[-1]:4.1f} mHa too high", flush=True)


print(f"Training with {TOTAL_SHOTS:,} real shots:", flush=True)
start = qml.numpy.zeros(len(singles) + len(doubles))
result = minimize(energy, start, total_shots=TOTAL_SHOTS, precision=PRECISION, callback=report)
print(f"The exact energy at the end is {errors[-1]:.1f} mHa above {ground_energy:.4f} Ha")
assert errors[-1] < 1e3 * CHEMICAL_ACCURACY

# %% [markdown]
# ## The bill
#
# `compare` finds how many more shots parameter shift needs for an equally precise gradient.

# %%
print(f"The bill: {result.nit} steps, {result.circuits:,} circuits and {result.shots:,} shots")
options = {"mode": "auto", "small_angles": True, "budget": result.history[-1].budget}
advantage = compare(energy, **options)(result.x).advantage()
print(f"For the last gradient, parameter shift needs {advantage} times the shots.")
print(f"The measured energy: {result.fun:.4f} ± {result.standard_error:.4f} Ha")

figure, axes = plt.subplots(layout="constrained")
axes.semilogy([step.shots for step in result.history], errors, ".-", label="H₄")
axes.axhline(1e3 * CHEMICAL_ACCURACY, color="grey", linestyle="--", label="chemical accuracy")
axes.set(xlabel="shots spent", ylabel="energy above the ground state (mHa)")
axes.legend()
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "vqe.png")

# %% [markdown]
# ## Conclusion
#
# QNDM reached chemical accuracy with no tuning, and a small part of parameter shift's shots. The
# price is depth, and `noisy_backend.py` shows what that means on a noisy chip.
#
# ## References
#
# [1] P. Solinas, S. Caletti and G. Minuto, arXiv:2301.07128.
