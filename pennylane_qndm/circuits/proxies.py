"""A rough state of a circuit, from its largest few amplitudes. It only plans shots."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from heapq import nlargest

import numpy as np

from .paulis.cliffords import as_clifford
from .paulis.observables import PauliSum
from .paulis.splitting import GENERIC, State
from .structure import Circuit

# Angles are rounded to this grid, so that the steps of a training share their proxies. It includes
# the right angles.
_GRID = math.pi / 32
# The variance that every word is allowed for what rounding hides. A proxy that has lost more than
# this share of the state is given up. The benchmark "energy" checks both.
_LEAST_DOUBT, _MOST_LOST = 0.005, 0.3

Turns = tuple[tuple[PauliSum, float], ...]
"""Gates exp(iθG), as pairs of G and θ. The words of each G commute."""


def rough_turns(circuit: Circuit, positions: Iterable[int]) -> Turns | None:
    """Return the gates at these positions, or None if one is no rotation or Clifford gate."""
    turns = []
    for position in positions:
        gate = circuit.operations[position]
        if gate.data and (generator := circuit.slicer.generator(position)):
            # A shared time or a scaled generator has a grid in proportion.
            grid = _GRID / (2 * generator.sizes.sum())
            turns += [(generator, grid * n)] if (n := round(float(gate.data[0]) / grid)) else []
        elif (clifford := as_clifford(gate)) is not None:
            turns += [(PauliSum((axis,), (-0.5,)), n * math.pi / 2) for axis, n in clifford]
        else:
            return None
    return tuple(turns)


def proxy(turns: Turns | None, wires: Sequence[Hashable], most: int, kept: float = 1.0) -> State:
    """Return at most ``most`` amplitudes, of which the device's noise has ``kept`` this share.

    The state's first columns are ``wires``.
    """
    if turns is None or not most:
        return GENERIC
    bit: dict[Hashable, int] = defaultdict(lambda: 1 << len(bit))
    bit.update((wire, 1 << place) for place, wire in enumerate(wires))
    amplitudes = {0: 1 + 0j}
    for generator, angle in turns:
        by_flip = defaultdict(list)
        for word, size in generator.items():
            x, z = sum(bit[w] for w in word.x), sum(bit[w] for w in word.z)
            by_flip[x].append((z, angle * size * 1j ** (x & z).bit_count()))
        for flip, signs in by_flip.items():
            turned = _turned(amplitudes, flip, signs)
            amplitudes = dict(nlargest(4 * most, turned.items(), key=lambda pair: abs(pair[1])))
        if kept * sum(abs(a) ** 2 for a in amplitudes.values()) < 1 - _MOST_LOST:
            return GENERIC
    states, values = zip(*list(amplitudes.items())[:most], strict=True)
    if kept * (weight := float(np.sum(np.abs(values) ** 2))) < 1 - _MOST_LOST:
        return GENERIC
    bits = np.array([[state >> k & 1 for k in range(len(bit))] for state in states], np.uint8)
    return State(bits, np.array(values) / weight**0.5, _LEAST_DOUBT + (1 - kept * weight) / 2)


def _turned(
    amplitudes: dict[int, complex], flip: int, signs: list[tuple[int, complex]]
) -> dict[int, complex]:
    """Apply exp(iA), where A takes each basis state to one other, times a signed sum."""
    turned: dict[int, complex] = defaultdict(complex)
    for state, amplitude in amplitudes.items():
        factor = sum(-size if (state & z).bit_count() & 1 else size for z, size in signs)
        turned[state] += math.cos(angle := abs(factor)) * amplitude
        if angle:
            turned[state ^ flip] += 1j * math.sin(angle) / angle * factor * amplitude
    return {state: a for state, a in turned.items() if abs(a) > 1e-4}
