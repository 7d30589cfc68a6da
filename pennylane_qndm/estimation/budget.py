"""Spends one task's shots on a pilot and a rule, and combines the readings."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from ..devices.description import DeviceInfo
from . import shot_splits
from .bands import Band
from .pilots import Pilot
from .probes import Estimate, Probe, plausible, reading_variance, usable
from .rules import Rule

# At this strength G has hardly begun to fall, and yet no compiler drops the couplings.
_VISIBILITY_STRENGTH = 0.06


class Budget:
    """Probes are queued, then sent in a batch. Strengths are in units of 1 / the band's limit."""

    def __init__(
        self, band: Band, shots: int, calibrate: bool, device: DeviceInfo, watch: bool = False
    ) -> None:
        """With ``watch``, the visibility is read even if it is not divided out."""
        self.band, self.shots, self.device = band, shots, device
        self.least = device.shots_range[0] * band.circuits_per_reading
        self.calibrate = calibrate and shots >= shot_splits.shots_to_calibrate(self.least)
        enough = shots >= max(shot_splits.MIN_SHOTS_TO_SHARE, 2 * self.least)
        self.reads_visibility = self.calibrate or ((watch or calibrate) and enough)
        # The main strength runs with both signs to cancel a readout offset. A slice has none.
        self.mirrors = self.calibrate and not band.is_slice
        self._probes: list[Probe] = []
        self._readings: list[np.ndarray] = []
        self._pilots: list[int] = []  # their places among the probes
        self._serves: dict[int, int] = {}  # from a probe of Im G to its place in the rule

    @property
    def shots_left(self) -> int:
        return self.shots - sum(probe.shots or 0 for probe in self._probes)

    @property
    def circuits_left(self) -> int:
        """A slice has a pilot for each gate, so those come on top of its five readings."""
        free = len(self._pilots) * self.band.is_slice
        room = self.band.most_readings + free - len(self._probes)
        return min(self.shots_left // self.least, room)

    @property
    def pilot_shots(self) -> int:
        """The shots of each circuit in a first batch."""
        each = self.shots // max(self.band.pilots, 1)
        shots = each // 14 if self.calibrate else shot_splits.pilot_shots(each)
        return self.device.runnable(max(shots, self.device.shots_range[0]))

    @property
    def visibility_shots(self) -> int:
        """Beside the pilots. A slice's visibility serves all its gates, so it gets more."""
        if not self.reads_visibility:
            return 0
        shots = self.shots // (10 if self.calibrate else 50) if self.band.is_slice else 0
        return self._runnable(max(shots, self.pilot_shots, self.least))

    @property
    def pilot(self) -> Pilot:
        return Pilot.of(self.band, self.pilot_shots, self.visibility_shots)

    def _runnable(self, shots: int) -> int:
        """Error bars must count only the shots that really run."""
        circuits = self.band.circuits_per_reading
        return circuits * self.device.runnable(shots // circuits)

    def queue_pilots(self) -> None:
        if self.reads_visibility:
            self.queue_visibility(self.visibility_shots)
        strength = self.pilot.strength / self.band.limit
        for number in range(self.band.pilots):
            self._pilots.append(len(self._probes))
            self._probes.append(Probe(strength, self.pilot_shots, real=True, pilot=number))

    def queue_visibility(self, shots: int) -> None:
        """Always the first probe."""
        # G falls by up to half the square of the strength, which must stay far below the noise.
        small = math.inf if self.device.rounds_angles else self.shots**-0.25 / 2
        strength = min(_VISIBILITY_STRENGTH, small) / self.band.limit
        self._probes.append(Probe(strength, self._runnable(shots), real=True))

    def _circuits_for(self, rule: Rule, fixed: Sequence[int] | None) -> tuple[list[int], list[int]]:
        """Which of the rule's strengths each circuit reads, and with how many shots."""
        if fixed is not None:
            return shot_splits.assign(rule.weights, fixed), list(fixed)
        main = int(np.argmax(np.abs(rule.weights)))
        owners = [*range(len(rule.weights)), *[main] * self.mirrors]
        shares = [rule.weights[owner] / owners.count(owner) for owner in owners]
        step = self.band.circuits_per_reading * self.device.shot_step
        return owners, shot_splits.split_in_steps(shares, self.shots_left, self.least, step)

    def variance(self, rule: Rule, fixed: Sequence[int] | None) -> float:
        """What the rule's variance would be, at most."""
        return float(rule.weights**2 @ (1 / np.bincount(*self._circuits_for(rule, fixed))))

    def queue_rule(self, rule: Rule, fixed: Sequence[int] | None) -> None:
        """Spend what is left on a rule: in circuits of the given shots, or split by weight."""
        main = int(np.argmax(np.abs(rule.weights)))
        sign = 1
        for owner, shots in zip(*self._circuits_for(rule, fixed), strict=True):
            strength = float(rule.strengths[owner]) / self.band.limit
            if self.mirrors and owner == main:  # Im G is odd, and a readout's offset is even
                strength, sign = sign * strength, -sign
            self._serves[len(self._probes)] = owner
            self._probes.append(Probe(strength, self._runnable(shots)))

    def send(self, count: int | None = None) -> Generator[list[Probe], list[np.ndarray], None]:
        """Run the queued probes, or the first few of them."""
        readings = yield self._probes[len(self._readings) :][:count]
        self._readings += map(plausible, readings)

    def highest_visibility(self, offset: Any = 0.0) -> Any:
        """What each row's visibility is at most, in all likelihood. It is 1 if it was not read."""
        if not self.reads_visibility or not self._readings:
            return 1.0
        noise = np.sqrt(reading_variance(self._readings[0], self._probes[0].shots))
        return np.clip(self._readings[0] + offset + 2.5 * noise, 0.02, 1)

    def backed_spreads(self, doubt: float = 1) -> np.ndarray:
        """The narrowest spread that each pilot backs, with a row for each."""
        readings = np.concatenate([np.atleast_1d(self._readings[i]) for i in self._pilots])
        visibility = self._readings[0] if self.reads_visibility else 1.0
        return self.pilot.backed_spreads(readings, visibility, doubt)

    def _mean(self, indices: Sequence[int]) -> Any:
        shots = [self._probes[i].shots or 0 for i in indices]
        return sum(n * self._readings[i] for n, i in zip(shots, indices, strict=True)) / sum(shots)

    def _offset(self, rule: Rule) -> Any:
        """The even part of the readings at the main strength, if it ran with both signs."""
        main = int(np.argmax(np.abs(rule.weights)))
        sides: dict[bool, list[int]] = {}
        for index in (index for index, owner in self._serves.items() if owner == main):
            sides.setdefault(self._probes[index].strength > 0, []).append(index)
        return sum(map(self._mean, sides.values())) / 2 if len(sides) == 2 else 0.0

    def _calibration(self, offset: Any, offset_shots: float) -> tuple[Any, Any]:
        """The visibility to divide by, and its variance."""
        reading, shots = self._readings[0], self._probes[0].shots or 1
        variance = reading_variance(reading, shots)
        if not self.band.is_slice:
            # Im G is minus ⟨Y⟩, so the readout's offset enters it with the opposite sign to Re G's.
            return usable(reading + offset), variance + 1 / offset_shots
        # With few shots a gate's own visibility could come out near zero, and the division would
        # blow up. So it is drawn towards the slice's mean, from which gates differ by about 0.1.
        mean = np.mean(reading, axis=0)
        trust = 0.1**2 / (0.1**2 + variance)
        return np.maximum(usable(mean + trust * (reading - mean)), shots**-0.5), variance

    def estimate(self, rule: Rule, by_row: Sequence[Rule] | None = None) -> Estimate:
        """``by_row`` gives each row of the readings its own weights for the rule's strengths."""
        rule_weights: Any = rule.weights
        bias: Any = rule.bias
        if by_row is not None:
            column = (-1, *[1] * (np.ndim(self._readings[-1]) - 1))
            rule_weights = [
                w.reshape(column) for w in np.transpose([own.weights for own in by_row])
            ]
            bias = np.reshape([own.bias for own in by_row], column)
        offset = self._offset(rule)
        shots = np.bincount(
            list(self._serves.values()), [self._probes[i].shots or 0 for i in self._serves]
        )
        visibility, doubt = self._calibration(offset, shots.max()) if self.calibrate else (1.0, 0.0)
        weights: list[Any] = [0.0] * len(self._probes)
        slope: Any = 0.0
        variance: Any = 0.0
        for index, owner in self._serves.items():
            probe, reading = self._probes[index], self._readings[index]
            sign = math.copysign(1, probe.strength * rule.strengths[owner])
            weight = sign * rule_weights[owner] * (probe.shots or 0) / shots[owner] / visibility
            weights[index] = weight
            slope = slope + weight * (reading - offset)
            variance = variance + weight**2 * reading_variance(reading, probe.shots)
        estimate = Estimate(
            value=slope,
            noise=np.sqrt(variance),
            probes=tuple(self._probes),
            bias=bias,
            further_noise=np.abs(slope) * np.sqrt(doubt) / visibility,
            highest_visibility=self.highest_visibility(offset) if self.reads_visibility else None,
            calibrated=self.calibrate,
            weights=tuple(weights),
            visibility=float(np.min(self._readings[0] + offset)) if self.reads_visibility else 1.0,
        )
        return estimate.scaled(self.band.limit)
