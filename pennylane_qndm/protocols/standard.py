"""The paper's protocol: each derivative has its own path, with a coupling at every stop."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pennylane.operation import Operator

from ..circuits.detector_circuits import DetectorCircuit
from ..paulis.observables import Observable
from .detector_tasks import DetectorTask, band_of
from .tasks import Setting, Slots, Task


def standard(setting: Setting, observable: Observable, wanted: Sequence[Slots]) -> list[Task]:
    def task(slots: Slots) -> Task:
        terms, wires = setting.circuit.visible_terms(observable, slots)
        assert terms is not None
        path = setting.circuit.path(slots)
        return PathTask(setting, slots, DetectorCircuit(setting.circuit, path, terms, wires))

    return list(map(task, wanted))


class PathTask(DetectorTask):
    def __init__(self, setting: Setting, slots: Slots, circuit: DetectorCircuit) -> None:
        weights = [stop.weight for stop in circuit.stops]
        band, stretch = band_of(circuit.observable, weights, len(set(slots)), setting.batch)
        super().__init__(setting, circuit.observable, band, stretch)
        self.shares, self._circuit = {slots: 1.0}, circuit

    def operations(self, strength: Any) -> list[Operator]:
        return self._circuit.operations(strength, self._detector)
