"""The least that a new protocol and its mode need: here, parameter shift term by term."""

import numpy as np
import pennylane as qml
import pytest

from benchmarks.problems import problem
from pennylane_qndm import OptionError, estimate_gradient, options
from pennylane_qndm.compiler.metric import Metric
from pennylane_qndm.compiler.modes.choosing import MODES
from pennylane_qndm.compiler.outputs import Outputs
from pennylane_qndm.compiler.plans import Plan
from pennylane_qndm.compiler.programs import forget
from pennylane_qndm.devices.description import DeviceInfo
from pennylane_qndm.protocols.estimation.estimates import Estimate, Reading
from pennylane_qndm.protocols.estimation.shot_splits import split
from pennylane_qndm.protocols.standard import stops_of
from pennylane_qndm.protocols.tasks import Binding, Task, drive
from tests.examples import WIDE, X, ansatz, qndm, small
from tests.truth import close, exact


class OneTermTask(Task):
    kind = "one term"

    def __init__(self, setting, derivative, term):
        super().__init__(setting, [derivative])
        self.term, self.stops = term, stops_of(setting.circuit, derivative)
        self.weights = np.array([stop.weight for stop in self.stops])
        self.norm = term.sizes[0] * np.abs(self.weights).sum()
        self.least_shots = self.useful_shots = len(self.stops)

    def two_qubit_gates(self):
        return self.setting.count(self.setting.circuit.operations)

    def run(self, shots):
        counts = split(self.weights, shots) if shots else [None] * len(self.stops)
        shifted = (self.setting.circuit.shifted(stop.shifts).operations for stop in self.stops)
        measured = [qml.expval(self.term.operator())]
        results = yield [
            qml.tape.QuantumScript(gates, measured, count)
            for gates, count in zip(shifted, counts, strict=True)
        ]
        value = self.weights @ [result.value for result in results]
        readings = tuple(Reading(0.0, result.shots) for result in results)
        return Estimate(np.array([value]), self.norm / np.sqrt(shots or np.inf), readings)


def term_by_term(setting, terms, wanted):
    """It serves sums of Pauli words. ``terms.observable`` may also be a ``BasisProjector``."""
    return [
        OneTermTask(setting, derivative, terms.subset(frozenset([index])))
        for derivative in wanted
        for index in setting.circuit.changed(terms, derivative)
    ]


def test_a_new_mode_serves_gradients_within_the_budget(monkeypatch):
    monkeypatch.setitem(MODES, "toy", term_by_term)
    monkeypatch.setitem(options._PARSERS, "mode", lambda _, mode: mode)
    result = estimate_gradient(qndm(small, shots=1000, mode="toy"))(X)
    assert np.all(np.abs(result.value - exact(small, X)) < 4.5 * result.standard_error)
    assert result.shots == 3 * 1000
    with pytest.raises(OptionError, match="Raise budget"):
        estimate_gradient(qndm(small, mode="toy", budget=3))(X)


def plan_at(x, derivatives, outputs=Outputs, **given):
    tape = qml.tape.make_qscript(lambda: (ansatz(x), qml.expval(WIDE)), shots=10**5)()
    return Plan(tape, derivatives, options.Options.parse(given), DeviceInfo(), outputs)


def run(task):
    device = qml.device("default.qubit", seed=1)
    return drive(task.run(10**5), lambda tapes: qml.execute(tapes, device))


@pytest.mark.parametrize(
    ("name", "derivatives", "settings"),
    [
        ("OverlappingGroups", [(0,)], {"mode": "hybrid"}),
        ("RowTask", [(0, 1)], {"mode": "reversed"}),
        ("SliceTask", [(0,)], {"mode": "reversed"}),
        ("PathTask", [(0,)], {}),
        ("MetricTask", [(2, 2), (0, 2)], {"outputs": Metric}),
    ],
)
def test_a_task_moves_to_other_angles_and_is_itself_never_changed(name, derivatives, settings):
    def task_at(x):
        tasks = plan_at(x, derivatives, **settings).tasks
        return next(task for task in tasks if type(task).__name__ == name)

    task, before, fresh = task_at(X), run(task_at(X)), task_at(np.add(X, [2.0, 0, 0]))
    attributes = dict(vars(task))
    moved = Binding(lambda circuit: circuit.shifted({0: 2.0}), np.random.random)(task)
    close(run(moved).value, run(fresh).value, 1e-9)
    close(run(task).value, before.value, 0)
    assert np.abs(run(moved).value - before.value).max() > 10 * before.noise.max()
    assert all(vars(task)[key] is value for key, value in attributes.items())


def test_auto_builds_only_the_direct_groups_and_paths_that_it_chooses(monkeypatch):
    forget()
    built, start = [], Task.__init__
    monkeypatch.setattr(
        Task, "__init__", lambda task, *args: built.append(task) or start(task, *args)
    )
    tape, wanted = problem("H4 layered").copy(shots=10**4), [(index,) for index in range(24)]
    plan = Plan(tape, wanted, options.Options(mode="auto"), DeviceInfo())
    chosen = {part for task in plan.programs[0].tasks for part in (task, *task.nested)}
    assert {task.kind for task in built if task not in chosen} <= {"reversed"}
    assert sum(task.kind == "reversed" for task in built) == 3  # one for each slice


def test_every_mode_that_the_options_name_exists():
    assert tuple(MODES) == options.MODES
