"""An entry of the metric for gates with no known generator: gᵢⱼ = -½ ∂ᵢ∂ⱼ |⟨ψ(θ₀)|ψ(θ)⟩|²."""

from __future__ import annotations

from dataclasses import replace

from ...circuits.structure import Circuit, Derivative
from ...circuits.terms import Terms
from ...couplings.counting import ConeCounter
from ...estimation.estimates import Estimate
from ...paulis.observables import BasisProjector
from ..joint import JointCircuits
from ..setting import Setting
from ..standard import PathTask
from ..tasks import Batches, Task


class OverlapTask(Task):
    """Differentiates the projector on |0…0⟩, in a circuit that undoes ψ(θ₀).

    It takes the paper's protocol or, with no wire for a detector, counts that outcome at each stop.
    """

    def __init__(self, setting: Setting, entry: Derivative) -> None:
        super().__init__(setting, [entry])
        circuit = setting.circuit
        # Gates outside the two past light cones act alike on both states, and cancel.
        kept = circuit.needed(0, circuit.positions(entry))
        forward = [circuit.operations[i] for i in kept]
        places = {i: (kept.index(circuit.places[i][0]), circuit.places[i][1]) for i in entry}
        gates = [*forward, *map(circuit.inverse, kept[::-1])]
        overlap = Circuit(gates, places, circuit.shift, proves_zeros=False)
        wires = tuple(dict.fromkeys(wire for op in forward for wire in op.wires))
        terms = Terms(BasisProjector(wires, (0,) * len(wires)), overlap.cones)
        setting = replace(
            setting, circuit=overlap, cone_gates=ConeCounter(overlap, setting.counter)
        )
        if setting.wires.has_detector or setting.options.mode == "standard":
            self.nested = [PathTask(setting, entry, terms, terms.everything)]
        else:
            self.nested = JointCircuits(setting, entry, [terms]).tasks()
        (task,) = self.nested
        self.kind, self.norm = task.kind, task.norm
        self.least_shots, self.useful_shots = task.least_shots, task.useful_shots

    def in_setting(self, setting: Setting) -> Task:
        return OverlapTask(setting, self.derivatives[0])

    def run(self, shots: int | None) -> Batches[Estimate]:
        return (yield from self.nested[0].run(shots)).scaled(-0.5)
