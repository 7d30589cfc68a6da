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

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

from pennylane_qndm import estimate_resources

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
angles = qml.numpy.zeros(len(singles) + len(doubles))
errors = [exact_energy(angles) - ground_energy]
for step in range(STEPS):
    angles = qml.GradientDescentOptimizer(stepsize=1 / (1 + step / 6)).step(energy, angles)
    errors.append(exact_energy(angles) - ground_energy)
    if step % 4 == 3:
        print(f"step {step + 1:2d}: {1e3 * errors[-1]:5.1f} mHa above the ground state", flush=True)

# %% [markdown]
# ## The bill
#
# `estimate_resources` counts one step without running it. To be fair, parameter shift must reach
# the same error. Its variance falls as one over its shots, so we measure the error of both methods
# on one gradient, and scale parameter shift's shots to match.

# %%
truth = qml.grad(exact_energy)(angles)
trial_shots = 100
grouped = qml.device("default.qubit", seed=1)  # it measures commuting terms together
shifted = qml.QNode(circuit, grouped, diff_method="parameter-shift", shots=trial_shots)
their_variance = np.mean((qml.grad(shifted)(angles) - truth) ** 2)
our_variance = np.mean([(qml.grad(energy)(angles) - truth) ** 2 for _ in range(3)])
their_shots = round(trial_shots * their_variance / our_variance)

ours = estimate_resources(energy)(angles)
theirs = estimate_resources(qml.set_shots(energy, their_shots))(angles)
bills = {
    "QNDM": (ours.forward + ours.qndm) * STEPS,
    "parameter shift": (theirs.forward + theirs.grouped) * STEPS,
}
print(f"\n{STEPS} whole steps at equal gradient error:")
for name, bill in bills.items():
    print(f"{name:>16}: {bill.circuits:>8,} circuits, {bill.shots:>11,} shots")

figure, axes = plt.subplots(layout="constrained")
spent = np.arange(STEPS + 1) * bills["QNDM"].shots / STEPS / 1e6
axes.semilogy(spent, 1e3 * np.array(errors), marker=".", label="H₄ by QNDM")
axes.axhline(1e3 * CHEMICAL_ACCURACY, color="grey", linestyle="--", label="chemical accuracy")
axes.set(xlabel="all shots so far (millions)", ylabel="energy above the ground state (mHa)")
axes.legend()
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "vqe.png")
assert errors[-1] < CHEMICAL_ACCURACY

# %% [markdown]
# ## Conclusion
#
# QNDM reached chemical accuracy with a small part of parameter shift's shots and circuits. The
# ratio of shots is rough, since it rests on one sampled gradient. The price is depth:
# `noisy_backend.py` shows how to limit it.
#
# ## References
#
# [1] P. Solinas, S. Caletti and G. Minuto, arXiv:2301.07128.
