"""Four optimisers on one QNDM QNode: energy against the circuits that each spends."""

# %% [markdown]
# # Second-order optimisers
#
# Gradient descent follows the slope alone. Two other methods first multiply it by an inverse
# matrix: Newton's method by that of the Hessian $A$, and the natural gradient by that of the
# metric tensor $g$:
#
# $$\theta \leftarrow \theta - \eta\, A^{-1} \nabla E, \qquad
#   \theta \leftarrow \theta - \eta\, g^{-1} \nabla E.$$
#
# With QNDM [1] an entry of either matrix takes as many circuits as an entry of the gradient: here,
# without shots, one. We compare the methods on a chain H₃⁺, on six qubits.

# %%
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

from pennylane_qndm import NewtonOptimizer, qndm_metric_tensor

positions = np.array([[0, 0, 0], [0, 0, 1.2], [0, 0, 2.6]])
molecule = qml.qchem.Molecule(["H"] * 3, positions, charge=1, unit="angstrom")
hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)
singles, doubles = qml.qchem.excitations(2, qubits)
two_electrons = [state for state in range(2**qubits) if state.bit_count() == 2]
matrix = qml.matrix(hamiltonian, wire_order=range(qubits))
exact = np.linalg.eigvalsh(matrix[np.ix_(two_electrons, two_electrons)])[0]


@qml.qnode(qml.device("lightning.qubit", wires=qubits), diff_method="qndm", max_diff=2)
def energy(angles: np.ndarray) -> qml.measurements.ExpectationMP:
    qml.AllSinglesDoubles(angles, range(qubits), qml.qchem.hf_state(2, qubits), singles, doubles)
    return qml.expval(hamiltonian)


# %% [markdown]
# ## Four optimisers
#
# Gradient descent and the natural gradient are PennyLane's own. The latter is given the QNDM
# metric, which is exact for excitation gates. Near Hartree-Fock that metric is almost a multiple of
# the identity, so here it costs circuits and gains little. PennyLane has no Newton method; this is
# ours.

# %%
natural = qml.QNGOptimizer(stepsize=0.25, lam=1e-3)
METHODS: dict[str, tuple[Callable, int]] = {
    "gradient descent": (qml.GradientDescentOptimizer(stepsize=1.0).step, 25),
    "diagonal Newton": (NewtonOptimizer(diagonal=True).step, 10),
    "Newton": (NewtonOptimizer().step, 4),
    "natural gradient": (partial(natural.step, metric_tensor_fn=qndm_metric_tensor(energy)), 6),
}

figure, axes = plt.subplots(layout="constrained")
for name, (step, steps) in METHODS.items():
    angles = qml.numpy.zeros(len(singles) + len(doubles))
    circuits, errors = [0], [energy(angles) - exact]
    for _ in range(steps):
        with qml.Tracker(energy.device) as tracker:
            angles = step(energy, angles)
        circuits.append(circuits[-1] + tracker.totals["simulations"])
        errors.append(energy(angles) - exact)
    print(
        f"{name}: {1e3 * errors[-1]:.2g} mHa above the ground state after {circuits[-1]} circuits",
        flush=True,
    )
    axes.semilogy(circuits, 1e3 * np.abs(errors), marker=".", label=name)

axes.set(
    xlabel="circuits (an energy counts as one)",
    ylabel="energy above the ground state (mHa)",
    ylim=(1e-6, None),
)
axes.legend()
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "optimizers.png")

# %% [markdown]
# ## Conclusion
#
# Each step of Newton's method costs a whole Hessian, and yet it reaches high precision with the
# fewest circuits. Its diagonal form costs two gradients a step, and here gains only a little over
# gradient descent.
#
# ## References
#
# [1] P. Solinas, S. Caletti and G. Minuto, arXiv:2301.07128.
