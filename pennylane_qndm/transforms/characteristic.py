"""Measures the characteristic function G(λ) itself, and not only its slope at zero."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.tape import QuantumScript

from ..devices.description import DeviceInfo
from ..errors import OptionError, UnsupportedError
from ..estimation.probes import Estimate, Probe
from ..options import Options
from ..planning.outputs import Outputs, Read
from ..planning.plans import Plan, needs_of
from ..protocols.standard import PathTask
from ..protocols.tasks import Batches, Task, Turn
from ..tapes.parameters import Derivative


class _CurveTask(Task):
    """Reads the real and imaginary parts of G at given strengths, with another task's circuits."""

    def __init__(self, task: PathTask, strengths: np.ndarray) -> None:
        self.shares, self._task, self._strengths = task.shares, task, strengths
        self.least_shots = 2 * task.least_shots

    def run(self, turn: Turn) -> Batches[Estimate]:
        half_shots = turn.shots and max(turn.shots // 2, 1)
        probes = [
            Probe(float(x), half_shots, real)
            for x in self._strengths.flat
            for real in (True, False)
        ]
        results = yield [self._task.tapes(probe)[0] for probe in probes]
        readings = np.array(
            [self._task.read(p, [r])[0] for p, r in zip(probes, results, strict=True)]
        )
        return Estimate((readings[::2] + 1j * readings[1::2]).reshape(1, *self._strengths.shape))


def characteristic_plan(
    tape: QuantumScript,
    derivative: Derivative,
    strengths: Any,
    options: Options,
    device: DeviceInfo,
) -> Plan:
    """Return a plan whose value for the derivative is G at each of the strengths."""
    values = np.asarray(qml.math.to_numpy(strengths))
    if values.dtype.kind not in "fiu" or not values.size or not np.all(np.isfinite(values)):
        raise OptionError(f"strengths must be one or more finite real numbers, not {strengths!r}.")
    if not all(isinstance(m, ExpectationMP) for m in tape.measurements):
        raise UnsupportedError("G(λ) belongs to an expectation value. Return only qml.expval.")

    if options.max_gates is not None:
        raise OptionError("G(λ) belongs to the whole observable. Leave max_gates out.")

    @cache
    def curves(source: Callable) -> Callable:
        """Wrap a function that makes tasks, so that its tasks read G and not the slope."""
        return lambda *asked: [_CurveTask(task, values) for task in source(*asked)]

    class Curves(Outputs):
        takes_tangents = False

        def formula(self, output: int, derivative: Derivative, read: Read) -> Any:
            needs = needs_of(partial(super().formula, output, derivative))
            if self.postselects:
                raise UnsupportedError("A postselected mean is a ratio, which has no G(λ).")
            if not needs:
                return np.ones(values.shape, dtype=complex)
            return read((curves(needs[0][0]), needs[0][1]))

    return Plan(
        tape,
        [derivative],
        replace(options, fallback=None, mode="standard"),
        replace(device, has_kernel=False),
        Curves,
    )
