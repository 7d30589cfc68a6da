"""Shots, circuits and two-qubit gates at equal error."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_qndm import estimate_gradient, estimate_resources, qndm_grad
from pennylane_qndm.analysis.baselines import shift_points, without_constant
from pennylane_qndm.analysis.totals import count_resources
from pennylane_qndm.devices.description import NO_DEVICE
from pennylane_qndm.options import MODES, Options
from pennylane_qndm.planning.plans import Plan

from .baselines import Baseline, Baselines
from .problems import HELD_OUT, STANDARD, exact_gradient, problem, qnode_of
from .replay import Accuracy, Replay

Row = dict[str, Any]

BUDGETS = {"10⁴": 10**4, "10⁶": 10**6}
HESSIANS = ("H4 layered", "H4 excitations", "LiH layered", "LiH excitations")
HESSIAN_ENTRIES = 30
DRAWS = range(5)


@cache
def _replay(name: str, seed: int) -> Replay:
    tape = problem(name, seed)
    return Replay(tape, [(i,) for i in tape.trainable_params], exact_gradient(tape))


@cache
def _qndm(name: str, shots: int, seed: int = 0, mode: str = "standard", **options: Any) -> Accuracy:
    return _replay(name, seed).accuracy(shots, 4, mode=mode, **options)


@cache
def _baseline(name: str, seed: int = 0, hadamard: bool = False) -> Baseline:
    """Summed over the parameters."""
    tape, evaluate = without_constant(problem(name, seed)), Baselines()
    rows = []
    for index in tape.trainable_params:
        one = tape.copy(trainable_params=[index])
        if hadamard:
            rows.append(
                evaluate(*qml.gradients.hadamard_grad(one, aux_wire="aux", mode="standard"))
            )
        else:
            rows.append(evaluate(*qml.gradients.param_shift(one)))
    return Baseline.total(rows)


def _advantages(shifts: list[Baseline], accuracies: dict[int, list[Accuracy]]) -> Row:
    """The means over the draws, against equal shots and against the best division of them."""

    def cell(shots: int) -> str:
        pairs = zip(shifts, accuracies[shots], strict=True)
        ratios = [np.array([s.equal, s.best]) / (shots * a.squared_error) for s, a in pairs]
        return "{:.3g} / {:.3g}".format(*np.mean(ratios, axis=0))

    return {f"{label}: equal / best": cell(shots) for label, shots in BUDGETS.items()}


def _gradient_row(name: str, draws: range) -> Row:
    shifts = [_baseline(name, seed) for seed in draws]
    accuracies = {m: [_qndm(name, m, seed) for seed in draws] for m in BUDGETS.values()}
    results = [a for column in accuracies.values() for a in column]
    terms = sum(bool(word) for word in problem(name).observables[0].pauli_rep)
    return {
        "problem": name,
        "terms / groups": f"{terms} / {shifts[0].groups}",
        **_advantages(shifts, accuracies),
        "eigenbasis": np.mean([shift.equal / shift.limit for shift in shifts]),
        "bias / noise": max(a.bias_over_noise.max() for a in results),
        "coverage": f"{min(a.coverage.mean() for a in results):.0%}",
    }


def gradients() -> Iterable[Row]:
    return (_gradient_row(name, DRAWS) for name in STANDARD)


def modes() -> Iterable[Row]:
    """The shot advantage over equal shots in each mode, at 10⁴ / 10⁶."""

    def advantage(name: str, shots: int, mode: str) -> float:
        costs = (shots * _qndm(name, shots, seed, mode).squared_error for seed in DRAWS)
        return np.mean(
            [_baseline(name, seed).equal / cost for seed, cost in zip(DRAWS, costs, strict=True)]
        )

    for name in STANDARD:
        cells = {
            m: " / ".join(f"{advantage(name, n, m):.3g}" for n in BUDGETS.values()) for m in MODES
        }
        ideal = np.mean(
            [_baseline(name, seed).equal / _baseline(name, seed).best for seed in DRAWS]
        )
        yield {"problem": name, **cells, "ideal shift": ideal}


def held_out() -> Iterable[Row]:
    return (_gradient_row(name, DRAWS[:1]) for name in HELD_OUT)


def others() -> list[Row]:
    """The shot advantage of other methods over the same baseline."""

    def row(name: str) -> Row:
        equal = _baseline(name).equal
        costs = (m * _qndm(name, m, estimator="single").squared_error for m in BUDGETS.values())
        single = " / ".join(f"{equal / cost:.3g}" for cost in costs)
        hadamard = equal / _baseline(name, hadamard=True).equal
        return {"problem": name, "single: 10⁴ / 10⁶": single, "Hadamard": hadamard}

    return [row(name) for name in STANDARD]


def sampled() -> list[Row]:
    """The shot advantage from whole gradients, with the shots drawn by Lightning."""

    def row(name: str, shots: int, seeds: int) -> Row:
        truth, squares = exact_gradient(problem(name)), []
        for seed in range(seeds):
            qnode, angles = qnode_of(problem(name), "qndm", shots, seed)
            squares.append(np.sum((estimate_gradient(qnode)(angles).value - truth) ** 2))
        advantage = _baseline(name).equal / shots / np.mean(squares)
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


def gates() -> list[Row]:
    """Two-qubit gates, for the compact synthesis at 10⁴ shots."""

    def row(name: str) -> Row:
        tape, shots = problem(name), BUDGETS["10⁴"]
        qnode, angles = qnode_of(tape, "qndm", shots)
        bill = estimate_resources(qnode, synthesis="compact")(angles)
        ours, ansatz = (r.two_qubit_gates_run / r.shots for r in (bill.qndm, bill.grouped))
        circuits = qndm_grad(tape)[0]
        bare = [
            c.copy(operations=[op for op in c.operations if op.name != "DetectorCoupling"])
            for c in circuits
        ]
        moving = count_resources(bare).two_qubit_gates / len(bare)
        advantage = _baseline(name).equal / shots / _qndm(name, shots).squared_error
        # The gates that move between stops grow with the ansatz, and the couplings do not.
        margin = advantage - moving / ansatz
        return {
            "problem": name,
            "circuits: QNDM / shift": f"{bill.qndm.circuits:,} / {bill.grouped.circuits:,}",
            "gates a shot: QNDM / shift": f"{ours:,.0f} / {ansatz:,.0f}",
            "gate advantage": advantage * ansatz / ours,
            "breaks even at": round((ours - moving) / margin) if margin > 0 else "never",
        }

    return [row(name) for name in STANDARD]


def hessians() -> list[Row]:
    def row(name: str) -> Row:
        tape, evaluate = problem(name), Baselines()
        entries = list(combinations_with_replacement(tape.trainable_params, 2))
        chosen = [
            entries[i] for i in np.random.default_rng(0).permutation(len(entries))[:HESSIAN_ENTRIES]
        ]
        rows, truth = [], []
        for entry in chosen:
            indices = sorted(set(entry))
            mask = np.eye(len(indices), dtype=bool)[::-1]
            tapes, finish = qml.gradients.param_shift_hessian(
                tape.copy(trainable_params=indices), mask
            )

            def pick(results: tuple, finish: Any = finish) -> float:
                return np.atleast_2d(finish(results))[0, -1]

            rows.append(evaluate(tapes, pick))
            truth.append(pick(qml.execute(tapes, qml.device("lightning.qubit"))))
        shift, replay = Baseline.total(rows), Replay(tape, chosen, truth)
        accuracies = {m: [replay.accuracy(m)] for m in BUDGETS.values()}
        ours = len(Plan(tape, entries, Options(), NO_DEVICE).tasks) * accuracies[10**4][0].circuits
        points = len(set().union(*shift_points(tape, entries)))
        return {
            "problem": name,
            "entries": len(entries),
            "circuits at 10⁴: QNDM / shift": f"{ours:,} / {points * shift.groups:,}",
            **_advantages([shift], accuracies),
        }

    return [row(name) for name in HESSIANS]
