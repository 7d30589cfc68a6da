"""Samples a baseline in qubit-wise commuting groups, which Lightning would not do by itself."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from ...circuits.paulis.observables import PauliSum
from ...devices.description import DeviceInfo
from ...protocols.readout.commuting import Readout
from .baselines import Baseline, Group


@qml.QueuingManager.stop_recording()
def sampled(baseline: Baseline, groups: Sequence[Group], shots: int, device: Device) -> np.ndarray:
    """A table of derivatives by outputs, from ``shots`` for each circuit and group."""
    # One spare wire has the mean zero, so a group's own mean would add nothing but noise. The
    # covariance of the group with that wire leaves it out.
    is_centred = len(baseline.factor) == 1 and shots > 1
    readouts = []
    for group in groups:
        words = group.words if is_centred else [w.times(baseline.factor)[1] for w in group.words]
        sums = [PauliSum(tuple(words), tuple(column)) for column in group.coefficients.T]
        spare = [PauliSum.of({baseline.factor: 1.0})] if is_centred else []
        readouts.append(Readout([*sums, *spare], DeviceInfo()))
    means = np.zeros((len(baseline.tapes), groups[0].coefficients.shape[1] if groups else 1))
    for row, tape in zip(means, baseline.tapes, strict=True):
        tapes = [
            QuantumScript(tape.operations + r.gates, r.measurements(), shots) for r in readouts
        ]
        results = qml.execute(tapes, device, interface=None)
        for readout, result in zip(readouts, results, strict=True):
            own = next(readout.moments(result))
            row += own.covariance[-1, :-1] * shots / (shots - 1) if is_centred else own.means
    return baseline.combine(means)
