"""The formulas for the entries of the Fubini-Study metric."""

from collections.abc import Hashable
from functools import cache
from itertools import product
from typing import Any

from cachetools import LRUCache

from ..circuits import gates
from ..circuits.structure import Circuit, Derivative
from ..errors import UnsupportedError
from ..protocols.setting import MOST_KNOWN, Setting
from ..protocols.standard import stops_of
from .formulas import ZERO, Formula
from .modes.division import Division, Portions
from .modes.metric_entries import metric_tasks
from .sources import Source


class Metric:
    """What a program uses in place of ``Outputs``."""

    name = "metric"

    def __init__(self, source: Source, circuit: Circuit) -> None:
        self.source, self.circuit = source, circuit
        self.known: Any = LRUCache(MOST_KNOWN)
        self.joint_of: dict[Hashable, Hashable] = {}
        self._past = cache(lambda position: set(circuit.cones.past(0, [position])))
        obstacles = [op.name for op in circuit.operations if not gates.can_undo(op)]
        if obstacles or source.postselected:
            raise UnsupportedError(
                f"The metric tensor needs a pure state from unitary gates, but the circuit has "
                f"{obstacles[0] if obstacles else 'postselection'}. Take it out."
            )
        self.formulas = {(entry, 0): self._formula(entry) for entry in source.derivatives}

    def _formula(self, entry: Derivative) -> Formula:
        """The metric is bilinear, so parameters that feed several rotations give a double sum."""
        parts = product(
            *(self.source.gates.sums.get(index, {index: 1.0}).items() for index in entry)
        )
        terms = (Formula.constant(a * b) * self._measured((i, j)) for (i, a), (j, b) in parts)
        return Formula.sum(terms)

    def _measured(self, entry: Derivative) -> Formula:
        if any(i not in self.circuit.places for i in entry):
            return ZERO
        first, second = map(self._past, self.circuit.positions(entry))
        # If the gates' past light cones are disjoint, the state factorises and the entry is zero.
        if first.isdisjoint(second) or not stops_of(self.circuit, entry):
            return ZERO
        return Formula.measured(self, tuple(sorted(entry)))

    def tasks(self, setting: Setting, quantity: Hashable, portions: Portions) -> Division:
        return metric_tasks(setting, portions)
