"""Terms that share a basis, measured at each stop of a path without any detector."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits import gates
from ..circuits.paths import Stop
from ..estimation.probes import Estimate, Probe
from ..estimation.shot_splits import split
from ..paulis.cliffords import word_bits
from ..paulis.observables import PauliSum
from .readout import Readout
from .tasks import Batches, Setting, Slots, Task, Turn

# Error bars allow for this many more shots, each with the most extreme outcome.
_MISSED_OUTCOMES = 2


def direct_noise(coefficients: Any, weights: list[float]) -> float:
    """The standard deviation at one shot, if the terms vary independently."""
    return sum(map(abs, weights)) * math.hypot(*coefficients)


class DirectTask(Task):
    """Unlike parameter shift, it divides its shots between the stops by their weights."""

    kind = "direct"

    def __init__(self, setting: Setting, slots: Slots, terms: PauliSum) -> None:
        self.shares, self._setting, self._terms = {slots: 1.0}, setting, terms
        circuit = setting.circuit
        self._path = circuit.path(slots)
        self._stops = self._path.stops()
        self._kept = circuit.needed(circuit.cones.mask(terms.wires), [p for p, _ in slots])
        self.useful_shots = self.least_shots = len(self._stops) * setting.device.shots_range[0]
        words = [word_bits(word, circuit.cones.mask) for word in terms.words]
        self._unit = float(np.max(np.abs(terms.coefficients)))  # or a variance could overflow
        columns = np.reshape(terms.coefficients, (len(words), -1)).T / self._unit
        # One sum, or one for each sample of a batch.
        self._readout = Readout(
            [dict(zip(words, c, strict=True)) for c in columns], circuit.cones, setting.device
        )
        self._largest = np.abs(columns).sum(axis=1)
        self._tapes: dict[tuple[int, int | None], QuantumScript] = {}

    def likely_noise(self, shots: int) -> float:
        return direct_noise(self._terms.sizes, [stop.weight for stop in self._stops])

    def two_qubit_gates(self) -> int:
        return self._setting.count(self._operations(self._stops[0]))

    @qml.QueuingManager.stop_recording()
    def _operations(self, stop: Stop) -> list[Operator]:
        shifts, original = self._path.shifts_by_gate(stop), self._setting.circuit.operations
        moved = (
            gates.shifted(original[i], shifts[i]) if i in shifts else original[i]
            for i in self._kept
        )
        return [*moved, *self._readout.gates]

    @qml.QueuingManager.stop_recording()
    def _tape(self, number: int, shots: int | None) -> QuantumScript:
        if (number, shots) not in self._tapes:  # the copies of a shot vector share theirs
            operations = self._operations(self._stops[number])
            if self._setting.batch and all(op.batch_size is None for op in operations):
                # Each sample has its own shots, even if no gate that is left tells them apart.
                operations.append(qml.RZ(np.zeros(self._setting.batch), self._readout.wires[:1]))
            measurements = self._readout.measurements(exact=shots is None)
            self._tapes[number, shots] = QuantumScript(
                operations, measurements, shots, trainable_params=[]
            )
        return self._tapes[number, shots]

    def run(self, turn: Turn) -> Batches[Estimate]:
        weights, device = np.array([stop.weight for stop in self._stops]), self._setting.device
        shots = turn.shots
        counts: list[Any] = [None] * len(weights)
        if shots is not None:
            shares = np.ones(len(weights)) if device.even_shots else weights
            counts = split(shares, max(shots, self.least_shots), device.shots_range[0])
            counts = [device.runnable(min(counts) if device.even_shots else n) for n in counts]
        results = yield [self._tape(number, count) for number, count in enumerate(counts)]
        means, variances = np.swapaxes(list(map(self._read, counts, results)), 0, 1)
        shape, probes = (1, *self._setting.batch), tuple(Probe(0.0, count) for count in counts)
        value, noise = weights @ means, np.sqrt(weights**2 @ variances)
        # A handful of shots, or a projector's many, may all miss an outcome that is far out.
        missed = 0.0 if shots is None else math.hypot(*(weights / np.add(counts, 1)))
        unseen = math.sqrt(_MISSED_OUTCOMES) * missed * np.resize(self._largest, shape)
        estimate = Estimate(
            value.reshape(shape), noise.reshape(shape), probes, further_noise=unseen
        )
        return estimate.scaled(self._unit)

    def _read(self, shots: int | None, result: Any) -> tuple[np.ndarray, np.ndarray]:
        """For each sample, the mean and its variance."""
        samples = math.prod(self._setting.batch)
        own = np.arange(samples) % len(self._largest)
        if shots is None:
            means = self._readout.means(result).reshape(-1, samples)
            return means[own, np.arange(samples)], np.zeros(samples)
        pairs = zip(own, self._readout.moments(result, samples), strict=True)
        means, variances = np.transpose([(mean[k], cov[k, k]) for k, (mean, cov) in pairs])
        return means, variances / max(shots - 1, 1)
