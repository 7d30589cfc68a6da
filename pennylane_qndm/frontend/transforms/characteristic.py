"""Measures the characteristic function G(λ) itself, and not only its slope at zero."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.tape import QuantumScript

from ...circuits.structure import Derivative
from ...compiler.formulas import Formula
from ...compiler.modes.division import Division, Portions
from ...compiler.outputs import Outputs
from ...compiler.plans import Plan
from ...devices.description import DeviceInfo
from ...errors import OptionError, UnsupportedError
from ...options import Options
from ...protocols.estimation.estimates import Estimate, Reading
from ...protocols.setting import Setting
from ...protocols.tasks import Batches, Task


class _CurveTask(Task):
    """Reads the real and imaginary parts of G at given strengths, with a path's circuits."""

    kind = "standard"

    def __init__(self, path: Any, strengths: np.ndarray) -> None:
        super().__init__(path.setting, path.derivatives)
        self.nested, self._strengths = [path], strengths
        self.least_shots = 2 * path.least_shots

    def noise_with_a_rule(self, shots: int) -> float:
        return 0.0  # the strengths are the user's own

    def run(self, shots: int | None) -> Batches[Estimate]:
        (path,), half = self.nested, shots and max(shots // 2, 1)
        parts = [
            Reading(float(x), half, real) for x in self._strengths.flat for real in (True, False)
        ]
        results = yield [path.tapes(part)[0] for part in parts]
        means = np.array([path.read(p, [r])[0] for p, r in zip(parts, results, strict=True)])
        return Estimate((means[::2] + 1j * means[1::2]).reshape(1, *self._strengths.shape))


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

    class Curves(Outputs):
        name = "curves"

        def formula(self, output: int, derivative: Derivative) -> Formula:
            inputs = super().formula(output, derivative).inputs
            if self.source.postselected:
                raise UnsupportedError("A postselected mean is a ratio, which has no G(λ).")
            if not inputs:
                return Formula.constant(np.ones(values.shape, dtype=complex))
            return Formula.measured(*inputs[0])

        def tasks(self, setting: Setting, quantity: Hashable, portions: Portions) -> Division:
            paths = super().tasks(setting, quantity, portions).allowances
            return Division({_CurveTask(path, values): share for path, share in paths.items()})

    return Plan(
        tape,
        [derivative],
        replace(options, fallback=None, mode="standard"),
        replace(device, has_kernel=False),
        Curves,
    )
