"""Entries of the metric as covariances of generators, which need no detector."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from scipy.cluster.hierarchy import DisjointSet

from ..circuits.structure import Derivative
from ..estimation.estimates import Estimate, Reading
from ..readout.commuting import MAX_TALLIED_WIRES, Readout
from .setting import Setting
from .tasks import Batches, Task


def covariances(
    setting: Setting, wanted: Sequence[Derivative]
) -> tuple[list[Task], list[Derivative]]:
    """Return the tasks that read metric entries as covariances, and the entries that they leave.

    Gates that are linked by wanted entries form a block of the metric. Blocks that can be measured
    in one circuit share a task.
    """
    if setting.nominal_shots < 2:  # one shot has no covariance
        return [], list(wanted)
    circuit, sampled = setting.circuit, setting.shots is not None
    slicer = circuit.slicer
    groups: list[set[int]] = []

    def fits(positions: set[int]) -> bool:
        generators = [slicer.generator(position) for position in positions]
        wires = {wire for position in positions for wire in circuit.operations[position].wires}
        return (
            all(generators)
            and slicer.independent(positions)
            and (sampled or len(wires) <= MAX_TALLIED_WIRES)
        )

    blocks = DisjointSet(circuit.positions(index for entry in wanted for index in entry))
    for entry in wanted:
        blocks.merge(*circuit.positions(entry))
    for block in filter(fits, sorted(blocks.subsets(), key=min)):
        group = next((group for group in groups if fits(group | block)), None)
        if group is None:
            group = set()
            groups.append(group)
        group.update(block)
    tasks: list[Task] = [
        CovarianceTask(setting, [e for e in wanted if circuit.positions(e)[0] in g]) for g in groups
    ]
    served = {entry for task in tasks for entry in task.derivatives}
    return tasks, [entry for entry in wanted if entry not in served]


class CovarianceTask(Task):
    """Reads second derivatives of the overlap as -2 Cov(Gᵢ, Gⱼ), all from one shared budget."""

    kind = "direct"

    def __init__(self, setting: Setting, wanted: Sequence[Derivative]) -> None:
        super().__init__(setting, wanted)
        circuit, self.budgets = setting.circuit, 1.0
        pairs = list(map(circuit.positions, wanted))
        positions = sorted({position for pair in pairs for position in pair})
        self._pairs = np.searchsorted(positions, pairs).T
        gate_slice = circuit.slicer.slice_of(positions)
        self._readout = Readout(list(gate_slice.generators.values()), setting.device)
        # The slice's own gates commute with all its generators, so they can be left out.
        kept = set(circuit.cones.past(0, positions)) - {*positions, *gate_slice.undone}
        self._operations = [*(circuit.operations[i] for i in sorted(kept)), *self._readout.gates]

    def two_qubit_gates(self) -> int:
        return self.setting.count(self._operations)

    def run(self, shots: int | None) -> Batches[Estimate]:
        shots = shots and max(shots, 2)
        with qml.QueuingManager.stop_recording():
            tape = QuantumScript(
                self._operations, self._readout.measurements(), shots, trainable_params=[]
            )
        ((result, shots),) = yield [tape]
        _, sample_covariance = next(self._readout.moments(result))
        bessel_correction = shots / (shots - 1) if shots else 1
        covariance = sample_covariance * bessel_correction
        return Estimate(-2 * covariance[*self._pairs], readings=(Reading(0.0, shots),))
