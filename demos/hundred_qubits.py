"""Plans the gradient of a lattice of 100 qubits for a model of an IBM chip, and prints the bill."""

# %% [markdown]
# # A hundred qubits
#
# A circuit this wide cannot be simulated, so its cost must be known before it runs. We plan one
# gradient by QNDM [1] for `FakeTorino`, a model of an IBM chip of 133 qubits. No circuit is run.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pennylane as qml
from qiskit_ibm_runtime.fake_provider import FakeTorino

from pennylane_qndm import compare, estimate_resources

QUBITS, BUDGET = 100, 1_000

# %% [markdown]
# ## The lattice
#
# It is a connected part of the chip's heavy hexagons, without the pairs that work badly. The
# observable is the Ising model on it, and the circuit has one angle for each qubit.

# %%
backend = FakeTorino()
chip = nx.Graph(pair for pair, gate in backend.target["cz"].items() if gate.error < 0.05)
middle = max(chip, key=nx.closeness_centrality(chip).get)
lattice = nx.convert_node_labels_to_integers(chip.subgraph([*nx.bfs_tree(chip, middle)][:QUBITS]))
hamiltonian = qml.sum(*(qml.Z(a) @ qml.Z(b) for a, b in lattice.edges), *map(qml.X, lattice))
# Pairs of one colour share no qubit, so their gates run at the same time.
colours = nx.greedy_color(nx.line_graph(lattice))

device = qml.device("qiskit.remote", wires=QUBITS + 1, backend=backend)
options = {"mode": "auto", "budget": BUDGET}


@qml.qnode(device, diff_method="qndm", shots=BUDGET, gradient_kwargs=options)
def energy(angles: np.ndarray) -> qml.measurements.ExpectationMP:
    qml.AngleEmbedding(angles, range(QUBITS), rotation="Y")
    for pair in sorted(colours, key=colours.get):
        qml.CNOT(pair)
    return qml.expval(hamiltonian)


# %% [markdown]
# ## The bill, and the likely error
#
# Each gate reaches only a few terms, so gates that lie far apart share their circuits and pool
# their shots. `compare` cannot simulate this circuit, so it predicts each method's error. Given the
# device, it counts the chip's noise too.

# %%
angles = np.random.default_rng(1).uniform(0, 2 * np.pi, QUBITS)
print(estimate_resources(energy)(angles), end="\n\n")
prediction = compare(energy, mode="auto", shots=(100, 1_000), device=device, expert=True)(angles)
print(prediction)

figure, axes = plt.subplots(layout="constrained")
prediction.plot(axes).set(title="Predicted for 100 qubits of FakeTorino")
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "hundred_qubits.png")

# %% [markdown]
# ## Conclusion
#
# The number of circuits depends on the depth of the circuit, and hardly on its width. Here `"auto"`
# uses no detector. Most of its saving comes from shifting many gates at once, as expert shift does
# too, and the rest from leaving out the terms that commute with a gate. The manual says
# [how far to trust a prediction](../benchmarks/size.md#predictions).
#
# ## References
#
# [1] P. Solinas, S. Caletti and G. Minuto, arXiv:2301.07128.
