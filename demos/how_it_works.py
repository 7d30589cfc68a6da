"""The detector circuit, its characteristic function, and the choice of strength."""

# %% [markdown]
# # How the detector reads a derivative
#
# For a Pauli rotation, the derivative of $f(\theta) = \langle M \rangle$ is a difference:
#
# $$f'(\theta) = \frac{f(\theta + \pi/2) - f(\theta - \pi/2)}{2}.$$
#
# QNDM [1] lets one extra qubit, the detector, take that difference. It starts in $|+\rangle$. At
# each of the two points a coupling $e^{\pm i \lambda Z \otimes M / 4}$ turns it by an angle that
# follows $M$. The number $\lambda$ is the strength.

# %%
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml

from pennylane_qndm import QNDMWarning, characteristic_function, estimate_gradient, qndm_grad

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
# ## The curve
#
# As a function of the strength, the detector's $\langle X \rangle - i \langle Y \rangle$ is a curve
# $G(\lambda)$, with
#
# $$\mathrm{Im}\, G(\lambda) = \lambda f'(\theta) + O(\lambda^3).$$
#
# Its real part falls from 1, and says how soon the imaginary part will bend.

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
# ## The choice of strength
#
# With $m$ shots, the paper estimates the slope as $\mathrm{Im}\, G(\lambda) / \lambda$. Its noise
# is $1 / (\lambda \sqrt m)$, and its bias grows as $\lambda^2$. The best strength depends on the
# state, which is unknown. The default estimator combines several strengths, so that the bend
# cancels.

# %%
sampled = qml.set_shots(circuit, [SHOTS] * REPEATS)


def error(**options: float) -> float:
    return np.sqrt(
        np.mean((np.array(estimate_gradient(sampled, **options)(theta).value) - slope) ** 2)
    )


trials = np.geomspace(0.01, 2, 14)
with warnings.catch_warnings():
    warnings.simplefilter("ignore", QNDMWarning)  # some strengths are too small or large on purpose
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

# %% [markdown]
# ## Conclusion
#
# One strength is accurate only in a narrow range, and there its bias is about as large as its
# noise. The default needs no tuning and leaves almost no bias, which matters because the steps of
# an optimiser average the noise away, and add the bias up.
#
# ## References
#
# [1] P. Solinas, S. Caletti and G. Minuto, arXiv:2301.07128.
