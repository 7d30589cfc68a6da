"""Shots, circuits and two-qubit gates at equal error."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from pennylane_qndm import estimate_resources
from pennylane_qndm.options import MODES

from .baselines import Baseline, baseline, shift_baselines
from .problems import STANDARD, exact_gradient, problem, qnode_of
from .replay import Accuracy, Replay

Row = dict[str, Any]

BUDGET, BUDGETS = 10**4, {"10³": 10**3, "10⁴": 10**4, "10⁵": 10**5, "10⁶": 10**6}
DRAWS = range(200, 203)


@cache
def _replay(name: str, seed: int) -> Replay:
    tape = problem(name, seed)
    return Replay(tape, [(i,) for i in tape.trainable_params], exact_gradient(tape))


@cache
def _qndm(name: str, shots: int, seed: int, mode: str) -> Accuracy:
    return _replay(name, seed).accuracy(shots, 3, mode=mode)


@cache
def baseline_of(name: str, seed: int) -> Baseline:
    """Summed over the parameters."""
    tape = problem(name, seed)
    return Baseline.total(shift_baselines(tape, [(i,) for i in tape.trainable_params]))


def _advantage(name: str, shots: int, mode: str, rival: str, draws: Iterable[int]) -> list[float]:
    return [
        getattr(baseline_of(name, seed), rival)
        / shots
        / _qndm(name, shots, seed, mode).squared_error
        for seed in draws
    ]


def modes() -> Iterable[Row]:
    """The shot advantage over parameter shift, at 10⁴."""
    for name in STANDARD:
        cells = {mode: np.mean(_advantage(name, BUDGET, mode, "equal", DRAWS)) for mode in MODES}
        rivals = [baseline_of(name, seed) for seed in DRAWS]
        expert = np.mean([rival.equal / rival.expert for rival in rivals])
        yield {"problem": name, **cells, "expert shift": expert}


def over_the_expert(names: Iterable[str] = STANDARD, draws: Iterable[int] = DRAWS) -> Iterable[Row]:
    """The shot advantage of ``"auto"`` over expert shift: the mean, and the least of any draw."""
    for name in names:
        table = {k: _advantage(name, n, "auto", "expert", draws) for k, n in BUDGETS.items()}
        means = {label: np.mean(row) for label, row in table.items()}
        yield {"problem": name, **means, "least": np.min([*table.values()])}


def gates() -> Iterable[Row]:
    """Circuits, and the advantage in two-qubit gates, as hardware runs them, at 10⁴ shots."""
    shots = BUDGET
    for name in STANDARD:
        qnode, angles = qnode_of(problem(name, DRAWS[0]), "qndm", shots)
        for mode in "standard", "auto":
            bill = estimate_resources(qnode, synthesis="network", mode=mode)(angles)
            ours, theirs = (r.two_qubit_gates_run / r.shots for r in (bill.qndm, bill.grouped))
            advantage = (
                baseline_of(name, DRAWS[0]).equal
                / shots
                / _qndm(name, shots, DRAWS[0], mode).squared_error
            )
            yield {
                "problem": name,
                "mode": mode,
                "circuits": bill.qndm.circuits,
                "shift's circuits": bill.grouped.circuits,
                "CNOTs a shot": round(ours),
                "shift's CNOTs a shot": round(theirs),
                "advantage in CNOTs": advantage * theirs / ours,
            }


def forward_variance(name: str, seed: int) -> float:
    """Shots × variance of PennyLane's forward pass, which gives every group the same shots."""
    return baseline([problem(name, seed)], lambda results: results[0]).equal


@cache
def measured_forward(name: str, seed: int) -> tuple[float, int]:
    """Shots × squared error at a ``forward_budget`` of 10⁴, and the circuits."""
    qnode, angles = qnode_of(problem(name, seed), "adjoint")
    result = Replay(problem(name, seed), [()], [qnode(angles)]).accuracy(10**4, 8)
    return 10**4 * result.squared_error, result.all_circuits


def forward() -> Iterable[Row]:
    for name in STANDARD[1:7]:
        savings = [forward_variance(name, s) / measured_forward(name, s)[0] for s in DRAWS]
        yield {
            "problem": name,
            "shots saved": np.mean(savings),
            "circuits": measured_forward(name, DRAWS[0])[1],
            "PennyLane's circuits": baseline_of(name, DRAWS[0]).groups,
        }
