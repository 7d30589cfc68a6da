"""Shots, circuits and two-qubit gates at equal error."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_qndm import estimate_gradient, estimate_resources
from pennylane_qndm.options import MODES
from pennylane_qndm.planning.outputs import Values

from .baselines import Baseline, baseline
from .problems import STANDARD, exact_gradient, problem, qnode_of
from .replay import Accuracy, Replay

Row = dict[str, Any]

BUDGETS = {"10⁴": 10**4, "10⁶": 10**6}
FORWARD_SHOTS = 100
DRAWS = range(5)


@cache
def _replay(name: str, seed: int) -> Replay:
    tape = problem(name, seed)
    return Replay(tape, [(i,) for i in tape.trainable_params], exact_gradient(tape))


@cache
def _qndm(name: str, shots: int, seed: int = 0, mode: str = "standard", **options: Any) -> Accuracy:
    return _replay(name, seed).accuracy(shots, 4, mode=mode, **options)


@cache
def baseline_of(name: str, seed: int = 0, hadamard: bool = False) -> Baseline:
    """Summed over the parameters."""
    tape = problem(name, seed)
    rows = []
    for index in tape.trainable_params:
        one = tape.copy(trainable_params=[index])
        if hadamard:
            tests = qml.gradients.hadamard_grad(one, aux_wire="aux", mode="standard")
            rows.append(baseline(*tests, spare="aux"))
        else:
            rows.append(baseline(*qml.gradients.param_shift(one)))
    return Baseline.total(rows)


def _advantages(shifts: list[Baseline], accuracies: dict[int, list[Accuracy]]) -> Row:
    """The means over the draws, against equal shots and against expert shift."""

    def cell(shots: int) -> str:
        pairs = zip(shifts, accuracies[shots], strict=True)
        ratios = [np.array([s.equal, s.expert]) / (shots * a.squared_error) for s, a in pairs]
        return "{:.3g} / {:.3g}".format(*np.mean(ratios, axis=0))

    return {f"{label}: equal / expert": cell(shots) for label, shots in BUDGETS.items()}


def modes() -> Iterable[Row]:
    """The shot advantage over equal shots in each mode, at 10⁴ / 10⁶."""

    def advantage(name: str, shots: int, mode: str) -> float:
        costs = (shots * _qndm(name, shots, seed, mode).squared_error for seed in DRAWS)
        return np.mean(
            [baseline_of(name, seed).equal / cost for seed, cost in zip(DRAWS, costs, strict=True)]
        )

    for name in STANDARD:
        cells = {
            m: " / ".join(f"{advantage(name, n, m):.3g}" for n in BUDGETS.values()) for m in MODES
        }
        expert = np.mean(
            [baseline_of(name, seed).equal / baseline_of(name, seed).expert for seed in DRAWS]
        )
        yield {"problem": name, **cells, "expert shift": expert}


def others() -> list[Row]:
    """The shot advantage of other methods over the same baseline."""

    def row(name: str) -> Row:
        equal = baseline_of(name).equal
        costs = (m * _qndm(name, m, estimator="single").squared_error for m in BUDGETS.values())
        single = " / ".join(f"{equal / cost:.3g}" for cost in costs)
        hadamard = equal / baseline_of(name, hadamard=True).equal
        return {"problem": name, "single: 10⁴ / 10⁶": single, "Hadamard": hadamard}

    return [row(name) for name in STANDARD[:5]]


def sampled() -> list[Row]:
    """The shot advantage from whole gradients, with the shots drawn by Lightning."""

    def row(name: str, shots: int, seeds: int) -> Row:
        truth, squares = exact_gradient(problem(name)), []
        for seed in range(seeds):
            qnode, angles = qnode_of(problem(name), "qndm", shots, seed)
            squares.append(np.sum((estimate_gradient(qnode)(angles).value - truth) ** 2))
        advantage = baseline_of(name).equal / shots / np.mean(squares)
        error = advantage * np.std(squares) / np.mean(squares) / np.sqrt(seeds - 1)
        return {
            "problem": name,
            "shots": shots,
            "gradients": seeds,
            "equal": f"{advantage:.3g} ± {error:.2g}",
        }

    return [
        row("H4 excitations", 10**4, 20),
        row("Random layered", 10**4, 10),
        row("H2 layered", 10**6, 10),
    ]


def gates() -> Iterable[Row]:
    """Circuits, and the advantage in two-qubit gates, as hardware runs them, at 10⁴ shots."""
    shots = BUDGETS["10⁴"]
    for name in STANDARD:
        qnode, angles = qnode_of(problem(name), "qndm", shots)
        row: Row = {"problem": name}
        for mode in "standard", "auto":
            bill = estimate_resources(qnode, synthesis="network", mode=mode)(angles)
            ours, theirs = (r.two_qubit_gates_run / r.shots for r in (bill.qndm, bill.grouped))
            advantage = (
                baseline_of(name, 0).equal / shots / _qndm(name, shots, 0, mode).squared_error
            )
            row["shift: circuits / gates a shot"] = f"{bill.grouped.circuits:,} / {theirs:,.0f}"
            row[mode] = f"{bill.qndm.circuits:,} / {ours:,.0f} / {advantage * theirs / ours:.2g}"
        yield row


def whole_steps() -> Iterable[Row]:
    """All the shots of one step, at equal errors in both the energy and the gradient.

    QNDM has ``budget`` and ``forward_budget`` of 10⁴. Each rival gets the shots that match each.
    """
    shots = BUDGETS["10⁴"]

    def advantages(name: str, seed: int, mode: str) -> np.ndarray:
        count, tape = len(problem(name).trainable_params), problem(name, seed)
        gradient, value = baseline_of(name, seed), baseline([tape], lambda results: results[0])
        theirs = [
            count * getattr(gradient, rival) / _qndm(name, shots, seed, mode).squared_error
            + shots * getattr(value, rival) / measured_forward(name, seed)[0]
            for rival in ("equal", "expert")
        ]
        return np.array(theirs) / ((count + 1) * shots)

    for name in STANDARD[1:7]:
        means = {
            m: np.mean([advantages(name, s, m) for s in DRAWS], 0) for m in ("standard", "auto")
        }
        yield {"problem": name, **{m: "{:.3g} / {:.3g}".format(*x) for m, x in means.items()}}


def forward_variance(name: str, seed: int) -> float:
    """Shots × variance of PennyLane's forward pass, which gives every group the same shots."""
    return baseline([problem(name, seed)], lambda results: results[0]).equal


@cache
def measured_forward(name: str, seed: int) -> tuple[float, int]:
    """Shots × squared error at a ``forward_budget`` of 10⁴, and the circuits."""
    qnode, angles = qnode_of(problem(name, seed), "adjoint")
    result = Replay(problem(name, seed), [()], [qnode(angles)], kind=Values).accuracy(10**4, 8)
    return 10**4 * result.squared_error, result.all_circuits


def forward() -> Iterable[Row]:
    for name in STANDARD[1:7]:
        savings = [forward_variance(name, s) / measured_forward(name, s)[0] for s in DRAWS]
        yield {
            "problem": name,
            "shots saved": np.mean(savings),
            "circuits": measured_forward(name, 0)[1],
            "PennyLane's circuits": baseline_of(name).groups,
        }
