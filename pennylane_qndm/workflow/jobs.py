"""A job: the derivatives asked of one tape, over its broadcast batch and its shot vector."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..errors import BiasWarning, FallbackWarning, UnsupportedError, VisibilityWarning
from ..estimation.plans import needs_pilot
from ..estimation.probes import Estimate
from ..options import Options
from .entries import Entry, squeeze
from .fallback import ShiftTask
from .formulas import Formula
from .lowering import Lowering
from .metric import MetricLowering
from .outputs import batch_shape, check_measurements, output_shapes
from .sites import Site
from .tasks import DetectorTask, Steps, Task

Execute = Callable[[list[QuantumScript]], Sequence[Any]]
Nest = Callable[[Callable[[Entry], np.ndarray]], Any]
"""Arranges the derivatives of one output, given a way to look each up."""

LOW_VISIBILITY = 0.2


class Job:
    """Building one checks everything and runs nothing. The tape must hold plain numbers."""

    @qml.QueuingManager.stop_recording()
    def __init__(
        self,
        tape: QuantumScript,
        entries: Sequence[Entry],
        options: Options,
        site: Site,
        kind: type[Lowering | MetricLowering] = Lowering,
    ) -> None:
        check_measurements(tape)
        self.options = options
        self.shapes = [()] if kind is MetricLowering else output_shapes(tape, site.wires)
        self._batch = batch_shape(tape)
        wanted = {i for entry in entries for i in entry}
        samples = qml.transforms.broadcast_expand(tape)[0] if self._batch else [tape]
        lowerings = [kind(sample, wanted, options, site) for sample in samples] if entries else []
        self.formulas = {
            (entry, output): [lowering.formula(output, entry) for lowering in lowerings]
            for entry in entries
            for output in range(len(self.shapes))
        }
        self.budgets: list[int | None] = list(tape.shots) or [None]
        # A derivative that needs several readings, as a variance does, shares one budget.
        self.sharers: dict[Task, int] = {}
        for formula in (f for formulas in self.formulas.values() for f in formulas):
            for task in formula.tasks:
                count = len(formula.tasks) if isinstance(task, DetectorTask) else 1
                self.sharers[task] = max(self.sharers.get(task, 1), count)
        self.estimates: list[dict[Task, Estimate]] = [{} for _ in self.budgets]
        if site.always_samples and not tape.shots and self.sharers:
            raise UnsupportedError(
                f"{site.name} samples even when given no shots, and QNDM must know their number "
                "to choose its strengths. Set shots on the QNode."
            )

    def row(self, entry: Entry) -> np.ndarray:
        """One derivative of every output, for each copy of the shot vector in turn."""
        copies, outputs = range(len(self.budgets)), range(len(self.shapes))
        return np.concatenate([self.value(entry, m, c).ravel() for c in copies for m in outputs])

    def value(
        self, entry: Entry, output: int, copy: int, method: Callable = Formula.value
    ) -> np.ndarray:
        """One derivative, for one copy of the shot vector, in the shape of the output."""
        formulas = self.formulas.get((tuple(sorted(entry)), output))
        if formulas is None:
            return np.zeros(self._batch + self.shapes[output])
        values = [method(formula, self.estimates[copy]) for formula in formulas]
        values = [x if np.ndim(x) else np.full(self.shapes[output], x + 0.0) for x in values]
        return np.stack(values) if self._batch else values[0]

    def nested(self, nest: Nest) -> Any:
        """By shot copy, then by output, then as ``nest`` has it. What was not asked is zero."""
        outputs, copies = range(len(self.shapes)), range(len(self.budgets))
        return squeeze(
            [
                squeeze([nest(partial(self.value, output=m, copy=c)) for m in outputs])
                for c in copies
            ]
        )


class Rounds:
    """Takes the tasks of some jobs through their batches together."""

    def __init__(self, jobs: Sequence[Job], site: Site) -> None:
        work = [
            (task, budget and max(budget // sharers, 1), estimates)
            for job in jobs
            for budget, estimates in zip(job.budgets, job.estimates, strict=True)
            for task, sharers in job.sharers.items()
        ]
        piloted = {
            shots
            for task, shots, _ in work
            if site.readout.even_shots and site.readout.adaptive and isinstance(task, DetectorTask)
            if needs_pilot(task.band, shots, task.options)
        }
        self._pending: list[tuple[Steps, list[QuantumScript], Task, dict[Task, Estimate]]] = []
        for task, shots, estimates in work:
            steps = task.steps(shots, replace(site.readout, beside_pilots=shots in piloted))
            self._pending.append((steps, next(steps), task, estimates))

    @property
    def circuits(self) -> list[QuantumScript]:
        """The next batch. It is empty once every estimate is in its job."""
        return [tape for _, tapes, _, _ in self._pending for tape in tapes]

    def advance(self, results: Sequence[Any]) -> None:
        pending, self._pending, start = self._pending, [], 0
        for steps, tapes, task, estimates in pending:
            share, start = list(results[start : start + len(tapes)]), start + len(tapes)
            try:
                self._pending.append((steps, steps.send(share), task, estimates))
            except StopIteration as finished:
                estimates[task] = finished.value


def run_jobs(jobs: Sequence[Job], site: Site, execute: Execute) -> None:
    warn_of_fallback(jobs)
    rounds = Rounds(jobs, site)
    while circuits := rounds.circuits:
        rounds.advance(execute(circuits))
    warn_of_readings(jobs)


def warn_of_fallback(jobs: Sequence[Job]) -> None:
    shifted = [task for job in jobs for task in job.sharers if isinstance(task, ShiftTask)]
    if shifted:
        reasons = "; ".join(dict.fromkeys(task.reason for task in shifted))
        warnings.warn(
            f"Part of this derivative comes from parameter shift, not the detector: {reasons}. "
            "Set fallback=None to make this an error.",
            FallbackWarning,
            stacklevel=2,
        )


def warn_of_readings(jobs: Sequence[Job]) -> None:
    estimates = [e for job in jobs for copy in job.estimates for e in copy.values()]
    if not all(np.all(np.isfinite(estimate.value)) for estimate in estimates):
        raise UnsupportedError("The device returned NaN or infinity. Check the circuit's inputs.")
    if any(estimate.suspect for estimate in estimates):
        warnings.warn(
            "The detector's readings point to a bias well above the shot noise: the strength is "
            "too large for this state. Use estimator='bounded', or diff_method='qndm' with the "
            "default estimator, which adapts to the state.",
            BiasWarning,
            stacklevel=2,
        )
    visibility = min((estimate.visibility for estimate in estimates), default=1.0)
    if visibility < LOW_VISIBILITY:
        warnings.warn(
            f"Noise has left the detector a visibility of {visibility:.2f}, too little to divide "
            "out reliably. Use a shallower circuit, fewer terms, or parameter shift.",
            VisibilityWarning,
            stacklevel=2,
        )
