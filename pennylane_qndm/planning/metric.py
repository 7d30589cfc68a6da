"""The Fubini-Study metric: gᵢⱼ = -½ ∂ᵢ∂ⱼ |⟨ψ(θ₀)|ψ(θ)⟩|² at θ = θ₀."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cache
from typing import Any

from pennylane.tape import QuantumScript

from ..circuits import gates
from ..circuits.detector_circuits import Circuit, DetectorCircuit
from ..circuits.terms import Terms
from ..devices.description import DeviceInfo
from ..errors import UnsupportedError
from ..options import Options
from ..paulis.observables import BasisProjector
from ..protocols.covariances import covariances
from ..protocols.spare_wires import SpareWires
from ..protocols.standard import PathTask
from ..protocols.tasks import Setting, Slots, Task
from ..tapes.gate_lists import flattened, read_gates
from ..tapes.parameters import Derivative
from ..tapes.rotations import in_rotations
from .outputs import Read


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
        self._circuit = Circuit(self._flat.operations, options.shift)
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

    def formula(self, output: int, derivative: Derivative, read: Read) -> Any:
        if any(i not in self._flat.slots for i in derivative):
            return 0.0
        slots = tuple(self._flat.slots[i] for i in derivative)
        # If the gates' past light cones are disjoint, the state factorises and the entry is zero.
        unrelated = self._past(slots[0][0]).isdisjoint(self._past(slots[1][0]))
        if unrelated or not self._circuit.path(slots):
            return 0.0
        return -read((self._tasks, slots)) / 2

    def _tasks(self, wanted: Sequence[Slots], share: float) -> list[Task]:
        tasks: list[Task] = []
        if self.setting.options.mode != "standard":
            tasks, wanted = covariances(self.setting, wanted)
        return [*tasks, *map(self._task, wanted)]

    def _task(self, slots: Slots) -> Task:
        """Return the standard mode's task for one second derivative of the overlap."""
        # Gates outside the two past light cones act alike on both states, and cancel.
        kept = sorted(self._past(slots[0][0]) | self._past(slots[1][0]))
        forward = [self._flat.operations[i] for i in kept]
        overlap = Circuit([*forward, *map(self._circuit.inverse, kept[::-1])], self._circuit.shift)
        path = overlap.path([(kept.index(position), place) for position, place in slots])
        wires = tuple(dict.fromkeys(wire for op in forward for wire in op.wires))
        projector = BasisProjector(wires, (0,) * len(wires))
        circuit = DetectorCircuit(overlap, path, 1, overlap.cones.mask(wires))
        terms = Terms(projector, overlap.cones)
        return PathTask(self.setting, slots, circuit, terms, terms.everything)
