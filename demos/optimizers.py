"""Three optimisers, on QNDM's derivatives and on PennyLane's: energy against all their shots."""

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
# They take fewer steps, but each step costs more shots. We train H₂ with each of the three, once
# on QNDM's derivatives [1] and once on PennyLane's own, and count every shot.

# %%
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

from pennylane_qndm import NewtonOptimizer, qndm_metric_tensor

molecule = qml.qchem.Molecule(["H"] * 2, np.array([[0, 0, 0], [0, 0, 0.742]]), unit="angstrom")
hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)
ground = np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]
start = np.array([2.6, 0.4, 2.7, -0.3, 0.4, -0.3])


def circuit(angles: np.ndarray) -> qml.measurements.ExpectationMP:
    qml.AngleEmbedding(angles[:4], range(4), rotation="Y")
    for wire in range(3):
        qml.CNOT([wire, wire + 1])
    qml.AngleEmbedding(angles[4:], [1, 2], rotation="Y")
    return qml.expval(hamiltonian)


exact = qml.QNode(circuit, qml.device("lightning.qubit"))

# %% [markdown]
# ## Two ways to measure
#
# Both give a derivative 500 shots. Parameter shift spreads them over two stops and five groups of
# terms. A sampled metric has small eigenvalues that are only noise, and `lam` keeps the natural
# gradient from leaping along them. `NewtonOptimizer` does that by itself when QNDM measures.

# %%
device = qml.device("default.qubit", wires=qubits + 1, seed=1)
options = {"mode": "auto", "budget": 500}
QNODES = {
    "QNDM": qml.QNode(circuit, device, diff_method="qndm", shots=50, gradient_kwargs=options),
    "PennyLane": qml.QNode(circuit, device, diff_method="parameter-shift", shots=50, cache=False),
}


def steps_for(name: str) -> dict[str, Callable]:
    qnode = QNODES[name]
    metric = partial(qml.metric_tensor, aux_wire=qubits)
    if name == "QNDM":
        metric = partial(qndm_metric_tensor, budget=50)
    natural = qml.QNGOptimizer(stepsize=0.3, lam=0.2)
    return {
        "gradient descent": partial(qml.GradientDescentOptimizer(stepsize=0.7).step, qnode),
        "natural gradient": partial(natural.step, qnode, metric_tensor_fn=metric(qnode)),
        "Newton": partial(NewtonOptimizer(retries=0).step, qnode),
    }


# %% [markdown]
# ## Training
#
# Each run stops when its exact energy is within chemical accuracy, 1.6 mHa, or after 100,000 shots.

# %%
figure, axes = plt.subplots(layout="constrained")
for name, style in zip(QNODES, ("-", "--"), strict=True):
    for number, (method, step) in enumerate(steps_for(name).items()):
        angles, shots, errors = qml.numpy.array(start), [0], [exact(start) - ground]
        while errors[-1] > 1.6e-3 and shots[-1] < 100_000:
            with qml.Tracker(device) as tracker:
                angles = step(angles)
            shots.append(shots[-1] + tracker.totals["shots"])
            errors.append(exact(angles) - ground)
        label, steps = f"{method}, {name}", len(shots) - 1
        print(f"{label}: {1e3 * errors[-1]:.1f} mHa after {steps} steps and {shots[-1]:,} shots")
        axes.semilogy(shots, 1e3 * np.array(errors), f"C{number}{style}", label=label)

axes.axhline(1.6, color="grey", linewidth=0.5)
axes.set(xlabel="total shots", ylabel="energy above the ground state (mHa)")
axes.legend()
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "optimizers.png")

# %% [markdown]
# ## Conclusion
#
# One run of each is only an illustration, since noise decides when a run first dips below the line.
# The [benchmark](../benchmarks/training.md#other-optimisers) takes medians, on larger molecules.
# At this size a Hessian or a metric can save steps, and so jobs, but hardly any shots.
#
# ## References
#
# [1] P. Solinas, S. Caletti and G. Minuto, arXiv:2301.07128.
