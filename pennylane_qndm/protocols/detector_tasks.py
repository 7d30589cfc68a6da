"""What the tasks that use a detector share: an estimator chooses the strengths of one circuit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits.counting import two_qubit_gates
from ..estimation.bands import Band
from ..estimation.estimators import estimate_slope, likely_noise, needs_pilot
from ..estimation.probes import Estimate, Probe
from ..estimation.shot_splits import MIN_SHOTS_TO_SHARE, shots_to_calibrate
from ..paulis.observables import BasisProjector, Observable
from ..paulis.spectra import spectrum_shape
from .tasks import Batches, Setting, Task, relayed


class DetectorTask(Task):
    can_calibrate = True
    watches = False
    """Whether it reads the visibility without calibrating, only so that damping can be reported."""

    def __init__(self, setting: Setting, terms: Observable, band: Band, stretch: Any) -> None:
        self._setting, self.band, self._stretch = setting, band, stretch
        self.calibrates = self.can_calibrate and setting.calibrates
        self._options = replace(setting.options, calibrate=self.calibrates)
        self.least_shots = setting.device.shots_range[0]
        self.useful_shots = (
            shots_to_calibrate(setting.device) if self.calibrates else self.least_shots
        )
        if self.needs_pilot(setting.nominal_shots):
            with_pilots = (band.pilots + 2 + 2 * self.calibrates) * self.least_shots
            self.useful_shots = max(self.useful_shots, with_pilots, MIN_SHOTS_TO_SHARE)
        self._detector = setting.wires.detector(terms)
        self.tape = lru_cache(maxsize=16)(self._build)  # the copies of a shot vector share theirs

    def operations(self, strength: Any) -> list[Operator]:
        raise NotImplementedError

    def _measurements(self, probe: Probe) -> list[Any]:
        return [qml.expval((qml.X if probe.real else qml.Y)([self._detector.wire]))]

    def read(self, probe: Probe, result: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """A row for each derivative, and their covariance unless they are means of ±1.

        The detector has ⟨X⟩ = Re G and ⟨Y⟩ = -Im G.
        """
        plain = result if isinstance(result, float | np.ndarray) else qml.math.to_numpy(result)
        value = np.reshape(np.real(plain), (1, *self._setting.batch)).astype(float)
        return value if probe.real else -value, None

    def finish(self, estimate: Estimate) -> Estimate:
        """The derivatives, from the slopes of the readings."""
        return estimate

    @qml.QueuingManager.stop_recording()
    def _build(self, probe: Probe) -> QuantumScript:
        return QuantumScript(
            self._operations_of(probe), self._measurements(probe), probe.shots, trainable_params=[]
        )

    def _operations_of(self, probe: Probe) -> list[Operator]:
        return self.operations(self._strength(probe))

    def _strength(self, probe: Probe) -> Any:
        return probe.strength * self._stretch

    def two_qubit_gates(self) -> int:
        return self._two_qubit_gates

    @cached_property
    @qml.QueuingManager.stop_recording()
    def _two_qubit_gates(self) -> int:
        return two_qubit_gates(self.operations(1.0))

    def likely_noise(self, shots: int) -> float:
        return likely_noise(self.band, shots, self._options, self._setting.device)

    def needs_pilot(self, shots: int | None) -> bool:
        return needs_pilot(self.band, shots, self._options, self._setting.device)

    def run(self, shots: int | None, beside_pilots: bool) -> Batches[Estimate]:
        covariances: list[Any] = []

        def measure(probes: list[Probe]) -> Batches[list[Any]]:
            results = yield [self.tape(probe) for probe in probes]
            readings, more = zip(*map(self.read, probes, results), strict=True)
            covariances.extend(more)
            return list(readings)

        steps = estimate_slope(
            self.band, shots, self._options, self._setting.device, beside_pilots, self.watches
        )
        estimate = yield from relayed(steps, measure)
        if shots and any(covariance is not None for covariance in covariances):
            pairs = zip(estimate.weights, covariances, strict=True)
            unit = self.band.limit
            total: Any = sum((w / unit) ** 2 * c for w, c in pairs if w)
            estimate = estimate.with_covariance(total, unit)
        return self.finish(estimate.scaled(1 / self._stretch))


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
