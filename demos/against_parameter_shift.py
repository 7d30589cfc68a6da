"""QNDM against parameter shift at equal shots: a molecule where it wins, a chain where it loses."""

# %% [markdown]
# Parameter shift must divide its shots between groups of terms that commute. LiH has 154 such
# groups, and the detector reads them all at once. Three angles are trained here, to keep it quick.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

from pennylane_qndm import compare

BUDGETS = (10_000, 100_000, 1_000_000)

molecule = qml.qchem.Molecule(["Li", "H"], np.array([[0, 0, 0], [0, 0, 1.595]]), unit="angstrom")
hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)


@qml.qnode(qml.device("lightning.qubit", wires=qubits))
def lithium_hydride(angles: np.ndarray) -> qml.measurements.ExpectationMP:
    qml.BasisState(qml.qchem.hf_state(4, qubits), range(qubits))
    qml.PauliRot(angles[0], "XXXY", [2, 3, 10, 11])
    qml.PauliRot(angles[1], "XXXY", [2, 3, 4, 11])
    qml.PauliRot(angles[2], "XXXY", [2, 3, 6, 7])
    return qml.expval(hamiltonian)


win = compare(lithium_hydride, shots=BUDGETS, seeds=4)(np.array([0.1, -0.05, 0.05]))
print(f"LiH\n{win}\n")

# %% [markdown]
# A Heisenberg chain has three groups, however long it is. There is little to save, and QNDM pays
# for reading a slope where parameter shift reads a value.

# %%
SITES = 6
chain = qml.sum(*(p(i) @ p(i + 1) for i in range(SITES - 1) for p in (qml.X, qml.Y, qml.Z)))


@qml.qnode(qml.device("lightning.qubit", wires=SITES))
def heisenberg(angles: np.ndarray) -> qml.measurements.ExpectationMP:
    qml.BasicEntanglerLayers(angles, range(SITES), rotation=qml.RY)
    return qml.expval(chain)


angles = np.random.default_rng(1).uniform(0, 2 * np.pi, (1, SITES))
loss = compare(heisenberg, shots=BUDGETS, seeds=4)(angles)
print(f"Heisenberg chain\n{loss}")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
win.plot(left).set(
    title="LiH: 630 terms in 154 groups", ylabel="RMS error of a derivative (Ha/rad)"
)
loss.plot(right).set(
    title="Heisenberg chain: 15 terms in 3 groups", ylabel="RMS error of a derivative (J/rad)"
)
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "against_parameter_shift.png")
