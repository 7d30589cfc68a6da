"""The paper's protocol: each derivative has its own path, with a coupling at every stop."""

from __future__ import annotations

from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from ..circuits.detector_circuits import DetectorCircuit
from ..circuits.terms import Terms
from ..estimation.estimators import likely_noise
from ..estimation.probes import Estimate, Probe, damping_error
from .detector_tasks import DetectorTask, Parts, band_of
from .predictions import Prediction
from .tasks import Setting, Slots


def path_task(setting: Setting, terms: Terms, slots: Slots, indices: frozenset[int]) -> PathTask:
    """Return the task that reads the derivative ``slots`` of the terms at ``indices``."""
    circuit = setting.circuit
    path = DetectorCircuit(circuit, circuit.path(slots), len(indices), terms.wires_of(indices))
    return PathTask(setting, slots, path, terms, indices)


class PathTask(DetectorTask):
    """Reads one derivative of some terms from the detector, with a coupling at every stop."""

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
        band, strength_scale = band_of(
            terms.unordered(indices), weights, len(set(slots)), setting.batch
        )
        self.shares = {slots: 1.0}
        self._circuit, self._terms, self._indices = circuit, terms, indices
        self._detector = setting.wires.detector()
        self.norm = terms.norm(indices) * sum(map(abs, weights))
        super().__init__(setting, band, strength_scale)

    def prediction(self, shots: int) -> Prediction:
        device = self._setting.device
        if device.noiseless:
            return Prediction(likely_noise(self.band, shots, self._options, device))
        visibility = self.likely_visibility()
        noise = likely_noise(self.band, shots, self._options, device, visibility)
        kept = 1 - damping_error(self.band, visibility, self.calibrates)
        return Prediction.of(noise, self.norm, kept)

    def likely_visibility(self) -> float:
        return max(self._setting.device.chip.visibility(self.two_qubit_gates(), 1), 1e-6)

    def finish(self, estimate: Estimate) -> Estimate:
        damping = damping_error(self.band, self._visibility(estimate), estimate.calibrated)
        return estimate.damped(damping, self.norm)

    def operations(self, strength: Any) -> list[Operator]:
        coupler = self._setting.couplers.of(self._terms, self._indices, with_detector=True)
        return self._circuit.operations(strength, coupler)

    def room_for_a_coupling(self, cap: int) -> int:
        return (cap - self._setting.count(self._circuit.own_gates())) // len(self._circuit.stops)

    def _parts(self, probe: Probe) -> Parts:
        measured = (qml.X if probe.real else qml.Y)([self._detector])
        return [(self.operations(probe.strength * self._strength_scale), [qml.expval(measured)])]
