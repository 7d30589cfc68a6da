"""Runs the tasks of several plans together, and gives the warnings that a run calls for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from pennylane.tape import QuantumScript

from ..estimation.probes import Estimate
from ..protocols.tasks import Batches, drive, together
from .plans import Plan
from .repeats import repeated
from .warnings import warn_of_damping, warn_of_fallback, warn_of_readings

Execute = Callable[[list[QuantumScript]], Sequence[Any]]


def batches(plans: Sequence[Plan]) -> Batches[None]:
    """Takes the tasks of some plans through their batches together, and records the estimates."""
    work = [
        (plan, task, c) for plan in plans for c in range(len(plan.budgets)) for task in plan.tasks
    ]
    # Where a batch must have even shots, every task follows the pilots' division of them.
    piloted = {
        plan.shots(task, copy)
        for plan, task, copy in work
        if plan.device.even_shots
        and plan.device.adaptive
        and len(task.shares) == 1
        and task.needs_pilot(plan.shots(task, copy))
    }
    runs = [
        task.run(plan.turn(task, copy, plan.shots(task, copy) in piloted))
        for plan, task, copy in work
    ]
    if not plans:
        return
    device = plans[0].device
    waits = [
        not task.needs_pilot(plan.shots(task, copy))
        for plan, task, copy in work
        if device.jobs_in_a_batch
    ]
    # Where jobs are dear the pilots go alone, since they have equal shots and so need only one.
    if pilots_alone := device.adaptive and not all(waits):
        runs = [_after_a_batch(run) if wait else run for run, wait in zip(runs, waits, strict=True)]
    estimates = iter((yield from repeated(together(runs), device, pilots_alone)))
    for plan in plans:
        for copy in range(len(plan.budgets)):
            plan.record(copy, {task: next(estimates) for task in plan.tasks})


def _after_a_batch(run: Batches[Estimate]) -> Batches[Estimate]:
    yield []
    return (yield from run)


def run(plans: Sequence[Plan], execute: Execute, device: object) -> None:
    """``device`` is only there to remember which warnings it has already given."""
    warn_of_fallback(task for plan in plans for task in plan.tasks)
    for plan in plans[:1]:
        plan.warn_before_running(device)
    drive(batches(plans), execute)
    warn_after_running(plans)


def warn_after_running(plans: Sequence[Plan]) -> None:
    warn_of_readings([e for plan in plans for copy in plan.estimates for e in copy.values()])
    if noisy := [
        plan for plan in plans if not plan.device.noiseless or plan.options.calibrate is True
    ]:
        warn_of_damping(max(plan.worst_damping for plan in noisy), noisy[0].options)
