"""Spends one derivative's shots on pilots and rules, and combines the readings."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence

import numpy as np

from . import budgets
from .probes import Band, Estimate, Probe, Readout, reading_variance, usable
from .rules import Rule

# Where G has hardly begun to fall, and yet no compiler drops the couplings.
_VISIBILITY_STRENGTH = 0.06


class Run:
    """Probes are queued, then sent in a batch. Strengths are in units of 1 / the band's limit."""

    def __init__(self, band: Band, shots: int, calibrate: bool, readout: Readout) -> None:
        self.band = band
        self.readout = readout
        self.calibrate = calibrate and shots >= budgets.MIN_SHOTS_TO_SHARE
        self.budget = shots
        self._probes: list[Probe] = []
        self._readings: list[float] = []
        self._serves: dict[int, int] = {}  # from a probe of Im G to its place in the rule

    @property
    def shots_left(self) -> int:
        return self.budget - sum(probe.shots or 0 for probe in self._probes)

    @property
    def most_strengths(self) -> int:
        """The room for a rule without pilots. Calibration takes two circuits."""
        return min(self.budget, budgets.MAX_CIRCUITS - 2 * self.calibrate)

    @property
    def pilot_shots(self) -> int:
        """The shots of each of the two circuits in a first batch."""
        return self.budget // 8 if self.calibrate else budgets.pilot_shots(self.budget)

    def queue_real(self, strength: float, shots: int) -> None:
        self._probes.append(Probe(strength / self.band.limit, shots, real=True))

    def queue_visibility(self, shots: int) -> None:
        """Always the first probe."""
        self.queue_real(_VISIBILITY_STRENGTH, shots)

    def queue_rule(self, rule: Rule, slots: Sequence[int] | None) -> None:
        """Spend what is left on a rule: in circuits of the given shots, or split by weight."""
        main = int(np.argmax(np.abs(rule.weights)))
        if slots is None:
            owners = [*range(len(rule.weights)), *[main] * self.calibrate]
            shares = [rule.weights[owner] / owners.count(owner) for owner in owners]
            slots = budgets.split(shares, self.shots_left)
        else:
            owners = budgets.assign(rule.weights, slots)
        sign = 1
        for owner, shots in zip(owners, slots, strict=True):
            strength = float(rule.strengths[owner]) / self.band.limit
            if self.calibrate and owner == main:  # Im G is odd, and a readout's offset is even
                strength, sign = sign * strength, -sign
            self._serves[len(self._probes)] = owner
            self._probes.append(Probe(strength, shots))

    def send(self, count: int | None = None) -> Generator[list[Probe], list[float], None]:
        """Run the queued probes, or the first few of them."""
        self._readings += yield self._probes[len(self._readings) :][:count]

    def pilot_readings(self) -> list[tuple[float, float]]:
        """Re G at each pilot, without the device's damping, and the shots that it is worth."""
        real = [
            (r, p.shots or 0) for r, p in zip(self._readings, self._probes, strict=False) if p.real
        ]
        if not self.calibrate:
            return list(real)
        (visibility, shots), (reading, _) = real
        ratio = min(max(reading / usable(visibility), -1), 1)
        blur = math.sqrt(2 * reading_variance(visibility, shots)) / usable(visibility)
        return [(ratio, 1 / (1 / shots + blur**2 / (1 - ratio**2 + blur)))]

    def odd_readings(self, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        """Im G at each strength of the rule, as the device damps it, and the shots behind it."""
        sums, shots = np.zeros(len(rule.weights)), np.zeros(len(rule.weights))
        offset = self._offset(rule)
        for index, owner in self._serves.items():
            probe = self._probes[index]
            sign = math.copysign(1, probe.strength * rule.strengths[owner])
            sums[owner] += sign * (self._readings[index] - offset) * (probe.shots or 0)
            shots[owner] += probe.shots or 0
        return sums / shots, shots

    def _offset(self, rule: Rule) -> float:
        main = int(np.argmax(np.abs(rule.weights)))
        sides: dict[bool, list[int]] = {}
        for index in (index for index, owner in self._serves.items() if owner == main):
            sides.setdefault(self._probes[index].strength > 0, []).append(index)
        if len(sides) < 2:
            return 0.0
        means = (
            np.average(
                [self._readings[i] for i in side],
                weights=[self._probes[i].shots or 0 for i in side],
            )
            for side in sides.values()
        )
        return float(sum(means) / 2)

    def visibility(self, rule: Rule) -> float:
        # Im G is minus ⟨Y⟩, so the readout's offset enters it with the opposite sign to Re G's.
        return self._readings[0] + self._offset(rule) if self.calibrate else 1.0

    def estimate(self, rule: Rule, weights: np.ndarray, bias: float = 0.0) -> Estimate:
        """The slope under these weights. The standard error includes the likely ``bias``."""
        readings, shots = self.odd_readings(rule)
        visibility = self.visibility(rule)
        slope = float(weights @ readings) / usable(visibility)
        variance = weights**2 @ list(map(reading_variance, readings, shots))
        if self.calibrate:
            doubt = reading_variance(self._readings[0], self._probes[0].shots) + 1 / shots.max()
            variance += slope**2 * doubt
        error = math.hypot(math.sqrt(variance) / usable(visibility), bias)
        scale = self.band.limit
        return Estimate(slope * scale, error * scale, tuple(self._probes), visibility=visibility)
