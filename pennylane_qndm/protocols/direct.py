"""Terms that commute, measured at each stop of a path without any detector."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..circuits.structure import Derivative
from ..circuits.terms import Terms
from ..estimation.estimates import Estimate, Reading
from ..estimation.shot_splits import split
from ..paulis.observables import PauliSum
from ..readout.commuting import Readout
from ..readout.misreads import Misreads
from .setting import Setting
from .standard import stops_of
from .tasks import Batches, Task

# Error bars allow for this many more shots, each with the most extreme outcome.
_MISSED_OUTCOMES = 2


def group_readout(setting: Setting, terms: Terms, group: frozenset[int]) -> Readout:
    """Return the cached readout of a commuting group, in units of the largest coefficient.

    It reads one sum, or one for each sample if the coefficients are broadcast.
    """
    if (key := (Readout, terms, group)) not in setting.known:
        chosen = terms.subset(group)
        # Dividing by the largest coefficient keeps the variances from overflowing.
        columns = np.reshape(chosen.coefficients, (len(group), -1)).T / terms.sizes.max()
        sums = [PauliSum(chosen.words, tuple(column)) for column in columns]
        setting.known[key] = Readout(sums, setting.device)
    return setting.known[key]


class DirectTask(Task):
    """Measures one commuting group at every stop of a shift rule.

    Unlike parameter shift, it divides its shots between the stops according to their weights.
    """

    kind = "direct"
    misreads: Misreads | None = None

    def __init__(
        self, setting: Setting, derivative: Derivative, terms: Terms, group: frozenset[int]
    ) -> None:
        super().__init__(setting, [derivative])
        self._terms, self.group = terms, group
        self._stops = stops_of(setting.circuit, derivative)
        self._weights = np.array([stop.weight for stop in self._stops])
        self.norm = terms.norm(group) * float(np.abs(self._weights).sum())
        self.useful_shots = self.least_shots = len(self._stops) * setting.device.shots_range[0]

    @cached_property
    def readout(self) -> Readout:
        return group_readout(self.setting, self._terms, self.group)

    @property
    def direct_parts(self) -> list[DirectTask]:
        return [self]

    @property
    def read_wires(self) -> list[Any]:
        return self.readout.wires

    def two_qubit_gates(self) -> int:
        return self._two_qubit_gates

    @cached_property
    def _two_qubit_gates(self) -> int:
        circuit_gates = (self.setting.circuit.operations[i] for i in self._kept)
        return self.setting.count([*circuit_gates, *self.readout.gates])

    @cached_property
    def _kept(self) -> list[int]:
        circuit, (derivative,) = self.setting.circuit, self.derivatives
        return circuit.needed(self._terms.wires_of(self.group), circuit.positions(derivative))

    @qml.QueuingManager.stop_recording()
    def _tape(self, number: int, shots: int | None) -> QuantumScript:
        if (number, shots) not in self._built:  # the entries of a shot vector share tapes
            shifted = self.setting.circuit.shifted(self._stops[number].shifts).operations
            operations = [*(shifted[i] for i in self._kept), *self.readout.gates]
            if self.setting.batch and all(op.batch_size is None for op in operations):
                # Every sample needs its own shots. If no broadcast gate is left, a rotation by zero
                # keeps the tape broadcast.
                operations.append(qml.RZ(np.zeros(self.setting.batch), self.readout.wires[:1]))
            measurements = self.readout.measurements(exact=shots is None)
            self._built[number, shots] = QuantumScript(
                operations, measurements, shots, trainable_params=[]
            )
        return self._built[number, shots]

    def run(self, shots: int | None) -> Batches[Estimate]:
        weights = self._weights
        counts: list[Any] = [None] * len(weights)
        if shots is not None:
            counts = split(
                weights, max(shots, self.least_shots), self.setting.device.shots_range[0]
            )
        results = yield [self._tape(number, count) for number, count in enumerate(counts)]
        counts = [result.shots for result in results]
        means, variances = np.swapaxes([self._read(*result) for result in results], 0, 1)
        shape = (1, *self.setting.batch)
        value = (weights @ means).reshape(shape)
        estimate = Estimate(
            value=value,
            noise=np.sqrt(weights**2 @ variances).reshape(shape),
            readings=tuple(Reading(0.0, count) for count in counts),
            further_noise=0.0 if shots is None else self._further_noise(value, counts),
        )
        return self._with_damping(estimate.scaled(self._terms.sizes.max()))

    def _further_noise(self, value: np.ndarray, counts: list[int]) -> np.ndarray:
        """Return the noise that the sample variance omits: rare outcomes and readout correction."""
        # An extreme outcome may never be drawn if the shots are few or, for a projector, even many.
        missed = math.sqrt(_MISSED_OUTCOMES) * math.hypot(*(self._weights / np.add(counts, 1)))
        correction = self.misreads.relative_error(self.readout.weight) if self.misreads else 0.0
        return np.hypot(missed * np.resize(self.readout.largest, value.shape), correction * value)

    def _with_damping(self, estimate: Estimate) -> Estimate:
        """Add the damping that the device's error rates predict, since no circuit measures it."""
        device = self.setting.device
        if not device.states_its_noise:
            return estimate
        uncorrected_wires = 0 if self.misreads or device.only_means else self.readout.weight
        kept = device.chip.visibility(self.two_qubit_gates(), uncorrected_wires)
        return estimate.damped(1 - kept, self.norm)

    def _read(self, result: Any, shots: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of that mean, for each sample of a batch."""
        samples = math.prod(self.setting.batch)
        # Each sample has its own sum if the coefficients are broadcast. Otherwise all share one.
        sum_of_sample = np.arange(samples) % len(self.readout.largest)
        if shots is None:
            means = self.readout.means(result).reshape(-1, samples)
            return means[sum_of_sample, np.arange(samples)], np.zeros(samples)
        readout = self.misreads.corrected(self.readout) if self.misreads else self.readout
        pairs = zip(sum_of_sample, readout.moments(result, samples), strict=True)
        means, variances = np.transpose([(mean[k], cov[k, k]) for k, (mean, cov) in pairs])
        return means, variances / max(shots - 1, 1)


class MisreadsTask(Task):
    """Measures the misread bits for some direct measurements, with shots of their derivatives.

    Its own estimate is zero. It must come before the tasks that it corrects, since the tasks of one
    batch get their results in order.
    """

    kind = ""  # it measures no derivative, so the bill does not list it

    def __init__(
        self, setting: Setting, derivatives: Sequence[Derivative], corrected: Sequence[Any]
    ) -> None:
        super().__init__(setting, derivatives)
        self.useful_shots = self.least_shots = 2 * setting.device.shots_range[0]
        self._misreads = Misreads(wire for task in corrected for wire in task.read_wires)
        for task in corrected:
            task.misreads = self._misreads

    def two_qubit_gates(self) -> int:
        return 0

    def run(self, shots: int | None) -> Batches[Estimate]:
        results = yield self._misreads.circuits(max((shots or 0) // 2, 1))
        # The entries of a shot vector share the record. Each reads it before the next replaces it.
        self._misreads.record([result.value for result in results])
        value = np.zeros((len(self.derivatives), *self.setting.batch))
        return Estimate(value, readings=tuple(Reading(0.0, result.shots) for result in results))
