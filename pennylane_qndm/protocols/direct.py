"""Terms that commute, measured at each stop of a path without any detector."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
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


def group_readout(setting: Setting, terms: Terms, *parts: frozenset[int]) -> Readout:
    """Return the cached readout of a commuting group, in units of the largest coefficient.

    It reads a sum for each part of the group or, if the coefficients are broadcast, for each part
    and sample.
    """
    if (key := (Readout, terms, parts)) not in setting.known:
        # Dividing by the largest coefficient keeps the variances from overflowing.
        unit = terms.sizes.max()
        sums = [
            PauliSum(chosen.words, tuple(column))
            for chosen in map(terms.subset, parts)
            for column in np.reshape(chosen.coefficients, (len(chosen.words), -1)).T / unit
        ]
        setting.known[key] = Readout(sums, setting.device)
    return setting.known[key]


class DirectTask(Task):
    """Measures one commuting group at every stop of a shift rule.

    It may serve several derivatives of one colour, whose stops must have the same weights. They are
    shifted together, and each is read from its own part of the group.
    """

    kind = "direct"
    misreads: Misreads | None = None

    def __init__(
        self, setting: Setting, terms: Terms, parts: Mapping[Derivative, frozenset[int]]
    ) -> None:
        super().__init__(setting, list(parts))
        self._terms, self._parts, self.group = terms, parts, frozenset().union(*parts.values())
        paths = [stops_of(setting.circuit, derivative) for derivative in parts]
        self._shifts = [ChainMap(*(s.shifts for s in stops)) for stops in zip(*paths, strict=True)]
        self.weights = np.array([stop.weight for stop in paths[0]])
        self._norms = np.abs(self.weights).sum() * np.array(list(map(terms.norm, parts.values())))
        self.norm = math.hypot(*self._norms) / math.sqrt(len(parts))
        self.useful_shots = self.least_shots = len(self.weights) * setting.device.shots_range[0]

    @cached_property
    def readout(self) -> Readout:
        return group_readout(self.setting, self._terms, *self._parts.values())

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
    def damping_gates(self) -> np.ndarray:
        """For each derivative, the two-qubit gates whose errors can reach one of its terms."""
        behind = partial(self.setting.cone_gates.behind_a_term, self._terms)
        own = np.array([behind(part, derivative) for derivative, part in self._parts.items()])
        return own + self.readout.two_qubit_gates / len(self._parts)

    @cached_property
    def _kept(self) -> list[int]:
        circuit = self.setting.circuit
        positions = circuit.positions(chain.from_iterable(self.derivatives))
        return circuit.needed(self._terms.wires_of(self.group), positions)

    @qml.QueuingManager.stop_recording()
    def _tape(self, number: int, shots: int | None) -> QuantumScript:
        if (number, shots) not in self._built:  # the entries of a shot vector share tapes
            shifted = self.setting.circuit.shifted(self._shifts[number]).operations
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
        counts: list[Any] = [None] * len(self.weights)
        if shots is not None:
            least = self.setting.device.shots_range[0]
            counts = split(self.weights, max(shots, self.least_shots), least)
        return self.joined((yield from self.at_stops(counts)))

    def at_stops(self, counts: Sequence[int | None]) -> Batches[list[Estimate]]:
        """Run each stop with its shots, and return each one's weighted part of the derivatives."""
        results = yield [self._tape(number, count) for number, count in enumerate(counts)]
        weights = self.weights * self._terms.sizes.max()
        return [self._read(*result).scaled(w) for result, w in zip(results, weights, strict=True)]

    def joined(self, parts: Sequence[Estimate]) -> Estimate:
        """Add up the stops' parts, with the errors that none of the circuits measures."""
        estimate, device = Estimate.sum(parts), self.setting.device
        if self.misreads:
            correction = self.misreads.relative_error(self.readout.weight) * estimate.value
            estimate = replace(estimate, further_noise=np.hypot(estimate.further_noise, correction))
        if not device.states_its_noise:
            return estimate
        column = (-1, *[1] * len(self.setting.batch))
        uncorrected_wires = 0 if self.misreads or device.only_means else self.readout.weight
        kept = device.chip.visibility(self.damping_gates.reshape(column), uncorrected_wires)
        return estimate.damped(1 - kept, self._norms.reshape(column))

    def _read(self, result: Any, shots: int | None) -> Estimate:
        rows, batch = len(self._parts), self.setting.batch
        largest, samples = self.readout.largest.reshape(rows, -1), math.prod(batch)
        # Each sample has its own sums if the coefficients are broadcast. Otherwise all share them.
        own_sums, readings = largest.shape[1] > 1, (Reading(0.0, shots),)
        if shots is None:
            means = self.readout.means(result).reshape(rows, -1, samples)
            means = means.diagonal(axis1=1, axis2=2) if own_sums else means
            return Estimate(means.reshape(rows, *batch), readings=readings)
        readout = self.misreads.corrected(self.readout) if self.misreads else self.readout
        moments = zip(*readout.moments(result, samples, own_sums), strict=True)
        means, covariance = (np.stack(by_sample, axis=-1) for by_sample in moments)
        # An extreme outcome may never be drawn if the shots are few or, for a projector, even many.
        missed = math.sqrt(_MISSED_OUTCOMES) / (shots + 1) * np.broadcast_to(largest, means.shape)
        shape = (rows, *batch)
        estimate = Estimate(
            means.reshape(shape), readings=readings, further_noise=missed.reshape(shape)
        )
        return estimate.with_covariance(covariance.reshape(rows, *shape) / max(shots - 1, 1))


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
