"""Requests: a user's gates, with the measurement "these derivatives of these outputs".

Autodiff sees only requests. They are lowered to detector circuits beneath it, on plain floats.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pennylane as qml
from pennylane.measurements import (
    ExpectationMP,
    MeasurementProcess,
    ProbabilityMP,
    ShadowExpvalMP,
    VarianceMP,
)
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..compat import drop_finished_traces, is_active
from ..errors import UnsupportedError
from ..options import Options

Entry = tuple[int, ...]
"""A mixed partial derivative: sorted indices into all the parameters of a tape."""

DIFFERENTIABLE = ExpectationMP | VarianceMP | ProbabilityMP | ShadowExpvalMP

_serials = itertools.count()


@dataclass(frozen=True, eq=False)
class Request:
    """What is asked. The result is one flat vector: every output, for each entry in turn."""

    measurements: tuple[MeasurementProcess, ...]
    shapes: tuple[tuple[int, ...], ...]
    entries: tuple[Entry | None, ...]
    """None stands for a derivative that nobody will use, and for all its derivatives."""
    options: Options
    skipped: frozenset[Entry | None] = frozenset()
    """Entries that are answered with zeros."""
    metric: bool = False
    """Whether the entries are those of the metric tensor, whatever the measurements."""
    allowed: frozenset[int] | None = None
    """The parameters that the option ``argnum`` selects."""
    origin: int | None = None
    """Requests of equal origin on equal circuits share their answers, unless it is None."""
    memo: dict[Any, Any] | None = None
    """Where shared answers stay between batches."""
    serial: int = field(init=False, default_factory=_serials.__next__)

    @property
    def width(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)


class RequestObservable(Operator):
    """Carries a request and its observables' data. PennyLane rebinds data only on observables."""

    def __init__(self, *data: Any, request: Request) -> None:
        self.hyperparameters["request"] = request
        super().__init__(
            *data, wires=qml.wires.Wires.all_wires([m.wires for m in request.measurements])
        )

    @property
    def hash(self) -> int:
        return hash((self.hyperparameters["request"].serial, str(self.data)))


@qml.ops.functions.bind_new_parameters.register
def _bind_data(op: RequestObservable, params: Sequence[Any]) -> RequestObservable:
    return RequestObservable(*params, request=op.hyperparameters["request"])


class RequestMP(MeasurementProcess):
    numeric_type = float

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        request = self.obs.hyperparameters["request"]
        return (len(request.entries) * request.width,)


def request_of(tape: QuantumScript) -> Request | None:
    if tape.measurements and isinstance(tape.measurements[0], RequestMP):
        return tape.measurements[0].obs.hyperparameters["request"]
    return None


@qml.QueuingManager.stop_recording()
def request_tape(tape: QuantumScript, request: Request) -> QuantumScript:
    """The gates of a user's tape, or of an earlier request, under a new request."""
    data = [x for m in tape.measurements if m.obs is not None for x in m.obs.data]
    if request_of(tape) is None and qml.math.get_interface(*data) == "numpy":
        data = []  # constant, so not worth rebinding at every step
    carrier = RequestMP(obs=RequestObservable(*data, request=request))
    new = QuantumScript(tape.operations, [carrier], shots=tape.shots)
    old = new.get_parameters(trainable_only=False)
    stale = {i: y for i, x in enumerate(old) if (y := drop_finished_traces(x)) is not x}
    if stale:
        new = new.bind_new_parameters(list(stale.values()), list(stale))
    new.trainable_params = [i for i, x in enumerate(old) if is_active(x)]
    return new


@qml.QueuingManager.stop_recording()
def requested_tape(tape: QuantumScript) -> QuantumScript:
    """The user's tape that a request stands for, at the request's present parameters."""
    carrier = tape.measurements[0].obs
    measurements = list(carrier.hyperparameters["request"].measurements)
    data = iter(carrier.data)
    for index, m in enumerate(measurements):
        if carrier.data and m.obs is not None and m.obs.data:
            values = list(itertools.islice(data, len(m.obs.data)))
            measurements[index] = type(m)(obs=qml.ops.functions.bind_new_parameters(m.obs, values))
    return QuantumScript(tape.operations, measurements, shots=tape.shots)


def check_measurements(tape: QuantumScript) -> None:
    for m in tape.measurements:
        if not isinstance(m, DIFFERENTIABLE):
            raise UnsupportedError(
                f"QNDM cannot differentiate the measurement {m} ({type(m).__name__}). Return "
                "expval, var or probs, or use diff_method='backprop' for functions of the state."
            )


def output_shapes(
    tape: QuantumScript, device_wires: Sequence[Any] | None
) -> tuple[tuple[int, ...], ...]:
    width = len(device_wires or tape.wires)
    return tuple(tuple(m.shape(shots=None, num_device_wires=width)) for m in tape.measurements)
