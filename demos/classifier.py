"""A Torch classifier trained with shots, in the reversed mode."""

# %% [markdown]
# # A classifier in the reversed mode
#
# A classifier measures few Pauli words, so the paper's protocol [1] has no groups to save on. What
# makes its gradient dear is the number of weights. The reversed mode couples to the output once,
# undoes the circuit back to a layer of gates $e^{i \theta_j G_j}$, and reads all their derivatives
# from the same shots:
#
# $$\frac{\partial f}{\partial \theta_j}
#   = -2\, \frac{d}{d\lambda} \langle Z \otimes G_j \rangle \Big|_{\lambda = 0}.$$
#
# For one Pauli word this is the reversed Hadamard test [2, 3].

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import pennylane as qml
import torch

import pennylane_qndm  # noqa: F401

WIRES, LAYERS, STEPS, BATCH = 4, 2, 25, 8

torch.manual_seed(0)
points = 2 * torch.rand(100, 2) - 1
labels = torch.sign(points[:, 0] * points[:, 1])

# %% [markdown]
# ## The model
#
# The label is the sign of $x_1 x_2$. The coordinates are written on two of four wires, and two
# layers of trainable rotations and CNOTs lead to one output.


# %%
def layer(inputs: torch.Tensor, weights: torch.Tensor) -> qml.measurements.ExpectationMP:
    qml.AngleEmbedding(2 * inputs, wires=[0, 1])
    qml.BasicEntanglerLayers(weights, range(WIRES))
    return qml.expval(qml.Z(0))


# %% [markdown]
# ## Training
#
# Only `diff_method` and its options change. Parameter shift spends 100 shots on each of a weight's
# two shifts. In the reversed mode a layer's four weights pool their budgets, so 50 each give about
# the same precision.


# %%
def train(diff_method: str, **options: object) -> tuple[list[int], list[float]]:
    torch.manual_seed(1)
    device = qml.device("default.qubit", seed=1)
    circuit = qml.QNode(layer, device, diff_method=diff_method, shots=100, gradient_kwargs=options)
    exact = qml.QNode(layer, qml.device("default.qubit"))  # only to judge the result
    weights = torch.full((LAYERS, WIRES), 0.4, requires_grad=True)
    optimizer, shots, losses = torch.optim.Adam([weights], lr=0.1), [], []
    with qml.Tracker(device) as tracker:
        for _ in range(STEPS):
            batch = torch.randint(len(points), (BATCH,))
            optimizer.zero_grad()
            torch.mean((circuit(points[batch], weights) - labels[batch]) ** 2).backward()
            optimizer.step()
            outputs = exact(points, weights.detach())
            losses.append(torch.mean((outputs - labels) ** 2).item())
            shots.append(tracker.totals["shots"])
    accuracy = (outputs.sign() == labels).float().mean()
    circuits = tracker.totals["executions"]
    print(f"{diff_method}: accuracy {accuracy:.0%}, {circuits:,} circuits, {shots[-1]:,} shots")
    return shots, losses


figure, axes = plt.subplots(layout="constrained")
axes.plot(*train("parameter-shift"), marker=".", label="parameter shift")
axes.plot(*train("qndm", mode="reversed", budget=50), marker=".", label="QNDM, reversed")
axes.set(xlabel="all shots so far", ylabel="mean squared loss on all points")
axes.legend()
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "classifier.png")

# %% [markdown]
# ## Conclusion
#
# Both runs learn the same rule. The reversed mode's circuits grow with the layers and not with the
# weights, so a wider model gains more.
#
# ## References
#
# [1] P. Solinas, S. Caletti and G. Minuto, arXiv:2301.07128.
#
# [2] Li et al., arXiv:2408.05406.
#
# [3] Bowles, Wierichs and Park, arXiv:2306.14962.
