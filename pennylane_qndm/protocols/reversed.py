"""The reversed mode: couple once at the end, undo to a slice, and read all its generators.

For a gate exp(iθG), the part of ⟨G⟩ that is odd in the strength has the slope -½ ∂f/∂θ at zero.
Two circuits of opposite strengths give that part. A detector gives it from one circuit, since its Z
is a coin that picks the sign.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..chips import LEFT_BY_A_ROUND_TRIP
from ..circuits import gates
from ..circuits.couplers import Coupler
from ..circuits.detector_circuits import SliceCircuit
from ..circuits.slices import Slice
from ..circuits.terms import Terms
from ..estimation.estimators import likely_noise
from ..estimation.probes import Estimate, Probe
from ..paulis.cliffords import words_of
from ..paulis.observables import Observable
from .detector_tasks import DetectorTask, Parts, Reading
from .predictions import Prediction
from .readout import Readout, moments, variance_of_mean
from .slice_bands import slice_band
from .tasks import Setting, Slots


def sliced(
    setting: Setting, observable: Observable, wanted: Sequence[Slots]
) -> tuple[list[Slice], list[Slots]]:
    """The slices, and the derivatives that are in none."""
    circuit = setting.circuit
    first = {slots[0][0] for slots in wanted if len(slots) == 1}
    positions = {position for position in first if circuit.slicer.generator(position)}
    slices = []
    for one in circuit.slicer.slices(positions) if positions else ():
        terms, own = circuit.changed_by_each(observable, one.generators)
        wires = terms.wires_of(frozenset().union(*own.values()))
        if all(map(gates.can_undo, SliceCircuit(circuit, one, wires).after)):
            slices.append(one)
    served = {((position, 0),) for one in slices for position in one.generators}
    return slices, [slots for slots in wanted if slots not in served]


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
        self._generators = [
            {word: -coefficient / size for word, coefficient in generator.items()}
            for generator, size in zip(generators.values(), self._sizes, strict=True)
        ]
        self._setting, self._terms, self._indices = setting, terms, indices
        self._circuit = SliceCircuit(
            setting.circuit, replace(one, generators=generators), terms.wires_of(indices)
        )
        seen = [terms.norm(own[position] & indices) for position in generators]
        self.norm = 2 * math.hypot(*(self._sizes * seen)) / math.sqrt(len(seen))
        self._circuit.check_size(len(indices))
        self.uses_detector = self._chooses_detector()
        self._signs = (1,) if self.uses_detector else (1, -1)
        band, stretch = slice_band(
            terms, indices, {own[position] & indices for position in generators}, setting.batch
        )
        pilots = len(generators) if setting.wires.has_detector else 0
        super().__init__(
            setting, replace(band, pilots=pilots, circuits_per_reading=len(self._signs)), stretch
        )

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
        readout = count(self._readout.gates)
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

    @cached_property
    def _readout(self) -> Readout:
        """Of the generators: with a detector, of their products with its Z."""
        if not self.uses_detector:
            return self._plain_readout
        cones, wire = self._setting.circuit.cones, self._setting.wires.detector()
        z = cones.mask([wire])
        products = [{(x, y | z): c for (x, y), c in g.items()} for g in self._generators]
        return Readout(products, cones, self._setting.device, first=[wire])

    @cached_property
    def _plain_readout(self) -> Readout:
        return Readout(self._generators, self._setting.circuit.cones, self._setting.device)

    def operations(self, strength: Any) -> list[Operator]:
        setting, circuit = self._setting, self._circuit
        start = [setting.circuit.hadamard(setting.wires.detector())] if self.uses_detector else []
        coupled = circuit.there_and_back(self._coupling(strength, self.uses_detector))
        return [*circuit.before, *start, *coupled, *self._readout.gates]

    def _parts(self, probe: Probe) -> Parts:
        strength, exact = probe.strength * self._stretch, probe.shots is None
        if probe.pilot is not None:
            return [self._pilot(probe.pilot, strength)]
        if probe.real:
            return [self._round_trip(strength, sign < 0, exact) for sign in self._signs]
        measurements = self._readout.measurements(exact)
        return [(self.operations(sign * strength), measurements) for sign in self._signs]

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

    def _round_trip(
        self, strength: Any, flip: bool, exact: bool
    ) -> tuple[list[Operator], list[Any]]:
        """From an eigenstate of the generators, through the coupling and back.

        What is left of each generator is its visibility. The eigenstate is that which the readout
        turns into all zeros or, with ``flip``, all ones, so that a readout's offset cancels.
        """
        readout = self._plain_readout
        # Every term acts here, and not only those that set the band of one gate.
        strength = strength * min(self.band.limit / self._terms.sizes[list(self._indices)].sum(), 1)
        operations = [
            *(qml.X([wire]) for wire in readout.wires if flip),
            *map(gates.inverse, reversed(readout.gates)),
            *self._circuit.there_and_back(self._coupling(strength)),
            *readout.gates,
        ]
        return operations, readout.measurements(exact)

    def read(self, probe: Probe, results: Sequence[Any]) -> Reading:
        if probe.pilot is not None:
            return super().read(probe, results)
        shots = probe.shots and probe.shots // len(results)
        pairs = zip(self._signs, results, strict=True)
        if probe.real:
            readouts = {sign: self._plain_readout.of_eigenstate(sign < 0) for sign in self._signs}
            left = [self._means(readouts[sign], result, shots)[0] for sign, result in pairs]
            return np.mean(left, axis=0), None
        means, covariances = zip(
            *(self._means(self._readout, r, shots) for r in results), strict=True
        )
        odd_part = np.tensordot(self._signs, means, 1) / len(results)
        return odd_part, sum(covariances) / len(results) ** 2 if shots else None

    def _means(self, readout: Readout, result: Any, shots: int | None) -> Reading:
        batch = self._setting.batch
        if shots is None:
            return readout.means(result).reshape(-1, *batch), None
        samples = math.prod(batch)
        if readout is self._readout and self.uses_detector and not self._setting.device.only_means:
            pairs = [_centred(shots, *outcomes) for outcomes in readout.outcomes(result, samples)]
        else:
            pairs = list(readout.moments(result, samples))
        means = np.stack([mean for mean, _ in pairs], axis=-1)
        largest = np.eye(len(means))
        covariances = np.stack([variance_of_mean(c, largest, shots) for _, c in pairs], axis=-1)
        return (means, covariances) if batch else (means[..., 0], covariances[..., 0])

    def prediction(self, shots: int) -> Prediction:
        count, device = len(self.shares), self._setting.device
        visibility = 1.0 if device.noiseless else self.likely_visibility()
        pooled = likely_noise(self.band, count * shots, self._options, device, visibility)
        noise = pooled * 2 * self._sizes.mean() / math.sqrt(count)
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


def _centred(
    shots: int, frequencies: np.ndarray, products: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The detector's ⟨Z⟩ is zero, so subtracting each generator's mean removes only noise."""
    if shots > 1:
        centres = (frequencies * signs) @ products
        products = (products - np.outer(signs, centres)) * shots / (shots - 1)
    return moments(frequencies, products)
