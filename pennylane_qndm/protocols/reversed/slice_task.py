"""The task that reads one slice from one set of terms."""

import copy
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ...chips import LEFT_BY_A_ROUND_TRIP
from ...circuits.couplings.building import MAX_ROTATION_CONTROLS
from ...circuits.couplings.couplers import Coupler
from ...circuits.paulis.observables import BasisProjector, PauliSum
from ...circuits.paulis.words import Word
from ...circuits.slices import Slice
from ...circuits.structure import Circuit, check_size
from ...circuits.terms import Terms
from ..estimation.estimates import Apparatus, Estimate, Reading
from ..estimation.estimators import likely_noise
from ..estimation.predictions import Prediction
from ..readout.commuting import Readout
from ..readout.generators import POOL_STRENGTHS, GeneratorReadout, scaled_generators
from ..setting import Setting
from ..slopes import SlopeTask, detector_value
from ..tasks import Batches, Result, compiled
from .frequencies import slice_band
from .pilot_circuits import LocalPilot, between_shifts, local_pilots, shift_by, starting_gates

_SIGNS = (1, -1)
# The noise of the gates before a slice is inferred from a round trip through at least this
# fraction as many gates. A shorter one would be extrapolated too far. Checked by "chip-coverage".
_SHORTEST_TRIP = 1 / 4


def split_at(circuit: Circuit, gate_slice: Slice, wires: int) -> tuple[list[int], list[int]]:
    """Return the positions of the gates that affect a slice or a mask of wires, in two lists.

    The second has those that depend on the slice, and must be undone. The first has the rest.
    """
    needed = circuit.needed(wires, [*gate_slice.generators, *gate_slice.crossed])
    kept, undone = [i for i in needed if i not in circuit.idle], set(gate_slice.undone)
    return [i for i in kept if i not in undone], [i for i in kept if i in undone]


class SliceTask(SlopeTask):
    """Reads the derivatives by all the gates of a slice from the same circuits.

    The gates' budgets are added together. Each generator is scaled to lie within ±1 for the
    readout, and ``run`` restores its size.
    """

    kind, uses_detector = "reversed", False

    def __init__(
        self,
        setting: Setting,
        terms: Terms,
        terms_by_gate: Mapping[int, frozenset[int]],
        gate_slice: Slice,
        indices: frozenset[int],
    ) -> None:
        """``terms_by_gate`` has the terms that each gate can change; ``indices`` are coupled."""
        circuit, self._terms, self._indices = setting.circuit, terms, indices
        generators = {p: g for p, g in gate_slice.generators.items() if terms_by_gate[p] & indices}
        self._local_pilots = local_pilots(
            setting, terms, replace(gate_slice, generators=generators), indices
        )
        if self._local_pilots:  # the rows come in the order of their pilots
            generators = {p.position: generators[p.position] for p in chain(*self._local_pilots)}
        self._positions, self._commutes = list(generators), gate_slice.commutes
        self._coupled_by_gate = coupled_by_gate = [
            terms_by_gate[position] & indices for position in generators
        ]
        self.sizes = np.array([generator.sizes.sum() for generator in generators.values()])
        self._generators = scaled_generators(generators.values())
        self._before, self._after = split_at(
            circuit, replace(gate_slice, generators=generators), terms.wires_of(indices)
        )
        check_size(len(self._before) + 2 * len(self._after) + len(indices))
        # The scale of one derivative, as a root mean square over the gates.
        gate_norms = self.sizes * list(map(terms.norm, coupled_by_gate))
        self.norm = 2 * math.hypot(*gate_norms) / math.sqrt(len(gate_norms))
        self._readout = GeneratorReadout(
            self._generators,
            gate_slice.commutes,
            setting.device,
            setting.batch,
            setting.reads_exact_means,
        )
        apparatus = Apparatus(
            pilots=len(self._local_pilots) or len(generators) * setting.wires.has_detector,
            is_slice=True,
            circuits_per_reading=len(_SIGNS) * self._readout.circuits,
            variance=float(self._readout.variances.mean()),
        )
        if not gate_slice.commutes:
            apparatus = replace(apparatus, most_readings=POOL_STRENGTHS)
        band, scale = slice_band(setting, terms, indices, coupled_by_gate, not gate_slice.commutes)
        derivatives = [(circuit.parameter_at[position],) for position in generators]
        super().__init__(setting, derivatives, band, scale, apparatus)

    @property
    def _start(self) -> list[Operator]:
        return [self.setting.circuit.operations[i] for i in self._before]

    @property
    def _coupler(self) -> Coupler:
        observable = self._terms.observable
        # A detector that stays in |0⟩ changes nothing, but lets a simulator apply the coupling to a
        # wide projector without its matrix.
        is_wide = len(observable.wires) > MAX_ROTATION_CONTROLS + 1
        helps = (
            isinstance(observable, BasisProjector) and is_wide and self.setting.wires.has_detector
        )
        return self.setting.couplers.of(self._terms, self._indices, helps)

    def _there_and_back(self, strength: Any) -> list[Operator]:
        """Return the gates after the slice, then the coupling, then those gates' inverses."""
        circuit, coupling = self.setting.circuit, self._coupler.gates(strength)
        there = (circuit.operations[i] for i in self._after)
        return [*there, *coupling, *map(circuit.inverse, reversed(self._after))]

    def operations(self, strength: Any) -> list[Operator]:
        return [*self._start, *self._there_and_back(strength), *self._readout.deepest_gates]

    def circuits(self, reading: Reading, strength: Any) -> list[tuple[list[Operator], list[Any]]]:
        exact = reading.shots is None
        if reading.pilot is not None:
            return [self._pilot(reading.pilot, strength)]
        if reading.real:  # a reading of Re G that is not a pilot is that of the visibility
            return self._round_trips(strength, exact)
        bodies = [[*self._start, *self._there_and_back(sign * strength)] for sign in _SIGNS]
        endings = self._readout.endings(exact)
        return [([*body, *last], measured) for body in bodies for last, measured in endings]

    def _pilot(self, number: int, strength: Any) -> tuple[list[Operator], list[Any]]:
        """Return the pilot circuit of one gate, or of several if their light cones lie apart."""
        if not self._local_pilots:
            shift, trip = self._pilot_shifts[number], self._there_and_back(strength)
            operations = [*self._start, *between_shifts(self.setting, shift, trip)]
            return operations, [qml.expval(qml.X([shift.detector]))]
        readout = self._detector_readouts[number]
        pilots = (self._local_pilot(pilot, strength) for pilot in self._local_pilots[number])
        return [*chain(*pilots), *readout.gates], readout.measurements()

    def _local_pilot(self, pilot: LocalPilot, strength: Any) -> list[Operator]:
        setting, circuit, cone = self.setting, self.setting.circuit, set(pilot.cone)
        before = [circuit.operations[i] for i in sorted(cone.intersection(self._before))]
        after = sorted(cone.intersection(self._after))
        coupler = setting.couplers.unordered(self._terms.subset(pilot.indices), False)
        trip = [
            *(circuit.operations[i] for i in after),
            *coupler.ordered(search=False).gates(strength),
            *map(circuit.inverse, reversed(after)),
        ]
        generator = self._generators[self._positions.index(pilot.position)]
        shift = shift_by(setting, generator, pilot.detector)
        return [*starting_gates(before, pilot.wires), *between_shifts(setting, shift, trip)]

    @compiled
    def _detector_readouts(self) -> list[Readout]:
        return [
            Readout(
                [PauliSum.of({Word([(p.detector, "X")]): 1.0}) for p in pilots], self.setting.device
            )
            for pilots in self._local_pilots
        ]

    @compiled
    def _pilot_shifts(self) -> list[Coupler]:
        detector = self.setting.wires.detector()
        return [shift_by(self.setting, generator, detector) for generator in self._generators]

    def _round_trips(self, strength: Any, exact: bool) -> list[tuple[list[Operator], list[Any]]]:
        """Return the calibration circuits, which start from an eigenstate of the generators.

        They run the later gates and the coupling, and undo those gates. What is left of each
        generator is its visibility. Two opposite eigenstates take the place of the two signs, so
        that an offset of the readout cancels here too.
        """
        # The strength is lowered because every term acts here, and not only those that set the
        # band.
        total_size = self._terms.sizes[list(self._indices)].sum()
        trip = self._there_and_back(strength * min(self.band.bandwidth / total_size, 1))
        return [
            ([*preparation, *trip, *last], measured)
            for sign in _SIGNS
            for preparation, (last, measured) in self._readout.round_trips(sign < 0, exact)
        ]

    def read(self, reading: Reading, results: Sequence[Result]) -> tuple[Any, Any]:
        """Return a pilot's Re G, the visibilities, or the part of the means odd in the strength."""
        batch = self.setting.batch
        if reading.pilot is not None and self._local_pilots:
            moments = self._detector_readouts[reading.pilot].moments(
                results[0].value, math.prod(batch)
            )
            return np.transpose([part.means for part in moments]).reshape(-1, *batch), None
        if reading.pilot is not None:
            return detector_value(results[0], batch), None
        plus, minus = results[: len(results) // 2], results[len(results) // 2 :]
        if reading.real:
            halves = map(self._readout.visibilities, (False, True), (plus, minus))
        else:
            halves = map(self._readout.read, (plus, minus))
        (up, up_covariance), (down, down_covariance) = halves
        means = (up + down if reading.real else up - down) / 2
        return means, (up_covariance + down_covariance) / 4 if reading.shots else None

    def run(self, shots: int | None) -> Batches[Estimate]:
        estimate = yield from self.slope(shots)
        estimate = estimate.scaled(2 * self.sizes.reshape(-1, *[1] * len(self.setting.batch)))
        if self.setting.device.noiseless:
            return estimate
        return estimate.damped(1 - self._kept_in(estimate), self.norm)

    @qml.QueuingManager.stop_recording()
    def room_for_a_coupling(self, cap: int) -> int:
        """Room is left for the pilots' extra gates too, unless they would take half of it."""
        count, circuit = self.setting.count, self.setting.circuit
        room = cap - self._gates_before - 2 * count([circuit.operations[i] for i in self._after])
        readout_gates = count(self._readout.deepest_gates)
        pilot_gates = self._pilot_gates()
        return room - (max(readout_gates, pilot_gates) if 2 * pilot_gates < room else readout_gates)

    @qml.QueuingManager.stop_recording()
    def within(self, cap: int) -> SlopeTask:
        """Drop the pilots if they would exceed ``cap``. The rule then covers the whole band."""
        added, count = self._pilot_gates(), self.setting.count
        if not added or self._gates_before + count(self._there_and_back(1.0)) + added <= cap:
            return self
        other = copy.copy(self)
        other.apparatus = replace(self.apparatus, pilots=0)
        return other

    def _pilot_gates(self) -> int:
        """Return the two-qubit gates that a pilot adds, or 0 if there is to be none."""
        shots = self.setting.nominal_shots * len(self.derivatives)
        if self._local_pilots or not self.needs_pilot(shots):
            return 0
        return 2 * max(self.setting.count(shift.gates(1.0)) for shift in self._pilot_shifts)

    @compiled
    def _gates_before(self) -> int:
        return self.setting.count(self._start)

    @compiled
    def _damping_gates(self) -> tuple[float, float]:
        """The two-qubit gates whose errors can reach a generator: before the slice, and from it on.

        The counts are those of the gate with the largest light cone.
        """
        circuit, behind = self.setting.circuit, self.setting.cone_gates.behind
        pairs = zip(self._positions, self._coupled_by_gate, strict=True)
        cones = {circuit.reach([p]) | self._terms.wires_of(indices) for p, indices in pairs}
        before, after = (sum(1 << i for i in part) for part in (self._before, self._after))
        later = self.two_qubit_gates() - self._gates_before
        unseen = [
            2 * (behind(circuit.cones.wires_of(self._after), after) - behind(w, after))
            for w in cones
        ]
        if (network := self._coupler.network) is not None:
            spreads = network.schedule.spreads([circuit.cones.mask([w]) for w in network.wires])
            unseen = [
                n + sum(not spread & wires for spread in spreads)
                for n, wires in zip(unseen, cones, strict=True)
            ]
        return max(behind(wires, before) for wires in cones), later - min(unseen)

    def likely_visibility(self) -> float:
        return self.setting.device.chip.visibility(self._damping_gates[1], self._readout.weight)

    def predict(self, shots: int) -> Prediction:
        gates, visibility, kept = len(self.derivatives), 1.0, 1.0
        if not self.setting.device.noiseless:
            visibility = self.likely_visibility()
            kept = visibility ** (LEFT_BY_A_ROUND_TRIP if self.setting.calibrates else 1)
            kept *= self.setting.device.chip.kept_by_any_method(self._damping_gates[0])
        noise = 2 * self.sizes.mean() * likely_noise(self.allocation(gates * shots), visibility)
        variance = self.apparatus.variance * self._correlated_gates / gates
        return Prediction.of(noise * math.sqrt(variance), self.norm, kept)

    @compiled
    def _correlated_gates(self) -> float:
        """How many gates, on average, may have the same error in the gradient by one argument.

        Generators that flip the same wires are usually the words of one operator, such as an
        excitation or a constrained mixer, and share its angle. Near a basis state they agree in
        every shot, so their errors add up where those of separate circuits would average out.
        """
        if not self._commutes:  # a pool reads such words in different settings
            return 1.0
        flips = [frozenset(word.x for word in generator.words) for generator in self._generators]
        alike = Counter(flips)
        return sum(alike[flipped] if any(flipped) else 1 for flipped in flips) / len(flips)

    def _kept_in(self, estimate: Estimate) -> Any:
        """Return the same fraction, given the visibility that was measured.

        The round trip starts at the slice, so the noise of earlier gates has to be inferred. They
        are taken to be as noisy as it shows the later ones to be.
        """
        device, visibility = self.setting.device, self.visibility(estimate)
        before, later = self._damping_gates
        readout = device.chip.visibility(0, self._readout.weight)
        gate_ratio = (before + 1) / max(later + 1, _SHORTEST_TRIP * before)
        kept = np.minimum(visibility / readout, 1) ** gate_ratio
        if device.states_its_noise:
            kept = np.minimum(kept, device.chip.visibility(before))
        if not estimate.calibrated:
            return kept * visibility
        # Where wires move, the round trip may have ended on other qubits. Their readout errors are
        # taken to differ by half.
        moved = 1 if self.setting.wires_stay else math.sqrt(readout)
        return kept * visibility**LEFT_BY_A_ROUND_TRIP * moved
