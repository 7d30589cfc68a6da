"""An entry of the metric for gates with no known generator: gᵢⱼ = -½ ∂ᵢ∂ⱼ |⟨ψ(θ₀)|ψ(θ)⟩|²."""

from collections.abc import Sequence
from dataclasses import replace

from pennylane.operation import Operator

from ...circuits.couplings.counting import ConeCounter
from ...circuits.gates import inverse
from ...circuits.paulis.observables import BasisProjector
from ...circuits.structure import Circuit, Derivative
from ...circuits.terms import Terms
from ..estimation.estimates import Estimate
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
        places = {i: (kept.index(circuit.places[i][0]), circuit.places[i][1]) for i in entry}

        def derive(operations: Sequence[Operator]) -> list[Operator]:
            return [*(operations[i] for i in kept), *(inverse(operations[i]) for i in kept[::-1])]

        gates = derive(circuit.operations)
        overlap = Circuit(gates, places, circuit.shift, (), False, (circuit, derive))
        wires = tuple(dict.fromkeys(wire for op in gates for wire in op.wires))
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

    def run(self, shots: int | None) -> Batches[Estimate]:
        return (yield from self.nested[0].run(shots)).scaled(-0.5)
