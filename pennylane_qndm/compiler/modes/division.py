"""Divides each derivative's budget between the tasks that serve it."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

from ...circuits.structure import Derivative
from ...protocols.estimation.estimates import Estimate
from ...protocols.estimation.shot_splits import split
from ...protocols.setting import Setting
from ...protocols.tasks import Batches, Task, once_each, together, with_misreads
from .offers import predict_together

# The fraction of a derivative's shots that goes to measuring misread bits. The first applies to a
# single derivative. Several use one measurement, so each gives less, down to the second. Set
# by the benchmark "noise".
_MOST_FOR_READOUT, _LEAST_FOR_READOUT = 0.15, 0.02
# With fewer shots, the correction would be noisier than the errors that it corrects. A device that
# states no readout error is calibrated with fewer, since nothing else tells how large it is.
# Checked by "chip-coverage".
_FEWEST_READOUT_SHOTS, _FEWEST_IF_UNSTATED = 200, 40
# Fractions of a budget may sum to just under a whole shot, by rounding error.
SHOT_ROUNDING = 1e-6

Portions = Mapping[Derivative, float]
"""The derivatives wanted of one expectation value, and the portion of a budget that each gets.

That is 1 for a plain derivative, and less for one of several that a variance is made of.
"""


@dataclass(frozen=True, eq=False)
class Division:
    """The tasks for some derivatives of one expectation value, and the shots that each may spend.

    A task's *allowance* is a number of budgets: the sum of its shares of its derivatives' portions.
    """

    allowances: Mapping[Task, float]
    calibrated_wires: tuple[Hashable, ...] = ()
    """The wires whose readout is calibrated, for all the tasks that read them directly."""
    calibration_allowance: float = 0.0

    def shots(self, task: Task, budget: int | None) -> int | None:
        return budget and _shots(budget, self.allowances[task])

    def total(self, budget: int) -> int:
        """Return the most shots that a run takes."""
        own = (
            max(_shots(budget, x), t.least_shots) / t.sharing for t, x in self.allowances.items()
        )
        calibration = _shots(budget, self.calibration_allowance) if self.calibrated_wires else 0
        return round(sum(own)) + calibration

    def run(self, budget: int | None) -> Batches[list[Estimate]]:
        """Run the tasks. Each run has a calibration of its own."""
        runs = once_each(together([task.run(self.shots(task, budget)) for task in self.allowances]))
        if not (budget and self.calibrated_wires):
            return runs
        return with_misreads(
            runs, self.calibrated_wires, _shots(budget, self.calibration_allowance)
        )


def _shots(budget: int, allowance: float) -> int:
    return max(int(budget * allowance + SHOT_ROUNDING), 1)


def for_the_least(setting: Setting, portions: Portions) -> Setting:
    """Return the setting with the shots of the derivative that has the fewest, for choices."""
    shots = setting.shots and max(int(setting.shots * min(1, *portions.values())), 1)
    return replace(setting, shots=shots)


def divided(setting: Setting, tasks: Sequence[Task], portions: Portions) -> Division:
    """Divide each derivative's portion between its tasks, by their predicted noise."""
    serving: dict[Derivative, list[Task]] = defaultdict(list)
    for task in tasks:
        for derivative in task.derivatives:
            serving[derivative].append(task)
    for_readout, calibration = _for_readout(setting, serving), 0.0
    allowances = dict.fromkeys(tasks, 0.0)
    sharing = list({task: None for own in serving.values() if len(own) > 1 for task in own})
    predicted = dict(zip(sharing, predict_together(setting, sharing), strict=True))
    for derivative, own in serving.items():
        is_corrected = bool(for_readout) and any(task.read_wires for task in own)
        available, fractions = 1 - for_readout * is_corrected, [1.0]
        calibration += (1 - available) * portions[derivative]
        if len(own) > 1:
            noises = [predicted[task].noise for task in own]
            fractions = _fractions(own, noises, int(setting.nominal_shots * available))
        for task, fraction in zip(own, fractions, strict=True):
            allowances[task] += fraction * available * portions[derivative]
    wires = dict.fromkeys(wire for task in tasks if for_readout for wire in task.read_wires)
    return Division(allowances, tuple(wires), calibration)


def _fractions(tasks: Sequence[Task], noises: Sequence[float], shots: int) -> list[float]:
    """Return the fraction of one derivative's ``shots`` that each task gets, with a minimum."""
    floors = [math.ceil(task.worthwhile_shots() / len(task.derivatives)) for task in tasks]
    if sum(floors) > shots:
        floors = [math.ceil(task.least_shots / len(task.derivatives)) for task in tasks]
    total = max(shots, sum(floors))
    return [count / total for count in split(noises, total, floors)]


def readout_fraction(derivatives: int) -> float:
    """Return the fraction of their shots that this many derivatives spend on misread bits."""
    return max(_MOST_FOR_READOUT / math.sqrt(derivatives), _LEAST_FOR_READOUT)


def _for_readout(setting: Setting, serving: Mapping[Derivative, list[Task]]) -> float:
    """Return the fraction of their shots that directly measured derivatives spend on calibration.

    It is zero if no correction is wanted, or if too few shots can be spared for it.
    """
    may_serve = serving if setting.corrects_readout else {}
    if not (served := [d for d, own in may_serve.items() if any(t.read_wires for t in own)]):
        return 0.0
    fraction, shots, device = readout_fraction(len(served)), setting.nominal_shots, setting.device
    needed = max(sum(t.least_shots / len(t.derivatives) + 1 for t in serving[d]) for d in served)
    fewest = _FEWEST_IF_UNSTATED if device.chip.readout_error is None else _FEWEST_READOUT_SHOTS
    is_enough = fraction * shots * len(served) >= max(fewest, 2 * device.shots_range[0] + 1)
    return fraction if is_enough and needed <= (1 - fraction) * shots else 0.0
