"""All the circuits and shots that take a molecule from Hartree-Fock to chemical accuracy.

Tuning takes thousands of trainings, which are too many to sample. So a step is the exact gradient
plus normal noise, with each method's own error for each parameter at the Hartree-Fock state.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
import scipy.optimize
import scipy.sparse
from pennylane.tape import QuantumScript

from pennylane_qndm import estimate_gradient

from .baselines import baseline
from .problems import exact_gradient, problem, qnode_of

Row = dict[str, Any]
Step = Callable[[np.ndarray, np.ndarray, np.random.Generator], tuple[np.ndarray, float, float]]
"""From angles and their exact gradient to new angles, and the shots and circuits spent."""

ACCURACY = 1.6e-3
# Gradient descent never looks at the energy, so QNDM keeps the forward pass cheap.
FORWARD_SHOTS = 10
SEEDS, MOST_STEPS = 9, 800
# Every method is tuned on a grid of the same size: step sizes, and factors on its least shots.
STEP_SIZES = np.array([0.025, 0.05, 0.1, 0.2, 0.4, 0.8])
SHOT_FACTORS = (1, 3, 10, 30, 100, 300)


class Ansatz:
    """Energies and gradients for many sets of angles at once, on the states that it can reach."""

    def __init__(self, tape: QuantumScript) -> None:
        wires = range(len(tape.wires))
        filled = [op.wires[0] for op in tape.operations if not op.data]
        states = [s for s in range(2 ** len(wires)) if s.bit_count() == len(filled)]

        def restricted(op: Any) -> Any:
            return op.pauli_rep.to_mat(wires, format="csr")[states][:, states]

        self._energy = restricted(tape.observables[0]).real
        self._start = np.array(states) == sum(1 << len(wires) - 1 - wire for wire in filled)
        turns = (
            (2j * restricted(op.generator())).real.tocoo() for op in tape.operations if op.data
        )
        self._pairs = [(t.row[t.data > 0.5], t.col[t.data > 0.5]) for t in turns]

    def _turn(self, vectors: np.ndarray, gate: int, angles: np.ndarray) -> None:
        (to, away), cos, sin = self._pairs[gate], np.cos(angles / 2), np.sin(angles / 2)
        a, b = vectors[..., to, :], vectors[..., away, :]
        vectors[..., to, :], vectors[..., away, :] = cos * a + sin * b, cos * b - sin * a

    def __call__(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``angles`` has a row for each training."""
        state = np.outer(self._start, np.ones(len(angles)))
        for gate, column in enumerate(angles.T):
            self._turn(state, gate, column)
        both = np.array([state, self._energy @ state])
        energies, slopes = (both[0] * both[1]).sum(axis=0), np.zeros(angles.shape)
        for gate, (to, away) in reversed(list(enumerate(self._pairs))):
            slopes[:, gate] = (both[1, to] * both[0, away] - both[1, away] * both[0, to]).sum(
                axis=0
            )
            self._turn(both, gate, -angles[:, gate])
        return energies, slopes


def _descent(size: float, errors: np.ndarray, shots: float, circuits: float) -> Step:
    return lambda x, slope, rng: (x - size * rng.normal(slope, errors), shots, circuits)


def _parameter_shift(tape: QuantumScript) -> list[Callable[[], Step]]:
    rows = [
        baseline(*qml.gradients.param_shift(tape.copy(trainable_params=[i])))
        for i in tape.trainable_params
    ]
    each = 4 * rows[0].groups  # an excitation has four stops
    circuits, costs = each * len(rows) + rows[0].groups, np.array([row.equal for row in rows])
    return [
        partial(_descent, size, np.sqrt(costs / (each * shots)), circuits * shots, circuits)
        for size, shots in product(STEP_SIZES, SHOT_FACTORS)
    ]


def _qndm(tape: QuantumScript, mode: str, groups: int) -> list[Callable[[], Step]]:
    """The errors are the error bars of sampled gradients at two budgets, joined by a power law."""
    qnode, angles = qnode_of(tape, "qndm", FORWARD_SHOTS)
    low, high = (estimate_gradient(qnode, mode=mode, budget=m)(angles) for m in (100, 10_000))

    def step(size: float, factor: int) -> Step:
        errors = low.standard_error * (high.standard_error / low.standard_error) ** np.emath.logn(
            100, factor
        )
        shots = 100 * factor * len(errors) + groups * FORWARD_SHOTS
        return _descent(size, errors, shots, max(low.circuits, high.circuits) + groups)

    return [partial(step, size, factor) for size, factor in product(STEP_SIZES, SHOT_FACTORS)]


class _ShotAdaptive(qml.ShotAdaptiveOptimizer):
    """PennyLane's own rule for the shots, with each shot's term drawn by its weight.

    It pays only for the shots that it uses, and is spared the identity and the forward pass.
    """

    def __init__(self, size: float, least: int, sizes: np.ndarray, variances: np.ndarray) -> None:
        super().__init__(min_shots=least, stepsize=size)
        self.check_learning_rate(sizes)
        self._odds, self._variances = sizes / sizes.sum(), variances

    def compute_grad(self, objective_fn: Any, args: Any, kwargs: Any) -> Any:
        (slope, rng), (shots,) = objective_fn, self.s
        seen = self._variances * rng.chisquare(shots - 1) / (shots - 1)
        return [rng.normal(slope, np.sqrt(self._variances / shots))], [seen]

    def __call__(self, x: np.ndarray, slope: np.ndarray, rng: np.random.Generator) -> Any:
        new = np.asarray(self.step((slope, rng), qml.numpy.array(x)))
        terms = np.sum(1 - (1 - self._odds) ** (self.shots_used / 2 / len(x)))
        return (
            new,
            2 * self.shots_used,
            4 * len(x) * terms,
        )  # it counts two stops, and there are four


def _shot_adaptive(tape: QuantumScript) -> list[Callable[[], Step]]:
    terms = {word: abs(c) for word, c in tape.observables[0].pauli_rep.items() if word}
    sizes, wires = np.array(list(terms.values())), range(len(tape.wires))
    shifted, finish = qml.gradients.param_shift(tape)
    weights = np.array([finish(tuple(unit)) for unit in np.eye(len(shifted))]).T
    device = qml.device("lightning.qubit", wires=wires)
    states = scipy.sparse.csr_array(
        np.array(qml.execute([t.copy(measurements=[qml.state()]) for t in shifted], device))
    )
    means = np.array(
        [
            (states.conj() * (states @ w.to_mat(wires, format="csr").T)).sum(axis=1).real
            for w in terms
        ]
    )
    squares = (1 - means**2) @ weights.T**2 + (means @ weights.T) ** 2
    variances = sizes.sum() * sizes @ squares - exact_gradient(tape) ** 2
    largest = 2 / sizes.sum()  # it refuses a larger step
    grid = product(STEP_SIZES * largest, SHOT_FACTORS)
    return [partial(_ShotAdaptive, size, 100 * factor, sizes, variances) for size, factor in grid]


def _tuned(
    ansatz: Ansatz, target: float, settings: Sequence[Callable[[], Step]], count: int
) -> np.ndarray:
    """The median shots, circuits and steps of the setting with the fewest shots."""
    steps, rng = [make() for make in settings for _ in range(SEEDS)], np.random.default_rng(0)
    angles, spent = np.zeros((len(steps), count)), np.zeros((len(steps), 3))
    final, live = np.full((len(steps), 3), np.inf), np.arange(len(steps))
    for _ in range(MOST_STEPS):
        energies, slopes = ansatz(angles[live])
        final[live[energies < target]] = spent[live[energies < target]]
        best = np.median(final[:, 0].reshape(-1, SEEDS), axis=1).min()
        going = (energies >= target) & (spent[live, 0] < 3 * best)
        live, slopes = live[going], slopes[going]
        for run, slope in zip(live, slopes, strict=True):
            angles[run], shots, circuits = steps[run](angles[run], slope, rng)
            spent[run] += shots, circuits, 1
        if not live.size:
            break
    medians = np.median(final.reshape(-1, SEEDS, 3), axis=1)
    return medians[np.argmin(medians[:, 0])]


def table(names: Iterable[str] = ("H4", "LiH")) -> Iterable[Row]:
    for name in names:
        drawn = problem(f"{name} excitations")
        ansatz, count = Ansatz(drawn), len(drawn.trainable_params)
        np.testing.assert_allclose(
            ansatz(np.array([drawn.get_parameters()]))[1][0], exact_gradient(drawn), atol=1e-10
        )
        tape = drawn.bind_new_parameters([0.0] * count, drawn.trainable_params)
        lowest = scipy.optimize.minimize(
            lambda x, f=ansatz: [y[0] for y in f(x[None])], np.zeros(count), jac=True
        ).fun
        words = [word.operation() for word in tape.observables[0].pauli_rep if word]
        groups = len(qml.pauli.compute_partition_indices(words))
        methods = {
            "parameter shift": partial(_parameter_shift, tape),
            "ShotAdaptiveOptimizer": partial(_shot_adaptive, tape),
            **{
                f"QNDM, {mode}": partial(_qndm, tape, mode, groups) for mode in ("standard", "auto")
            },
        }
        reference = None
        for method, settings in methods.items():
            shots, circuits, steps = _tuned(ansatz, lowest + ACCURACY, settings(), count)
            reference = reference or shots
            yield {
                "molecule": name,
                "method": method,
                "steps": round(steps) if np.isfinite(steps) else None,
                "circuits": circuits,
                "shots": shots,
                "fewer shots": reference / shots,
            }
