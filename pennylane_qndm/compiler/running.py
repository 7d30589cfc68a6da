"""Runs the tasks of several plans together."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..protocols.tasks import Batches, Result, drive, together
from .plans import Plan
from .repeats import repeated, twirled
from .tapes.parameters import squeeze
from .warnings import warn_after_running, warn_before_running

Execute = Callable[[list[QuantumScript]], Sequence[Any]]


def batches(plans: Sequence[Plan]) -> Batches[None]:
    """Yield the merged batches of all the plans' tasks, and record the estimates in the plans."""
    if not plans:
        return
    runs = together([plan.run(copy) for plan in plans for copy in range(len(plan.budgets))])
    device, options = plans[0].device, plans[0].options
    # Extrapolation needs the same kind of noise at each depth, and twirling starts at some depth.
    may_twirl = options.mode != "standard" and not (device.twirls_gates or device.extrapolated)
    if may_twirl and options.calibrate and device.chip.likely_gate_error:
        runs = twirled(runs, device)
    yield from repeated(runs, device)


def run(plans: Sequence[Plan], execute: Execute, device: object) -> None:
    """Run the plans, with their warnings. ``device`` only identifies those already given."""
    warn_before_running(plans, device)
    drive(batches(plans), execute)
    warn_after_running(plans)


def nominal_batches(*plans: Plan) -> Iterator[list[QuantumScript]]:
    """Yield the circuits that plans would send, if no coupling turned a noiseless detector.

    Real results would move strengths and shots between the circuits. Only where that changes their
    repeats or their twirling does it change their number.
    """

    def nominal(m: Any) -> Any:
        if isinstance(m, qml.measurements.SampleMP):
            return np.zeros((2, len(m.wires)), int)
        if isinstance(m, qml.measurements.ProbabilityMP):
            return np.eye(1, 2 ** len(m.wires))[0]
        return float(isinstance(m.obs, qml.X))

    steps, results = batches(plans), None
    with suppress(StopIteration):
        while True:
            yield (batch := steps.send(results))  # type: ignore[arg-type]
            results = [
                Result(squeeze([*map(nominal, c.measurements)]), c.shots.total_shots) for c in batch
            ]


@contextmanager
def drawing_again(state: Any) -> Iterator[None]:
    """Inside the block, NumPy's global stream repeats the draws that followed ``state``.

    A task with very few shots draws its strengths. A second run must draw the same ones, if it is
    to read the results of the first run's circuits.
    """
    present = np.random.get_state()
    np.random.set_state(state)
    try:
        yield
    finally:
        np.random.set_state(present)
