"""Runs the forward pass.

The device runs it as usual, except that with ``forward_budget`` we estimate the expectation values.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript

from ...circuits.paulis.observables import (
    BasisProjector,
    parse_observable,
    pauli_sentence,
    pauli_sum,
)
from ...compiler.plans import Plan
from ...compiler.tapes.measurements import is_mean
from ...compiler.tapes.parameters import squeeze
from ...devices.description import DeviceInfo
from ...errors import OptionError
from ...options import Options
from .backend import Backend

# Up to this width a projector is measured as a sum of Pauli words, with no detector.
_MAX_PROJECTOR_WIRES = 10


def forward_results(
    tapes: Sequence[QuantumScript], backend: Backend
) -> tuple[list[Any], list[Plan | None]]:
    """Return the results of tapes with NumPy parameters, and the plans of any that we estimate."""
    if backend.options.forward_budget is None:
        return list(backend.run_forward(list(tapes))), [None] * len(tapes)
    plans = [value_plan(tape, backend.options, backend.info) for tape in tapes]
    others = [[m for m in tape.measurements if not is_mean(m)] for tape in tapes]
    remaining = [tape.copy(measurements=ms) for tape, ms in zip(tapes, others, strict=True) if ms]
    results = iter(backend.run_forward(remaining) if remaining else ())
    backend.run(*filter(None, plans))
    return [
        _interleaved(tape, plan, next(results) if ms else None)
        for tape, plan, ms in zip(tapes, plans, others, strict=True)
    ], plans


@qml.QueuingManager.stop_recording()
def value_plan(tape: QuantumScript, options: Options, device: DeviceInfo) -> Plan | None:
    """Return a plan that estimates the tape's expectation values, or None if it has none."""
    if not (means := [_as_words(m) for m in tape.measurements if is_mean(m)]):
        return None
    options = replace(
        options, mode="auto", budget=options.forward_budget, estimator="auto", coupling="auto"
    )
    try:
        return Plan(tape.copy(measurements=means), [()], options, device)
    except OptionError as refusal:
        raise OptionError(
            f"For the forward pass, with forward_budget as its budget: {refusal}"
        ) from None


def _as_words(mean: MeasurementProcess) -> MeasurementProcess:
    """Rewrite the expectation value of a small basis projector as that of a Pauli sum."""
    is_small = isinstance(mean.obs, qml.Projector) and len(mean.wires) <= _MAX_PROJECTOR_WIRES
    if is_small and isinstance(parse_observable(mean.obs), BasisProjector):
        return qml.expval(pauli_sum(pauli_sentence(mean.obs)).operator())
    return mean


def _interleaved(tape: QuantumScript, plan: Plan | None, others: Any) -> Any:
    """Merge the plan's values with the other measurements' results, in the order of the tape."""
    if plan is None:
        return others
    other_count = sum(not is_mean(m) for m in tape.measurements)
    copies = []
    for copy in range(len(plan.budgets)):
        others_of_copy = (
            others[copy] if other_count and tape.shots.has_partitioned_shots else others
        )
        other_results = iter(others_of_copy if other_count > 1 else [others_of_copy])
        means = (plan.value((), output, copy)[()] for output in range(len(plan.shapes)))
        copies.append(
            squeeze([next(means if is_mean(m) else other_results) for m in tape.measurements])
        )
    return squeeze(copies)
