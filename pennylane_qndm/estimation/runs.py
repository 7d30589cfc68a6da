"""Spends one derivative's shots on a pilot and a rule, and combines the readings."""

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
    def circuits_left(self) -> int:
        return min(self.shots_left, budgets.MAX_CIRCUITS - len(self._probes))

    @property
    def pilot_shots(self) -> int:
        """The shots of each circuit in a first batch."""
        return self.budget // 8 if self.calibrate else budgets.pilot_shots(self.budget)

    def queue_real(self, strength: float, shots: int) -> None:
        self._probes.append(Probe(strength / self.band.limit, shots, real=True))

    def queue_visibility(self, shots: int) -> None:
        """Always the first probe."""
        # G falls by up to half the square of the strength, which must stay far below the noise.
        small = math.inf if self.readout.rounds_angles else self.budget**-0.25 / 2
        self.queue_real(min(_VISIBILITY_STRENGTH, small), shots)

    def _circuits_for(self, rule: Rule, slots: Sequence[int] | None) -> tuple[list[int], list[int]]:
        """Which of the rule's strengths each circuit reads, and with how many shots."""
        if slots is not None:
            return budgets.assign(rule.weights, slots), list(slots)
        owners = [
            *range(len(rule.weights)),
            *[int(np.argmax(np.abs(rule.weights)))] * self.calibrate,
        ]
        shares = [rule.weights[owner] / owners.count(owner) for owner in owners]
        return owners, budgets.split(shares, self.shots_left)

    def variance(self, rule: Rule, slots: Sequence[int] | None) -> float:
        """What the rule's variance would be, at most."""
        return float(rule.weights**2 @ (1 / np.bincount(*self._circuits_for(rule, slots))))

    def queue_rule(self, rule: Rule, slots: Sequence[int] | None) -> None:
        """Spend what is left on a rule: in circuits of the given shots, or split by weight."""
        main = int(np.argmax(np.abs(rule.weights)))
        owners, slots = self._circuits_for(rule, slots)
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

    def spread(self, doubt: float) -> float:
        """The spread that the pilot shows, less ``doubt`` standard errors.

        A wave of frequency ω gives Re G = cos(ωλ). On the scale of the arc cosine, a mean of n
        outcomes ±1 has the variance 1/n whatever its value.
        """
        pilot = self._probes[self.calibrate]
        reading, shots = self._readings[self.calibrate], pilot.shots or 0
        if self.calibrate:  # damping is not spread
            visibility = usable(self._readings[0])
            blur = math.sqrt(2 * reading_variance(visibility, shots))
            reading = (reading + doubt * blur) / visibility
        angle = math.acos(min(max(reading, -1), 1)) - doubt / math.sqrt(shots)
        return angle / (pilot.strength * self.band.limit)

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

    def estimate(self, rule: Rule) -> Estimate:
        readings, shots = self.odd_readings(rule)
        visibility = self.visibility(rule)
        slope = float(rule.weights @ readings) / usable(visibility)
        variance = rule.weights**2 @ list(map(reading_variance, readings, shots))
        if self.calibrate:
            doubt = reading_variance(self._readings[0], self._probes[0].shots) + 1 / shots.max()
            variance += slope**2 * doubt
        noise, scale = math.sqrt(variance) / usable(visibility), self.band.limit
        probes = tuple(self._probes)
        return Estimate(slope * scale, noise * scale, probes, rule.bias * scale, False, visibility)
