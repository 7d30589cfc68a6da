"""Tells whether some tasks keep to the limits on a circuit's two-qubit gates and on its shots."""

import math
from collections import defaultdict
from collections.abc import Sequence

from ...circuits.structure import Derivative
from ...errors import OptionError, QNDMError, SizeLimitError
from ...options import Options
from ...protocols.setting import Setting
from ...protocols.tasks import Task
from .division import SHOT_ROUNDING, Division, Portions

MAX_SIMULATED_SHOTS = 4_000_000_000
# A budget outside this range may be refused, so the plan is checked before the forward pass runs.
ORDINARY_BUDGETS = range(100, 10**7)


class GateLimitError(OptionError):
    """``max_gates`` cannot be met."""

    def __init__(self, options: Options, least: int = 0, order: int = 1) -> None:
        super().__init__(options, least, order)  # so that it can be pickled
        self.least = least

    def __str__(self) -> str:
        options, least, order = self.args
        return (
            f"max_gates={options.max_gates} cannot be met with mode={options.mode!r}, even with "
            f"one term in each circuit. The least that can is max_gates={least}, for derivatives "
            f"of order {order}. Higher orders need more."
        )


def refusal(setting: Setting, division: Division, portions: Portions) -> QNDMError | None:
    """Return the error for the first limit that the tasks break, or None if they keep to all."""
    tasks = list(division.allowances)
    if error := _gates_refusal(tasks):
        return error
    least_budget: dict[Derivative, float] = defaultdict(float)
    for task in tasks:
        if error := _shots_refusal(task, division.shots(task, setting.shots)):
            return error
        for derivative in task.derivatives:
            least_budget[derivative] += (
                task.least_shots / len(task.derivatives) / task.sharing / portions[derivative]
            )
    needed, runs = max(least_budget.values(), default=0), setting.device.runs
    if setting.has_budget and needed > setting.nominal_shots + SHOT_ROUNDING:
        return OptionError(
            f"budget={setting.nominal_shots * runs} leaves some circuits of a derivative without "
            "shots: it is cut into blocks, or takes several readings. Raise budget to "
            f"{math.ceil(needed) * runs}."
        )
    return None


def _gates_refusal(tasks: Sequence[Task]) -> QNDMError | None:
    options = tasks[0].setting.options
    if options.max_gates is None:
        return None
    deepest = max(task.two_qubit_gates() for task in tasks)
    order = max(len(derivative) for task in tasks for derivative in task.derivatives)
    return GateLimitError(options, deepest, order) if deepest > options.max_gates else None


def _shots_refusal(task: Task, shots: int | None) -> QNDMError | None:
    """Return an error if the shots are too few for a task's circuits, or too many to simulate."""
    device, least = task.setting.device, task.setting.device.shots_range[0]
    must_calibrate = task.setting.options.calibrate is True
    needed = max(task.useful_shots if must_calibrate else task.least_shots, least)
    if shots is not None and least > 1 and shots < needed:
        return OptionError(
            f"A circuit needs at least {least} shots (shots_range), but a derivative, or a part of "
            f"one, has {shots} where it needs {needed}. Raise shots, or budget."
        )
    if device.own_simulator and (shots or 0) > MAX_SIMULATED_SHOTS:
        return SizeLimitError(
            f"A derivative, or a slice of them, would take {shots:,} shots; the limit on a "
            f"simulator is {MAX_SIMULATED_SHOTS:,}. Lower budget, or leave out shots and budget "
            "for exact derivatives."
        )
    return None
