"""Lowers entries of the Fubini-Study metric: gᵢⱼ = -½ ∂ᵢ∂ⱼ |⟨ψ(θ₀)|ψ(θ)⟩|² at θ = θ₀."""

from __future__ import annotations

from collections.abc import Collection

from pennylane.tape import QuantumScript

from ..errors import UnsupportedError
from ..options import Options
from ..protocol import gates
from ..protocol.circuits import Circuit, DetectorCircuit
from ..protocol.observables import BasisProjector
from .entries import Entry
from .formulas import Formula
from .lowering import Placement
from .preparation import flattened, read_gates
from .sites import Site
from .tasks import DetectorTask


class MetricLowering:
    """The projector on ψ(θ₀) is that on |0…0⟩, after the unshifted circuit has been undone."""

    def __init__(
        self, tape: QuantumScript, wanted: Collection[int], options: Options, site: Site
    ) -> None:
        self._placement = Placement(tape, options, site)
        whole, demanded = read_gates(tape, wanted, self._placement.take_wire)
        self._flat = flattened(whole, keep_preparation=False)
        self._circuit = Circuit(self._flat.operations, options.shift)
        obstacles = [op.name for op in self._flat.operations if not gates.can_undo(op)]
        if obstacles or demanded:
            raise UnsupportedError(
                f"The metric tensor needs a pure state from unitary gates, but the circuit has "
                f"{obstacles[0] if obstacles else 'postselection'}. Take it out."
            )

    def formula(self, output: int, entry: Entry) -> Formula:
        task = self._task(entry)
        return Formula(lambda read: 0.0 if task is None else -read(task) / 2)

    def _task(self, entry: Entry) -> DetectorTask | None:
        if any(i not in self._flat.slots for i in entry):
            return None
        slots = [self._flat.slots[i] for i in entry]
        # Later gates act alike on both states, and unrelated ones factor out.
        first, second = (set(self._circuit.cones.past(0, [position])) for position, _ in slots)
        if first.isdisjoint(second):
            return None
        kept = sorted(first | second)
        forward = [self._flat.operations[i] for i in kept]
        overlap = Circuit([*forward, *map(self._circuit.inverse, kept[::-1])], self._circuit.shift)
        path = overlap.path([(kept.index(position), place) for position, place in slots])
        if not path:
            return None
        wires = tuple(dict.fromkeys(wire for op in forward for wire in op.wires))
        projector = BasisProjector(wires, (0,) * len(wires))
        mask = overlap.cones.mask(wires)
        return self._placement.task(DetectorCircuit(overlap, path, projector, mask))
