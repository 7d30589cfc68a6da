"""Finds windows: runs of gates whose derivatives hardly depend on where in the run they are read.

Moving the reading of a gate j across a gate k changes it, to first order, by θₖ⟨[[Gₖ, Gⱼ], M]⟩.
That is zero for every M if [Gₖ, Gⱼ] annihilates the basis state that the circuit starts from, as
it does for two double excitations, or two single ones, from occupied to empty wires.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from functools import lru_cache

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from . import gates
from .paulis.observables import PauliSum
from .paulis.words import letter_table
from .structure import Circuit

# A window's bias is about this many times its noise, times the root of the budget, the amplitude
# of its own gates and that of all the gates up to its end. The benchmark "window-trust" checks it.
_BIAS_OVER_NOISE = 0.02
_TOLERATED_BIAS = 0.5
# Beyond this amplitude the state is far from its basis state, and higher orders take over.
_FARTHEST = 0.8

Window = tuple[int, ...]
"""The positions of its gates, in order."""


def windows_of(circuit: Circuit, budget: int) -> tuple[Window, ...]:
    """Cut the small rotations at the start of a circuit into windows, each as long as it may be."""
    ones, generators = _start_of(circuit)
    if not generators:
        return ()
    may_cross = _commute_on(frozenset(ones), tuple(generators.values()))
    most = _TOLERATED_BIAS / (_BIAS_OVER_NOISE * math.sqrt(budget))
    windows: list[list[int]] = []
    own, so_far = _Amplitude(), _Amplitude()
    for number, (position, generator) in enumerate(generators.items()):
        angle = float(np.max(np.abs(circuit.operations[position].data[0])))
        if (reached := so_far.add(generator, angle)) > _FARTHEST:
            break
        others = slice(number - len(windows[-1]) if windows else 0, number)
        is_short = own.add(generator, angle) * reached <= most
        if not (windows and is_short and may_cross[number, others].all()):
            windows.append([])
            (own := _Amplitude()).add(generator, angle)
        windows[-1].append(position)
    return tuple(map(tuple, windows))


class _Amplitude:
    """How far some rotations move a basis state, to first order in their angles."""

    def __init__(self) -> None:
        self._by_flip: dict[frozenset[Hashable], float] = defaultdict(float)

    def add(self, generator: PauliSum, angle: float) -> float:
        """Gates that flip the same wires lead to the same state, so theirs add up linearly."""
        self._by_flip[generator.words[0].x] += angle * generator.sizes.sum()
        return math.hypot(*self._by_flip.values())


def _start_of(circuit: Circuit) -> tuple[set[Hashable], dict[int, PauliSum]]:
    """Return the wires that start in |1⟩, and the generators of the rotations that follow.

    They end at the first gate whose generator does not turn a basis state into one other.
    """
    ones: set[Hashable] = set()
    generators: dict[int, PauliSum] = {}
    for position, gate in enumerate(circuit.operations):
        if isinstance(gate, qml.X | qml.BasisState) and not generators:
            bits = gate.data[0] if gate.data else [1]
            if np.ndim(bits) > 1:
                break
            ones ^= {wire for wire, bit in zip(gate.wires, bits, strict=True) if bit}
            continue
        generator = circuit.slicer.generator(position)
        if not generator or len({word.x for word in generator.words}) > 1:
            break
        generators[position] = generator
    return ones, generators


@lru_cache(maxsize=16)
def _commute_on(ones: Collection[Hashable], generators: Sequence[PauliSum]) -> np.ndarray:
    """Return whether the commutator of each two generators annihilates the basis state."""
    table, wires = letter_table([word for generator in generators for word in generator.words])
    firsts = np.cumsum([0, *map(len, generators)])[:-1]
    # Each generator takes a basis state to one other, so two of them lead to the same state in
    # either order, and only their factors have to agree.
    start = np.array([wire in ones for wire in wires])
    states = np.vstack([start ^ (table[firsts] & 1), start])
    signs = (-1.0) ** ((table >> 1).astype(float) @ states.T)
    coefficients = np.concatenate([g.coefficients / g.sizes.sum() for g in generators])
    phases = 1j ** (table == 3).sum(axis=1)
    factors = np.add.reduceat((coefficients * phases)[:, None] * signs, firsts)
    in_turn = factors[:, :-1] * factors[:, -1]
    return np.isclose(in_turn, in_turn.T)


@lru_cache(maxsize=16)
@qml.QueuingManager.stop_recording()
def with_copies_at_the_ends(
    circuit: Circuit, windows: Sequence[Window], members: Sequence[int]
) -> Circuit:
    """Return the circuit with an idle copy of each member where its window starts, and ends.

    ``members`` lists the positions of the gates to be read. Only the copies are differentiated: the
    parameters of those of member n are 2n and 2n + 1.
    """

    def copies(window: Window, end: int) -> Iterator[tuple[int | None, int]]:
        return ((2 * members.index(p) + end, p) for p in window if p in members)

    starts, ends = ({window[k]: window for window in windows} for k in (0, -1))
    listed: list[tuple[int | None, int]] = []
    for position in range(len(circuit.operations)):
        listed += copies(starts.get(position, ()), 0)
        listed += [] if position in circuit.idle else [(None, position)]
        listed += copies(ends.get(position, ()), 1)
    at_zero = {p: gates.with_data(circuit.operations[p], [0.0]) for p in members}

    def derive(operations: Sequence[Operator]) -> list[Operator]:
        return [operations[p] if index is None else at_zero[p] for index, p in listed]

    places = {index: (k, 0) for k, (index, _) in enumerate(listed) if index is not None}
    idle = [position for position, _ in places.values()]
    return Circuit(
        derive(circuit.operations), places, circuit.shift, idle, origin=(circuit, derive)
    )
