"""The paper's protocol, in the paper's order: the stops, the couplings, the reading, the slope.

A derivative of f(θ) = ⟨M⟩ is a weighted sum Σ cᵢ f(θ + sᵢ) over a few shifted points, the stops. We
take the state through all of them in one circuit. At each, M turns a detector qubit by an angle in
proportion to λcᵢ, where λ is the strength. At the end the detector gives G(λ) = ⟨X⟩ - i⟨Y⟩, and
Im G(λ) = λ f′ + O(λ³).
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..chips import LEFT_BY_A_DETECTOR
from ..circuits import gates
from ..circuits.shift_rules import ShiftRule
from ..circuits.structure import Circuit, Derivative, check_size
from ..circuits.terms import Terms
from ..errors import SizeLimitError
from .estimation.allocation import Allocation
from .estimation.estimates import Apparatus, Estimate, Reading, damping_error
from .estimation.estimators import likely_noise
from .estimation.predictions import Prediction
from .setting import Setting
from .slopes import SlopeTask, band_of, detector_value
from .tasks import Batches, Result

MAX_STOPS = 4096


class Stop(NamedTuple):
    weight: float
    shifts: dict[int, float]
    """How far each differentiated parameter lies from θ."""


def stops_of(
    circuit: Circuit, derivative: Derivative, rule: Callable[[int, int], ShiftRule] | None = None
) -> list[Stop]:
    """Return the product of the parameters' shift rules, in an order that moves one at a time.

    The parameter of the last gate moves most often, since it has the fewest gates to undo.
    """
    orders = Counter(sorted(derivative, key=circuit.places.__getitem__))
    rules = {index: (rule or circuit.rule)(index, order) for index, order in orders.items()}
    if (count := math.prod(map(len, rules.values()))) > MAX_STOPS:
        raise SizeLimitError(
            f"This derivative needs a path of {count:,} stops; the limit is {MAX_STOPS:,}. "
            "Differentiate with respect to fewer distinct parameters."
        )
    stops = [Stop(1.0, {})]
    for index, pairs in rules.items():
        stops = [
            Stop(stop.weight * weight, {**stop.shifts, index: shift})
            for row, stop in enumerate(stops)
            for weight, shift in (pairs[::-1] if row % 2 else pairs)
        ]
    return stops


@qml.QueuingManager.stop_recording()
def segments_of(circuit: Circuit, stops: list[Stop], kept: list[int]) -> list[list[Operator]]:
    """Return the gates that take the state to each stop, out of those at the positions ``kept``.

    The first are the shifted circuit. Each later stop is reached by undoing the gates after the
    moving one, shifting that, and applying them again.
    """
    at_stops = [circuit.shifted(stop.shifts) for stop in stops]
    segments = [[at_stops[0].operations[i] for i in kept]]
    moves = _moves(circuit, stops, kept)
    for (old, new), (moving, later) in zip(pairwise(at_stops), moves, strict=True):
        shift = gates.replacement(old.operations[moving], new.operations[moving])
        undo, redo = map(old.inverse, reversed(later)), (new.operations[i] for i in later)
        segments.append([*undo, *shift, *redo])
    return segments


def _moves(circuit: Circuit, stops: list[Stop], kept: list[int]) -> list[tuple[int, list[int]]]:
    """For each stop after the first: the gate that moves, and the later gates that feel it."""
    parameters = stops[0].shifts
    moves = {
        index: (position, sorted(set(kept).intersection(circuit.cones.future(position)[0])))
        for index, position in zip(parameters, circuit.positions(parameters), strict=True)
    }
    return [
        next(moves[index] for index in moves if old.shifts[index] != new.shifts[index])
        for old, new in pairwise(stops)
    ]


class PathTask(SlopeTask):
    """Reads one derivative of the terms at ``indices`` from the detector."""

    kind, uses_detector = "standard", True

    def __init__(
        self, setting: Setting, derivative: Derivative, terms: Terms, indices: frozenset[int]
    ) -> None:
        circuit, self._terms, self._indices = setting.circuit, terms, indices
        self._stops, self._detector = stops_of(circuit, derivative), setting.wires.detector()
        # Gates that cannot influence these terms are left out.
        self._kept = circuit.needed(terms.wires_of(indices), circuit.positions(derivative))
        weights = [stop.weight for stop in self._stops]
        self.norm = terms.norm(indices) * sum(map(abs, weights))
        band, scale = band_of(terms.subset(indices), weights, setting.batch)
        super().__init__(setting, [derivative], band, scale, Apparatus(len(set(derivative))))
        moves = sum(2 * len(undone) + 1 for _, undone in _moves(circuit, self._stops, self._kept))
        check_size(len(self._kept) + moves + len(weights) * len(indices))

    @property
    def _segments(self) -> list[list[Operator]]:
        if "segments" not in self._built:
            self._built["segments"] = segments_of(self.setting.circuit, self._stops, self._kept)
        return self._built["segments"]

    # The couplings.

    def operations(self, strength: Any) -> list[Operator]:
        """Return the gates after which the detector has ⟨X⟩ = Re G and ⟨Y⟩ = -Im G."""
        coupler = self.setting.couplers.of(self._terms, self._indices, with_detector=True)
        operations: list[Operator] = []
        for number, (segment, stop) in enumerate(zip(self._segments, self._stops, strict=True)):
            operations += segment
            if number == 0:  # after the first segment, so that a state preparation stays first
                operations.append(self.setting.circuit.hadamard(self._detector))
            # With the terms in alternating order, neighbouring couplings undo each other wherever
            # the shift has no effect, which keeps G(λ) straight for longer.
            operations += coupler.gates(strength * stop.weight, reverse=number % 2 == 1)
        return operations

    def room_for_a_coupling(self, cap: int) -> int:
        return (cap - sum(map(self.setting.count, self._segments))) // len(self._stops)

    # The detector's reading.

    def circuits(self, reading: Reading, strength: Any) -> list[tuple[list[Operator], list[Any]]]:
        axis = qml.X if reading.real else qml.Y
        return [(self.operations(strength), [qml.expval(axis([self._detector]))])]

    def read(self, reading: Reading, results: Sequence[Result]) -> tuple[Any, Any]:
        mean = detector_value(results[0], self.setting.batch)
        return mean if reading.real else -mean, None

    # The slope.

    def run(self, shots: int | None) -> Batches[Estimate]:
        estimate = yield from self.slope(shots)  # Σ wₖ Im G(λₖ), over a few strengths λₖ
        return estimate.damped(self._damping(estimate, shots), self.norm)

    def _damping(self, estimate: Estimate, shots: int | None) -> Any:
        """Return the fraction of the derivative that the device's noise has probably removed."""
        setting, visibility = self.setting, self.visibility(estimate)
        inferred = damping_error(self.band, visibility, estimate.calibrated)
        if not (shots and setting.device.states_its_noise):
            return inferred
        # A weakly coupled detector does not feel errors in the user's own gates.
        # Where they are routed, the couplings in between leave the compiler no shortcuts.
        count = setting.counter.exposure if setting.wires_stay else setting.count
        kept = setting.device.chip.kept_in_a_cone(sum(map(count, self._segments)))
        if not setting.device.chip.gate_error:  # the rate is only assumed
            return np.maximum(inferred, 1 - kept)
        return 1 - kept * visibility ** (LEFT_BY_A_DETECTOR[0] + (not estimate.calibrated))

    def likely_visibility(self) -> float:
        return self.setting.device.chip.visibility(self.two_qubit_gates(), 1)

    def predict(self, shots: int) -> Prediction:
        if self.setting.device.noiseless:
            return predict_path(self.allocation(shots), self.norm, 0, 0)
        behind = self.setting.cone_gates.behind_a_term(
            self._terms, self._indices, *self.derivatives
        )
        return predict_path(self.allocation(shots), self.norm, self.two_qubit_gates(), behind)


def predict_path(
    allocation: Allocation, norm: float, two_qubit_gates: float, behind: float
) -> Prediction:
    """Predict the error of a path from its band and its gates, which need not have been built.

    ``behind`` counts the user's gates that can damp a term. No calibration sees those, so a path
    keeps no more of the signal than a direct measurement would.
    """
    visibility = allocation.device.chip.visibility(two_qubit_gates, 1)
    kept = 1 - damping_error(allocation.band, visibility, allocation.options.calibrate is True)
    kept = min(kept, allocation.device.chip.kept_by_any_method(behind))
    return Prediction.of(likely_noise(allocation, visibility), norm, kept)
