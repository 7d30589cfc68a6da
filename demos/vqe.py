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
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

from pennylane_qndm import compare, estimate_resources

STEPS, CHEMICAL_ACCURACY = 24, 1.6e-3

positions = np.array([[0, 0, atom] for atom in range(4)], dtype=float)
molecule = qml.qchem.Molecule(["H"] * 4, positions, unit="angstrom")
hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)
singles, doubles = qml.qchem.excitations(4, qubits)
ground_energy = np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]

# %% [markdown]
# ## The circuit
#
# It starts from the Hartree-Fock state, and applies every single and double excitation. `shots`
# pays for each energy, which gradient descent never looks at, so a few will do. `budget` pays for
# each derivative. `mode="auto"` measures the few heavy terms directly, and leaves the rest to the
# detector.


# %%
def circuit(angles: np.ndarray) -> qml.measurements.ExpectationMP:
    qml.AllSinglesDoubles(angles, range(qubits), qml.qchem.hf_state(4, qubits), singles, doubles)
    return qml.expval(hamiltonian)


device = qml.device("lightning.qubit", wires=qubits, seed=1)
options = {"mode": "auto", "budget": 5_000}
energy = qml.QNode(circuit, device, diff_method="qndm", shots=10, gradient_kwargs=options)
exact_energy = qml.QNode(circuit, device)  # only to judge the result

# %% [markdown]
# ## Training
#
# Any of PennyLane's optimisers will do. We shrink the step as we go, so that the noise of the last
# gradients moves the angles less.


# %%
def train(gradient: Callable) -> tuple[np.ndarray, list[float]]:
    """The last angles, and the energy above the ground state after each step."""
    angles = qml.numpy.zeros(len(singles) + len(doubles))
    errors = [exact_energy(angles) - ground_energy]
    for step in range(STEPS):
        optimiser = qml.GradientDescentOptimizer(stepsize=1 / (1 + step / 6))
        angles = optimiser.step(energy, angles, grad_fn=gradient)
        errors.append(exact_energy(angles) - ground_energy)
        if step % 6 == 5:
            print(f"step {step + 1:2d}: {1e3 * errors[-1]:4.1f} mHa too high", flush=True)
    return angles, errors


print("Training by QNDM, with real shots:", flush=True)
angles, errors = train(qml.grad(energy))
assert errors[-1] < CHEMICAL_ACCURACY

# %% [markdown]
# ## Parameter shift, at the same error
#
# `compare` finds how many more shots parameter shift needs for an equally precise gradient. Its
# 7,072 circuits a step would take a quarter of an hour to sample, so we model its training: each
# gradient is the exact one plus normal noise of that size.

# %%
print("Comparing the methods at the last angles:", flush=True)
comparison = compare(energy, mode="auto")(angles)
advantage, noise = comparison.advantage(), comparison.records[0]["error"]
print(f"Parameter shift needs {advantage} times the shots.")

print("Training by a model of parameter shift:", flush=True)
rng = np.random.default_rng(1)
_, their_errors = train(lambda angles: rng.normal(qml.grad(exact_energy)(angles), noise))

# %% [markdown]
# ## The bill
#
# `estimate_resources` counts one step without running it. We leave out the energies, which are the
# same for both methods.

# %%
bill = estimate_resources(energy)(angles)
runs = {
    "QNDM": (errors, bill.qndm.circuits, bill.qndm.shots),
    "parameter shift": (their_errors, bill.grouped.circuits, advantage.value * bill.qndm.shots),
}
figure, axes = plt.subplots(layout="constrained")
print(f"The gradients of {STEPS} steps, at equal error:")
for name, (heights, circuits, shots) in runs.items():
    print(f"{name:>16}: {STEPS * circuits:>8,} circuits, {STEPS * shots / 1e6:5.1f} million shots")
    axes.loglog(shots * np.arange(1, STEPS + 1), 1e3 * np.array(heights[1:]), ".-", label=name)
axes.axhline(1e3 * CHEMICAL_ACCURACY, color="grey", linestyle="--", label="chemical accuracy")
axes.set(xlabel="shots spent on gradients", ylabel="energy above the ground state (mHa)")
axes.legend(title="H₄; parameter shift is modelled")
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "vqe.png")

# %% [markdown]
# ## Conclusion
#
# QNDM reached chemical accuracy with a small part of parameter shift's shots and circuits. The
# price is depth, and `noisy_backend.py` shows what that means on a noisy chip.
#
# ## References
#
# [1] P. Solinas, S. Caletti and G. Minuto, arXiv:2301.07128.
