"""An entry of the metric for gates with no known generator: gᵢⱼ = -½ ∂ᵢ∂ⱼ |⟨ψ(θ₀)|ψ(θ)⟩|²."""

from __future__ import annotations

from dataclasses import replace

from ..circuits.structure import Circuit, Derivative
from ..circuits.terms import Terms
from ..estimation.estimates import Estimate
from ..paulis.observables import BasisProjector
from .setting import Setting
from .standard import PathTask
from .tasks import Batches, Task


class OverlapTask(PathTask):
    """The paper's protocol, on a circuit that undoes ψ(θ₀) and with the projector on |0…0⟩."""

    @classmethod
    def of(cls, setting: Setting, entry: Derivative) -> OverlapTask:
        circuit = setting.circuit
        # Gates outside the two past light cones act alike on both states, and cancel.
        kept = circuit.needed(0, circuit.positions(entry))
        forward = [circuit.operations[i] for i in kept]
        places = {i: (kept.index(circuit.places[i][0]), circuit.places[i][1]) for i in entry}
        gates = [*forward, *map(circuit.inverse, kept[::-1])]
        overlap = Circuit(gates, places, circuit.shift, proves_zeros=False)
        wires = tuple(dict.fromkeys(wire for op in forward for wire in op.wires))
        terms = Terms(BasisProjector(wires, (0,) * len(wires)), overlap.cones)
        return cls(replace(setting, circuit=overlap), entry, terms, terms.everything)

    def in_setting(self, setting: Setting) -> Task:
        return self.of(setting, self.derivatives[0])

    def run(self, shots: int | None) -> Batches[Estimate]:
        return (yield from super().run(shots)).scaled(-0.5)
