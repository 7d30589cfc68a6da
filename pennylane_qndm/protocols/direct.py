"""Terms that commute, measured at each stop of a path without any detector."""

import math
from collections import ChainMap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..chips import VALUE_DRIFT
from ..circuits.paulis.observables import PauliSum
from ..circuits.structure import Derivative
from ..circuits.terms import Terms
from .estimation.estimates import MISSED_OUTCOMES, Estimate, Reading
from .estimation.predictions import Prediction
from .estimation.shot_splits import split
from .readout.commuting import Readout
from .readout.misreads import Misreads
from .setting import Setting
from .standard import stops_of
from .tasks import Batches, Result, Task, compiled

# Excitations stay near a basis state, where the words of a group largely cancel. That leaves this
# share of a generic state's noise. The benchmarks "expert" and "sizes" check it.
AMONG_EXCITATIONS = 0.6

Parts = Mapping[Derivative, frozenset[int]]
"""The terms that are to be measured for each derivative."""


def group_readout(setting: Setting, terms: Terms, *parts: frozenset[int]) -> Readout:
    """Return the cached readout of a commuting group, in units of the largest coefficient.

    It reads a sum for each part of the group or, if the coefficients are broadcast, for each part
    and sample.
    """
    if (key := (Readout, terms, parts)) not in setting.known:
        setting.known[key] = Readout(scaled_sums(terms, *parts), setting.device)
    return setting.known[key]


def scaled_sums(terms: Terms, *parts: frozenset[int]) -> list[PauliSum]:
    """Dividing by the largest coefficient keeps the variances from overflowing."""
    return [
        PauliSum(chosen.words, tuple(column))
        for chosen in map(terms.subset, parts)
        for column in np.reshape(chosen.coefficients, (len(chosen.words), -1)).T / terms.sizes.max()
    ]


def predict_group(
    setting: Setting, terms: Terms, group: frozenset[int], norm: Any, behind: float, sharing: float
) -> Prediction:
    """Predict the error of measuring a group directly, if its words vary independently.

    ``norm`` is that of their coefficients, times the summed weights of the stops. ``behind`` counts
    the user's gates that can damp a term, and ``sharing`` derivatives pool their shots.
    """
    noise, chip = norm / math.sqrt(sharing), setting.device.chip
    if setting.device.noiseless:
        return Prediction.of(noise, norm, 1)
    readout = group_readout(setting, terms, group)
    kept = chip.kept_by_any_method(behind) * chip.visibility(readout.two_qubit_gates / sharing)
    contrast = chip.visibility(0, readout.weight)
    if setting.corrects_readout:
        return Prediction.of(noise / contrast, norm, kept)
    return Prediction.of(noise, norm, kept * contrast)


def share_of_generic_noise(setting: Setting) -> float:
    """Idle gates are read as a pool, which gains as much from such a state as direct groups do."""
    circuit = setting.circuit
    is_gain = setting.device.noiseless and not circuit.idle and circuit.has_only_excitations
    return AMONG_EXCITATIONS if is_gain else 1.0


def predict_parts(setting: Setting, terms: Terms, parts: Parts, stop_weight: float) -> Prediction:
    """Predict the error of a ``DirectTask``, whose stops' weights sum to ``stop_weight``."""
    norm = stop_weight * math.hypot(*map(terms.norm, parts.values())) / math.sqrt(len(parts))
    norm *= share_of_generic_noise(setting)
    behind = 0.0 if setting.device.noiseless else _gates_behind(setting, terms, parts).mean()
    group = frozenset().union(*parts.values())
    return predict_group(setting, terms, group, norm, behind, len(parts))


def _gates_behind(setting: Setting, terms: Terms, parts: Parts) -> np.ndarray:
    """For each derivative, the user's two-qubit gates whose errors can reach one of its terms."""
    return np.array([setting.cone_gates.behind_a_term(terms, own, d) for d, own in parts.items()])


class DirectTask(Task):
    """Measures one commuting group at every stop of a shift rule.

    It may serve several derivatives of one colour, whose stops must have the same weights. They are
    shifted together, and each is read from its own part of the group.
    """

    kind = "direct"
    reads_means = True
    """Whether the words' exact means are all that it needs of a device without shots."""

    def __init__(
        self, setting: Setting, terms: Terms, parts: Parts, further: frozenset[int] = frozenset()
    ) -> None:
        """The ``further`` terms belong to other groups, and are read here too."""
        super().__init__(setting, list(parts))
        self.terms, self._parts, self.group = terms, parts, further.union(*parts.values())
        paths = [stops_of(setting.circuit, derivative) for derivative in parts]
        self.shifts = [ChainMap(*(s.shifts for s in stops)) for stops in zip(*paths, strict=True)]
        self.weights = np.array([stop.weight for stop in paths[0]])
        self._norms = np.abs(self.weights).sum() * np.array(list(map(terms.norm, parts.values())))
        self.norm = math.hypot(*self._norms) / math.sqrt(len(parts))
        self.is_one_group = len(parts) == 1
        self.useful_shots = self.least_shots = len(self.weights) * setting.device.shots_range[0]

    @compiled
    def readout(self) -> Readout:
        parts = [self.group] if len(self._parts) == 1 else self._parts.values()
        return group_readout(self.setting, self.terms, *parts)

    @property
    def read_wires(self) -> list[Hashable]:
        return self.readout.wires

    def predict(self, shots: int) -> Prediction:
        return self._prediction

    @compiled
    def _prediction(self) -> Prediction:
        return predict_parts(self.setting, self.terms, self._parts, np.abs(self.weights).sum())

    def two_qubit_gates(self) -> int:
        return self._two_qubit_gates

    @compiled
    def _two_qubit_gates(self) -> int:
        circuit_gates = (self.setting.circuit.operations[i] for i in self._kept)
        return self.setting.count([*circuit_gates, *self.readout.gates])

    @compiled
    def _damping_gates(self) -> np.ndarray:
        behind = _gates_behind(self.setting, self.terms, self._parts)
        return behind + self.readout.two_qubit_gates / len(self._parts)

    @compiled
    def _kept(self) -> list[int]:
        circuit = self.setting.circuit
        positions = circuit.positions(chain.from_iterable(self._parts))
        return circuit.needed(self.terms.wires_of(self.group), positions)

    @qml.QueuingManager.stop_recording()
    def tape(self, number: int, shots: int | None) -> QuantumScript:
        if (number, shots) not in self._built:  # the entries of a shot vector share tapes
            shifted = self.setting.circuit.shifted(self.shifts[number]).operations
            operations = [*(shifted[i] for i in self._kept), *self.readout.gates]
            if self.setting.batch and all(op.batch_size is None for op in operations):
                # Every sample needs its own shots. If no broadcast gate is left, a rotation by zero
                # keeps the tape broadcast.
                operations.append(qml.RZ(np.zeros(self.setting.batch), self.readout.wires[:1]))
            measurements = self.readout.measurements(exact=shots is None and self.reads_means)
            self._built[number, shots] = QuantumScript(
                operations, measurements, shots, trainable_params=[]
            )
        return self._built[number, shots]

    def run(self, shots: int | None) -> Batches[Estimate]:
        counts: list[Any] = [None] * len(self.weights)
        if shots is not None:
            least = self.setting.device.shots_range[0]
            counts = split(self.weights, max(shots, self.least_shots), least)
        return self.joined(*(yield from self.at_stops(counts)))

    def at_stops(
        self, counts: Sequence[int | None], readouts: Sequence[Readout] = ()
    ) -> Batches[tuple[list[Estimate], Misreads | None]]:
        """Run each stop with its shots, and with its own readout if those are given.

        Returns each one's weighted part of the derivatives, and the calibration that they have.
        """
        results = yield [self.tape(number, count) for number, count in enumerate(counts)]
        weights = self.weights * self.terms.sizes.max()
        parts = map(self._of_stop, results, readouts or [self.readout] * len(results))
        return list(map(Estimate.scaled, parts, weights)), results[0].misreads

    def _of_stop(self, result: Result, readout: Readout) -> Estimate:
        estimate, misreads = self._read(result, readout), result.misreads
        others = [self._read(x._replace(misreads=misreads), readout).value for x in result.variants]
        return estimate.with_variants(others) if others else estimate

    def joined(self, parts: Sequence[Estimate], misreads: Misreads | None) -> Estimate:
        """Add up the stops' parts, with the errors that none of the circuits measures."""
        estimate, rows = Estimate.sum(parts), len(self.derivatives)
        if self.setting.device.noiseless:
            return estimate
        damping, drift = self._damping(misreads)
        column = (rows, *[-1] * len(self.setting.batch))
        drift = max(drift, VALUE_DRIFT) if () in self._parts else drift
        estimate = estimate.damped(damping.reshape(column), self._norms.reshape(column), drift)
        # The error bar allows for noise on any device, but a warning needs a sign of it.
        is_noisy = self.setting.device.states_its_noise or (misreads and misreads.saw_errors)
        return estimate if is_noisy else replace(estimate, damping=0.0)

    def _damping(self, misreads: Misreads | None) -> tuple[Any, float]:
        sums = len(self.readout.largest) // len(self.derivatives)
        return self.setting.damping(np.repeat(self._damping_gates, sums), self.readout, misreads)

    def _read(self, outcome: Result, readout: Readout) -> Estimate:
        result, shots, misreads, _ = outcome
        rows, batch = len(self.derivatives), self.setting.batch
        largest, samples = readout.largest.reshape(rows, -1), math.prod(batch)
        # Each sample has its own sums if the coefficients are broadcast. Otherwise all share them.
        own_sums, readings = largest.shape[1] > 1, (Reading(0.0, shots),)
        if shots is None:
            means = readout.means(result).reshape(rows, -1, samples)
            means = means.diagonal(axis1=1, axis2=2) if own_sums else means
            return Estimate(means.reshape(rows, *batch), readings=readings)
        moments = readout.corrected(misreads).moments(result, samples, own_sums)
        means, covariance, moves = (np.stack(x, axis=-1) for x in zip(*moments, strict=True))
        # An extreme outcome may never be drawn if the shots are few or, for a projector, even many.
        missed = math.sqrt(MISSED_OUTCOMES) / (shots + 1) * np.broadcast_to(largest, means.shape)
        shape = (rows, *batch)
        estimate = Estimate(
            means.reshape(shape),
            readings=readings,
            further_noise=missed.reshape(shape),
            shared_noise={misreads: moves.reshape(-1, *shape)} if misreads else {},
        )
        return estimate.with_covariance(covariance.reshape(rows, *shape) / max(shots - 1, 1))


class WordsTask(DirectTask):
    """Reads each word of a group on its own, with the circuit that measures the group's value."""

    def __init__(self, setting: Setting, terms: Terms, words: Mapping[Derivative, int]) -> None:
        """``words`` has the index of each derivative's term, whose coefficient is its weight."""
        super().__init__(setting, terms, {(): frozenset(words.values())})
        self.derivatives, self._words = list(words), [frozenset([k]) for k in words.values()]
        self._norms = np.sqrt(terms.sizes[list(words.values())])
        self.norm, self.is_one_group = 1.0, False

    @compiled
    def readout(self) -> Readout:
        return group_readout(self.setting, self.terms, *self._words)

    @compiled
    def _prediction(self) -> Prediction:
        # One word has 1/√n of the norm of the group's n words, and n times its own shots.
        noise, bias = predict_parts(self.setting, self.terms, self._parts, 1.0)
        return Prediction(noise / len(self._words), bias / math.sqrt(len(self._words)))

    @compiled
    def _damping_gates(self) -> np.ndarray:
        behind = [_gates_behind(self.setting, self.terms, {(): word}) for word in self._words]
        return np.concatenate(behind) + self.readout.two_qubit_gates
