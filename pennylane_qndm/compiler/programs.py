"""A program: the tasks behind some derivatives, and how their estimates combine.

It holds no angle and no result, and never changes. So a training compiles it once, and each step
binds its angles to it. What follows from the gates alone, and from the outputs, is kept apart from
what follows from the budget, since an optimiser may change that at every step.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import cache
from typing import Any, TypeVar

from cachetools import LRUCache

from ..circuits.structure import Circuit, Derivative
from ..circuits.windows import Window, windows_of
from ..protocols.setting import Setting
from ..protocols.tasks import Task
from .formulas import Input
from .metric import Metric
from .modes.division import Division
from .modes.limits import GateLimitError, refusal
from .outputs import Outputs
from .sources import Source

# A step of a cost with a few QNodes needs a program for each one's value, gradient and Hessian.
_KEPT = 16
_circuits: LRUCache = LRUCache(_KEPT)
_formulas: LRUCache = LRUCache(_KEPT)
_programs: LRUCache = LRUCache(_KEPT)

T = TypeVar("T")


class Program:
    """Building one checks every limit."""

    def __init__(
        self,
        outputs: Outputs | Metric,
        shots: int | None,
        is_limit: bool,
        windows: tuple[Window, ...],
    ) -> None:
        """``shots`` is the least budget, and ``is_limit`` whether it may never be exceeded."""
        source, self.formulas = outputs.source, outputs.formulas
        given = {"batch": source.batch, "shots": shots, "windows": windows, "known": outputs.known}
        given["has_budget"] = is_limit
        self.setting = Setting.of(
            outputs.circuit, source.options, source.device, source.wires, **given
        )
        self.tasks: dict[Task, list[Input]] = {}
        """Each task, with the input of the formulas that each row of its estimate adds to."""
        self.divisions: list[Division] = []
        refusals = []
        for quantity, portions in _portions(outputs).items():
            self.divisions.append(division := outputs.tasks(self.setting, quantity, portions))
            for task in division.allowances:
                self.tasks[task] = [(task.quantity or quantity, d) for d in task.derivatives]
            refusals.append(refusal(self.setting, division, portions))
        if errors := list(filter(None, refusals)):
            raise max(errors, key=lambda e: e.least if isinstance(e, GateLimitError) else 0)


def _portions(outputs: Outputs | Metric) -> dict[Hashable, dict[Derivative, float]]:
    """Divide each derivative's budget equally between the measurements that it needs.

    Each output has a budget of its own, unless it shares a joint with others.
    """
    needs: dict[Hashable, dict[Input, None]] = defaultdict(dict)
    for (derivative, output), formula in outputs.formulas.items():
        for quantity, measured in formula.inputs:
            joint = outputs.joint_of.get(quantity)
            needs[derivative, joint or output][joint or quantity, measured] = None
    portions: dict[Hashable, dict[Derivative, float]] = defaultdict(lambda: defaultdict(float))
    for inputs in needs.values():
        for quantity, measured in inputs:
            portions[quantity][measured] += 1 / len(inputs)
    return portions


def program_for(
    source: Source,
    kind: Callable[[Source, Circuit], Outputs | Metric],
    budgets: list[Any],
    is_limit: bool,
) -> Program:
    """Return the kept program, or compile it. Either way it has never seen the angles."""
    of_circuit, of_outputs = source.keys()
    blank = cache(source.without_angles) if of_circuit else lambda: source
    circuit = _kept(_circuits, of_circuit, lambda: blank().circuit())
    outputs = _kept(_formulas, of_outputs and (of_outputs, kind), lambda: kind(blank(), circuit))
    shots = budgets[0] and min(budgets)
    windows: tuple[Window, ...] = ()
    if shots and source.options.small_angles:
        windows = windows_of(outputs.circuit.bound(source.gates.operations), max(budgets))
    key = of_outputs and (outputs, shots, is_limit, windows)
    return _kept(_programs, key, lambda: Program(outputs, shots, is_limit, windows))


def _kept(kept: LRUCache, key: Hashable | None, make: Callable[[], T]) -> T:
    if key is None:
        return make()
    if (found := kept.get(key)) is None:
        kept[key] = found = make()
    return found


def forget() -> None:
    """Empty the caches, so that the next call is cold."""
    for kept in _circuits, _formulas, _programs:
        kept.clear()
