"""The base class of the tasks that couple to the observable and read the slope at zero strength.

An estimator chooses the strengths and their shots, and the task builds the circuits for them.
"""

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
from .tasks import Batches, Result, Setting, Task, Turn, relayed

# The approximate number of two-qubit gates that a coupling takes for each term: first with
# all-to-all connectivity, then on a sparse chip.
GATES_PER_TERM = (2, 4)

Parts = list[tuple[list[Operator], list[MeasurementProcess]]]
"""The gates and measurements of each of the circuits that share one probe's shots."""
Reading = tuple[np.ndarray, Any]
"""The means, with a row for each derivative, and their covariance.

The covariance is None if the means are those of outcomes of ±1.
"""


class DetectorTask(Task):
    """A task that reads one coupled circuit at several strengths.

    Every strength is multiplied by ``strength_scale``, and the estimate is divided by it. This lets
    the samples of a broadcast batch share one rule; see ``band_of``.
    """

    uses_detector: bool
    watches = False
    """Whether it measures the visibility only to report damping, and does not divide by it."""

    def __init__(self, setting: Setting, band: Band, strength_scale: Any) -> None:
        self._setting, self.band, self._strength_scale = setting, band, strength_scale
        self.calibrates = setting.calibrates
        self._options = replace(setting.options, calibrate=self.calibrates)
        least = self.least_shots = setting.device.shots_range[0] * band.circuits_per_reading
        self.useful_shots = shots_to_calibrate(least) if self.calibrates else least
        # The cache lets the entries of a shot vector share their tapes.
        self.tapes = lru_cache(maxsize=16)(self._build)

    def operations(self, strength: Any) -> list[Operator]:
        """Return the gates of its deepest circuit."""
        raise NotImplementedError

    def room_for_a_coupling(self, cap: int) -> int:
        """Return how many two-qubit gates one coupling may have, if a circuit may have ``cap``."""
        raise NotImplementedError

    def keep_within(self, cap: int) -> None:
        """Drop any optional circuits that would have more than ``cap`` two-qubit gates."""

    def _parts(self, probe: Probe) -> Parts:
        raise NotImplementedError

    def read(self, probe: Probe, results: Sequence[Result]) -> Reading:
        """Return the probe's value of Re G or Im G. The detector has ⟨X⟩ = Re G and ⟨Y⟩ = -Im G."""
        ((result, _),) = results
        plain = result if isinstance(result, float | np.ndarray) else qml.math.to_numpy(result)
        value = np.reshape(np.real(plain), (1, *self._setting.batch)).astype(float)
        return value if probe.real else -value, None

    def _visibility(self, estimate: Estimate) -> Any:
        """Return the measured visibility, or else the one that the error rates predict."""
        if estimate.highest_visibility is not None:
            return estimate.highest_visibility
        return self.likely_visibility() if self._setting.device.states_its_noise else 1.0

    def likely_visibility(self) -> float:
        """Predict from the error rates what fraction of the signal survives the noise."""
        raise NotImplementedError

    def finish(self, estimate: Estimate) -> Estimate:
        """Convert the estimated slopes of the readings into derivatives."""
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
        executed: list[Probe] = []

        def measure(probes: list[Probe]) -> Batches[list[Result]]:
            # A probe that occurs twice in a batch gets new tapes. With the cached ones, the two
            # would be taken for entries of a shot vector, and not for two circuits.
            tapes = [
                self._build(probe)
                if probe.pilot is None and probe in probes[:place]
                else self.tapes(probe)
                for place, probe in enumerate(probes)
            ]
            results = iter((yield [tape for probe_tapes in tapes for tape in probe_tapes]))
            readings = []
            for probe, probe_tapes in zip(probes, tapes, strict=True):
                own = [next(results) for _ in probe_tapes]
                reading, covariance = self.read(probe, own)
                readings.append(Result(reading, probe.shots and sum(r.shots or 0 for r in own)))
                covariances.append(covariance)
                executed.extend(replace(probe, shots=result.shots) for result in own)
            return readings

        device = self._setting.device
        estimator = estimate_slope(
            self.band,
            turn.shots,
            self._options,
            device,
            turn.beside_pilots,
            self.watches,
            turn.coin,
        )
        estimate = yield from relayed(estimator, measure)
        if estimate.weights and any(covariance is not None for covariance in covariances):
            # The estimate is a weighted sum of independent readings, so their covariances add.
            weights = (np.broadcast_to(w, estimate.value.shape) for w in estimate.weights)
            pairs = zip(weights, covariances, strict=True)
            total: Any = sum(w[:, None] * w * c for w, c in pairs if c is not None)
            estimate = estimate.with_covariance(total, self.band.limit)
        return self.finish(
            replace(estimate, probes=tuple(executed)).scaled(1 / self._strength_scale)
        )


def path_prediction(
    setting: Setting,
    band: Band,
    norm: float,
    weights: Sequence[float],
    terms: int,
    own_gates: int,
    shots: int,
) -> Prediction:
    """Predict the standard mode's error for ``terms`` terms, without building their couplings.

    ``weights`` are those of the path's stops, and ``own_gates`` counts the two-qubit gates of the
    user's circuit.
    """
    device, options = setting.device, replace(setting.options, calibrate=setting.calibrates)
    blocks = 1.0
    per_term = GATES_PER_TERM[device.chip.pairs is not None]
    # The circuit runs once, and is then undone and redone for each further stop.
    circuit_gates = (2 * len(weights) - 1) * own_gates
    coupling_gates = len(weights) * per_term * terms
    gates = circuit_gates + coupling_gates
    if options.max_gates is not None and gates > options.max_gates:
        room = max(options.max_gates - circuit_gates, len(weights))
        blocks = min(coupling_gates / room, terms)
        gates = options.max_gates
    visibility = max(device.chip.visibility(gates, 1), 1e-6)
    # The blocks must divide the shots between them, which raises the noise by √blocks.
    noise = likely_noise(band, shots, options, device, visibility) * math.sqrt(blocks)
    kept = 1 - damping_error(band, visibility, setting.calibrates)
    return Prediction.of(noise, norm * sum(map(abs, weights)), kept)


def band_of(
    observable: Observable, weights: Sequence[float], order: int, batch: tuple[int, ...]
) -> tuple[Band, Any]:
    """Return the band of frequencies along a path, and a scale for the strength.

    In a broadcast batch the coefficients may differ between samples. Multiplying the strength by
    each sample's scale gives all of them the same band limit, so that one rule serves them all.
    """
    if isinstance(observable, BasisProjector):
        # A projector is half the identity, which cancels along a path, plus half a reflection.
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
    normalised = signed / np.where(totals, totals, 1)
    widest_sample = np.argmax((normalised**2).sum(axis=0))
    band = band_for(normalised[:, widest_sample] * totals.max())
    if np.count_nonzero(sizes, axis=0).max() > 1:
        band = replace(band, lines=None)
    # A sample whose coefficients are all zero reads only noise. It gets a huge scale, so that its
    # estimate is nearly zero once it has been divided by that scale.
    return band, totals.max() / np.maximum(totals, 1e-12 * totals.max())
