"""Chooses how to measure an expectation value itself, for the option ``forward_budget``."""

from __future__ import annotations

from collections.abc import Sequence

from ..circuits.structure import Derivative
from ..circuits.terms import Terms
from ..paulis.observables import PauliSum
from ..protocols.setting import Setting
from ..protocols.tasks import Task
from .hybrid import direct_tasks, in_parts
from .predictions import Prediction, predict

# Near an eigenstate direct groups do far better than predicted, and the detector does not. So the
# detector is used only if its predicted error is below this fraction of theirs.
_CLEARLY_BETTER = 0.7


def value(setting: Setting, terms: Terms, wanted: Sequence[Derivative]) -> list[Task]:
    """A mode whose only wanted derivative is that of order zero."""
    hybrid_tasks, shots = in_parts(setting, terms, ()), setting.nominal_shots
    if not isinstance(terms.observable, PauliSum):
        return hybrid_tasks
    groups = direct_tasks(setting, terms, {(): terms.everything})

    def error(tasks: Sequence[Task]) -> float:
        return Prediction.sum(predict(task, shots) for task in tasks).error(shots)

    least, cap = setting.device.shots_range[0], setting.options.max_gates
    fits = len(groups) * least <= shots and all(
        cap is None or group.two_qubit_gates() <= cap for group in groups
    )
    if not fits or error(hybrid_tasks) < _CLEARLY_BETTER * error(groups):
        return hybrid_tasks
    return list(groups)
