"""Parameter shift, for the outputs and parameters that the detector cannot serve."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Channel
from pennylane.tape import QuantumScript

from ..circuits.paulis.observables import pauli_sentence, pauli_sum
from ..circuits.shift_rules import ShiftRule
from ..circuits.structure import Circuit, Derivative
from ..errors import UnsupportedError
from .estimation.estimates import Estimate, Reading
from .estimation.shot_splits import split
from .setting import Setting
from .standard import Stop, stops_of
from .tasks import Batches, Result, Task

_DAMPING = qml.AmplitudeDamping | qml.PhaseDamping | qml.GeneralizedAmplitudeDamping


@dataclass(frozen=True, eq=False)
class Unreadable:
    """A measurement that the detector cannot serve."""

    parts: Sequence[tuple[MeasurementProcess, Any]]
    """What it is the sum of. Each takes one circuit, and has a bound on one shot's deviation."""
    reason: str
    """What the warning says."""


class FallbackTask(Task):
    """Measures directly at every stop, and divides its shots by the noise of each circuit."""

    kind = "fallback"

    def __init__(self, setting: Setting, derivative: Derivative, target: Unreadable) -> None:
        super().__init__(setting, [derivative])
        stops = shift_stops(setting.circuit, derivative, bool(setting.shots))
        self._circuits = [(stop, *part) for stop in stops for part in target.parts]
        self.useful_shots = self.least_shots = len(self._circuits) * setting.device.shots_range[0]

    def two_qubit_gates(self) -> int:
        return self.setting.count(self.setting.circuit.operations)

    def run(self, shots: int | None) -> Batches[Estimate]:
        circuit, counts = self.setting.circuit, [None] * len(self._circuits)
        if shots is not None:
            noises = [stop.weight * np.max(spread) for stop, _, spread in self._circuits]
            least = self.setting.device.shots_range[0]
            counts = split(noises, max(shots, self.least_shots), least)  # type: ignore[assignment]
        results = yield [
            QuantumScript(circuit.shifted(stop.shifts).operations, [m], n, trainable_params=[])
            for (stop, m, _), n in zip(self._circuits, counts, strict=True)
        ]
        estimate = Estimate.sum(
            [self._read(*c, r) for c, r in zip(self._circuits, results, strict=True)]
        )
        if shots is None or not self.setting.may_misread:
            return estimate
        wires = max(len(measurement.wires) for _, measurement, _ in self._circuits)
        kept = self.setting.device.chip.visibility(self.two_qubit_gates(), wires)
        norm = math.hypot(*(stop.weight * np.max(spread) for stop, _, spread in self._circuits))
        return estimate.damped(1 - kept, norm)

    @staticmethod
    def _read(stop: Stop, _: MeasurementProcess, spread: Any, result: Result) -> Estimate:
        value, noise = qml.math.to_numpy(result.value), spread / math.sqrt(result.shots or math.inf)
        return Estimate(np.array([value], float), noise, (Reading(0.0, result.shots),)).scaled(
            stop.weight
        )


def shadow_spread(shadows: qml.measurements.ShadowExpvalMP) -> Any:
    """Bound one snapshot's standard deviation. A word of k letters has a variance of at most 3ᵏ."""

    def bound(observable: Any) -> float:
        terms = pauli_sum(pauli_sentence(observable)).items()
        return sum(abs(size) * 3 ** (len(word) / 2) for word, size in terms)

    # A median of means is noisier than their mean, by up to √(π/2).
    factor = math.sqrt(math.pi / 2) if shadows.k > 1 else 1
    is_list = isinstance(shadows.H, list | tuple)
    return factor * (np.array([*map(bound, shadows.H)]) if is_list else bound(shadows.H))


def shift_stops(circuit: Circuit, derivative: Derivative, sampled: bool) -> list[Stop]:
    """Return the stops as ``stops_of`` does, but with rules for parameters of channels too."""

    def rule(parameter: int, order: int) -> ShiftRule:
        position, place = circuit.places[parameter]
        if isinstance(op := circuit.operations[position], Channel):
            return _channel_rule(op, place, order, exact=sampled or len(derivative) > 1)
        return circuit.rule(parameter, order)

    return stops_of(circuit, derivative, rule)


def _channel_rule(op: Channel, place: int, order: int, exact: bool) -> ShiftRule:
    """Return the (weight, shift) pairs for a derivative by a channel's parameter at ``place``.

    A channel with no exact rule gets a finite difference. That is refused if ``exact`` is set, if
    the parameter is broadcast, and for a damping channel.
    """
    value = op.data[place]
    if isinstance(op, _DAMPING) and place == 0 and value < 1:
        # The channel is a + bγ + c√(1 - γ), so three points fix it.
        points = np.array([0, 0.75, 1])
        root_derivative = math.prod(k - 0.5 for k in range(order)) * (1 - value) ** (0.5 - order)
        basis = [np.ones(3), points, np.sqrt(1 - points)]
        weights = np.linalg.solve(basis, [0, order == 1, root_derivative])
        return tuple(zip(weights.tolist(), (points - value).tolist(), strict=True))
    if op.grad_method == "A" or (isinstance(op, _DAMPING) and place == 1):  # linear in the value
        return ((-1.0, -value), (1.0, 1 - value)) if order == 1 else ()
    if exact or np.ndim(value) or isinstance(op, _DAMPING):
        raise UnsupportedError(
            f"The channel {op.name} has no exact rule for this derivative at {value}. Make the "
            "parameter constant, or use diff_method='backprop'."
        )
    # One-sided, since a channel's parameters must not fall below zero.
    step = 1e-5 * max(abs(value), 0.1)
    return (-1.5 / step, 0.0), (2 / step, step), (-0.5 / step, 2 * step)
