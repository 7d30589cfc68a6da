"""The task that reads one slice from one set of terms."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ...chips import LEFT_BY_A_ROUND_TRIP
from ...circuits.couplers import Coupler
from ...circuits.detector_circuits import SliceCircuit
from ...circuits.slices import Slice
from ...circuits.terms import Terms
from ...estimation.estimators import likely_noise
from ...estimation.probes import Estimate, Probe
from ...paulis.cliffords import words_of
from ..detector_tasks import DetectorTask, Parts, Reading
from ..predictions import Prediction
from ..tasks import Setting
from .bands import slice_band
from .readouts import SliceReadout, most_readings, scaled_generators


class SliceTask(DetectorTask):
    """Its gates pool their budgets. Each generator is scaled to lie between ±1."""

    kind = "reversed"

    def __init__(
        self,
        setting: Setting,
        terms: Terms,
        own: Mapping[int, frozenset[int]],
        one: Slice,
        indices: frozenset[int],
    ) -> None:
        """``own`` holds the terms that each gate can change, and ``indices`` those to couple."""
        generators = {p: g for p, g in one.generators.items() if own[p] & indices}
        self.shares = {((position, 0),): 1.0 for position in generators}
        self._sizes = np.array([sum(map(abs, g.values())) for g in generators.values()])
        self._generators = scaled_generators(generators.values())
        self._setting, self._terms, self._indices = setting, terms, indices
        self._circuit = SliceCircuit(
            setting.circuit, replace(one, generators=generators), terms.wires_of(indices)
        )
        seen = [terms.norm(own[position] & indices) for position in generators]
        self.norm = 2 * math.hypot(*(self._sizes * seen)) / math.sqrt(len(seen))
        self._circuit.check_size(len(indices))
        self.uses_detector = self._chooses_detector()
        self._signs = (1,) if self.uses_detector else (1, -1)
        detector = setting.wires.detector() if self.uses_detector else None
        self._readout = SliceReadout(setting, self._generators, one.commutes, detector)
        self.is_pool = not one.commutes
        own_sets = [own[position] & indices for position in generators]
        band, stretch = slice_band(setting, terms, indices, own_sets, self.is_pool)
        band = replace(
            band,
            pilots=len(generators) if setting.wires.has_detector else 0,
            circuits_per_reading=len(self._signs) * self._readout.circuits,
            variance=float(self._readout.variances.mean()),
            most_readings=most_readings(len(self._signs)) if self.is_pool else band.most_readings,
        )
        super().__init__(setting, band, stretch)

    def _chooses_detector(self) -> bool:
        """A simulator runs one circuit with a detector faster than two without.

        On a chip the detector only adds gates, unless the terms are too many for a network, or the
        shots too few for both signs.
        """
        setting = self._setting
        if not setting.wires.has_detector or setting.device.tensor_network:
            return False
        if setting.nominal_shots * len(self.shares) < 2 * setting.device.shots_range[0]:
            return True
        if setting.couplers.synthesis(self._terms.unordered(self._indices)) != "network":
            return True
        is_large = len(self._indices) > 1 and not setting.couplers.searches(
            self._terms, self._indices
        )
        return is_large and setting.device.chip.pairs is None

    def _coupling(self, strength: Any, with_detector: bool = False) -> list[Operator]:
        return self._setting.couplers.of(self._terms, self._indices, with_detector).gates(strength)

    @qml.QueuingManager.stop_recording()
    def room_for_a_coupling(self, cap: int) -> int:
        """Room is left for the pilots too, unless they would take most of it."""
        count, circuit = self._setting.count, self._circuit
        room = cap - count([*circuit.before, *circuit.there_and_back([])])
        readout = count(self._readout.deepest_gates)
        shifts = self._pilot_shift_gates() if self.needs_pilot(self._pooled_shots) else 0
        return room - (max(readout, shifts) if 2 * shifts < room else readout)

    @qml.QueuingManager.stop_recording()
    def keep_within(self, cap: int) -> None:
        """Without its pilots, the rule covers the whole band."""
        if self.needs_pilot(self._pooled_shots):
            circuit = self._circuit
            shared = [*circuit.before, *circuit.there_and_back(self._coupling(1.0))]
            if self._setting.count(shared) + self._pilot_shift_gates() > cap:
                self.band = replace(self.band, pilots=0)

    @property
    def _pooled_shots(self) -> int:
        return self._setting.nominal_shots * len(self.shares)

    def operations(self, strength: Any) -> list[Operator]:
        return [*self._up_to_the_readout(strength), *self._readout.deepest_gates]

    def _up_to_the_readout(self, strength: Any) -> list[Operator]:
        setting, circuit = self._setting, self._circuit
        start = [setting.circuit.hadamard(setting.wires.detector())] if self.uses_detector else []
        coupled = circuit.there_and_back(self._coupling(strength, self.uses_detector))
        return [*circuit.before, *start, *coupled]

    def _parts(self, probe: Probe) -> Parts:
        strength, exact = probe.strength * self._stretch, probe.shots is None
        if probe.pilot is not None:
            return [self._pilot(probe.pilot, strength)]
        if probe.real:
            return self._round_trips(strength, exact)
        bodies = [self._up_to_the_readout(sign * strength) for sign in self._signs]
        endings = self._readout.endings(exact)
        return [([*body, *last], measured) for body in bodies for last, measured in endings]

    def _pilot(self, gate: int, strength: Any) -> tuple[list[Operator], list[Any]]:
        """The detector ends with ⟨X⟩ = Re G of one gate, much as on the paper's path.

        It shifts the gate up on one of its branches and down on the other. The system is coupled
        once, and the branches are joined again.
        """
        shift = self._pilot_shifts[gate]
        operations = [
            *self._circuit.before,
            self._setting.circuit.hadamard(shift.detector),
            *shift.gates(math.pi / 2),
            *self._circuit.there_and_back(self._coupling(strength)),
            *shift.gates(-math.pi / 2),
        ]
        return operations, [qml.expval(qml.X([shift.detector]))]

    @cached_property
    def _pilot_shifts(self) -> list[Coupler]:
        """Coupling the detector to a gate's generator shifts the gate by the detector's sign."""
        couplers, wires = self._setting.couplers, self._setting.circuit.cones.wires
        shifts = (
            couplers.unordered(words_of(g, wires), with_detector=True) for g in self._generators
        )
        return [shift.ordered(search=False) for shift in shifts]

    def _pilot_shift_gates(self) -> int:
        return 2 * max(self._setting.count(shift.gates(1.0)) for shift in self._pilot_shifts)

    def _round_trips(self, strength: Any, exact: bool) -> Parts:
        """From an eigenstate of the generators, through the coupling and back.

        What is left of each generator is its visibility. In place of the two signs there are two
        opposite eigenstates, so that a readout's offset cancels here too.
        """
        # Every term acts here, and not only those that set the band of one gate.
        strength = strength * min(self.band.limit / self._terms.sizes[list(self._indices)].sum(), 1)
        trip = self._circuit.there_and_back(self._coupling(strength))
        return [
            ([*preparation, *trip, *last], measured)
            for sign in self._signs
            for preparation, (last, measured) in self._readout.round_trips(sign < 0, exact)
        ]

    def read(self, probe: Probe, results: Sequence[Any]) -> Reading:
        if probe.pilot is not None:
            return super().read(probe, results)
        shots, count = probe.shots and probe.shots // len(results), self._readout.circuits
        by_sign = {sign: results[k * count : (k + 1) * count] for k, sign in enumerate(self._signs)}
        if probe.real:
            left = [self._readout.visibilities(sign < 0, by_sign[sign], shots) for sign in by_sign]
            return np.mean(left, axis=0), None
        means, covariances = zip(
            *(self._readout.read(r, shots) for r in by_sign.values()), strict=True
        )
        odd_part = np.tensordot(self._signs, means, 1) / len(by_sign)
        return odd_part, sum(covariances) / len(by_sign) ** 2 if shots else None

    def prediction(self, shots: int) -> Prediction:
        count, device = len(self.shares), self._setting.device
        visibility = 1.0 if device.noiseless else self.likely_visibility()
        pooled = likely_noise(self.band, count * shots, self._options, device, visibility)
        noise = pooled * 2 * self._sizes.mean() * math.sqrt(self.band.variance / count)
        if device.noiseless:
            return Prediction(noise)
        before = self._setting.count(self._circuit.before)
        kept = device.chip.visibility(before) * visibility ** self._left_in(self.calibrates)
        return Prediction.of(noise, self.norm, kept)

    def likely_visibility(self) -> float:
        later = self.two_qubit_gates() - self._setting.count(self._circuit.before)
        return max(self._setting.device.chip.visibility(later, self._readout.weight), 1e-6)

    @staticmethod
    def _left_in(calibrated: bool) -> float:
        return LEFT_BY_A_ROUND_TRIP if calibrated else 1.0

    def finish(self, estimate: Estimate) -> Estimate:
        """The round trip starts at the slice, so it does not read the noise of earlier gates."""
        estimate = estimate.scaled(2 * self._sizes.reshape(-1, *[1] * len(self._setting.batch)))
        device = self._setting.device
        if device.noiseless:
            return estimate
        before = self._setting.count(self._circuit.before)
        visibility, chip = self._visibility(estimate), device.chip
        # The earlier gates are taken to be as noisy as the round trip shows the later ones to be.
        of_later_gates = np.minimum(visibility / chip.visibility(0, self._readout.weight), 1)
        earlier_share = (before + 1) / max(self.two_qubit_gates() - before + 1, before / 4)
        earlier = of_later_gates**earlier_share
        if device.states_its_noise:
            earlier = np.minimum(earlier, chip.visibility(before))
        kept = earlier * visibility ** self._left_in(estimate.calibrated)
        return estimate.damped(1 - kept, self.norm)
