"""Parameter shift, for the outputs and parameters that the detector cannot serve."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Channel
from pennylane.tape import QuantumScript

from ..circuits.shift_rules import ShiftRule
from ..circuits.structure import Circuit, Derivative
from ..errors import UnsupportedError
from ..estimation.estimates import Estimate, Reading
from ..paulis.observables import pauli_sentence, pauli_sum
from .setting import Setting
from .standard import Stop, stops_of
from .tasks import Batches, Task

_DAMPING = qml.AmplitudeDamping | qml.PhaseDamping | qml.GeneralizedAmplitudeDamping


@dataclass(frozen=True, eq=False)
class Unreadable:
    """A measurement that the detector cannot serve."""

    measurement: MeasurementProcess
    spread: Any
    """A bound on the standard deviation of one shot."""
    reason: str
    """What the warning says."""


class FallbackTask(Task):
    """Measures directly at every stop, each time with all the shots, as parameter shift does."""

    kind, keeps_to_budget = "fallback", False

    def __init__(self, setting: Setting, derivative: Derivative, target: Unreadable) -> None:
        super().__init__(setting, [derivative])
        self._target = target
        self._stops = shift_stops(setting.circuit, derivative, bool(setting.shots))

    def two_qubit_gates(self) -> int:
        return self.setting.count(self.setting.circuit.operations)

    def run(self, shots: int | None) -> Batches[Estimate]:
        shifted = (self.setting.circuit.shifted(stop.shifts).operations for stop in self._stops)
        measured = [self._target.measurement]
        results = yield [
            QuantumScript(ops, measured, shots, trainable_params=[]) for ops in shifted
        ]
        pairs = list(zip(self._stops, results, strict=True))
        value = sum(stop.weight * np.asarray(qml.math.to_numpy(r.value)) for stop, r in pairs)
        variance = sum(stop.weight**2 / (result.shots or math.inf) for stop, result in pairs)
        readings = tuple(Reading(0.0, result.shots) for result in results)
        estimate = Estimate(np.array([value]), self._target.spread * math.sqrt(variance), readings)
        if shots is None or not self.setting.may_misread:
            return estimate
        device, wires = self.setting.device, len(self._target.measurement.wires)
        kept = device.chip.visibility(self.two_qubit_gates(), wires)
        return estimate.damped(1 - kept, self._target.spread)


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
