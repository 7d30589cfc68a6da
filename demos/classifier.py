"""A Torch classifier trained with shots, in which only the string changes."""

# %% [markdown]
# A classifier measures one Pauli word. There QNDM has an exact rule, as precise for each shot as
# parameter shift, and no more so. So this demo saves nothing: it shows that a Torch model, with
# batches and an ordinary training loop, works as it stands.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import pennylane as qml
import torch

import pennylane_qndm  # noqa: F401

STEPS, BATCH = 30, 8

torch.manual_seed(0)
points = 2 * torch.rand(100, 2) - 1
labels = torch.sign(points[:, 0] * points[:, 1])


def layer(inputs: torch.Tensor, weights: torch.Tensor) -> qml.measurements.ExpectationMP:
    qml.AngleEmbedding(2 * inputs, wires=[0, 1])
    qml.BasicEntanglerLayers(weights, wires=[0, 1])
    return qml.expval(qml.Z(1))


# %% [markdown]
# Parameter shift spends `shots` on each of its two shifts, and QNDM on the whole derivative. Twice
# the number therefore makes the two equal.


# %%
def train(diff_method: str, shots: int) -> list[float]:
    torch.manual_seed(1)
    device = qml.device("lightning.qubit", wires=2, seed=1)
    circuit = qml.QNode(layer, device, diff_method=diff_method, shots=shots)
    model = qml.qnn.TorchLayer(circuit, {"weights": (1, 2)}, {"weights": torch.full((1, 2), 0.2)})
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    losses = []
    for _ in range(STEPS):
        batch = torch.randint(len(points), (BATCH,))
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(model(points[batch]), labels[batch]).backward()
        optimizer.step()
        with torch.no_grad():
            outputs = model(points)
        losses.append(torch.nn.functional.mse_loss(outputs, labels).item())
    print(f"{diff_method}: accuracy {(outputs.sign() == labels).float().mean():.0%}", flush=True)
    return losses


figure, axes = plt.subplots(layout="constrained")
for diff_method, shots in ("parameter-shift", 200), ("qndm", 400):
    axes.plot(train(diff_method, shots), label=f'diff_method="{diff_method}", shots={shots}')
axes.set(xlabel="step", ylabel="mean squared loss on all points")
axes.legend()
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "classifier.png")
