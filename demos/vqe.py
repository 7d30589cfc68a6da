"""Ground states of H₂ and H₄, with gradients read from a detector qubit."""

# %% [markdown]
# A variational eigensolver needs the gradient of a molecule's energy. Parameter shift gets it from
# one circuit for each shift of each group of Pauli terms. QNDM couples one extra qubit to the whole
# Hamiltonian, and needs one circuit for each parameter. Only the `diff_method` changes.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

from pennylane_qndm import estimate_resources

CHEMICAL_ACCURACY = 1.6e-3
MOLECULES = {"H₂": (2, 0.742, 12), "H₄": (4, 1.0, 16)}  # atoms, spacing in Å, steps


# %% [markdown]
# The ansatz starts from the Hartree-Fock state and applies every double and single excitation. The
# device has no wire to spare: a simulator gets one more, for the detector circuits only.


# %%
def hydrogen_chain(atoms: int, spacing: float) -> tuple[qml.QNode, int, float]:
    """The energy as a QNode, its number of parameters, and the exact ground energy."""
    positions = np.array([[0, 0, spacing * atom] for atom in range(atoms)])
    molecule = qml.qchem.Molecule(["H"] * atoms, positions, unit="angstrom")
    hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)
    singles, doubles = qml.qchem.excitations(atoms, qubits)
    hartree_fock = qml.qchem.hf_state(atoms, qubits)

    @qml.qnode(qml.device("lightning.qubit", wires=qubits), diff_method="qndm")
    def energy(angles: np.ndarray) -> qml.measurements.ExpectationMP:
        qml.AllSinglesDoubles(angles, range(qubits), hartree_fock, singles, doubles)
        return qml.expval(hamiltonian)

    exact = np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]
    return energy, len(singles) + len(doubles), exact


# %% [markdown]
# Any of PennyLane's optimisers will do. `qml.Tracker` counts the circuits of the first gradient,
# and `estimate_resources` those that parameter shift would send to hardware.

# %%
figure, axes = plt.subplots(layout="constrained")
for name, (atoms, spacing, steps) in MOLECULES.items():
    energy, parameters, exact = hydrogen_chain(atoms, spacing)
    angles = qml.numpy.zeros(parameters)
    with qml.Tracker(energy.device) as tracker:
        qml.grad(energy)(angles)
    circuits = tracker.totals["simulations"] - 1  # without the energy itself
    shifted = estimate_resources(energy)(angles).grouped.circuits

    optimizer, errors = qml.MomentumOptimizer(stepsize=0.8, momentum=0.4), []
    for step in range(steps):
        angles, before = optimizer.step_and_cost(energy, angles)
        errors.append(before - exact)
        if step % 4 == 0:
            print(f"{name}  step {step:2d}  energy {before:.6f} Ha", flush=True)
    errors.append(energy(angles) - exact)

    print(f"{name}  final {exact + errors[-1]:.6f} Ha, exact {exact:.6f} Ha")
    print(f"{name}  error {1e3 * errors[-1]:.3f} mHa; chemical accuracy is 1.6 mHa")
    print(f"{name}  gradient circuits: {steps * circuits:,}")
    print(f"{name}  parameter shift needs {steps * shifted:,}\n")
    assert errors[-1] < CHEMICAL_ACCURACY
    axes.semilogy(
        1e3 * np.abs(errors),
        marker=".",
        label=f"{name}: {circuits} circuits a gradient, not {shifted:,}",
    )

axes.axhline(1e3 * CHEMICAL_ACCURACY, color="grey", linestyle="--", label="chemical accuracy")
axes.set(xlabel="step", ylabel="energy above the ground state (mHa)", ylim=(1e-3, None))
axes.legend()
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "vqe.png")
