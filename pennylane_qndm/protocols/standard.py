"""The paper's protocol: each derivative has its own path, with a coupling at every stop."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..circuits.detector_circuits import DetectorCircuit
from ..circuits.observables import BasisProjector, Observable
from ..estimation.estimators import estimate_slope, needs_pilot
from ..estimation.probes import Band, Estimate, Probe
from .tasks import Batches, Setting, Slots, Task


def standard(setting: Setting, observable: Observable, wanted: Sequence[Slots]) -> list[Task]:
    def task(slots: Slots) -> Task:
        terms, wires = setting.circuit.visible_terms(observable, slots)
        assert terms is not None
        path = setting.circuit.path(slots)
        return PathTask(setting, slots, DetectorCircuit(setting.circuit, path, terms, wires))

    return list(map(task, wanted))


def band_of(
    observable: Observable, weights: Sequence[float], order: int, batch: tuple[int, ...]
) -> tuple[Band, Any]:
    """The band, and what each sample's strength is multiplied by so that one rule serves all."""
    sizes = np.abs(observable.coefficients)
    # A projector is half the identity, which cancels along a path, plus half a reflection.
    if isinstance(observable, BasisProjector) and len(weights) > 1:
        sizes /= 2
    if sizes.ndim == 1:
        return Band.of(sizes, weights, order), np.ones(batch) if batch else 1.0
    totals = sizes.sum(axis=0)
    shares = sizes / np.where(totals, totals, 1)
    widest = shares[:, np.argmax((shares**2).sum(axis=0))]
    band = Band.of(widest[widest > 0] * totals.max(), weights, order)
    if np.count_nonzero(sizes, axis=0).max() > 1:
        band = replace(band, lines=None)
    # A sample that sees no term reads pure noise, which a huge stretch divides away.
    return band, totals.max() / np.maximum(totals, 1e-12 * totals.max())


class PathTask(Task):
    def __init__(self, setting: Setting, slots: Slots, circuit: DetectorCircuit) -> None:
        self.shares = {slots: 1.0}
        self._setting, self._circuit = setting, circuit
        self._detector = setting.wires.detector(circuit.observable)
        weights = [stop.weight for stop in circuit.stops]
        self.band, self._stretch = band_of(
            circuit.observable, weights, len(set(slots)), setting.batch
        )
        self.tape = lru_cache(maxsize=16)(self._build)  # the copies of a shot vector share theirs

    @qml.QueuingManager.stop_recording()
    def _build(self, probe: Probe) -> QuantumScript:
        operations = self._circuit.operations(probe.strength * self._stretch, self._detector)
        measurement = qml.expval((qml.X if probe.real else qml.Y)([self._detector.wire]))
        return QuantumScript(operations, [measurement], shots=probe.shots, trainable_params=[])

    def reading(self, probe: Probe, result: Any) -> np.ndarray:
        """The part of G that a probe asks for, from ⟨X⟩ = Re G or ⟨Y⟩ = -Im G."""
        plain = result if isinstance(result, float | np.ndarray) else qml.math.to_numpy(result)
        value = np.reshape(np.real(plain), (1, *self._setting.batch)).astype(float)
        return value if probe.real else -value

    def needs_pilot(self, shots: int | None) -> bool:
        return needs_pilot(self.band, shots, self._setting.options)

    def run(self, shots: int | None, beside_pilots: bool) -> Batches[Estimate]:
        setting = self._setting
        steps = estimate_slope(self.band, shots, setting.options, setting.device, beside_pilots)
        probes = next(steps)
        while True:
            results = yield [self.tape(probe) for probe in probes]
            try:
                probes = steps.send(list(map(self.reading, probes, results)))
            except StopIteration as finished:
                return finished.value.scaled(1 / self._stretch)
