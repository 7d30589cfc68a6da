"""The saving over expert shift as molecules grow, and the gates that it costs."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import matplotlib.pyplot as plt
import numpy as np
from pennylane.tape import QuantumScript

from pennylane_qndm.compiler.plans import Plan
from pennylane_qndm.devices.description import DeviceInfo
from pennylane_qndm.options import Options
from pennylane_qndm.protocols.readout import commuting

from .baselines import expert_alone
from .problems import exact_gradient, problem
from .replay import Accuracy, Replay
from .shots import DRAWS

Row = dict[str, Any]

BUDGET = 10**4
# For each ansatz, the most derivatives whose errors are measured.
SAMPLES = {"layered": 48, "excitations": 24}
MOLECULES = ("H2", "H4", "H2O", "LiH", "H6")
# At a gate error of 0.2%, a circuit with this many CNOTs has one error on average.
TOO_DEEP = 500
PLOT = Path(__file__).parent.parent / "docs/recorded/sizes.png"


def sample_of(tape: QuantumScript, most: int, seed: int) -> tuple[list[int], Replay]:
    """Some derivatives at random, and a replay that plans the whole gradient but runs only them."""
    wanted = [(index,) for index in tape.trainable_params]
    chosen = np.sort(np.random.default_rng(seed).permutation(len(wanted))[:most]).tolist()
    return chosen, Replay(
        tape, wanted, exact_gradient(tape)[chosen], np.eye(len(wanted))[:, chosen]
    )


def by_auto(replay: Replay, shots: int, repeats: int = 1, **options: Any) -> Accuracy:
    # A replay needs every outcome's probability, where a wide circuit would ask for samples.
    with patch.object(commuting, "MAX_TALLIED_WIRES", 20):
        return replay.accuracy(shots, repeats, mode="auto", **options)


def measured(name: str, most: int, seed: int = DRAWS[0]) -> Row:
    """The errors are those of at most ``most`` derivatives."""
    tape = problem(name, seed)
    wanted, (chosen, replay) = [(i,) for i in tape.trainable_params], sample_of(tape, most, seed)
    expert = expert_alone(tape, [wanted[k] for k in chosen]).sum() / BUDGET
    options = Options.parse({"mode": "auto", "budget": BUDGET, "synthesis": "network"})
    plan = Plan(tape, wanted, options, DeviceInfo())
    tasks = {task for k in chosen for task in plan.tasks_serving(wanted[k])}
    return {
        "problem": name,
        "qubits": len(tape.wires),
        "terms": len(tape.observables[0].pauli_rep) - 1,
        "over expert shift": expert / by_auto(replay, BUDGET).squared_error,
        "with small_angles": expert / by_auto(replay, BUDGET, small_angles=True).squared_error,
        "CNOTs: ansatz": next(iter(tasks)).setting.count(tape.operations),
        "deepest circuit": max(task.two_qubit_gates() for task in tasks),
    }


def plot(rows: list[Row]) -> None:
    figure, (saving, gates) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for ansatz, colour in zip(SAMPLES, ("C0", "C1"), strict=True):
        own = [row for row in rows if ansatz in row["problem"]]
        chains = [row for row in own if row["problem"].split()[0][1:].isdigit()]
        for axes, column in (saving, "over expert shift"), (gates, "deepest circuit"):
            axes.loglog(*_points(chains, column), "o-", color=colour, label=ansatz)
            axes.loglog(*_points(own, column), "o", color=colour, fillstyle="none")
        gates.loglog(*_points(chains, "CNOTs: ansatz"), ":", color=colour, label="its ansatz alone")
        # The two points of H₂ coincide, so they share a label.
        for row in (row for row in own if row["problem"] != "H2 layered"):
            name = row["problem"].split()[0].translate(str.maketrans("2468", "₂₄₆₈"))
            place = {
                "xytext": (-4, 5) if name == "H₂O" else (4, -11),
                "textcoords": "offset points",
            }
            side = "right" if name == "H₂O" else "left"
            saving.annotate(name, (row["terms"], row["over expert shift"]), ha=side, **place)
    label = "excitations, small_angles=True (approximate)"
    saving.loglog(*_points(chains, "with small_angles"), "s--", color=colour, label=label)
    saving.loglog(*_points(own, "with small_angles"), "s", color=colour, fillstyle="none")
    saving.axhline(1, color="grey", linewidth=0.5)
    saving.set_yticks(ticks := [0.5, 1, 2, 5, 10, 20, 50], list(map(str, ticks)))
    saving.set(xlabel="Pauli terms", ylabel="times fewer shots than expert shift", xlim=(10, 2000))
    gates.axhspan(TOO_DEEP, 10**5, color="grey", alpha=0.15)
    gates.annotate("too deep for today's chips", (13, 3 * 10**4))
    gates.set(xlabel="Pauli terms", ylabel="CNOTs in the deepest circuit", ylim=(1, 10**5))
    saving.legend(loc="upper left")
    gates.legend(loc="lower right", fontsize="small", ncols=2)
    figure.savefig(PLOT)


def _points(rows: list[Row], column: str) -> tuple[list[float], list[float]]:
    return [row["terms"] for row in rows], [row[column] for row in rows]


def table() -> Iterable[Row]:
    """Also draws the manual's plot."""
    rows = []
    for ansatz, most in SAMPLES.items():
        for molecule in MOLECULES:
            rows.append(measured(f"{molecule} {ansatz}", most))
            yield rows[-1]
    plot(rows)
