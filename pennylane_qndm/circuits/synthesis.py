"""Three ways to build the product of exp(i strength hⱼ Z/2 ⊗ Pⱼ) from gates."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..paulis.observables import BasisProjector, Observable, Word
from .gates import at_angle

Rotations = Iterable[tuple[Word, Any]]
"""Pairs of a Pauli word and its rotation angle."""

# The product of two different Pauli letters: the third letter, and a power of i.
_PRODUCTS = {
    "XY": ("Z", 1), "YZ": ("X", 1), "ZX": ("Y", 1),
    "YX": ("Z", 3), "ZY": ("X", 3), "XZ": ("Y", 3),
}  # fmt: skip

# Simulators apply a wider controlled rotation as a dense matrix, but have a kernel for flips.
_MAX_ROTATION_CONTROLS = 7


def _s_dagger(wires: Hashable) -> Operator:
    return qml.ops.Adjoint(qml.S(wires))


# Gates before and after a CNOT that make it a controlled X, Y or Z.
_FRAMES: dict[str, tuple[tuple[Callable[..., Operator], ...], ...]] = {
    "X": ((), ()),
    "Y": ((_s_dagger,), (qml.S,)),
    "Z": ((qml.Hadamard,), (qml.Hadamard,)),
}


def with_detector(word: Word, detector: Hashable | None) -> Word:
    return word if detector is None else (*word, (detector, "Z"))


class Synthesiser:
    """Builds couplings. With ``share``, equal gates are one object, which saves time and memory."""

    def __init__(self, share: bool) -> None:
        self._made: dict[Hashable, Operator] | None = {} if share else None

    def coupling(
        self,
        observable: Observable,
        strength: Any,
        detector: Hashable,
        *,
        synthesis: str,
        ancilla: Hashable | None = None,
        reverse: bool = False,
    ) -> list[Operator]:
        if isinstance(observable, BasisProjector):
            return _projector_coupling(observable, strength, detector)
        sizes = observable.coefficients
        angles = [-(np.array(h) if isinstance(h, tuple) else h) * strength for h in sizes]
        terms = list(zip(observable.words, angles, strict=True))[:: -1 if reverse else 1]
        gates: list[Operator] = []
        if observable.constant:
            angle = -observable.constant * strength
            gates.append(
                qml.GlobalPhase(angle / 2) if detector is None else qml.RZ(angle, [detector])
            )
        if synthesis == "ancilla":
            gates += self._ancilla(terms, detector, ancilla)
        elif synthesis == "rotations":
            gates += self._rotations(terms, detector)
        elif detector is None:
            for rotation in self._rotations(terms, None):
                for part in rotation.decomposition():
                    gates += part.decomposition() if part.name == "MultiRZ" else [part]
        else:
            gates += self._compact(terms, detector, observable.wires)
        return gates

    def _gate(
        self, kind: Callable[..., Operator], *arguments: Any, on: tuple[Any, ...]
    ) -> Operator:
        if self._made is None:
            return kind(*arguments, wires=list(on))
        key = (kind, arguments, on)
        gate = self._made.get(key)
        if gate is None:
            gate = self._made[key] = kind(*arguments, wires=list(on))
        return gate

    def _rotations(self, terms: Rotations, detector: Hashable) -> Iterator[Operator]:
        for word, angle in terms:
            if self._made is not None and (word, detector) in self._made:
                yield at_angle(self._made[word, detector], angle)
                continue
            wires, letters = zip(*with_detector(word, detector), strict=True)
            gate = qml.PauliRot(angle, "".join(letters), list(wires))
            if self._made is not None:
                self._made[word, detector] = gate
            yield gate

    def _ancilla(
        self, terms: Rotations, detector: Hashable, ancilla: Hashable
    ) -> Iterator[Operator]:
        """Appendix C of the paper: a second extra qubit collects the parity of each word."""
        to_z = {"X": (qml.Hadamard,), "Y": (_s_dagger, qml.Hadamard), "Z": ()}
        from_z = {"X": (qml.Hadamard,), "Y": (qml.Hadamard, qml.S), "Z": ()}
        for word, angle in terms:
            sources = [wire for wire, _ in with_detector(word, detector)]
            yield from (self._gate(kind, on=(w,)) for w, p in word for kind in to_z[p])
            yield from (self._gate(qml.CNOT, on=(w, ancilla)) for w in sources)
            yield self._gate(qml.RZ, angle, on=(ancilla,))
            yield from (self._gate(qml.CNOT, on=(w, ancilla)) for w in reversed(sources))
            yield from (self._gate(kind, on=(w,)) for w, p in word for kind in from_z[p])

    def _compact(
        self, terms: Rotations, detector: Hashable, wires: Sequence[Hashable]
    ) -> Iterator[Operator]:
        """The detector holds the parity itself.

        Between Hadamards on the detector, a term is an RX between two detector-controlled copies
        of its word. Where two terms meet, their words multiply: one CNOT for each wire on which
        they differ, and a power of i on the detector.
        """
        frames: dict[Hashable, str] = {}
        places = {wire: place for place, wire in enumerate(wires)}

        def turn(wire: Hashable, letter: str) -> Iterator[Operator]:
            old = frames.get(wire, "X")
            if old != letter:
                frames[wire] = letter
                for kind in (*_FRAMES[old][1], *_FRAMES[letter][0]):
                    yield self._gate(kind, on=(wire,))

        yield self._gate(qml.Hadamard, on=(detector,))
        held: dict[Hashable, str] = {}
        for word, angle in [*terms, ((), None)]:
            wanted, quarter_turns = dict(word), 0
            for wire in sorted({**held, **wanted}, key=places.__getitem__):
                pair = wanted.get(wire, "") + held.get(wire, "")
                if len(pair) == 1 or pair[0] != pair[1]:
                    letter, power = _PRODUCTS.get(pair, (pair, 0))
                    quarter_turns += power
                    yield from turn(wire, letter)
                    yield self._gate(qml.CNOT, on=(detector, wire))
            if quarter_turns % 4:
                yield self._gate((qml.S, qml.Z, _s_dagger)[quarter_turns % 4 - 1], on=(detector,))
            if word:
                yield self._gate(qml.RX, angle, on=(detector,))
            held = wanted
        for wire in list(frames):
            yield from turn(wire, "X")
        yield self._gate(qml.Hadamard, on=(detector,))


def _projector_coupling(
    projector: BasisProjector, strength: Any, detector: Hashable
) -> list[Operator]:
    """A rotation of the detector, controlled on the basis state."""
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
    """Multiplies one basis state by exp(i phase)."""
    gate = qml.PhaseShift(phase, wires[-1:])
    if len(wires) > 1:
        gate = qml.ctrl(gate, wires[:-1], control_values=bits[:-1])
    return [gate] if bits[-1] else [qml.X(wires[-1:]), gate, qml.X(wires[-1:])]
