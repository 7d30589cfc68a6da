"""Pauli twirling, which turns the coherent errors of two-qubit gates into damping.

A circuit runs in four variants. In each, every wire carries a Pauli frame, which Clifford gates
pass on and which flips the sign of some rotations. An error that anticommutes with the frame
changes its sign too, so its first order cancels in the mean of the variants.

The frames depend only on the sequence of gates, and not on their angles. The circuits at +λ and -λ
therefore share them, and their difference still cancels the offset that is left.
"""

import random
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from functools import cache, lru_cache, partial
from itertools import pairwise, permutations, repeat
from typing import Any

import networkx as nx
import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..chips import Pairs
from ..circuits.commutation import known_words
from ..circuits.gates import can_undo, inverse
from ..circuits.light_cones import all_wires
from ..circuits.paulis.cliffords import action
from ..circuits.paulis.words import LETTERS
from ..devices.description import DeviceInfo
from ..devices.execution import GateLists

# The frames after a two-qubit gate are II, XZ, YX and ZY, as letter codes. They cancel every error
# but those three: all errors of one wire, and XX, YY, ZZ and ZX, by which real gates overshoot.
_FRAMES = ((0, 0), (1, 2), (3, 1), (2, 3))
_COUNT, _NO_FRAME = len(_FRAMES), (0,) * len(_FRAMES)
_ORDERS = [list(zip(_FRAMES[0], *rest, strict=True)) for rest in permutations(_FRAMES[1:])]
_CLIFFORDS = {"CNOT", "CZ", "Hadamard", "S", "Adjoint(S)", "PauliX", "PauliY", "PauliZ"}
_ROTATIONS = {"RX", "RY", "RZ", "IsingXX", "IsingYY", "IsingZZ", "MultiRZ", "PauliRot"}
# If a circuit's mean number of errors is e, and all are coherent, they shift a reading by up to
# √e / 2. That passes the shot noise where e × shots exceeds this.
_WORTH_TWIRLING = 4


Frame = tuple[int, ...]
"""A wire's Pauli letter in each variant, as a code."""


Shape = tuple[str, tuple[Hashable, ...], tuple[tuple[Hashable, str], ...]]
"""A gate's name, its wires and, if it is a rotation, its Pauli word."""


class Twirler:
    """Gives the variants of circuits, and looks at each distinct gate once."""

    def __init__(self, device: DeviceInfo) -> None:
        self._device, self._gates = device, GateLists(partial(_runs_whole, device.native_gates))
        self._known: dict[int, tuple[Shape, Callable[[], Operator]]] = {}
        # Where the pairs are not known, wires are likely to lie in the device's order.
        self._neighbours = device.chip.pairs or tuple(pairwise(device.wires or ()))

    @qml.QueuingManager.stop_recording()
    def variants(self, circuit: QuantumScript) -> list[QuantumScript]:
        """Return circuits that share this one's shots. It stays alone if they are too few."""
        shots = circuit.shots.total_shots or 0
        if shots < _COUNT * self._device.shots_range[0]:
            return [circuit]
        gates = self._gates.expand(circuit).operations
        for gate in (gate for gate in gates if id(gate) not in self._known):
            word = tuple(_word_of(gate)) if gate.name in _ROTATIONS else ()
            shape = gate.name, tuple(all_wires(gate)), word
            self._known[id(gate)] = shape, cache(partial(inverse, gate))
        shapes, inverses = (
            zip(*(self._known[id(gate)] for gate in gates), strict=True) if gates else ((), ())
        )
        errors = sum(map(_is_twirled, shapes)) * self._device.chip.likely_gate_error
        if errors * shots <= _WORTH_TWIRLING:
            return [circuit]

        def built(item: Any) -> Operator:
            return (
                item if type(item) is not int else gates[item] if item >= 0 else inverses[~item]()
            )

        return [
            QuantumScript(map(built, own), circuit.measurements, (shots + k) // _COUNT, [])
            for k, own in enumerate(_in_frames(shapes, self._neighbours))
        ]


def _runs_whole(native: Collection[str] | None, gate: Operator) -> bool:
    """A chip builds other gates from CNOTs, each of which has errors and needs its own frames."""
    if native is None or gate.name in native or len(gate.wires) < 2:
        return True
    return isinstance(gate, qml.ops.Conditional) or not can_undo(gate)


@lru_cache(maxsize=512)  # a training twirls the same circuits at every step
def _in_frames(shapes: Sequence[Shape], pairs: Pairs) -> list[list[Operator | int]]:
    """Return each variant: Pauli gates, and the position k of each gate, or ~k for its inverse."""
    variants: list[list[Operator | int]] = [[] for _ in range(_COUNT)]
    frames: dict[Hashable, Frame] = defaultdict(lambda: _NO_FRAME)
    rng, neighbours = random.Random(0), nx.Graph(pairs)

    def change_to(wires: Iterable[Hashable], wanted: Iterable[Frame]) -> None:
        for wire, frame in zip(wires, wanted, strict=False):
            for variant, old, new in zip(variants, frames[wire], frame, strict=True):
                if old != new:
                    variant.append(_pauli(old ^ new, wire))
            frames[wire] = frame

    for position, (name, wires, word) in enumerate(shapes):
        if _is_twirled(shapes[position]):  # CNOT and CZ are their own inverses
            beside = ((w for w in neighbours.adj.get(own, ()) if w not in wires) for own in wires)
            after = _frames_after([[_z_signs(frames[w]) for w in own] for own in beside], rng)
            change_to(wires, _moved(name, *after) if name in _CLIFFORDS else after)
        if name in _CLIFFORDS:
            frames.update(zip(wires, _moved(name, *(frames[w] for w in wires)), strict=True))
        elif name not in _ROTATIONS:
            change_to(wires, repeat(_NO_FRAME))
        for variant, flip in zip(variants, _flips(*((frames[w], p) for w, p in word)), strict=True):
            variant.append(~position if flip else position)
    change_to(list(frames), repeat(_NO_FRAME))
    return variants


def _frames_after(beside: list[list[Frame]], rng: random.Random) -> list[Frame]:
    """Deal the frames out to the variants, so that ZZ with each wire's neighbours cancels too.

    Each gate has its own order and its own further Pauli word. Otherwise the errors of two gates
    would add up at second order.
    """
    best = min(
        rng.sample(_ORDERS, len(_ORDERS)),
        key=lambda order: sum(map(list.count, beside, map(_z_signs, order))),
    )
    words = rng.randrange(4), rng.randrange(4)
    return [tuple(code ^ word for code in frame) for frame, word in zip(best, words, strict=True)]


@lru_cache(maxsize=1024)
def _pauli(code: int, wire: Hashable) -> Operator:
    return getattr(qml, LETTERS[code])([wire])


def _is_twirled(shape: Shape) -> bool:
    return len(shape[1]) == 2 and (shape[0] in _CLIFFORDS or shape[0] in _ROTATIONS)


def _word_of(rotation: Operator) -> Sequence[tuple[Hashable, str]]:
    if len(name := rotation.name) == 2:
        return [(rotation.wires[0], name[1])]
    return [pair for word in known_words(rotation) or () for pair in word]


@cache
def _moved(clifford: str, *frames: Frame) -> list[Frame]:
    """Return the frames after a Clifford gate."""
    codes = np.array(frames[0]) if len(frames) == 1 else 4 * np.array(frames[0]) + frames[1]
    return list(map(tuple, action(clifford)[0][:, codes].tolist()))


@lru_cache(maxsize=4096)
def _flips(*letters: tuple[Frame, str]) -> list[bool]:
    """Whether each variant's frame anticommutes with a word, given each wire's frame and letter."""
    clashes = ([code not in (0, LETTERS.index(p)) for code in frame] for frame, p in letters)
    return [sum(column) % 2 == 1 for column in zip(_NO_FRAME, *clashes, strict=True)]


@cache
def _z_signs(frame: Frame) -> Frame:
    """In which variants a Z error on the wire has the other sign than in the first."""
    return tuple((code ^ frame[0]) & 1 for code in frame)
