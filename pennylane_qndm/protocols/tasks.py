"""The task, which is what every protocol provides, and the way in which tasks run together."""

from __future__ import annotations

import copy
from collections.abc import Callable, Generator, Hashable, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeVar

from pennylane.tape import QuantumScript

from ..circuits.structure import Circuit, Derivative
from .estimation.estimates import Estimate
from .estimation.predictions import Prediction
from .readout.misreads import Misreads, calibration_circuits
from .setting import Setting

T = TypeVar("T")
Asked = TypeVar("Asked")
Reply = TypeVar("Reply")


class Result(NamedTuple):
    """What a circuit gave, and the shots that it really took, which a device may have rounded."""

    value: Any
    shots: int | None
    misreads: Misreads | None = None
    """The calibration of the readout that was run with it, if any."""
    variants: Sequence[Result] = ()
    """If the circuit was twirled, the results that this one joins."""


Batches = Generator[list[QuantumScript], Sequence[Result], T]
"""Yields a batch of circuits, is sent their results, and so on until it returns."""


class Task:
    """Some circuits that estimate some derivatives of one expectation value, or a part of each.

    Several tasks may serve one derivative, which is then the sum of their estimates. A protocol is
    a subclass that gives ``two_qubit_gates`` and ``run``, and sets the attributes below.

    A task never changes once it is built. That of a program has stand-ins for the angles, and a
    ``Binding`` gives the copy that runs. What a run learns arrives with its results.
    """

    kind: str
    """The name under which the bill lists it."""
    norm = 1.0
    """The scale of its part of a derivative: its terms' norm, times its stops' summed weights."""
    least_shots = 1
    """The fewest shots with which it can run at all."""
    useful_shots = 1
    """The fewest shots with which it can also calibrate, if calibration is on."""
    is_one_group = False
    """Whether it measures one group for one derivative, and so can join ``OverlappingGroups``."""
    quantity: Hashable = None
    """What it measures, if it is one of several that read the same circuits."""
    sharing = 1
    """How many those are."""
    nested: Sequence[Any] = ()
    """The tasks whose circuits it runs, if it has none of its own. The defaults below ask them."""

    def __init__(self, setting: Setting, derivatives: Sequence[Derivative]) -> None:
        self.setting, self.derivatives = setting, derivatives
        self.shared: dict[str, Any] = {}
        self._built: dict[Hashable, Any] = {}  # a cache of gates and circuits at these angles

    def run(self, shots: int | None) -> Batches[Estimate]:
        """Yield batches of circuits that take ``shots`` in all, and return their estimate.

        The estimate's arrays have a row for each of ``derivatives``. It may be run several times,
        once for each entry of a shot vector.
        """
        raise NotImplementedError

    def two_qubit_gates(self) -> int:
        """Return the number of two-qubit gates in its deepest circuit."""
        return max(task.two_qubit_gates() for task in self.nested)

    def predict(self, shots: int) -> Prediction:
        """Predict the error of each of its derivatives, given ``shots`` for each."""
        return Prediction(float(self.norm))

    def tasks(self) -> list[Task]:
        return [self]

    def separate_runs(self, shots: int | None) -> list[tuple[Task, int | None]]:
        """Return the tasks, with their shots, that it runs side by side and that adapt apart."""
        return [(self, shots)]

    def from_runs(self, estimates: Sequence[Estimate]) -> Estimate:
        """Return its estimate, given those of its ``separate_runs``."""
        return estimates[0]

    @property
    def read_wires(self) -> list[Hashable]:
        """The wires that it measures directly, which can be corrected for misread bits."""
        return [wire for task in self.nested for wire in task.read_wires]

    def worthwhile_shots(self) -> int:
        """Return the shots that it should get even if it is only a small part of a derivative."""
        return self.useful_shots

    def noise_with_a_rule(self, shots: int) -> float:
        """Predict one shot's noise if the estimator chose its strengths. It is 0 if it has none."""
        return max((task.noise_with_a_rule(shots) for task in self.nested), default=0.0)


def compiled(method: Callable[[Any], T]) -> T:
    """A property of a task that holds at any angles. It is found once, for all its copies."""

    def get(task: Task) -> T:
        if method.__qualname__ not in task.shared:
            task.shared[method.__qualname__] = method(task)
        return task.shared[method.__qualname__]

    return property(get, doc=method.__doc__)  # type: ignore[return-value]


class Binding:
    """Gives tasks other angles. Tasks that share a circuit or a task go on sharing it."""

    def __init__(self, move: Callable[[Circuit], Circuit], coin: Callable[[], float]) -> None:
        self._circuit, self._coin = cache(move), coin
        self._settings: dict[int, Setting] = {}
        self._tasks: dict[Task, Task] = {}

    def __call__(self, task: Task) -> Task:
        if (key := id(setting := task.setting)) not in self._settings:
            self._settings[key] = setting.bound(self._circuit(setting.circuit), self._coin)
        if task not in self._tasks:
            self._tasks[task] = other = copy.copy(task)
            other.setting, other._built = self._settings[key], {}
            other.nested = list(map(self, task.nested))
        return self._tasks[task]


def together(generators: Sequence[Batches[T]]) -> Batches[list[T]]:
    """Run generators side by side, merging their batches, and return the result of each."""
    returned: dict[int, T] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(generators)))
    while True:
        requests = {}
        for number, results in replies.items():
            try:
                requests[number] = generators[number].send(results)
            except StopIteration as finished:
                returned[number] = finished.value
        if not requests:
            return [returned[number] for number in range(len(generators))]
        answers = iter((yield [tape for tapes in requests.values() for tape in tapes]))
        replies = {number: [next(answers) for _ in tapes] for number, tapes in requests.items()}


def relayed(
    steps: Generator[Asked, Reply, T], answer: Callable[[Asked], Batches[Reply]]
) -> Batches[T]:
    """Run ``steps`` to its end, and return its result.

    Each value that it yields goes to ``answer``, whose batches are yielded in turn. What ``answer``
    returns is sent back to ``steps``.
    """
    reply: Any = None
    while True:
        try:
            asked = steps.send(reply)
        except StopIteration as finished:
            return finished.value
        reply = yield from answer(asked)


def once_each(batches: Batches[T]) -> Batches[T]:
    """Run a circuit once, though several tasks yield it."""

    def answer(circuits: list[QuantumScript]) -> Batches[list[Result]]:
        distinct = {id(circuit): circuit for circuit in circuits}
        results = dict(zip(distinct, (yield list(distinct.values())), strict=True))
        return [results[id(circuit)] for circuit in circuits]

    return relayed(batches, answer)


def with_misreads(batches: Batches[T], wires: Sequence[Hashable], shots: int) -> Batches[T]:
    """Calibrate the readout beside the first batch, and pass what that shows with every result."""
    misreads: Misreads | None = None

    def answer(circuits: list[QuantumScript]) -> Batches[list[Result]]:
        nonlocal misreads
        own = [] if misreads else calibration_circuits(wires, shots)
        results = yield [*own, *circuits]
        misreads = misreads or Misreads.of(wires, [result.value for result in results[:2]])
        return [result._replace(misreads=misreads) for result in results[len(own) :]]

    return relayed(batches, answer)


def drive(batches: Batches[T], execute: Callable[[list[QuantumScript]], Sequence[Any]]) -> T:
    """Execute every batch that the generator yields, and return its final result."""
    results: Any = None
    while True:
        try:
            circuits = batches.send(results)
        except StopIteration as finished:
            return finished.value
        shots = (circuit.shots.total_shots for circuit in circuits)
        results = list(map(Result, execute(circuits), shots))
