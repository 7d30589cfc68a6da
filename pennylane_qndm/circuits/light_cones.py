"""Which gates and terms a shifted gate can reach."""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from functools import cached_property, reduce
from operator import or_

import pennylane as qml
from pennylane.operation import Operator

from .paulis.observables import plain_label


def all_wires(op: Operator) -> list[Hashable]:
    """Return the wires of an operation, including its work wires."""
    return [*op.wires, *(getattr(op, "work_wires", None) or ())]


def bits_of(mask: int) -> Iterator[int]:
    """Yield the places of a mask's set bits, lowest first."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


class LightCones:
    """Causal structure of a list of gates, with sets of wires held as bit masks."""

    def __init__(
        self, gates: Sequence[Operator], idle: Collection[int] = (), like: LightCones | None = None
    ) -> None:
        """``idle`` gates are ignored unless a query names them. ``like`` lends its wires' bits."""
        self._running = [position for position in range(len(gates)) if position not in idle]
        self._bits: dict[Hashable, int] = like._bits if like else {}
        self.supports = [self.mask(touched(gate)) for gate in gates]
        self._futures: dict[int, tuple[list[int], int]] = {}

    def mask(self, wires: Iterable[Hashable]) -> int:
        """Return the bit mask of some wires. A wire is given a new bit when it is first seen."""
        return reduce(
            or_, (self._bits.setdefault(plain_label(w), 1 << len(self._bits)) for w in wires), 0
        )

    def future(self, position: int) -> tuple[list[int], int]:
        """Return the positions of the later gates that a gate influences, and the wires reached."""
        if position not in self._futures:
            self._futures[position] = self._trace_future(position)
        return self._futures[position]

    def _trace_future(self, position: int) -> tuple[list[int], int]:
        reach = self.supports[position]
        later = []
        for index in self._running[bisect_right(self._running, position) :]:
            if self.supports[index] & reach:
                reach |= self.supports[index]
                later.append(index)
        return later, reach

    def past(self, wires: int, gates: Iterable[int] = ()) -> list[int]:
        """Return the positions of the gates that influence some wires or the given gates."""
        wanted = set(gates)
        earlier = []
        for index in sorted(wanted.union(self._running), reverse=True):
            if self.supports[index] & wires or index in wanted:
                wires |= self.supports[index]
                earlier.append(index)
        return earlier[::-1]

    def past_mask(self, wires: int) -> int:
        """Return ``past(wires)`` as a mask over positions, which is quicker for many queries."""
        return reduce(or_, (self._pasts[bit] for bit in bits_of(wires)), 0)

    @cached_property
    def _pasts(self) -> dict[int, int]:
        pasts: dict[int, int] = defaultdict(int)
        for position in self._running:
            bits = list(bits_of(self.supports[position]))
            past = reduce(or_, (pasts[bit] for bit in bits), 1 << position)
            pasts.update(dict.fromkeys(bits, past))
        return pasts

    def wires_of(self, positions: Iterable[int]) -> int:
        return reduce(or_, (self.supports[position] for position in positions), 0)


def touched(gate: Operator) -> list[Hashable]:
    """Return a gate's wires. The outcome of a mid-circuit measurement counts as one more wire."""
    if isinstance(gate, qml.ops.MidMeasure | qml.ops.PauliMeasure):
        return [*gate.wires, ("outcome", gate.meas_uid)]
    if isinstance(gate, qml.ops.Conditional):
        outcomes = [("outcome", m.meas_uid) for m in gate.meas_val.measurements]
        return [*all_wires(gate.base), *outcomes]
    return all_wires(gate)
