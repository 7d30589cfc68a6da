"""Terms that commute, measured at each stop of a path without any detector."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits import gates
from ..circuits.paths import Stop
from ..circuits.terms import Terms
from ..estimation.probes import Estimate, Probe
from ..estimation.shot_splits import split
from .predictions import Prediction
from .readout import Readout
from .readout_errors import ReadoutErrors
from .tasks import Batches, Setting, Slots, Task, Turn

# Error bars allow for this many more shots, each with the most extreme outcome.
_MISSED_OUTCOMES = 2


def group_readout(setting: Setting, terms: Terms, group: frozenset[int]) -> Readout:
    """Return the cached readout of a commuting group, in units of the largest coefficient.

    It reads one sum, or one for each sample if the coefficients are broadcast.
    """
    if (terms, group) not in setting.readouts:
        words = [terms.bits[index] for index in sorted(group)]
        # Dividing by the largest coefficient keeps the variances from overflowing.
        columns = np.reshape(terms.unordered(group).coefficients, (len(group), -1)).T
        sums = [dict(zip(words, column / terms.sizes.max(), strict=True)) for column in columns]
        setting.readouts[terms, group] = Readout(sums, setting.circuit.cones, setting.device)
    return setting.readouts[terms, group]


def direct_prediction(setting: Setting, norm: Any, gates: int, weight: float) -> Prediction:
    """Predict the error of measuring words directly, assuming that they vary independently.

    The words are read from ``weight`` wires, after ``gates`` two-qubit gates. ``norm`` is the norm
    of their coefficients, times the summed weights of the stops.
    """
    chip = setting.device.chip
    readout = chip.visibility(0, weight)
    if setting.corrects_readout:
        return Prediction.of(norm / readout, norm, chip.visibility(gates))
    return Prediction.of(norm, norm, chip.visibility(gates) * readout)


class DirectTask(Task):
    """Measures one commuting group at every stop of a shift rule.

    Unlike parameter shift, it divides its shots between the stops according to their weights.
    """

    kind = "direct"
    readout_errors: ReadoutErrors | None = None

    def __init__(self, setting: Setting, slots: Slots, terms: Terms, group: frozenset[int]) -> None:
        self.shares, self._setting, self._slots = {slots: 1.0}, setting, slots
        self._terms, self.group = terms, group
        self._path = setting.circuit.path(slots)
        self._stops = self._path.stops()
        self._weights = np.array([stop.weight for stop in self._stops])
        self.norm = terms.norm(group) * float(np.abs(self._weights).sum())
        self.useful_shots = self.least_shots = len(self._stops) * setting.device.shots_range[0]
        self._tapes: dict[tuple[int, int | None], QuantumScript] = {}

    @cached_property
    def readout(self) -> Readout:
        return group_readout(self._setting, self._terms, self.group)

    @property
    def direct_parts(self) -> list[DirectTask]:
        return [self]

    def prediction(self, shots: int) -> Prediction:
        if self._setting.device.noiseless:
            return Prediction(self.norm)
        return direct_prediction(
            self._setting, self.norm, self.two_qubit_gates(), self.readout.weight
        )

    def two_qubit_gates(self) -> int:
        circuit_gates = (self._setting.circuit.operations[i] for i in self._needed_positions)
        return self._setting.count([*circuit_gates, *self.readout.gates])

    @cached_property
    def _needed_positions(self) -> list[int]:
        positions = [position for position, _ in self._slots]
        return self._setting.circuit.needed(self._terms.wires_of(self.group), positions)

    @qml.QueuingManager.stop_recording()
    def _operations(self, stop: Stop) -> list[Operator]:
        shifts, original = self._path.shifts_by_gate(stop), self._setting.circuit.operations
        shifted_gates = (
            gates.shifted(original[i], shifts[i]) if i in shifts else original[i]
            for i in self._needed_positions
        )
        return [*shifted_gates, *self.readout.gates]

    @qml.QueuingManager.stop_recording()
    def _tape(self, number: int, shots: int | None) -> QuantumScript:
        if (number, shots) not in self._tapes:  # the entries of a shot vector share tapes
            operations = self._operations(self._stops[number])
            if self._setting.batch and all(op.batch_size is None for op in operations):
                # Every sample needs its own shots. If no broadcast gate is left, a rotation by zero
                # keeps the tape broadcast.
                operations.append(qml.RZ(np.zeros(self._setting.batch), self.readout.wires[:1]))
            measurements = self.readout.measurements(exact=shots is None)
            self._tapes[number, shots] = QuantumScript(
                operations, measurements, shots, trainable_params=[]
            )
        return self._tapes[number, shots]

    def run(self, turn: Turn) -> Batches[Estimate]:
        weights, device = self._weights, self._setting.device
        counts: list[Any] = [None] * len(weights)
        if turn.shots is not None:
            shares = np.ones(len(weights)) if device.even_shots else weights
            counts = split(shares, max(turn.shots, self.least_shots), device.shots_range[0])
            counts = [device.runnable(min(counts) if device.even_shots else n) for n in counts]
        results = yield [self._tape(number, count) for number, count in enumerate(counts)]
        counts = [result.shots for result in results]
        means, variances = np.swapaxes([self._read(*result) for result in results], 0, 1)
        shape = (1, *self._setting.batch)
        value = (weights @ means).reshape(shape)
        estimate = Estimate(
            value=value,
            noise=np.sqrt(weights**2 @ variances).reshape(shape),
            probes=tuple(Probe(0.0, count) for count in counts),
            further_noise=0.0 if turn.shots is None else self._further_noise(value, counts),
        )
        return self._with_damping(estimate.scaled(self._terms.sizes.max()))

    def _further_noise(self, value: np.ndarray, counts: list[int]) -> np.ndarray:
        """Return the noise that the sample variance omits: rare outcomes and readout correction."""
        # An extreme outcome may never be drawn if the shots are few or, for a projector, even many.
        missed = math.sqrt(_MISSED_OUTCOMES) * math.hypot(*(self._weights / np.add(counts, 1)))
        errors = self.readout_errors
        correction = errors.relative_error(self.readout.weight) if errors else 0.0
        return np.hypot(missed * np.resize(self.readout.largest, value.shape), correction * value)

    def _with_damping(self, estimate: Estimate) -> Estimate:
        """Add the damping that the device's error rates predict, since no circuit measures it."""
        device = self._setting.device
        if not device.states_its_noise:
            return estimate
        uncorrected_wires = 0 if self.readout_errors or device.only_means else self.readout.weight
        kept = device.chip.visibility(self.two_qubit_gates(), uncorrected_wires)
        return estimate.damped(1 - kept, self.norm)

    def _read(self, result: Any, shots: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of that mean, for each sample of a batch."""
        samples = math.prod(self._setting.batch)
        # Each sample has its own sum if the coefficients are broadcast. Otherwise all share one.
        sum_of_sample = np.arange(samples) % len(self.readout.largest)
        if shots is None:
            means = self.readout.means(result).reshape(-1, samples)
            return means[sum_of_sample, np.arange(samples)], np.zeros(samples)
        errors = self.readout_errors
        readout = (
            self.readout.corrected(errors.corrected(self.readout.wires)) if errors else self.readout
        )
        pairs = zip(sum_of_sample, readout.moments(result, samples), strict=True)
        means, variances = np.transpose([(mean[k], cov[k, k]) for k, (mean, cov) in pairs])
        return means, variances / max(shots - 1, 1)
