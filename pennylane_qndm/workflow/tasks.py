"""A task reads one derivative of one expectation value, in one or two batches of circuits."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..estimation.plans import plan
from ..estimation.probes import Band, Estimate, Probe, Readout
from ..options import Options
from ..protocol.circuits import Detector, DetectorCircuit
from ..protocol.observables import BasisProjector

Steps = Generator[list[QuantumScript], list[Any], Estimate]
"""Yields a batch of circuits, is sent their results, and in the end returns the estimate."""


class Task(Protocol):
    def steps(self, shots: int | None, readout: Readout) -> Steps: ...


@dataclass(frozen=True, eq=False)
class DetectorTask:
    circuit: DetectorCircuit
    detector: Detector
    options: Options

    @cached_property
    def band(self) -> Band:
        weights = [stop.weight for stop in self.circuit.stops]
        # A projector is half the identity, which cancels along a path, plus half a reflection.
        if isinstance(self.circuit.observable, BasisProjector) and len(weights) > 1:
            return Band.of([0.5], weights, self.circuit.order)
        return Band.of(self.circuit.observable.coefficients, weights, self.circuit.order)

    @qml.QueuingManager.stop_recording()
    def tape(self, probe: Probe) -> QuantumScript:
        operations = self.circuit.operations(probe.strength, self.detector)
        measurement = qml.expval((qml.X if probe.real else qml.Y)(self.detector.wire))
        return QuantumScript(operations, [measurement], shots=probe.shots, trainable_params=[])

    def steps(self, shots: int | None, readout: Readout) -> Steps:
        estimator = plan(self.band, shots, self.options, readout)
        probes = next(estimator)
        while True:
            results = yield [self.tape(probe) for probe in probes]
            try:
                probes = estimator.send(list(map(reading, probes, results)))
            except StopIteration as finished:
                return finished.value


def reading(probe: Probe, result: Any) -> float:
    """The part of G that a probe asks for, from ⟨X⟩ = Re G or ⟨Y⟩ = -Im G."""
    value = float(np.real(np.squeeze(qml.math.to_numpy(result))))
    return value if probe.real else -value
