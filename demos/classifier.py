"""A Torch classifier trained with shots, on mini-batches."""

# %% [markdown]
# # A classifier on mini-batches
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
from typing import Any

import matplotlib.pyplot as plt
import pennylane as qml
import torch

from pennylane_qndm import minimize

WIRES, LAYERS, BATCH, TOTAL_SHOTS = 4, 2, 4, 60_000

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
# The parameters are a dict: the circuit's weights, and a classical scale for its output. `minimize`
# passes one mini-batch to the loss in each step, and needs no learning rate.

# %%
circuit = qml.QNode(layer, qml.device("default.qubit", seed=1))


def loss(parameters: dict[str, Any], batch: torch.Tensor) -> torch.Tensor:
    scores = parameters["scale"] * circuit(points[batch], parameters["weights"])
    return torch.nn.functional.softplus(-labels[batch] * scores).mean()


start = {"weights": torch.full((LAYERS, WIRES), 0.4), "scale": torch.tensor(1.0)}
everything = torch.arange(len(points))
result = minimize(loss, start, total_shots=TOTAL_SHOTS, batches=everything.split(BATCH))

# Without shots the QNode is exact, and so can judge the result.
accuracy = (circuit(points, result.x["weights"]).sign() == labels).float().mean()
print(f"Accuracy {accuracy:.0%} after {result.nit} steps and {result.shots:,} shots")
assert accuracy > 0.8

figure, axes = plt.subplots(layout="constrained")
losses = [loss(step.x, everything).item() for step in result.history]
axes.plot([step.shots for step in result.history], losses, marker=".")
axes.set(xlabel="all shots so far", ylabel="cross-entropy on all points")
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "classifier.png")

# %% [markdown]
# ## Conclusion
#
# The reversed mode's circuits grow with the layers and not with the weights, so a wider model gains
# more. `minimize` takes that mode wherever it predicts the least error.
#
# ## References
#
# [1] P. Solinas, S. Caletti and G. Minuto, arXiv:2301.07128.
#
# [2] Li et al., arXiv:2408.05406.
#
# [3] Bowles, Wierichs and Park, arXiv:2306.14962.
