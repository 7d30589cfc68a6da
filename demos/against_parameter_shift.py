"""Every mode against parameter shift at equal shots, for a whole gradient."""

# %% [markdown]
# # Does QNDM pay?
#
# An estimate from $N$ shots has a squared error of about $C/N$. The ratio of two methods' $C$ is
# the factor by which their shots differ at equal error. `compare` measures it on a local simulator.
#
# Parameter shift divides its shots between $K$ groups of commuting terms, so its $C$ grows with
# $K$. That of QNDM [1] does not, but it pays a constant factor for reading a slope where parameter
# shift reads a value. We try one problem with many groups, and one with three.
#
# *Expert shift* is a stronger rival than PennyLane has. It measures fully commuting groups, and
# divides its shots by their true variances.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

from pennylane_qndm import compare

SETTINGS = {"shots": (1_000, 10_000, 100_000), "seeds": 3, "expert": True}
rng = np.random.default_rng(1)


def layered(hamiltonian: qml.operation.Operator) -> tuple[qml.QNode, np.ndarray]:
    """Two layers of rotations and CNOTs, and random angles for them."""
    wires = range(len(hamiltonian.wires))

    @qml.qnode(qml.device("lightning.qubit", wires=wires))
    def energy(angles: np.ndarray) -> qml.measurements.ExpectationMP:
        qml.BasicEntanglerLayers(angles, wires, rotation=qml.RY)
        return qml.expval(hamiltonian)

    return energy, rng.uniform(0, 2 * np.pi, (2, len(wires)))


# %% [markdown]
# ## A molecule
#
# A chain of four hydrogen atoms has 184 terms in 68 groups.

# %%
positions = np.array([[0, 0, atom] for atom in range(4)], dtype=float)
molecule = qml.qchem.Molecule(["H"] * 4, positions, unit="angstrom")
energy, angles = layered(qml.qchem.molecular_hamiltonian(molecule)[0])
many = compare(energy, **SETTINGS)(angles)
print(f"H₄\n{many}\n")

# %% [markdown]
# ## A spin chain
#
# A Heisenberg chain has three groups, however long it is.

# %%
energy, angles = layered(qml.spin.heisenberg("chain", [8], coupling=[1.0, 1.0, 1.0]))
few = compare(energy, **SETTINGS)(angles)
print(f"Heisenberg chain\n{few}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5.2), layout="constrained")
many.plot(left).set(title="H₄: 184 terms in 68 groups")
few.plot(right).set(title="Heisenberg chain: 21 terms in 3 groups")
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "against_parameter_shift.png")

# %% [markdown]
# ## Conclusion
#
# The paper's protocol, labelled "QNDM", wins on the molecule and loses on the chain. The reversed
# mode shares each circuit among a layer of angles, and so wins on both. Each verdict ends with the
# options to paste.
#
# ## References
#
# [1] P. Solinas, S. Caletti and G. Minuto, arXiv:2301.07128.
