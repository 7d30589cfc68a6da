"""Builds the gates of a coupling, which is the product of exp(i strength hⱼ Z/2 ⊗ Pⱼ)."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache, partial
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from ..paulis.observables import BasisProjector
from .schedules import Step

# Simulators apply a rotation with more controls as a dense matrix, but have a fast kernel for
# MultiControlledX.
MAX_ROTATION_CONTROLS = 7

_SPECIAL_GATES: dict[str, Callable[..., Operator]] = {
    "Adjoint(S)": lambda wires: qml.ops.Adjoint(qml.S(wires)),
    "RX(+)": partial(qml.RX, math.pi / 2),
    "RX(-)": partial(qml.RX, -math.pi / 2),
}


class Synthesiser:
    """Turns schedules and Pauli words into PennyLane gates.

    With ``share``, equal gates are one object, which saves time and memory.
    """

    def __init__(self, share: bool) -> None:
        self._cache: dict[Hashable, Operator] | None = {} if share else None

    def scheduled(
        self, steps: Iterable[Step], wires: Sequence[Hashable], angles: Sequence[Any] = ()
    ) -> list[Operator]:
        """Return a schedule's gates, given each column's wire and each term's angle."""
        gates = []
        for name, columns, term, sign in steps:
            gate_wires = tuple(wires[column] for column in columns)
            make_gate = _SPECIAL_GATES.get(name) or getattr(qml, name)
            angle = None if term is None else sign * angles[term]
            gates.append(self._gate((name, gate_wires), make_gate, angle, gate_wires))
        return gates

    def rotations(self, words: Iterable[tuple[Any, ...]], angles: Iterable[Any]) -> list[Operator]:
        """Each word is a plain tuple of wires and letters, since their order matters here."""
        return [
            _at_angle(_rotation(word), angle)
            if self._cache is not None and isinstance(angle, float)
            else qml.PauliRot(angle, "".join(dict(word).values()), list(dict(word)))
            for word, angle in zip(words, angles, strict=True)
        ]

    def _gate(
        self,
        key: Hashable,
        make_gate: Callable[..., Operator],
        angle: Any,
        wires: Sequence[Hashable],
    ) -> Operator:
        """Build a gate, or reuse the cached one. A cached rotation is copied with the new angle."""
        gate = None if self._cache is None else self._cache.get(key)
        if gate is not None and (angle is None or isinstance(angle, float)):
            return gate if angle is None else _at_angle(gate, angle)
        gate = (
            make_gate(wires=list(wires)) if angle is None else make_gate(angle, wires=list(wires))
        )
        if self._cache is not None and (angle is None or isinstance(angle, float)):
            self._cache[key] = gate
        return gate


SHARED_GATES = Synthesiser(share=True)
"""It keeps one gate of each kind for each wire and pair, since gates are slow to construct."""


@lru_cache(maxsize=2**15)  # every step of a training couples the same words
def _rotation(word: tuple[Any, ...]) -> Operator:
    return qml.PauliRot(0.0, "".join(dict(word).values()), list(dict(word)))


def _at_angle(rotation: Operator, angle: float) -> Operator:
    """Return a copy of a plain rotation at another angle, ten times faster than its constructor."""
    clone = object.__new__(type(rotation))
    clone.__dict__ = {**rotation.__dict__, "data": (angle,)}
    return clone


def projector_coupling(
    projector: BasisProjector, strength: Any, detector: Hashable | None
) -> list[Operator]:
    """Return the coupling to a basis-state projector: a controlled rotation of the detector.

    Without a detector, it is a phase on that basis state.
    """
    controls, bits = list(projector.wires), list(projector.bits)
    if detector is None:
        return _projector_phase(controls, bits, strength / 2)
    if len(controls) <= MAX_ROTATION_CONTROLS:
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
