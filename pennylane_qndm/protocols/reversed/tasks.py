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
from ..tasks import Result, Setting
from .bands import slice_band
from .readouts import SliceReadout, most_readings, scaled_generators


class SliceTask(DetectorTask):
    """Reads the derivatives by all the gates of a slice from the same circuits.

    The gates' budgets are added together. Each generator is scaled to lie within ±1 for the
    readout, and ``finish`` restores its size.
    """

    kind = "reversed"

    def __init__(
        self,
        setting: Setting,
        terms: Terms,
        terms_by_gate: Mapping[int, frozenset[int]],
        gate_slice: Slice,
        indices: frozenset[int],
    ) -> None:
        """``terms_by_gate`` has the terms that each gate can change; ``indices`` are coupled."""
        generators = {p: g for p, g in gate_slice.generators.items() if terms_by_gate[p] & indices}
        self.shares = {((position, 0),): 1.0 for position in generators}
        self._sizes = np.array([sum(map(abs, g.values())) for g in generators.values()])
        self._generators = scaled_generators(generators.values())
        self._setting, self._terms, self._indices = setting, terms, indices
        self._circuit = SliceCircuit(
            setting.circuit, replace(gate_slice, generators=generators), terms.wires_of(indices)
        )
        gate_norms = [terms.norm(terms_by_gate[position] & indices) for position in generators]
        # The scale of one derivative, as a root mean square over the gates.
        self.norm = 2 * math.hypot(*(self._sizes * gate_norms)) / math.sqrt(len(gate_norms))
        self._circuit.check_size(len(indices))
        self.uses_detector = self._chooses_detector()
        self._signs = (1,) if self.uses_detector else (1, -1)
        detector = setting.wires.detector() if self.uses_detector else None
        self._readout = SliceReadout(setting, self._generators, gate_slice.commutes, detector)
        self.is_pool = not gate_slice.commutes
        coupled_by_gate = [terms_by_gate[position] & indices for position in generators]
        band, strength_scale = slice_band(setting, terms, indices, coupled_by_gate, self.is_pool)
        band = replace(
            band,
            pilots=len(generators) if setting.wires.has_detector else 0,
            circuits_per_reading=len(self._signs) * self._readout.circuits,
            variance=float(self._readout.variances.mean()),
            most_readings=most_readings(len(self._signs)) if self.is_pool else band.most_readings,
        )
        super().__init__(setting, band, strength_scale)

    def _chooses_detector(self) -> bool:
        """Return whether to run one circuit with a detector, or one for each sign without.

        A simulator runs the one circuit faster than the two. On a chip the detector only adds
        gates, unless the terms are too many for a network, or the shots too few for both signs.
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
        """Return how many two-qubit gates the coupling may have, if a circuit may have ``cap``.

        Room is left for the pilots' extra gates too, unless they would take half of it or more.
        """
        count, circuit = self._setting.count, self._circuit
        room = cap - count([*circuit.before, *circuit.there_and_back([])])
        readout_gates = count(self._readout.deepest_gates)
        pilot_gates = self._pilot_shift_gates() if self.needs_pilot(self._pooled_shots) else 0
        return room - (max(readout_gates, pilot_gates) if 2 * pilot_gates < room else readout_gates)

    @qml.QueuingManager.stop_recording()
    def keep_within(self, cap: int) -> None:
        """Drop the pilots if they would exceed ``cap``. The rule then covers the whole band."""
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
        strength, exact = probe.strength * self._strength_scale, probe.shots is None
        if probe.pilot is not None:
            return [self._pilot(probe.pilot, strength)]
        # A probe of Re G that is not a pilot reads the visibility.
        if probe.real:
            return self._round_trips(strength, exact)
        bodies = [self._up_to_the_readout(sign * strength) for sign in self._signs]
        endings = self._readout.endings(exact)
        return [
            ([*body, *final_gates], measured)
            for body in bodies
            for final_gates, measured in endings
        ]

    def _pilot(self, gate: int, strength: Any) -> tuple[list[Operator], list[Any]]:
        """Return the pilot circuit of one gate, whose detector ends with ⟨X⟩ = Re G.

        The detector shifts the gate up on one of its branches and down on the other. The system is
        coupled once, and the shifts are undone. The result is much like that of the paper's path.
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
        """For each gate, a coupler to its generator, which shifts the gate by the detector's Z."""
        couplers, wires = self._setting.couplers, self._setting.circuit.cones.wires
        shifts = (
            couplers.unordered(words_of(g, wires), with_detector=True) for g in self._generators
        )
        return [shift.ordered(search=False) for shift in shifts]

    def _pilot_shift_gates(self) -> int:
        return 2 * max(self._setting.count(shift.gates(1.0)) for shift in self._pilot_shifts)

    def _round_trips(self, strength: Any, exact: bool) -> Parts:
        """Return the calibration circuits, which start from an eigenstate of the generators.

        They run the later gates and the coupling, and undo those gates. What is left of each
        generator is its visibility. Two opposite eigenstates take the place of the two signs, so
        that an offset of the readout cancels here too.
        """
        # The strength is lowered because every term acts here, and not only those that set the
        # band.
        total_size = self._terms.sizes[list(self._indices)].sum()
        strength = strength * min(self.band.limit / total_size, 1)
        trip = self._circuit.there_and_back(self._coupling(strength))
        return [
            ([*preparation, *trip, *final_gates], measured)
            for sign in self._signs
            for preparation, (final_gates, measured) in self._readout.round_trips(sign < 0, exact)
        ]

    def read(self, probe: Probe, results: Sequence[Result]) -> Reading:
        """Return a pilot's Re G, the visibilities, or the part of the means odd in the strength."""
        if probe.pilot is not None:
            return super().read(probe, results)
        count = self._readout.circuits
        by_sign = {sign: results[k * count : (k + 1) * count] for k, sign in enumerate(self._signs)}
        if probe.real:
            visibilities = [self._readout.visibilities(sign < 0, by_sign[sign]) for sign in by_sign]
            return np.mean(visibilities, axis=0), None
        means, covariances = zip(*(self._readout.read(r) for r in by_sign.values()), strict=True)
        odd_part = np.tensordot(self._signs, means, 1) / len(by_sign)
        return odd_part, sum(covariances) / len(by_sign) ** 2 if probe.shots else None

    def prediction(self, shots: int) -> Prediction:
        gate_count, device = len(self.shares), self._setting.device
        visibility = 1.0 if device.noiseless else self.likely_visibility()
        pooled_noise = likely_noise(
            self.band, gate_count * shots, self._options, device, visibility
        )
        noise = pooled_noise * 2 * self._sizes.mean() * math.sqrt(self.band.variance / gate_count)
        if device.noiseless:
            return Prediction(noise)
        gates_before = self._setting.count(self._circuit.before)
        kept = device.chip.visibility(gates_before) * visibility ** self._damping_exponent(
            self.calibrates
        )
        return Prediction.of(noise, self.norm, kept)

    def likely_visibility(self) -> float:
        later = self.two_qubit_gates() - self._setting.count(self._circuit.before)
        return max(self._setting.device.chip.visibility(later, self._readout.weight), 1e-6)

    @staticmethod
    def _damping_exponent(calibrated: bool) -> float:
        """Return the power of the visibility by which the estimate is still damped."""
        return LEFT_BY_A_ROUND_TRIP if calibrated else 1.0

    def finish(self, estimate: Estimate) -> Estimate:
        """Scale the slopes to derivatives, and add the damping that probably remains.

        The round trip starts at the slice, so the noise of earlier gates has to be inferred.
        """
        estimate = estimate.scaled(2 * self._sizes.reshape(-1, *[1] * len(self._setting.batch)))
        device = self._setting.device
        if device.noiseless:
            return estimate
        gates_before = self._setting.count(self._circuit.before)
        visibility, chip = self._visibility(estimate), device.chip
        # The earlier gates are taken to be as noisy as the round trip shows the later ones to be.
        later_visibility = np.minimum(visibility / chip.visibility(0, self._readout.weight), 1)
        # The ratio is capped near 4, so that a short round trip is not extrapolated too far.
        gate_ratio = (gates_before + 1) / max(
            self.two_qubit_gates() - gates_before + 1, gates_before / 4
        )
        earlier_visibility = later_visibility**gate_ratio
        if device.states_its_noise:
            earlier_visibility = np.minimum(earlier_visibility, chip.visibility(gates_before))
        kept = earlier_visibility * visibility ** self._damping_exponent(estimate.calibrated)
        if estimate.calibrated and not self._setting.wires_stay:
            # The round trip may have ended on other qubits, with other readout errors.
            kept = kept * chip.visibility(0, self._readout.weight)
        return estimate.damped(1 - kept, self.norm)
