"""What the standard and the reversed protocol share: reading a slope at zero strength.

An estimator chooses the strengths and their shots, and the task builds the circuits for them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits.paulis.observables import BasisProjector, Observable
from ..circuits.paulis.spectra import spectrum_shape
from ..circuits.structure import Derivative
from ..devices.description import DeviceInfo
from ..options import Options
from .estimation.allocation import Allocation
from .estimation.bands import Band
from .estimation.estimates import Apparatus, Estimate, Reading
from .estimation.estimators import estimate_slope, likely_noise, needs_pilot
from .estimation.shot_splits import MIN_SHOTS_TO_SHARE, shots_to_calibrate
from .setting import Setting
from .tasks import Batches, Result, Task, compiled, relayed

# A pilot with fewer shots than this rules out no spread.
_FEWEST_PILOT_SHOTS = 5


class SlopeTask(Task):
    """A task that reads one coupled circuit at several strengths.

    Every strength is multiplied by ``scale``, and the estimate is divided by it. This lets the
    samples of a broadcast batch share one rule; see ``band_of``.
    """

    uses_detector: bool

    def __init__(
        self,
        setting: Setting,
        derivatives: Sequence[Derivative],
        band: Band,
        scale: Any,
        apparatus: Apparatus,
    ) -> None:
        super().__init__(setting, derivatives)
        self.band, self._scale = band, scale
        self.apparatus = replace(apparatus, order=apparatus.order + len(setting.circuit.row))
        self.least_shots = setting.device.shots_range[0] * apparatus.circuits_per_reading
        calibrated = shots_to_calibrate(self.least_shots)
        self.useful_shots = calibrated if setting.calibrates else self.least_shots

    def operations(self, strength: Any) -> list[Operator]:
        """Return the gates of its deepest circuit."""
        raise NotImplementedError

    def circuits(self, reading: Reading, strength: Any) -> list[tuple[list[Operator], list[Any]]]:
        """Return the gates and measurements of each circuit that shares the reading's shots."""
        raise NotImplementedError

    def read(self, reading: Reading, results: Sequence[Result]) -> tuple[Any, Any]:
        """Return the reading's means, with a row for each derivative, and their covariance.

        The covariance is None if the means are exact, or are those of outcomes of ±1.
        """
        raise NotImplementedError

    def likely_visibility(self) -> float:
        """Predict from the error rates what fraction of the signal survives the noise."""
        raise NotImplementedError

    def room_for_a_coupling(self, cap: int) -> int:
        """Return how many two-qubit gates one coupling may have, if a circuit may have ``cap``."""
        raise NotImplementedError

    def within(self, cap: int) -> SlopeTask:
        """Return the task without any optional circuits of more than ``cap`` two-qubit gates."""
        return self

    def two_qubit_gates(self) -> int:
        return self._two_qubit_gates

    @compiled
    @qml.QueuingManager.stop_recording()
    def _two_qubit_gates(self) -> int:
        return self.setting.count(self.operations(1.0))

    def allocation(self, shots: int) -> Allocation:
        return Allocation(
            self.band, shots, self.setting.for_estimator, self.setting.device, self.apparatus
        )

    def needs_pilot(self, shots: int | None) -> bool:
        return needs_pilot(self.allocation(shots or 0))

    def worthwhile_shots(self) -> int:
        setting = self.setting
        if not self.needs_pilot(setting.nominal_shots * len(self.derivatives)):
            return self.useful_shots
        readings = (2 + 2 * setting.calibrates) * self.least_shots
        pilots = self.apparatus.pilots * max(setting.device.shots_range[0], _FEWEST_PILOT_SHOTS)
        return max(self.useful_shots, readings + pilots, MIN_SHOTS_TO_SHARE)

    def noise_with_a_rule(self, shots: int) -> float:
        return likely_noise(Allocation(self.band, shots, Options(), DeviceInfo(), self.apparatus))

    def visibility(self, estimate: Estimate) -> Any:
        """Return the measured visibility, or else the one that the error rates predict."""
        if estimate.highest_visibility is not None:
            return estimate.highest_visibility
        device = self.setting.device
        if device.states_its_noise:
            return self.likely_visibility()
        return device.chip.visibility(0, 1) if self.setting.may_misread else 1.0

    @qml.QueuingManager.stop_recording()
    def tapes(self, reading: Reading, fresh: bool = False) -> list[QuantumScript]:
        """Return a reading's circuits. Unless ``fresh``, a shot vector's entries share them."""
        if fresh or reading not in self._built:
            circuits = self.circuits(reading, reading.strength * self._scale)
            shots = reading.shots and reading.shots // len(circuits)
            self._built[reading] = [QuantumScript(*c, shots, trainable_params=[]) for c in circuits]
        return self._built[reading]

    def slope(self, shots: int | None) -> Batches[Estimate]:
        """Take the readings that the estimator asks for, and return its estimate of the slope."""
        covariances: list[Any] = []
        taken: list[Reading] = []
        twirled: dict[int, np.ndarray] = {}  # by the reading's number, each variant's means

        def take(readings: list[Reading]) -> Batches[list[tuple[Any, int | None]]]:
            # A reading that occurs twice in a batch gets new tapes. With the same ones, the two
            # would be taken for entries of a shot vector, and not for two circuits.
            tapes = [
                self.tapes(reading, fresh=reading.pilot is None and reading in readings[:place])
                for place, reading in enumerate(readings)
            ]
            results = iter((yield [tape for own in tapes for tape in own]))
            answers = []
            for reading, own in zip(readings, tapes, strict=True):
                ran = [next(results) for _ in own]
                means, covariance = self.read(reading, ran)
                answers.append((means, reading.shots and sum(r.shots or 0 for r in ran)))
                if not reading.real and all(result.variants for result in ran):
                    variants = zip(*(result.variants for result in ran), strict=True)
                    twirled[len(covariances)] = np.array(
                        [self.read(reading, v)[0] for v in variants]
                    )
                covariances.append(covariance)
                taken.extend(replace(reading, shots=result.shots) for result in ran)
            return answers

        options, device = self.setting.for_estimator, self.setting.device
        # Where noise may shrink the slope, its visibility is read even if it is not divided out.
        watch = not device.noiseless
        estimator = estimate_slope(
            self.band, shots, options, device, self.apparatus, watch, self.setting.coin
        )
        estimate = yield from relayed(estimator, take)
        if estimate.weights and any(covariance is not None for covariance in covariances):
            # The estimate is a weighted sum of independent readings, so their covariances add.
            weights = (np.broadcast_to(w, estimate.value.shape) for w in estimate.weights)
            pairs = zip(weights, covariances, strict=True)
            total: Any = sum(w[:, None] * w * c for w, c in pairs if c is not None)
            estimate = estimate.with_covariance(total, self.band.bandwidth)
        if twirled and estimate.weights:
            slopes: Any = sum(estimate.weights[k] * means for k, means in twirled.items())
            estimate = estimate.with_variants(self.band.bandwidth * slopes)
        return replace(estimate, readings=tuple(taken)).scaled(1 / self._scale)


def detector_value(result: Result, batch: tuple[int, ...]) -> np.ndarray:
    """Return the mean of the detector's outcomes, as one row."""
    value = result.value
    plain = value if isinstance(value, float | np.ndarray) else qml.math.to_numpy(value)
    return np.reshape(np.real(plain), (1, *batch)).astype(float)


def band_of(
    observable: Observable, weights: Sequence[float], batch: tuple[int, ...]
) -> tuple[Band, Any]:
    """Return the band of frequencies along a path, and a scale for the strength.

    In a broadcast batch the coefficients may differ between samples. Multiplying the strength by
    each sample's scale gives all of them the same bandwidth, so that one rule serves them all.
    """
    if isinstance(observable, BasisProjector):
        # A projector is half the identity, which cancels along a path, plus half a reflection.
        band = Band.of([0.5 if len(weights) > 1 else 1.0], weights)
        return band, np.ones(batch) if batch else 1.0

    def band_for(coefficients: np.ndarray) -> Band:
        shape = spectrum_shape(observable.words, tuple(coefficients.tolist()))
        return Band.of(coefficients[coefficients != 0], weights, shape)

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
