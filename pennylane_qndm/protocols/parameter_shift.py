"""Parameter shift, for the outputs and parameters that the detector cannot serve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Channel
from pennylane.tape import QuantumScript

from ..circuits import gates
from ..circuits.detector_circuits import Circuit
from ..circuits.paths import Path, Slot, orders
from ..circuits.shift_rules import ShiftRule
from ..errors import UnsupportedError
from ..estimation.probes import Estimate, Probe
from .tasks import Batches, Setting, Slots, Task, Turn

_DAMPING = qml.AmplitudeDamping | qml.PhaseDamping | qml.GeneralizedAmplitudeDamping


def parameter_shift(
    setting: Setting,
    measurement: MeasurementProcess,
    spread: float,
    reason: str,
    wanted: Sequence[Slots],
    share: float,
) -> list[Task]:
    """Return one parameter-shift task for each wanted derivative of ``measurement``.

    ``spread`` bounds the standard deviation of one shot, and ``reason`` is shown in the warning.
    ``share`` is ignored, since every circuit takes the QNode's shots.
    """
    paths = {slots: shift_path(setting.circuit, slots, bool(setting.shots)) for slots in wanted}
    return [
        ShiftTask({slots: 1.0}, setting, path, measurement, spread, reason)
        for slots, path in paths.items()
    ]


@dataclass(eq=False)
class ShiftTask(Task):
    """Measures directly at every stop, each time with all the shots, as parameter shift does."""

    shares: dict[Slots, float]
    setting: Setting
    path: Path
    measurement: MeasurementProcess
    spread: float
    fallback_reason: str
    kind = "fallback"

    def two_qubit_gates(self) -> int:
        return self.setting.count(self.setting.circuit.operations)

    def run(self, turn: Turn) -> Batches[Estimate]:
        stops, shots = self.path.stops(), turn.shots and self.setting.device.runnable(turn.shots)
        results = yield [self._tape(self.path.shifts_by_gate(stop), shots) for stop in stops]
        values = [np.asarray(qml.math.to_numpy(result.value)) for result in results]
        value = sum(stop.weight * x for stop, x in zip(stops, values, strict=True))
        pairs = zip(stops, results, strict=True)
        noise = self.spread * math.sqrt(sum(s.weight**2 / (r.shots or math.inf) for s, r in pairs))
        return Estimate(np.array([value]), noise, tuple(Probe(0.0, r.shots) for r in results))

    @qml.QueuingManager.stop_recording()
    def _tape(self, shifts: dict[int, dict[int, float]], shots: int | None) -> QuantumScript:
        operations = [
            gates.shifted(op, shifts[i]) if i in shifts else op
            for i, op in enumerate(self.setting.circuit.operations)
        ]
        return QuantumScript(operations, [self.measurement], shots=shots, trainable_params=[])


def shift_path(circuit: Circuit, slots: Sequence[Slot], sampled: bool) -> Path:
    """Return the path as ``Circuit.path`` does, but with rules for parameters of channels too."""
    counts = orders(slots)
    rules = []
    for slot, order in counts.items():
        op = circuit.operations[slot[0]]
        if isinstance(op, Channel):
            rules.append(_channel_rule(op, slot[1], order, exact=sampled or len(slots) > 1))
        else:
            rules.append(circuit.rule(slot, order))
    return Path(tuple(counts), tuple(rules))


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
