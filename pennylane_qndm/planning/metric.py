"""The formulas for the entries of the Fubini-Study metric."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from functools import cache
from itertools import product

from pennylane.tape import QuantumScript

from ..circuits import gates
from ..circuits.structure import Circuit, Derivative
from ..devices.description import DeviceInfo
from ..errors import UnsupportedError
from ..modes.division import Division, Portions
from ..modes.metric_entries import metric_tasks
from ..options import Options
from ..protocols.setting import Setting
from ..protocols.spare_wires import SpareWires
from ..protocols.standard import stops_of
from ..tapes.gate_lists import flattened, read_gates
from ..tapes.rotations import in_rotations
from ..tapes.tangents import with_tangents
from .formulas import ZERO, Formula


class Metric:
    """What a plan uses in place of ``Outputs``. The tape's measurements play no part."""

    def __init__(
        self,
        tape: QuantumScript,
        derivatives: Collection[Derivative],
        options: Options,
        device: DeviceInfo,
    ) -> None:
        wires = SpareWires(tape, options, device)
        unflattened, postselected = read_gates(tape, set().union(*derivatives), wires.copy_of)
        # An entry holds only first derivatives of the state, so tangents can serve it.
        unflattened = in_rotations(with_tangents(unflattened))
        self._sums = unflattened.sums
        self.joint_of: dict[Hashable, Hashable] = {}
        self._flat = flattened(unflattened, device, keep_preparation=False)
        self._circuit = Circuit(self._flat.operations, self._flat.places, options.shift)
        self.setting = Setting.of(self._circuit, options, device, wires, budgets=list(tape.shots))
        self._past = cache(lambda position: set(self._circuit.cones.past(0, [position])))
        obstacles = [op.name for op in self._flat.operations if not gates.can_undo(op)]
        if obstacles or postselected:
            raise UnsupportedError(
                f"The metric tensor needs a pure state from unitary gates, but the circuit has "
                f"{obstacles[0] if obstacles else 'postselection'}. Take it out."
            )

    def formula(self, output: int, entry: Derivative) -> Formula:
        """The metric is bilinear, so parameters that feed several rotations give a double sum."""
        parts = product(*(self._sums.get(index, {index: 1.0}).items() for index in entry))
        terms = (Formula.constant(a * b) * self._measured((i, j)) for (i, a), (j, b) in parts)
        return Formula.sum(terms)

    def _measured(self, entry: Derivative) -> Formula:
        if any(i not in self._flat.places for i in entry):
            return ZERO
        first, second = map(self._past, self._circuit.positions(entry))
        # If the gates' past light cones are disjoint, the state factorises and the entry is zero.
        if first.isdisjoint(second) or not stops_of(self._circuit, entry):
            return ZERO
        return Formula.measured(self, tuple(sorted(entry)))

    def tasks(self, quantity: Hashable, portions: Portions) -> Division:
        return metric_tasks(self.setting, portions)
