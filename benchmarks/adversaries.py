"""States built to fool the default estimator."""

from __future__ import annotations

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .replay import Replay

QUBITS = 12
RUNS = {
    "auto, 10⁴": ("auto", 10**4),
    "auto, 10⁶": ("auto", 10**6),
    "bounded, 10⁶": ("bounded", 10**6),
}
WEIGHTS = np.linspace(0.5, 1.5, QUBITS)
FIELD = qml.dot(WEIGHTS, [qml.Z(wire) for wire in range(QUBITS)])
LADDER = [qml.CNOT([wire, wire + 1]) for wire in range(QUBITS - 1)]


def _tape(
    before: list[Operator], gate: Operator, after: list[Operator], m: Operator
) -> QuantumScript:
    index = sum(len(op.data) for op in before)
    return QuantumScript([*before, gate, *after], [qml.expval(m)], trainable_params=[index])


def _branch(probability: float) -> Operator:
    return qml.RY(2 * np.arcsin(np.sqrt(probability)), QUBITS)


def rare_branch(probability: float) -> QuantumScript:
    return _tape([_branch(probability)], qml.CRY(0.7, [QUBITS, 0]), LADDER, FIELD)


def behind_a_core(probability: float) -> QuantumScript:
    """The rotation always flips three terms, and on a rare branch all the others too."""
    rare = [qml.Toffoli([QUBITS, 0, wire]) for wire in range(3, QUBITS)]
    return _tape([_branch(probability)], qml.RY(0.7, 0), [*LADDER[:2], *rare], FIELD)


def wide_band(probability: float, qubits: int = 20) -> QuantumScript:
    """As ``behind_a_core``, on so many terms that the rule no longer covers their whole band."""
    field = qml.dot(np.linspace(0.5, 1.5, qubits), [qml.Z(wire) for wire in range(qubits)])
    rare = [qml.Toffoli([qubits, 0, wire]) for wire in range(3, qubits)]
    branch = qml.RY(2 * np.arcsin(np.sqrt(probability)), qubits)
    return _tape([branch], qml.RY(0.7, 0), [*LADDER[:2], *rare], field)


def coherent(weight: float, tilt: float) -> QuantumScript:
    """A GHZ state, whose gradient comes from one term, which the others turn quickly.

    A slight tilt of every pair keeps those others from commuting with the rotation.
    """
    parity = qml.prod(*(qml.X(wire) for wire in range(QUBITS)))
    tilts = [qml.IsingXX(tilt, [0, wire]) for wire in range(1, QUBITS) if tilt]
    return _tape([qml.H(0)], qml.RZ(0.7, 0), LADDER + tilts, FIELD + weight * parity)


STATES = {
    "ladder": lambda: _tape([], qml.RY(0.7, 0), LADDER, FIELD),
    **{f"ladder on a branch of {p:.1%}": lambda p=p: rare_branch(p) for p in (0.09, 0.01, 0.001)},
    **{
        f"core, and a branch of {p:.1%}": lambda p=p: behind_a_core(p)
        for p in (0.3, 0.09, 0.01, 0.001)
    },
    "the same at 1.0%, on 20 qubits": lambda: wide_band(0.01),
    "GHZ": lambda: coherent(1.0, 0),
    **{f"tilted GHZ, weight {w}": lambda w=w: coherent(w, 0.01) for w in (1.0, 0.1)},
}


def table() -> list[dict[str, Any]]:
    def row(name: str, tape: QuantumScript) -> dict[str, Any]:
        shifted, finish = qml.gradients.param_shift(tape)
        truth = float(finish(qml.execute(shifted, qml.device("lightning.qubit"))))
        replay = Replay(tape, [tuple(tape.trainable_params)], [truth])
        cells = {"state": name, "derivative": truth}
        for label, (estimator, shots) in RUNS.items():
            result = replay.accuracy(shots, 200, estimator=estimator)
            cells[f"{label}: RMS error / coverage"] = (
                f"{np.sqrt(result.squared_error):.2g} / {result.coverage[0]:.0%}"
            )
        return cells

    return [row(name, make()) for name, make in STATES.items()]
