"""``mode="auto"`` on simulated noisy chips, against parameter shift at equal total shots."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_qndm import VisibilityWarning, estimate_gradient, qndm_grad
from pennylane_qndm.compiler.modes.division import readout_fraction
from pennylane_qndm.tools.comparison.baselines import parameter_shift

from .baselines import Baseline
from .noisy_chip import Noise, NoisyChip, elementary, mean
from .problems import exact_gradient, problem, qnode_of
from .shots import DRAWS, baseline_of

Row = dict[str, Any]

BUDGETS = {"10³": 10**3, "10⁴": 10**4, "10⁶": 10**6}


@dataclass(frozen=True)
class Machine:
    noise: Noise
    line: bool = False
    stated_error: float | None = None
    """What the package is told, if that is not the truth."""

    def options(self, wires: int) -> dict[str, Any]:
        pairs = list(pairwise(range(wires))) if self.line else None
        return {"connectivity": pairs, "gate_error": self.stated_error or self.noise.depolarising}


LINE = Machine(Noise(0.003, (0.01, 0.01)), line=True)
MACHINES = {
    ("H4 layered", "all pairs, 0.2%"): Machine(Noise(0.002)),
    ("H4 layered", "all pairs, 0.5%"): Machine(Noise(0.005)),
    ("H4 layered", "a line, 0.3%, readout 1%"): LINE,
    ("H4 layered", "a line, 1%, readout 2%"): Machine(Noise(0.01, (0.02, 0.02)), line=True),
    ("Heisenberg8 layered", "a line, 0.4%, readout 1.5%"): Machine(
        Noise(0.004, (0.015,) * 2), True
    ),
    ("QAOA 3-regular", "all pairs, 0.2%"): Machine(Noise(0.002)),
    ("H4 excitations", "all pairs, 0.2%"): Machine(Noise(0.002)),
}
# Each departs from the third machine above, and is described to the package as that one is.
OTHER_NOISE = {
    "as described": LINE.noise,
    "twice as noisy": Noise(0.006, (0.02, 0.02)),
    "over-rotation by 0.05": replace(LINE.noise, over_rotation=0.05),
    "amplitude damping of 0.3%": replace(LINE.noise, depolarising=0, amplitude_damping=0.003),
    "readout of 0.2% and 4%": replace(LINE.noise, readout=(0.002, 0.04)),
}


class Rivals:
    """Parameter shift on a noisy chip: in PennyLane's groups, and in sorted qubit-wise ones.

    Each has its exact bias, and its variance without noise. It corrects its readout wherever that
    pays, with the share of its shots that QNDM would take. The correction magnifies its variance,
    but is taken to be exact.
    """

    def __init__(
        self,
        tape: QuantumScript,
        derivatives: Sequence[tuple[int, ...]],
        truth: np.ndarray,
        costs: Baseline,
        noisy_means: Callable[[QuantumScript], tuple[float, float]],
        misread: float,
    ) -> None:
        """``noisy_means`` gives a circuit's mean as it is read, and with a perfect readout."""
        shift = parameter_shift(tape, derivatives)
        means = np.transpose(list(map(noisy_means, shift.tapes)))
        self._squared_biases = [np.mean((shift.combine(row) - truth) ** 2) for row in means]
        terms = {word: float(c) ** 2 for word, c in tape.observables[0].pauli_rep.items() if word}
        factors = [(1 - 2 * misread) ** (-2 * len(word)) for word in terms]
        magnified = np.average(factors, weights=list(terms.values()))
        corrected = magnified / (1 - readout_fraction(len(derivatives)))
        variances = np.array([costs.equal, costs.qubit_wise]) / len(derivatives)
        self._variances = np.outer(variances, [1, corrected])

    @classmethod
    def on_a_chip(
        cls,
        tape: QuantumScript,
        derivatives: Sequence[tuple[int, ...]],
        truth: np.ndarray,
        costs: Baseline,
        noise: Noise,
    ) -> Rivals:
        def means(shifted: QuantumScript) -> tuple[float, float]:
            return mean(shifted, noise), mean(shifted, replace(noise, readout=(0, 0)))

        return cls(tape, derivatives, truth, costs, means, sum(noise.readout) / 2)

    def errors(self, budget: int) -> np.ndarray:
        """The RMS error of each."""
        return np.sqrt((self._variances / budget + self._squared_biases).min(axis=1))


def gradient_of(name: str, seed: int) -> tuple[QuantumScript, list, np.ndarray, Baseline]:
    """The first arguments of ``Rivals``, for a whole gradient."""
    tape = problem(name, seed)
    derivatives = [(index,) for index in tape.trainable_params]
    return tape, derivatives, exact_gradient(tape), baseline_of(name, seed)


def sampled(
    tape: QuantumScript, device: Any, budget: int, repeats: int, **options: Any
) -> tuple[float, float, int]:
    """The RMS error, the share of 95% intervals that hold the truth, and the circuits."""
    qnode, angles = qnode_of(tape, "qndm", (budget,) * repeats if repeats > 1 else budget)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VisibilityWarning)
        result = estimate_gradient(qnode.update(device=device), **options)(angles)
    errors = np.array(result.value) - exact_gradient(tape)
    covered = np.abs(errors) <= 1.96 * np.array(result.standard_error) + 1e-9
    return float(np.sqrt(np.mean(errors**2))), float(covered.mean()), result.circuits // repeats


def on_a_machine(
    name: str,
    machine: Machine,
    budgets: Iterable[int],
    mode: str = "auto",
    draws: Iterable[int] = DRAWS,
) -> np.ndarray:
    """For each budget: the error over each rival's, the coverage, and the circuits."""
    rows = []
    for seed in draws:
        tape = problem(name, seed)
        rivals = Rivals.on_a_chip(*gradient_of(name, seed), machine.noise)
        wires = len(tape.wires) + 1
        device, options = NoisyChip(wires, machine.noise, seed), machine.options(wires)
        for budget in budgets:
            error, *rest = sampled(tape, device, budget, 3, mode=mode, **options)
            rows.append([*(error / rivals.errors(budget)), *rest])
    return np.reshape(rows, (-1, len(list(budgets)), 4)).mean(axis=0)


def chips() -> Iterable[Row]:
    """The RMS error over that of parameter shift, and of its sorted qubit-wise form."""
    for (name, label), machine in MACHINES.items():
        # At 10⁶ the deep circuit takes thousands of density matrices, which is too slow.
        is_deep = "excitations" in name
        budgets = list(BUDGETS.values())[: 2 if is_deep else None]
        rows = on_a_machine(name, machine, budgets, draws=DRAWS[:1] if is_deep else DRAWS)
        cells = {
            f"{rival}, {budget}": ratio
            for rival, ratios in zip(("shift", "sorted"), rows.T[:2], strict=True)
            for budget, ratio in zip_longest(BUDGETS, ratios)
        }
        yield {
            "problem": name,
            "machine": label,
            **cells,
            "circuits at 10⁴": round(rows[1, 3]),
            "lowest coverage": f"{rows[:, 2].min():.0%}",
        }


def other_noise() -> Iterable[Row]:
    """On one draw at 10⁴: the RMS error over that of parameter shift, and the coverage."""
    for label, noise in OTHER_NOISE.items():
        machine = Machine(noise, True, LINE.noise.depolarising)
        for name, mode in ("H4 layered", "auto"), ("Heisenberg8 layered", "reversed"):
            ((ratio, _, coverage, _),) = on_a_machine(name, machine, [10**4], mode, DRAWS[:1])
            yield {"noise": label, "problem": name, "error": ratio, "coverage": f"{coverage:.0%}"}


def agreement() -> Iterable[Row]:
    """The fast simulator against 10⁶ shots on Aer, on detector circuits of H₂."""
    from qiskit_aer import noise

    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.005, 2), ["cx"])
    settings = {"noise_model": model, "method": "density_matrix", "optimization_level": 0}
    aer = qml.device("qiskit.aer", wires=5, seed_simulator=1, **settings)
    for circuit in qndm_grad(problem("H2 layered").copy(shots=10**4), argnum=1)[0]:
        plain = circuit.copy(operations=list(elementary(circuit.operations)), shots=10**6)
        yield {
            "Aer": float(qml.execute([plain], aer)[0]),
            "fast": mean(circuit, Noise(0.005)),
            "noiseless": mean(circuit, Noise()),
        }
