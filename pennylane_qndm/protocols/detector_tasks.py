"""What the tasks that use a detector share: an estimator chooses the strengths of one circuit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..estimation.bands import Band
from ..estimation.estimators import estimate_slope, likely_noise, needs_pilot
from ..estimation.probes import Estimate, Probe, damping_error
from ..estimation.shot_splits import MIN_SHOTS_TO_SHARE, shots_to_calibrate
from ..paulis.observables import BasisProjector, Observable
from ..paulis.spectra import spectrum_shape
from .predictions import Prediction
from .tasks import Batches, Setting, Task, Turn, relayed

# About how many two-qubit gates a coupling takes for each term: on all pairs, and on a sparse chip.
GATES_PER_TERM = (2, 4)

Parts = list[tuple[list[Operator], list[MeasurementProcess]]]
"""The gates and measurements of each of the circuits that share one probe's shots."""
Reading = tuple[np.ndarray, Any]
"""A row for each derivative, and their covariance, or None if they are means of ±1."""


class DetectorTask(Task):
    uses_detector: bool
    watches = False
    """Whether it reads the visibility without calibrating, only so that damping can be reported."""

    def __init__(self, setting: Setting, band: Band, stretch: Any) -> None:
        self._setting, self.band, self._stretch = setting, band, stretch
        self.calibrates = setting.calibrates
        self._options = replace(setting.options, calibrate=self.calibrates)
        least = self.least_shots = setting.device.shots_range[0] * band.circuits_per_reading
        self.useful_shots = shots_to_calibrate(least) if self.calibrates else least
        self.tapes = lru_cache(maxsize=16)(self._build)  # the copies of a shot vector share theirs

    def operations(self, strength: Any) -> list[Operator]:
        """The gates of its deepest circuit."""
        raise NotImplementedError

    def room_for_a_coupling(self, cap: int) -> int:
        """The two-qubit gates that one coupling may have, if a circuit may have ``cap``."""
        raise NotImplementedError

    def keep_within(self, cap: int) -> None:
        """Give up any circuit that is over the cap and is not essential."""

    def _parts(self, probe: Probe) -> Parts:
        raise NotImplementedError

    def read(self, probe: Probe, results: Sequence[Any]) -> Reading:
        """The detector has ⟨X⟩ = Re G and ⟨Y⟩ = -Im G."""
        (result,) = results
        plain = result if isinstance(result, float | np.ndarray) else qml.math.to_numpy(result)
        value = np.reshape(np.real(plain), (1, *self._setting.batch)).astype(float)
        return value if probe.real else -value, None

    def _visibility(self, estimate: Estimate) -> Any:
        """As it was read, or else as the device's error rates predict."""
        if estimate.highest_visibility is not None:
            return estimate.highest_visibility
        return self.likely_visibility() if self._setting.device.states_its_noise else 1.0

    def likely_visibility(self) -> float:
        raise NotImplementedError

    def finish(self, estimate: Estimate) -> Estimate:
        """The derivatives, from the slopes of the readings."""
        return estimate

    @qml.QueuingManager.stop_recording()
    def _build(self, probe: Probe) -> list[QuantumScript]:
        parts = self._parts(probe)
        shots = probe.shots and probe.shots // len(parts)
        return [QuantumScript(*part, shots, trainable_params=[]) for part in parts]

    def two_qubit_gates(self) -> int:
        return self._two_qubit_gates

    @cached_property
    @qml.QueuingManager.stop_recording()
    def _two_qubit_gates(self) -> int:
        return self._setting.count(self.operations(1.0))

    def needs_pilot(self, shots: int | None) -> bool:
        return needs_pilot(self.band, shots, self._options, self._setting.device)

    def shots_worth_having(self) -> int:
        if not self.needs_pilot(self._setting.nominal_shots * len(self.shares)):
            return self.useful_shots
        readings = (2 + 2 * self.calibrates) * self.least_shots
        pilots = self.band.pilots * max(self._setting.device.shots_range[0], 5)
        return max(self.useful_shots, readings + pilots, MIN_SHOTS_TO_SHARE)

    def run(self, turn: Turn) -> Batches[Estimate]:
        covariances: list[Any] = []
        ran: list[Probe] = []

        def measure(probes: list[Probe]) -> Batches[list[Any]]:
            # A probe that was drawn twice is two circuits, and not two copies of a shot vector.
            tapes = [
                self._build(probe)
                if probe.pilot is None and probe in probes[:place]
                else self.tapes(probe)
                for place, probe in enumerate(probes)
            ]
            results = iter((yield [tape for part in tapes for tape in part]))
            readings = []
            for probe, part in zip(probes, tapes, strict=True):
                reading, covariance = self.read(probe, [next(results) for _ in part])
                readings.append(reading)
                covariances.append(covariance)
                ran.extend(replace(probe, shots=tape.shots.total_shots) for tape in part)
            return readings

        device = self._setting.device
        steps = estimate_slope(
            self.band,
            turn.shots,
            self._options,
            device,
            turn.beside_pilots,
            self.watches,
            turn.coin,
        )
        estimate = yield from relayed(steps, measure)
        if estimate.weights and any(covariance is not None for covariance in covariances):
            rows = (np.broadcast_to(w, estimate.value.shape) for w in estimate.weights)
            pairs = zip(rows, covariances, strict=True)
            total: Any = sum(w[:, None] * w * c for w, c in pairs if c is not None)
            estimate = estimate.with_covariance(total, self.band.limit)
        return self.finish(replace(estimate, probes=tuple(ran)).scaled(1 / self._stretch))


def path_prediction(
    setting: Setting,
    band: Band,
    norm: float,
    weights: Sequence[float],
    terms: int,
    own_gates: int,
    shots: int,
) -> Prediction:
    """For so many terms on the paper's path, without building its couplings."""
    device, options = setting.device, replace(setting.options, calibrate=setting.calibrates)
    blocks = 1.0
    per_term = GATES_PER_TERM[device.chip.pairs is not None]
    gates = (2 * len(weights) - 1) * own_gates + len(weights) * per_term * terms
    if options.max_gates is not None and gates > options.max_gates:
        room = max(options.max_gates - (2 * len(weights) - 1) * own_gates, len(weights))
        blocks = min(len(weights) * per_term * terms / room, terms)
        gates = options.max_gates
    visibility = max(device.chip.visibility(gates, 1), 1e-6)
    # Blocks divide the shots, so their noises add where those of their terms would not.
    noise = likely_noise(band, shots, options, device, visibility) * math.sqrt(blocks)
    kept = 1 - damping_error(band, visibility, setting.calibrates)
    return Prediction.of(noise, norm * sum(map(abs, weights)), kept)


def band_of(
    observable: Observable, weights: Sequence[float], order: int, batch: tuple[int, ...]
) -> tuple[Band, Any]:
    """The band, and what each sample's strength is multiplied by so that one rule serves all."""
    if isinstance(observable, BasisProjector):
        # It is half the identity, which cancels along a path, plus half a reflection.
        band = Band.of([0.5 if len(weights) > 1 else 1.0], weights, order)
        return band, np.ones(batch) if batch else 1.0

    def band_for(coefficients: np.ndarray) -> Band:
        shape = spectrum_shape(observable.words, tuple(coefficients.tolist()))
        return Band.of(coefficients[coefficients != 0], weights, order, shape)

    signed = np.array(observable.coefficients)
    if signed.ndim == 1:
        return band_for(signed), np.ones(batch) if batch else 1.0
    sizes = np.abs(signed)
    totals = sizes.sum(axis=0)
    shares = signed / np.where(totals, totals, 1)
    band = band_for(shares[:, np.argmax((shares**2).sum(axis=0))] * totals.max())
    if np.count_nonzero(sizes, axis=0).max() > 1:
        band = replace(band, lines=None)
    # A sample that sees no term reads pure noise, which a huge stretch divides away.
    return band, totals.max() / np.maximum(totals, 1e-12 * totals.max())
