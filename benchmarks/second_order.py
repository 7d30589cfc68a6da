"""Whole Hessians and metrics, without noise and on a noisy line."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from itertools import combinations_with_replacement, pairwise
from timeit import timeit
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_qndm import VisibilityWarning, qndm_hessian, qndm_metric_tensor
from pennylane_qndm.chips import Chip
from pennylane_qndm.circuits.couplings.counting import GateCounter
from pennylane_qndm.circuits.couplings.couplers import routed

from .baselines import Baseline, shift_baselines
from .noise import LINE, Rivals
from .noisy_chip import NoisyChip
from .problems import STANDARD, problem, qnode_of
from .replay import Replay
from .shots import BUDGETS, DRAWS
from .trust import true_metric

Row = dict[str, Any]
SAMPLED_ENTRIES, SEED, BUDGET = 30, DRAWS[0], 10**4


def entries_of(tape: QuantumScript) -> list[tuple[int, ...]]:
    return list(combinations_with_replacement(tape.trainable_params, 2))


@cache
def true_hessian(name: str) -> np.ndarray:
    """The distinct entries, from central differences of adjoint gradients."""
    qnode, x = qnode_of(problem(name, SEED), "adjoint")
    gradient = qml.grad(qnode)
    rows = np.array([(gradient(x + h) - gradient(x - h)) / 2e-5 for h in 1e-5 * np.eye(len(x))])
    return rows[np.triu_indices(len(x))]


@cache
def _rivals(name: str) -> tuple[np.ndarray, Baseline]:
    return rivals_for(problem(name, SEED))


def rivals_for(tape: QuantumScript) -> tuple[np.ndarray, Baseline]:
    """A random choice of the entries, and what parameter shift pays for them in sum."""
    entries = entries_of(tape)
    chosen = np.random.default_rng(SEED).permutation(len(entries))[:SAMPLED_ENTRIES]
    return chosen, Baseline.total(shift_baselines(tape, entries, chosen.tolist()))


def hessians(names: Iterable[str] = STANDARD) -> Iterable[Row]:
    """The whole Hessian is planned, and the errors are those of the chosen entries."""
    for name in names:
        tape, (chosen, rivals) = problem(name, SEED), _rivals(name)
        entries = entries_of(tape)
        columns = np.eye(len(entries))[:, chosen]
        replay = Replay(tape, entries, true_hessian(name)[chosen], columns)
        runs = {"standard, 10⁴": ("standard", BUDGET)} | {
            f"auto, {label}": ("auto", shots) for label, shots in BUDGETS.items()
        }
        yield {
            "problem": name,
            "expert over parameter shift": rivals.equal / rivals.expert,
            **{
                label: rivals.expert / shots / replay.accuracy(shots, 1, mode=mode).squared_error
                for label, (mode, shots) in runs.items()
            },
        }


def noisy_hessian(name: str = "H4 layered") -> Iterable[Row]:
    """``"auto"`` on the noisy line, over parameter shift and over its sorted qubit-wise form."""
    tape, (chosen, costs) = problem(name, SEED), _rivals(name)
    wires, truth = len(tape.wires) + 1, true_hessian(name)
    entries = [entries_of(tape)[k] for k in chosen]
    rivals = Rivals.on_a_chip(tape, entries, truth[chosen], costs, LINE.noise)
    qnode, x = qnode_of(tape, "qndm", BUDGET)
    device = NoisyChip(wires, LINE.noise, SEED)
    with warnings.catch_warnings(), qml.Tracker(device) as tracker:
        warnings.simplefilter("ignore", VisibilityWarning)
        measured = qndm_hessian(qnode.update(device=device), mode="auto", **LINE.options(wires))(x)
    errors = (measured[np.triu_indices(len(x))] - truth)[chosen]
    ratios = np.sqrt(np.mean(errors**2)) / rivals.errors(BUDGET)
    yield {
        "problem": name,
        "error over the rivals'": "{:.2f} / {:.2f}".format(*ratios),
        "circuits": tracker.totals["executions"],
    }


def pennylanes_metric(
    tape: QuantumScript, total: int, run: Callable, chip: Chip | None = None
) -> tuple[np.ndarray, list[QuantumScript]]:
    """``qml.metric_tensor`` with equal shots for each circuit, and its gates bridged on a chip."""
    circuits, finish = qml.metric_tensor(tape, aux_wire=len(tape.wires))
    shots = total // len(circuits)
    if chip is not None:
        circuits = [c.copy(operations=_bridged(c.operations, chip)) for c in circuits]
    return finish(run([c.copy(shots=shots) for c in circuits])), circuits


def _bridged(gates: list[qml.operation.Operator], chip: Chip) -> list[qml.operation.Operator]:
    """A controlled Pauli takes one CNOT between changes of basis, before it is bridged."""
    result = []
    for gate in gates:
        if gate.name in ("CY", "CZ"):
            turn = (qml.S if gate.name == "CY" else qml.Hadamard)(gate.wires[1])
            result += [qml.adjoint(turn), *routed([qml.CNOT(gate.wires)], chip), turn]
        else:
            result += routed([gate], chip)
    return result


def metric(name: str = "H4 layered", repeats: int = 3) -> Iterable[Row]:
    """The whole metric at a budget of 10⁴ for each entry, with the same total for PennyLane's.

    PennyLane's is spared the readout errors, as if it had corrected them for nothing.
    """
    tape, upper = problem(name, SEED), np.triu_indices(len(problem(name).trainable_params))
    wires, truth = len(tape.wires) + 1, true_metric(tape.operations)[upper]
    ansatz = GateCounter().two_qubit_gates(tape.operations)
    for label, options in ("all pairs, no noise", {}), ("the noisy line", LINE.options(wires)):
        chip = Chip(tuple(pairwise(range(wires)))) if options else None
        device = (
            NoisyChip(wires, LINE.noise, SEED) if options else qml.device("default.qubit", seed=1)
        )
        sampled = tape.copy(shots=BUDGET, trainable_params=tape.trainable_params)
        seconds = timeit(partial(qndm_metric_tensor, sampled, **options), number=1)
        ours, finish = qndm_metric_tensor(sampled, **options)
        total, run = sum(c.shots.total_shots for c in ours), partial(qml.execute, device=device)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VisibilityWarning)
            results = [(finish(run(ours)), ours) for _ in range(repeats)]
        if options:
            well_read = NoisyChip(wires, replace(LINE.noise, readout=(0, 0)), SEED)
            run = partial(qml.execute, device=well_read)
        theirs = [pennylanes_metric(tape, total, run, chip) for _ in range(repeats)]
        for method, runs in ("QNDM", results), ("qml.metric_tensor", theirs):
            deepest = max(GateCounter().two_qubit_gates(c.operations) for c in runs[0][1])
            yield {
                "chip": label,
                "method": method,
                "circuits": len(runs[0][1]),
                "deepest, less the ansatz": deepest - ansatz,
                "RMS error": float(np.sqrt(np.mean([(g[upper] - truth) ** 2 for g, _ in runs]))),
                "planning, s": seconds if method == "QNDM" else None,
            }
