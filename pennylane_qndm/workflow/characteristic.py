"""Reads G(λ) itself, and not only its slope."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.tape import QuantumScript

from ..errors import OptionError, UnsupportedError
from ..estimation.probes import Estimate, Probe, Readout
from ..options import Options
from .entries import Entry
from .formulas import Formula
from .jobs import Job
from .lowering import Lowering
from .sites import Site
from .tasks import DetectorTask, Steps, reading


@dataclass(frozen=True, eq=False)
class _CurveTask:
    task: DetectorTask
    strengths: np.ndarray

    def steps(self, shots: int | None, readout: Readout) -> Steps:
        half = shots and max(shots // 2, 1)
        probes = [
            Probe(float(x), half, real) for x in self.strengths.flat for real in (True, False)
        ]
        results = yield [self.task.tape(probe) for probe in probes]
        readings = np.array(list(map(reading, probes, results)))
        return Estimate((readings[::2] + 1j * readings[1::2]).reshape(self.strengths.shape))


def characteristic_job(
    tape: QuantumScript, entry: Entry, strengths: Any, options: Options, site: Site
) -> Job:
    """A job whose value for the entry is G at each of the strengths."""
    values = np.asarray(qml.math.to_numpy(strengths))
    if values.dtype.kind not in "fiu" or not values.size or not np.all(np.isfinite(values)):
        raise OptionError(f"strengths must be one or more finite real numbers, not {strengths!r}.")
    if not all(isinstance(m, ExpectationMP) for m in tape.measurements):
        raise UnsupportedError("G(λ) belongs to an expectation value. Return only qml.expval.")

    class CurveLowering(Lowering):
        def formula(self, output: int, entry: Entry) -> Formula:
            tasks: Sequence[Any] = super().formula(output, entry).tasks
            if self.postselects:
                raise UnsupportedError("A postselected mean is a ratio, which has no G(λ).")
            if not tasks:
                return Formula(lambda _: np.ones(values.shape, dtype=complex))
            curve = _CurveTask(tasks[0], values)
            return Formula(lambda read: read(curve))

    return Job(tape, [entry], replace(options, fallback=None), site, CurveLowering)
