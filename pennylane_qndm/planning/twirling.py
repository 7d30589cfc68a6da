"""Pauli twirling, which turns the coherent errors of two-qubit gates into damping.

A circuit runs in four variants. In each, every wire carries a Pauli frame, which Clifford gates
pass on and which flips the sign of some rotations. An error that anticommutes with the frame
changes its sign too, so its first order cancels in the mean of the variants.

The frames depend only on the sequence of gates, and not on their angles. The circuits at +λ and -λ
therefore share them, and their difference still cancels the offset that is left.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import cache

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits.commutation import known_words
from ..circuits.gates import inverse
from ..circuits.light_cones import all_wires
from ..devices.description import DeviceInfo
from ..devices.execution import GateLists
from ..paulis.cliffords import action
from ..paulis.words import LETTERS

# The frames after a two-qubit gate are II, XZ, YX and ZY, as letter codes. They cancel every error
# but those three: all errors of one wire, and XX, YY, ZZ and ZX, by which real gates overshoot.
_FRAMES = ((0, 0), (1, 2), (3, 1), (2, 3))
_CLIFFORDS = {"CNOT", "CZ", "Hadamard", "S", "Adjoint(S)", "PauliX", "PauliY", "PauliZ"}
_ROTATIONS = {"RX", "RY", "RZ", "IsingXX", "IsingYY", "IsingZZ", "MultiRZ", "PauliRot"}
# If a circuit's mean number of errors is e, and all are coherent, they shift a reading by up to
# √e / 2. That passes the shot noise where e × shots exceeds this.
_WORTH_TWIRLING = 4


class Twirler:
    """Gives the variants of circuits, and builds each distinct gate once."""

    def __init__(self, device: DeviceInfo) -> None:
        self._device, self._gates = device, GateLists()
        self._pauli = cache(lambda code, wire: getattr(qml, LETTERS[code])([wire]))
        self._inverses: dict[int, tuple[Operator, Operator]] = {}

    @qml.QueuingManager.stop_recording()
    def variants(self, circuit: QuantumScript) -> list[QuantumScript]:
        """Return circuits that share this one's shots. It stays alone if they are too few."""
        shots, count = circuit.shots.total_shots or 0, len(_FRAMES)
        if shots < count * self._device.shots_range[0]:
            return [circuit]
        gates = self._gates.expand(circuit).operations
        pairs = sum(map(_is_twirled, gates))
        if pairs * self._device.chip.likely_gate_error * shots <= _WORTH_TWIRLING:
            return [circuit]
        # Each gate takes the frames in its own order, and times its own Pauli word, so that the
        # errors of two gates do not add up at second order either.
        draws = np.random.default_rng(0).random((pairs, count + 2))
        words = (4 * draws[:, None, count:]).astype(int)
        frames = np.array(_FRAMES)[draws[:, :count].argsort(axis=1)] ^ words
        return [
            QuantumScript(
                list(self._in_frames(gates, iter(frames[:, variant].tolist()))),
                circuit.measurements,
                (shots + variant) // count,
                trainable_params=[],
            )
            for variant in range(count)
        ]

    def _in_frames(self, gates: list[Operator], frames: Iterator[list[int]]) -> Iterator[Operator]:
        frame: dict[Hashable, int] = defaultdict(int)

        def change_to(wires: Sequence[Hashable], codes: Sequence[int]) -> Iterator[Operator]:
            for wire, code in zip(wires, codes, strict=True):
                if frame[wire] != code:
                    yield self._pauli(frame[wire] ^ code, wire)
                    frame[wire] = code

        for gate in gates:
            name, wires = gate.name, gate.wires.labels
            if _is_twirled(gate):  # CNOT and CZ are their own inverses
                after = next(frames)
                yield from change_to(wires, _moved(name, *after) if name in _CLIFFORDS else after)
            if name in _CLIFFORDS:
                frame.update(zip(wires, _moved(name, *map(frame.__getitem__, wires)), strict=True))
            elif name not in _ROTATIONS:
                yield from change_to(touched := all_wires(gate), [0] * len(touched))
            elif sum(frame[w] not in (0, LETTERS.index(p)) for w, p in _word_of(gate)) % 2:
                if id(gate) not in self._inverses:
                    self._inverses[id(gate)] = gate, inverse(gate)
                gate = self._inverses[id(gate)][1]
            yield gate
        yield from change_to(list(frame), [0] * len(frame))


def _is_twirled(gate: Operator) -> bool:
    return len(gate.wires) == 2 and (gate.name in _CLIFFORDS or gate.name in _ROTATIONS)


def _word_of(rotation: Operator) -> Sequence[tuple[Hashable, str]]:
    if len(name := rotation.name) == 2:
        return [(rotation.wires[0], name[1])]
    return [pair for word in known_words(rotation) or () for pair in word]


@cache
def _moved(clifford: str, *codes: int) -> list[int]:
    """Return the frame after a Clifford gate."""
    return action(clifford)[0][:, codes[0] if len(codes) == 1 else 4 * codes[0] + codes[1]].tolist()
