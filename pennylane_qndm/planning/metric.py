"""The Fubini-Study metric: gᵢⱼ = -½ ∂ᵢ∂ⱼ |⟨ψ(θ₀)|ψ(θ)⟩|² at θ = θ₀."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import replace
from functools import cache

from pennylane.tape import QuantumScript

from ..circuits import gates
from ..circuits.structure import Circuit, Derivative
from ..circuits.terms import Terms
from ..devices.description import DeviceInfo
from ..errors import UnsupportedError
from ..modes.division import Budgets
from ..options import Options
from ..paulis.observables import BasisProjector
from ..protocols.covariances import covariances
from ..protocols.setting import Setting
from ..protocols.spare_wires import SpareWires
from ..protocols.standard import PathTask, stops_of
from ..protocols.tasks import Task
from ..tapes.gate_lists import flattened, read_gates
from ..tapes.rotations import in_rotations
from .formulas import ZERO, Formula


class Metric:
    """The formulas for the metric's entries, which a plan uses in place of ``Outputs``.

    The overlap with ψ(θ₀) is measured by undoing the unshifted circuit and projecting on |0…0⟩.
    """

    def __init__(
        self,
        tape: QuantumScript,
        derivatives: Collection[Derivative],
        options: Options,
        device: DeviceInfo,
    ) -> None:
        wires = SpareWires(tape, options, device)
        unflattened, postselected = read_gates(tape, set().union(*derivatives), wires.copy_of)
        if options.mode != "standard":
            unflattened = in_rotations(unflattened, allow_sums=False)
        self._flat = flattened(unflattened, keep_preparation=False)
        self._circuit = Circuit(self._flat.operations, self._flat.places, options.shift)
        self.setting = Setting.of(
            self._circuit, options, device, wires, shots=min(tape.shots, default=None)
        )
        self._past = cache(lambda position: set(self._circuit.cones.past(0, [position])))
        obstacles = [op.name for op in self._flat.operations if not gates.can_undo(op)]
        if obstacles or postselected:
            raise UnsupportedError(
                f"The metric tensor needs a pure state from unitary gates, but the circuit has "
                f"{obstacles[0] if obstacles else 'postselection'}. Take it out."
            )

    def formula(self, output: int, entry: Derivative) -> Formula:
        if any(i not in self._flat.places for i in entry):
            return ZERO
        first, second = map(self._past, self._circuit.positions(entry))
        # If the gates' past light cones are disjoint, the state factorises and the entry is zero.
        if first.isdisjoint(second) or not stops_of(self._circuit, entry):
            return ZERO
        return Formula.constant(-0.5) * Formula.measured(self, entry)

    def tasks(self, quantity: Hashable, budgets: Budgets) -> list[Task]:
        tasks: list[Task] = []
        wanted = list(budgets)
        if self.setting.options.mode != "standard":
            tasks, wanted = covariances(self.setting, wanted)
        return [*tasks, *(self._by_overlap(entry, budgets[entry]) for entry in wanted)]

    def _by_overlap(self, entry: Derivative, budgets: float) -> Task:
        """Return the standard mode's task for one second derivative of the overlap."""
        circuit = self._circuit
        # Gates outside the two past light cones act alike on both states, and cancel.
        kept = sorted(set.union(*map(self._past, circuit.positions(entry))))
        forward = [circuit.operations[i] for i in kept]
        places = {i: (kept.index(circuit.places[i][0]), circuit.places[i][1]) for i in entry}
        overlap = Circuit([*forward, *map(circuit.inverse, kept[::-1])], places, circuit.shift)
        wires = tuple(dict.fromkeys(wire for op in forward for wire in op.wires))
        terms = Terms(BasisProjector(wires, (0,) * len(wires)), overlap.cones)
        task = PathTask(replace(self.setting, circuit=overlap), entry, terms, terms.everything)
        task.budgets = budgets
        return task
