"""The detector circuit, its characteristic function, and the choice of strength."""

# %% [markdown]
# The detector starts in |+⟩. It couples to the observable at θ - π/2, and with the opposite sign at
# θ + π/2. Its phase then holds the difference between the two energies, which is the derivative.

# %%
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

from pennylane_qndm import BiasWarning, characteristic_function, estimate_gradient, qndm_grad

SHOTS, REPEATS = 10_000, 100
observable = (
    qml.Z(0)
    + 0.7 * qml.Z(1)
    + 0.8 * qml.X(0) @ qml.X(1)
    - 0.5 * qml.Y(0) @ qml.Y(1)
    + 0.4 * qml.X(1)
)


@qml.qnode(qml.device("lightning.qubit", wires=2, seed=1))
def circuit(theta: float) -> qml.measurements.ExpectationMP:
    qml.RY(theta, 0)
    qml.CNOT([0, 1])
    return qml.expval(observable)


theta = qml.numpy.array(1.8)
slope = float(qml.grad(circuit)(theta))
print(qml.draw(qndm_grad(circuit, coupling=0.2), max_length=120)(theta))

# %% [markdown]
# As a function of the strength λ, the detector's ⟨X⟩ and -⟨Y⟩ are the real and imaginary parts of a
# characteristic function G(λ). The slope of Im G at zero is the derivative. Re G falls with the
# spread, and so says how far Im G stays straight.

# %%
strengths = np.linspace(-2, 2, 121)
curve = characteristic_function(circuit, 0, strengths)(theta)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(strengths, curve.real, label="Re G")
left.plot(strengths, curve.imag, label="Im G")
left.plot(
    strengths,
    np.where(abs(slope * strengths) < 1.1, slope * strengths, np.nan),
    "k:",
    label="λ × derivative",
)
left.set(xlabel="strength λ", ylabel="G(λ)", ylim=(-1.1, 1.4))
left.legend(loc="upper center", ncols=3)

# %% [markdown]
# With shots, the paper estimates the slope as Im G(λ) / λ. A small λ magnifies the noise, and a
# large one bends the curve. The best λ depends on the state and the shots. The default estimator
# finds its own strengths from a pilot reading of Re G, and cancels most of the bend.

# %%
sampled = qml.set_shots(circuit, [SHOTS] * REPEATS)


def error(**options: float) -> float:
    return np.sqrt(
        np.mean((np.array(estimate_gradient(sampled, **options)(theta).value) - slope) ** 2)
    )


trials = np.geomspace(0.01, 2, 14)
with warnings.catch_warnings():
    warnings.simplefilter("ignore", BiasWarning)  # the large strengths are biased on purpose
    errors = [error(coupling=strength) for strength in trials]
automatic = error()
bias = np.abs(characteristic_function(circuit, 0, trials)(theta).imag / trials - slope)
print(
    f"Error at {SHOTS:,} shots: {min(errors):.4f} at the best single λ, {automatic:.4f} by default"
)

right.loglog(trials, errors, "o", label="one strength, measured")
right.loglog(trials, 1 / (trials * np.sqrt(SHOTS)), "--", label="noise, 1 / (λ √shots)")
right.loglog(trials, bias, "-.", label="bias")
right.axhline(automatic, color="black", label='estimator="auto"')
right.set(xlabel="strength λ", ylabel=f"RMS error at {SHOTS:,} shots", ylim=(3e-3, 10))
right.legend(loc="upper center")
(plots := Path(__file__).parent / "plots").mkdir(exist_ok=True)
figure.savefig(plots / "how_it_works.png")
