"""The paper's protocol: each derivative has its own path, with a coupling at every stop."""

from __future__ import annotations

from typing import Any

from pennylane.operation import Operator

from ..circuits.detector_circuits import DetectorCircuit
from ..circuits.terms import Terms
from .detector_tasks import DetectorTask, band_of
from .tasks import Setting, Slots


def path_task(setting: Setting, terms: Terms, slots: Slots, indices: frozenset[int]) -> PathTask:
    circuit = setting.circuit
    return PathTask(
        setting, slots, DetectorCircuit(circuit, circuit.path(slots), *terms.select(indices))
    )


class PathTask(DetectorTask):
    kind = "standard"

    def __init__(self, setting: Setting, slots: Slots, circuit: DetectorCircuit) -> None:
        weights = [stop.weight for stop in circuit.stops]
        band, stretch = band_of(circuit.observable, weights, len(set(slots)), setting.batch)
        super().__init__(setting, circuit.observable, band, stretch)
        self.shares, self._circuit = {slots: 1.0}, circuit

    def operations(self, strength: Any) -> list[Operator]:
        return self._circuit.operations(strength, self._detector)
