"""The forward pass: PennyLane's own, or with ``forward_budget`` ours for expectation values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript

from ..devices.description import DeviceInfo
from ..errors import OptionError
from ..options import Options
from ..paulis.observables import BasisProjector, parse_observable, pauli_sentence, pauli_sum
from ..planning.outputs import Values
from ..planning.plans import Plan
from ..tapes.measurements import is_mean
from ..tapes.parameters import squeeze
from .backend import Backend

# Up to this width a projector is measured as a sum of Pauli words, with no detector.
_MAX_PROJECTOR_WIRES = 10


def forward_results(tapes: Sequence[QuantumScript], backend: Backend) -> list[Any]:
    """For tapes on plain numbers, nested as a device nests them."""
    if backend.options.forward_budget is None:
        return list(backend.run_forward(list(tapes)))
    plans = [value_plan(tape, backend.options, backend.info) for tape in tapes]
    others = [[m for m in tape.measurements if not is_mean(m)] for tape in tapes]
    remaining = [tape.copy(measurements=ms) for tape, ms in zip(tapes, others, strict=True) if ms]
    results = iter(backend.run_forward(remaining) if remaining else ())
    backend.run(*filter(None, plans))
    return [
        _interleaved(tape, plan, next(results) if ms else None)
        for tape, plan, ms in zip(tapes, plans, others, strict=True)
    ]


@qml.QueuingManager.stop_recording()
def value_plan(tape: QuantumScript, options: Options, device: DeviceInfo) -> Plan | None:
    """For the tape's expectation values, if it has any."""
    if not (means := [_as_words(m) for m in tape.measurements if is_mean(m)]):
        return None
    options = replace(
        options, mode="auto", budget=options.forward_budget, estimator="auto", coupling="auto"
    )
    if device.jobs_in_a_batch:  # the gradient needs the other three of a step's four jobs
        device = replace(device, jobs_in_a_batch=1, adaptive=False)
    try:
        return Plan(tape.copy(measurements=means), [()], options, device, Values)
    except OptionError as refusal:
        raise OptionError(
            f"For the forward pass, with forward_budget as its budget: {refusal}"
        ) from None


def _as_words(mean: MeasurementProcess) -> MeasurementProcess:
    is_small = isinstance(mean.obs, qml.Projector) and len(mean.wires) <= _MAX_PROJECTOR_WIRES
    if is_small and isinstance(parse_observable(mean.obs), BasisProjector):
        return qml.expval(pauli_sum(pauli_sentence(mean.obs)).operator())
    return mean


def _interleaved(tape: QuantumScript, plan: Plan | None, others: Any) -> Any:
    """The plan's values and the other measurements' results, in the order of the tape."""
    if plan is None:
        return others
    count = sum(not is_mean(m) for m in tape.measurements)
    copies = []
    for copy in range(len(plan.budgets)):
        own = others[copy] if count and tape.shots.has_partitioned_shots else others
        theirs = iter(own if count > 1 else [own])
        ours = (plan.value((), output, copy)[()] for output in range(len(plan.shapes)))
        copies.append(squeeze([next(ours if is_mean(m) else theirs) for m in tape.measurements]))
    return squeeze(copies)
