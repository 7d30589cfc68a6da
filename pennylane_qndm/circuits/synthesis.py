"""Builds the gates of a coupling, which is the product of exp(i strength hⱼ Z/2 ⊗ Pⱼ)."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from ..paulis.observables import BasisProjector, Word
from ..synthesis.schedules import Step
from .gates import at_angle

# Simulators apply a wider controlled rotation as a dense matrix, but have a kernel for flips.
_MAX_ROTATION_CONTROLS = 7

_SPECIAL_GATES: dict[str, Callable[..., Operator]] = {
    "Adjoint(S)": lambda wires: qml.ops.Adjoint(qml.S(wires)),
    "RX(+)": partial(qml.RX, math.pi / 2),
    "RX(-)": partial(qml.RX, -math.pi / 2),
}


class Synthesiser:
    """With ``share``, equal gates are one object, which saves time and memory."""

    def __init__(self, share: bool) -> None:
        self._made: dict[Hashable, Operator] | None = {} if share else None

    def scheduled(
        self, steps: Iterable[Step], wires: Sequence[Hashable], angles: Sequence[Any] = ()
    ) -> list[Operator]:
        """``wires`` are the schedule's columns, and ``angles`` belong to its terms."""
        gates = []
        for name, columns, term, sign in steps:
            on = tuple(wires[column] for column in columns)
            kind = _SPECIAL_GATES.get(name) or getattr(qml, name)
            gates.append(
                self._gate((name, on), kind, None if term is None else sign * angles[term], on)
            )
        return gates

    def rotations(self, words: Iterable[Word], angles: Iterable[Any]) -> list[Operator]:
        gates = []
        for word, angle in zip(words, angles, strict=True):
            wires, letters = zip(*word, strict=True)
            kind = partial(qml.PauliRot, pauli_word="".join(letters))
            gates.append(self._gate(word, kind, angle, wires))
        return gates

    def _gate(
        self, key: Hashable, kind: Callable[..., Operator], angle: Any, wires: Sequence[Hashable]
    ) -> Operator:
        gate = None if self._made is None else self._made.get(key)
        if gate is not None and (angle is None or isinstance(angle, float)):
            return gate if angle is None else at_angle(gate, angle)
        gate = kind(wires=list(wires)) if angle is None else kind(angle, wires=list(wires))
        if self._made is not None and (angle is None or isinstance(angle, float)):
            self._made[key] = gate
        return gate


def projector_coupling(
    projector: BasisProjector, strength: Any, detector: Hashable | None
) -> list[Operator]:
    """A rotation of the detector, controlled on the basis state, or else a phase on that state."""
    controls, bits = list(projector.wires), list(projector.bits)
    if detector is None:
        return _projector_phase(controls, bits, strength / 2)
    if len(controls) <= _MAX_ROTATION_CONTROLS:
        return [qml.ctrl(qml.RZ(-strength, [detector]), controls, control_values=bits)]
    return [
        gate
        for angle in (-strength / 2, strength / 2)
        for gate in (
            qml.RZ(angle, [detector]),
            qml.MultiControlledX([*controls, detector], control_values=bits),
        )
    ]


def _projector_phase(wires: list[Hashable], bits: list[int], phase: Any) -> list[Operator]:
    flip = [] if bits[-1] else [qml.X(wires[-1:])]
    gate = qml.PhaseShift(phase, wires[-1:])
    if len(wires) > 1:
        gate = qml.ctrl(gate, wires[:-1], control_values=bits[:-1])
    return [*flip, gate, *(qml.X(wires[-1:]) for _ in flip)]
