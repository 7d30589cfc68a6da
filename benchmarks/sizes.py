"""The saving over expert shift as molecules grow, and the gates that it costs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any
from unittest.mock import patch

import numpy as np

from pennylane_qndm.devices.description import DeviceInfo
from pennylane_qndm.options import Options
from pennylane_qndm.planning.plans import Plan
from pennylane_qndm.readout import commuting

from .baselines import expert_alone
from .problems import exact_gradient, problem
from .replay import Replay
from .shots import DRAWS

Row = dict[str, Any]

BUDGET, SAMPLED_DERIVATIVES = 10**4, 48
MOLECULES = ("H2", "H4", "H2O", "LiH", "H6", "H8")


def measured(name: str, most: int = SAMPLED_DERIVATIVES, seed: int = DRAWS[0]) -> Row:
    """The whole gradient is planned, and the errors are those of at most ``most`` derivatives."""
    tape = problem(name, seed)
    wanted = [(index,) for index in tape.trainable_params]
    chosen = np.sort(np.random.default_rng(seed).permutation(len(wanted))[:most]).tolist()
    expert = expert_alone(tape, [wanted[k] for k in chosen]).sum()
    replay = Replay(tape, wanted, exact_gradient(tape)[chosen], np.eye(len(wanted))[:, chosen])
    # A replay needs every outcome's probability, where a wide circuit would ask for samples.
    with patch.object(commuting, "MAX_TALLIED_WIRES", len(tape.wires) + 1):
        cost = BUDGET * replay.accuracy(BUDGET, 1, mode="auto").squared_error
    options = Options.parse({"mode": "auto", "budget": BUDGET, "synthesis": "network"})
    plan = Plan(tape, wanted, options, DeviceInfo())
    tasks = {task for k in chosen for task in plan.tasks_serving(wanted[k])}
    return {
        "problem": name,
        "qubits": len(tape.wires),
        "terms": len(tape.observables[0].pauli_rep) - 1,
        "over expert shift": expert / cost,
        "CNOTs: ansatz": next(iter(tasks)).setting.count(tape.operations),
        "deepest circuit": max(task.two_qubit_gates() for task in tasks),
    }


def table() -> Iterable[Row]:
    for ansatz in "layered", "excitations":
        yield from (measured(f"{molecule} {ansatz}") for molecule in MOLECULES)
