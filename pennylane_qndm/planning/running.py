"""Runs the tasks of several plans together, and gives the warnings that a run calls for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from pennylane.tape import QuantumScript

from ..protocols.tasks import Batches, drive, together
from .plans import Plan
from .repeats import repeated
from .warnings import warn_of_damping, warn_of_fallback, warn_of_readings

Execute = Callable[[list[QuantumScript]], Sequence[Any]]


def batches(plans: Sequence[Plan]) -> Batches[None]:
    """Yield the merged batches of all the plans' tasks, and record the estimates in the plans."""
    work = [
        (plan, task, c) for plan in plans for c in range(len(plan.budgets)) for task in plan.tasks
    ]
    # Where the circuits of a batch need equal shots, a task divides its shots as the tasks with
    # pilots and the same budget do.
    budgets_with_pilots = {
        plan.shots(task, copy)
        for plan, task, copy in work
        if plan.device.even_shots
        and plan.device.adaptive
        and len(task.shares) == 1
        and task.needs_pilot(plan.shots(task, copy))
    }
    runs = [
        task.run(plan.turn(task, copy, plan.shots(task, copy) in budgets_with_pilots))
        for plan, task, copy in work
    ]
    if not plans:
        return
    estimates = iter((yield from repeated(together(runs), plans[0].device)))
    for plan in plans:
        for copy in range(len(plan.budgets)):
            plan.record(copy, {task: next(estimates) for task in plan.tasks})


def run(plans: Sequence[Plan], execute: Execute, device: object) -> None:
    """Run the plans, with their warnings. ``device`` only identifies those already given."""
    warn_of_fallback(task for plan in plans for task in plan.tasks)
    for plan in plans[:1]:
        plan.warn_before_running(device)
    drive(batches(plans), execute)
    warn_after_running(plans)


def warn_after_running(plans: Sequence[Plan]) -> None:
    warn_of_readings([e for plan in plans for copy in plan.estimates for e in copy.values()])
    noisy = [plan for plan in plans if not plan.device.noiseless or plan.options.calibrate is True]
    if noisy:
        warn_of_damping(max(plan.worst_damping for plan in noisy), noisy[0].options)
