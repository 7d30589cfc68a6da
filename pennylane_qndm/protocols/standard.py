"""The paper's protocol: each derivative has its own path, with a coupling at every stop."""

from __future__ import annotations

from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from ..circuits.detector_circuits import DetectorCircuit
from ..circuits.terms import Terms
from ..estimation.probes import Probe
from .detector_tasks import DetectorTask, Parts, band_of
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
        super().__init__(setting, band, stretch)
        self._detector = setting.wires.detector(circuit.observable)
        self.shares, self._circuit = {slots: 1.0}, circuit

    def operations(self, strength: Any) -> list[Operator]:
        return self._circuit.operations(strength, self._detector)

    def _parts(self, probe: Probe) -> Parts:
        measured = (qml.X if probe.real else qml.Y)([self._detector.wire])
        return [(self.operations(probe.strength * self._stretch), [qml.expval(measured)])]
