"""Grows a circuit for H₄ by ADAPT-VQE with shots, reading the whole pool from one coupling."""

# %% [markdown]
# # ADAPT-VQE: a whole pool from one coupling
#
# ADAPT-VQE [2] grows its circuit one gate at a time. It appends every gate of a *pool* at angle
# zero, measures all their derivatives, and keeps the gate with the largest. Measuring the pool is
# its bottleneck: parameter shift runs thousands of circuits to pick one gate.
#
# A gate at angle zero does nothing, so all the pool's gates sit at one point of the circuit. QNDM
# [1] couples to the Hamiltonian once there, and reads them all from the same shots.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

from pennylane_qndm import estimate_resources

GATES, CHEMICAL_ACCURACY = 6, 1.6e-3

positions = np.array([[0, 0, atom] for atom in range(4)], dtype=float)
molecule = qml.qchem.Molecule(["H"] * 4, positions, unit="angstrom")
hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)
ground_energy = np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]

singles, doubles = qml.qchem.excitations(4, qubits)
pool = [
    *(qml.DoubleExcitation(0.0, wires) for wires in doubles),
    *(qml.SingleExcitation(0.0, wires) for wires in singles),
]

# %% [markdown]
# ## Growing the circuit
#
# `qml.AdaptiveOptimizer` works unchanged. Each of its steps picks a gate, and then tunes that
# gate's angle. We count every shot with a tracker, and judge each circuit by its exact energy.


# %%
def hartree_fock() -> qml.measurements.ExpectationMP:
    qml.BasisState(qml.qchem.hf_state(4, qubits), range(qubits))
    return qml.expval(hamiltonian)


device = qml.device("lightning.qubit", wires=qubits, seed=1)
options = {"mode": "auto", "budget": 5_000, "forward_budget": 500}
circuit = qml.QNode(hartree_fock, device, diff_method="qndm", gradient_kwargs=options)
optimiser = qml.AdaptiveOptimizer(param_steps=4, stepsize=0.7)

spent, errors = [0], [qml.QNode(circuit.func, device)() - ground_energy]
for size in range(1, GATES + 1):
    with qml.Tracker(device) as tracker:
        circuit, _, largest = optimiser.step_and_cost(circuit, pool, drain_pool=True)
    spent.append(spent[-1] + tracker.totals["shots"])
    errors.append(qml.QNode(circuit.func, device)() - ground_energy)
    print(f"{size:2d} gates: largest gradient {largest:.3f}, {1e3 * errors[-1]:4.1f} mHa to go")

figure, axes = plt.subplots(layout="constrained")
axes.semilogy(
    np.array(spent) / 1e6, 1e3 * np.array(errors), marker="o", label="H₄, a gate at a time"
)
axes.axhline(1e3 * CHEMICAL_ACCURACY, color="grey", linestyle="--", label="chemical accuracy")
axes.set(xlabel="all shots so far (millions)", ylabel="exact energy above the ground state (mHa)")
axes.legend()
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "adapt_vqe.png")
assert errors[-1] < errors[0] / 4

# %% [markdown]
# ## The bill for one choice


# %%
def with_pool(angles: np.ndarray) -> qml.measurements.ExpectationMP:
    qml.BasisState(qml.qchem.hf_state(4, qubits), range(qubits))
    for angle, gate in zip(angles, pool, strict=True):
        type(gate)(angle, gate.wires)
    return qml.expval(hamiltonian)


bill = estimate_resources(qml.QNode(with_pool, device, shots=5_000), mode="auto")(
    np.zeros(len(pool))
)
print(f"\nOne choice: {bill.qndm.circuits} circuits, against {bill.grouped.circuits:,} by shifts.")

# %% [markdown]
# ## Conclusion
#
# The energy falls with each gate. Chemical accuracy takes more gates, and then tuning all the
# angles together as in `vqe.py`, since this optimiser never returns to an earlier one.
#
# ## References
#
# [1] P. Solinas, S. Caletti and G. Minuto, arXiv:2301.07128.
#
# [2] H. R. Grimsley, S. E. Economou, E. Barnes and N. J. Mayhall, arXiv:1812.11173.
