"""Spends one task's shots on a pilot and a rule, and combines the readings."""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...devices.description import DeviceInfo
from ...options import Options
from .bands import Band
from .estimates import (
    LEAST_VISIBILITY,
    ONE_DETECTOR,
    Apparatus,
    Estimate,
    Reading,
    plausible,
    reading_variance,
    relative_noise,
    usable,
)
from .pilots import Pilot, resolving_shots
from .rules import Rule
from .shot_splits import MIN_SHOTS_TO_SHARE, pilot_shots, shots_to_calibrate, split

# The benchmarks "noise" and "chip-coverage" check these constants.
# The largest strength at which the visibility is read. Re G has hardly begun to fall here, yet the
# angles are large enough that no compiler drops the couplings.
_VISIBILITY_STRENGTH = 0.06
# The visibilities of a slice's gates are taken to differ by at least this much.
_VISIBILITY_SPREAD = 0.1
# The upper bound on a visibility lies this many standard errors above its reading.
_VISIBILITY_SIGMAS = 2.5
# The budget over the shots of a pilot under calibration, whose visibility gets as many.
_SHOTS_OVER_PILOT = 14
# The budget over the shots of a slice's visibility, if it is divided out and if it is only watched.
_SHOTS_OVER_CALIBRATION, _SHOTS_OVER_WATCH = 10, 50
# The share of its budget that a pool may spend on sharper pilots. Checked by "small-budgets".
_MOST_POOL_SHARE = 0.3


class Allocation:
    """Tracks one task's shots, the readings that they are spent on, and their results.

    Readings are queued and then sent as a batch. The strengths of rules and pilots are in units
    where the bandwidth is 1, and are converted when a reading is queued.
    """

    def __init__(
        self,
        band: Band,
        shots: int,
        options: Options,
        device: DeviceInfo,
        apparatus: Apparatus = ONE_DETECTOR,
        watch: bool = False,
    ) -> None:
        """With ``watch``, the visibility is read even if it is not divided out."""
        self.band, self.shots, self.options = band, shots, options
        self.device, self.apparatus, calibrate = device, apparatus, options.calibrate is True
        self.least = device.shots_range[0] * apparatus.circuits_per_reading
        self.calibrate = calibrate and shots >= shots_to_calibrate(self.least)
        enough = shots >= max(MIN_SHOTS_TO_SHARE, 2 * self.least)
        self.reads_visibility = self.calibrate or ((watch or calibrate) and enough)
        # When calibrating, the strength with the largest weight runs with both signs, which cancels
        # a readout offset. A slice's readings have no such offset.
        self.mirrors = self.calibrate and not apparatus.is_slice
        self._readings: list[Reading] = []
        self._results: list[np.ndarray] = []
        # A device may round the shots. What it adds or takes is not charged to this budget.
        self._rounding = 0
        self._pilot_indices: list[int] = []  # indices into the readings
        # For each reading of Im G, by its index, which of the rule's strengths it reads.
        self._rule_indices: dict[int, int] = {}

    @property
    def shots_left(self) -> int:
        return self.shots + self._rounding - sum(reading.shots or 0 for reading in self._readings)

    @property
    def circuits_left(self) -> int:
        """How many more readings the remaining shots and the cap on readings allow.

        A slice has a pilot for each gate, so its pilots do not count towards the cap.
        """
        exempt_pilots = len(self._pilot_indices) * self.apparatus.is_slice
        room = self.apparatus.most_readings + exempt_pilots - len(self._readings)
        return min(self.shots_left // self.least, room)

    @property
    def pilot_shots(self) -> int:
        """The shots of each pilot circuit."""
        each = self.shots // (pilots := max(self.apparatus.pilots, 1))
        shots = each // _SHOTS_OVER_PILOT if self.calibrate else pilot_shots(each, pilots)
        if self.band.typical_by_gate:  # in a pool, one unlucky pilot would widen every gate's rule
            shots = max(shots, int(min(resolving_shots(self.band), _MOST_POOL_SHARE * each)))
        return max(shots, self.device.shots_range[0])

    @property
    def visibility_shots(self) -> int:
        """The shots of the visibility reading that runs with the pilots, or 0 if there is none.

        A slice's reading serves all its gates, so it gets more.
        """
        if not self.reads_visibility:
            return 0
        divisor = _SHOTS_OVER_CALIBRATION if self.calibrate else _SHOTS_OVER_WATCH
        shots = self.shots // divisor if self.apparatus.is_slice else 0
        return max(shots, self.pilot_shots, self.least)

    @property
    def pilot(self) -> Pilot:
        return Pilot.of(self.band, self.pilot_shots, self.visibility_shots)

    def queue_pilots(self) -> None:
        """Queue the pilots, preceded by the visibility reading if there is one."""
        if self.reads_visibility:
            self.queue_visibility(self.visibility_shots)
        strength = self.pilot.strength / self.band.bandwidth
        for number in range(self.apparatus.pilots):
            self._pilot_indices.append(len(self._readings))
            self._readings.append(Reading(strength, self.pilot_shots, real=True, pilot=number))

    def queue_visibility(self, shots: int) -> None:
        """Queue the reading of the visibility. It must be the first reading."""
        # Re G falls from 1 by up to half the square of the strength. That fall must stay far below
        # the shot noise, or it would be taken for damping.
        max_strength = math.inf if self.device.rounds_angles else self.shots**-0.25 / 2
        strength = min(_VISIBILITY_STRENGTH, max_strength) / self.band.bandwidth
        self._readings.append(Reading(strength, shots, real=True))

    def _circuits_for(self, rule: Rule) -> tuple[list[int], list[int]]:
        """Return which of the rule's strengths each reading has, and each reading's shots."""
        main = int(np.argmax(np.abs(rule.weights)))
        rule_indices = [*range(len(rule.weights)), *[main] * self.mirrors]
        weights = [rule.weights[index] / rule_indices.count(index) for index in rule_indices]
        circuits = self.apparatus.circuits_per_reading
        counts = split(weights, self.shots_left // circuits, self.least // circuits)
        return rule_indices, [circuits * count for count in counts]

    def variance(self, rule: Rule) -> float:
        """Return an upper bound on the rule's variance, if the remaining shots went to it."""
        shots_by_strength = np.bincount(*self._circuits_for(rule))
        return float(rule.weights**2 @ (1 / shots_by_strength))

    def queue_rule(self, rule: Rule) -> None:
        """Queue the readings that spend the remaining shots on a rule, split by its weights."""
        main = int(np.argmax(np.abs(rule.weights)))
        sign = 1
        for rule_index, shots in zip(*self._circuits_for(rule), strict=True):
            strength = float(rule.strengths[rule_index]) / self.band.bandwidth
            if self.mirrors and rule_index == main:
                # Im G is odd in the strength and a readout offset is even, so the signs alternate.
                strength, sign = sign * strength, -sign
            self._rule_indices[len(self._readings)] = rule_index
            self._readings.append(Reading(strength, shots))

    def send(self) -> Generator[list[Reading], Sequence[Any], None]:
        """Yield the queued readings, and store their results."""
        start = len(self._results)
        for index, (result, shots) in enumerate((yield self._readings[start:]), start):
            self._results.append(plausible(result))
            self._rounding += shots - self._readings[index].shots
            self._readings[index] = replace(self._readings[index], shots=shots)

    def highest_visibility(self, offset: Any = 0.0) -> Any:
        """Return an upper confidence bound on each row's visibility, or 1 if it was not read."""
        if not self.reads_visibility or not self._results:
            return 1.0
        noise = np.sqrt(reading_variance(self._results[0], self._readings[0].shots))
        return np.clip(self._results[0] + offset + _VISIBILITY_SIGMAS * noise, LEAST_VISIBILITY, 1)

    def backed_spreads(self, strengths: int, doubt: float = 1) -> np.ndarray:
        """Return ``Pilot.backed_spreads`` for the pilots' readings, with a row for each pilot."""
        readings = np.concatenate([np.atleast_1d(self._results[i]) for i in self._pilot_indices])
        visibility = self._results[0] if self.reads_visibility else 1.0
        as_run = replace(
            self.pilot,
            shots=self._readings[self._pilot_indices[0]].shots or 1,
            visibility_shots=(self._readings[0].shots or 0) * self.reads_visibility,
        )
        return as_run.backed_spreads(readings, visibility, strengths, doubt)

    def _mean(self, indices: Sequence[int]) -> Any:
        """Return the mean of some readings, weighted by their shots."""
        shots = [self._readings[i].shots or 0 for i in indices]
        return sum(n * self._results[i] for n, i in zip(shots, indices, strict=True)) / sum(shots)

    def _offset(self, rule: Rule) -> Any:
        """Return the readout offset, or 0 unless the main strength ran with both signs.

        The offset is the even part of the readings at that strength.
        """
        main = int(np.argmax(np.abs(rule.weights)))
        readings_by_sign: dict[bool, list[int]] = {}
        for index, rule_index in self._rule_indices.items():
            if rule_index == main:
                readings_by_sign.setdefault(self._readings[index].strength > 0, []).append(index)
        if len(readings_by_sign) < 2:
            return 0.0
        return sum(map(self._mean, readings_by_sign.values())) / 2

    def _calibration(self, offset: Any, offset_shots: float) -> tuple[Any, Any]:
        """Return the visibility to divide by, and the variance that is not its reading's own."""
        reading, shots = self._results[0], self._readings[0].shots or 1
        # With few shots a visibility could come out near zero, and the division would blow up.
        least = usable(shots**-0.5)
        if not self.apparatus.is_slice:
            # Im G is minus ⟨Y⟩, so the readout's offset enters it with the opposite sign to Re G's.
            return np.maximum(reading + offset, least), 1 / offset_shots
        # A gate's own visibility is shrunk towards the slice's mean, as far as the gates are alike.
        mean, spread = np.mean(reading, axis=0), np.std(reading, axis=0)
        prior = np.maximum(spread, _VISIBILITY_SPREAD) ** 2
        shrunk = mean + prior / (prior + reading_variance(reading, shots)) * (reading - mean)
        visibility = np.maximum(shrunk, least)
        return visibility, (visibility - reading) ** 2

    def estimate(self, rule: Rule, by_row: Sequence[Rule] | None = None) -> Estimate:
        """Combine the readings into an estimate of the slope, in the observable's units.

        ``by_row`` gives each row of the readings its own weights for the rule's strengths.
        """
        rule_weights: Any = rule.weights
        bias: Any = rule.bias
        if by_row is not None:
            column_shape = (-1, *[1] * (np.ndim(self._results[-1]) - 1))
            rule_weights = [
                w.reshape(column_shape)
                for w in np.transpose([row_rule.weights for row_rule in by_row])
            ]
            bias = np.reshape([row_rule.bias for row_rule in by_row], column_shape)
        offset = self._offset(rule)
        shots_by_strength = np.bincount(
            list(self._rule_indices.values()),
            [self._readings[i].shots or 0 for i in self._rule_indices],
        )
        visibility, further_variance = (
            self._calibration(offset, shots_by_strength.max()) if self.calibrate else (1.0, 0.0)
        )
        weights: list[Any] = [0.0] * len(self._readings)
        slope: Any = 0.0
        variance: Any = 0.0
        for index, rule_index in self._rule_indices.items():
            reading, result = self._readings[index], self._results[index]
            sign = math.copysign(1, reading.strength * rule.strengths[rule_index])
            # Readings at the same strength share its weight in proportion to their shots.
            signed_weight = sign * rule_weights[rule_index]
            strength_shots = shots_by_strength[rule_index]
            weight = signed_weight * (reading.shots or 0) / strength_shots / visibility
            weights[index] = weight
            slope = slope + weight * (result - offset)
            variance = variance + weight**2 * reading_variance(result, reading.shots)
        further_noise = 0.0
        if self.calibrate:
            # The visibility is a reading too, and weighs in the slope as any other does.
            own = reading_variance(self._results[0], self._readings[0].shots)
            noise = np.sqrt(own + further_variance)
            by_offset = sum(weights) * self.mirrors / math.sqrt(shots_by_strength.max())
            weights[0] = -slope * relative_noise(visibility, noise) / noise
            variance = variance + weights[0] ** 2 * own
            further_noise = np.hypot(weights[0] * np.sqrt(further_variance), by_offset)
        estimate = Estimate(
            value=slope,
            noise=np.sqrt(variance),
            readings=tuple(self._readings),
            bias=bias,
            further_noise=further_noise,
            highest_visibility=self.highest_visibility(offset) if self.reads_visibility else None,
            calibrated=self.calibrate,
            weights=tuple(weights),
        )
        return estimate.scaled(self.band.bandwidth)
