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
    path = DetectorCircuit(circuit, circuit.path(slots), len(indices), terms.wires_of(indices))
    return PathTask(setting, slots, path, terms, indices)


class PathTask(DetectorTask):
    kind, uses_detector = "standard", True

    def __init__(
        self,
        setting: Setting,
        slots: Slots,
        circuit: DetectorCircuit,
        terms: Terms,
        indices: frozenset[int],
    ) -> None:
        weights = [stop.weight for stop in circuit.stops]
        band, stretch = band_of(terms.unordered(indices), weights, len(set(slots)), setting.batch)
        self.shares, self._circuit, self._terms, self._indices = (
            {slots: 1.0},
            circuit,
            terms,
            indices,
        )
        self._detector = setting.wires.detector()
        super().__init__(setting, band, stretch)

    def operations(self, strength: Any) -> list[Operator]:
        coupler = self._setting.couplers.of(self._terms, self._indices, with_detector=True)
        return self._circuit.operations(strength, coupler)

    def room_for_a_coupling(self, cap: int) -> int:
        return (cap - self._setting.count(self._circuit.own_gates())) // len(self._circuit.stops)

    def _parts(self, probe: Probe) -> Parts:
        measured = (qml.X if probe.real else qml.Y)([self._detector])
        return [(self.operations(probe.strength * self._stretch), [qml.expval(measured)])]
