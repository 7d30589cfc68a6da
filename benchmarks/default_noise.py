"""The default, with no option set, under each kind of noise, against parameter shift."""

import warnings
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_qndm import VisibilityWarning, estimate_gradient
from pennylane_qndm.tools.comparison.baselines import parameter_shift

from .baselines import Baseline, shift_baselines
from .noisy_chip import Noise, NoisyChip, mean
from .problems import exact_gradient, heisenberg, molecule, problem, qnode_of, tape_of

# Each kind, with the chance of an error in a CNOT that has the same fidelity.
KINDS = {
    "depolarising, 0.5%": (Noise(0.005), 0.005),
    "amplitude damping, 0.5%": (Noise(amplitude_damping=0.005), 0.0053),
    "overshoot, 0.05": (Noise(over_rotation=0.05), 0.00067),
    "stray phases, 0.04": (Noise(stray_phase=0.04), 0.00085),
    "crosstalk, 0.04": (Noise(crosstalk=0.04), 0.00085),
}
BUDGETS = (10**3, 10**4, 10**6, None)
PROBLEMS = ("H2 layered", "H2 real", "Heisenberg4 layered", "QAOA ring", "H2 excitations")
SEED = 410


@cache
def tape_for(name: str, seed: int = SEED) -> QuantumScript:
    """In a real circuit, stray phases do not bias parameter shift at first order."""
    rng, ring = np.random.default_rng(seed), [(w, (w + 1) % 4) for w in range(4)]
    gates: list[Any] = []
    if name == "H2 real":
        for _ in range(2):
            gates += [qml.RY(rng.uniform(0, 6), wire) for wire in range(4)]
            gates += map(qml.CNOT, ring[:3])
        return tape_of(gates, molecule("H2")[0])
    if name == "QAOA ring":
        gates += map(qml.Hadamard, range(4))
        gates += [qml.IsingZZ(rng.uniform(0.3, 1), pair) for pair in ring]
        gates += [qml.RX(rng.uniform(0.3, 1), wire) for wire in range(4)]
        return tape_of(gates, heisenberg(4))
    return problem(name, seed)


def _shift_error(tape: QuantumScript, noise: Noise, budget: int | None, zne: bool) -> float:
    """Its exact bias, and its variance without noise."""
    derivatives = [(index,) for index in tape.trainable_params]
    shift = parameter_shift(tape, derivatives)
    found = shift.combine(np.array([mean(shifted, noise) for shifted in shift.tapes]))
    variance = Baseline.total(shift_baselines(tape, derivatives)).equal / (budget or np.inf)
    if zne:  # each angle occurs three times in the folded circuit, the second time negated
        back = [qml.adjoint(gate, lazy=False) for gate in reversed(tape.operations)]
        folded = tape_of([*tape.operations, *back, *tape.operations], tape.observables[0])
        shift = parameter_shift(folded, [(index,) for index in folded.trainable_params])
        parts = shift.combine(np.array([mean(t, noise) for t in shift.tapes])).reshape(3, -1)
        found, variance = 1.5 * found - 0.5 * (parts[0] - parts[1][::-1] + parts[2]), 3 * variance
    return float(np.sqrt(np.sum((found - exact_gradient(tape)) ** 2) + variance))


def trial(
    tape: QuantumScript, kind: str, budget: int | None, stated: bool, zne: bool, repeats: int = 4
) -> tuple[float, Sequence[bool]]:
    """The error over 1.5 times parameter shift's plus 0.2%, and which intervals hold the truth."""
    (noise, gate_error), truth = KINDS[kind], exact_gradient(tape)
    qnode, angles = qnode_of(tape, "qndm", budget)
    # This chip cannot measure a sum by itself, and the value plays no part.
    options = {"forward_budget": budget and 100, "gate_error": gate_error if stated else None}
    qnode = qnode.update(device=NoisyChip(len(tape.wires) + 1, noise), gradient_kwargs=options)
    errors, covered = [], []
    with warnings.catch_warnings(action="ignore", category=VisibilityWarning):
        for _ in range(repeats if budget else 1):
            if zne:
                extrapolate, fold = qml.noise.richardson_extrapolate, qml.noise.fold_global
                mitigated = qml.noise.mitigate_with_zne(qnode, [1, 3], fold, extrapolate)
                errors.append(qml.grad(mitigated)(angles) - truth)
            else:
                found = estimate_gradient(qnode)(angles)
                errors.append(found.value - truth)
                covered += list(np.abs(errors[-1]) <= 1.96 * found.standard_error + 1e-6)
    allowed = 1.5 * _shift_error(tape, noise, budget, zne) + 0.002 * np.linalg.norm(truth)
    return float(np.linalg.norm(errors) / np.sqrt(len(errors)) / allowed), covered


def table() -> Iterable[dict[str, Any]]:
    for kind in KINDS:
        row: dict[str, Any] = {"noise": kind}
        for stated, label in (False, "unstated"), (True, "stated"):
            cells = product(map(tape_for, PROBLEMS), BUDGETS)
            ratios, covered = zip(
                *(trial(t, kind, n, stated, False) for t, n in cells), strict=True
            )
            by_budget = [
                np.mean(np.hstack(covered[k :: len(BUDGETS)])) for k in range(len(BUDGETS))
            ]
            row |= {f"{label}: worst error": max(ratios), f"{label}: coverage": min(by_budget)}
        cells = product(map(tape_for, PROBLEMS[1:4]), BUDGETS[1:])
        yield row | {"ZNE: worst error": max(trial(t, kind, n, True, True, 2)[0] for t, n in cells)}
