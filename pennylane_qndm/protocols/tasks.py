"""The interface between planning and the protocols.

A *protocol* is a function of a ``Setting``, an observable and the derivatives wanted of its
expectation value. It returns *tasks*. A task may serve many derivatives, and several tasks may
serve one, which is then the sum of their estimates.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits.counting import GateCounter
from ..circuits.detector_circuits import Circuit
from ..circuits.paths import Slot
from ..devices.description import DeviceInfo
from ..estimation.probes import Estimate
from ..options import Options
from ..paulis.observables import Observable
from .couplers import Couplers
from .predictions import Prediction
from .spare_wires import SpareWires

Slots = tuple[Slot, ...]
"""A derivative, as one gate parameter for each order. ``()`` is the expectation value itself."""

T = TypeVar("T")
Asked = TypeVar("Asked")
Reply = TypeVar("Reply")


class Result(NamedTuple):
    """What a circuit gave, and the shots that it really took, which a device may have rounded."""

    value: Any
    shots: int | None


Batches = Generator[list[QuantumScript], Sequence[Result], T]
"""Yields a batch of circuits, is sent their results, and so on until it returns."""


@dataclass(frozen=True)
class Setting:
    """What the tasks of one tape share: the circuit, the options, the device and some caches."""

    circuit: Circuit
    options: Options
    device: DeviceInfo
    wires: SpareWires
    couplers: Couplers
    counter: GateCounter
    batch: tuple[int, ...] = ()
    """The shape of a broadcast batch that the circuits keep."""
    shots: int | None = None
    """The smallest budget among the entries of the shot vector."""
    readouts: dict[Any, Any] = field(default_factory=dict)
    """A cache of the ``Readout`` of each directly measured group, which many derivatives share."""

    @classmethod
    def of(
        cls,
        circuit: Circuit,
        options: Options,
        device: DeviceInfo,
        wires: SpareWires,
        batch: tuple[int, ...] = (),
        shots: int | None = None,
    ) -> Setting:
        couplers, counter = Couplers(options, device, wires), GateCounter(device.chip)
        return cls(circuit, options, device, wires, couplers, counter, batch, shots)

    @property
    def nominal_shots(self) -> int:
        """The budget that predictions and choices assume. Without shots the number is arbitrary."""
        return self.shots or 10_000

    @property
    def calibrates(self) -> bool:
        requested = self.options.calibrate
        return not self.device.noiseless if requested == "auto" else bool(requested)

    @property
    def reads_exact_means(self) -> bool:
        """Whether one circuit gives the exact means of any words, even if they do not commute."""
        return (
            self.shots is None
            and self.device.own_simulator
            and self.device.noiseless
            and not self.calibrates
        )

    @property
    def corrects_readout(self) -> bool:
        """Whether direct measurements are to be corrected for readout errors.

        They are not on Qiskit's Estimator, which corrects its own readout and returns no samples.
        """
        device = self.device
        may_err = device.chip.likely_readout_error > 0 and not device.only_means
        return self.calibrates and may_err and self.shots is not None and self.wires_stay

    @cached_property
    def wires_stay(self) -> bool:
        """Whether each wire is read from the same qubit in every circuit.

        Only then does a calibration of the readout hold for other circuits than its own. A
        compiler moves wires when it routes a gate, and when it turns a SWAP into a relabelling.
        """
        device, gates = self.device, self.circuit.operations
        if not (device.keeps_layout and device.chip.routing_known):
            return False
        if device.placement is not None and any(op.name == "SWAP" for op in gates):
            return False
        return device.chip.pairs is None or not self.counter.needs_routing(gates)

    def count(self, operations: Sequence[Operator]) -> int:
        """Return how many two-qubit gates the device would run for these operations."""
        return self.counter.two_qubit_gates(operations)


@dataclass(frozen=True)
class Turn:
    """The arguments of one run of a task."""

    shots: int | None
    beside_pilots: bool = False
    """Whether its circuits must have the same shots as the pilots of other tasks."""
    coin: Callable[[], float] = np.random.random
    """Returns a random number in [0, 1). A plan gives the same one if the run is replayed."""


class Task:
    """A set of circuits that estimates some derivatives, or a part of each of them."""

    kind: str
    shares: dict[Slots, float]
    """The derivatives that it serves, each with the fraction of its budget that this task gets."""
    fallback_reason: str = ""
    """If set, the user is warned, and each of the task's circuits takes the QNode's shots."""
    norm: float = 1.0
    """The scale of its part of a derivative: its terms' norm, times its stops' summed weights."""
    least_shots: int = 1
    """The fewest shots with which it can run at all."""
    useful_shots: int = 1
    """The fewest shots with which it can also calibrate, if calibration is on."""

    @property
    def direct_parts(self) -> list[Any]:
        """The direct measurements that it makes, which can be corrected for readout errors."""
        return []

    def shots_worth_having(self) -> int:
        """Return the shots that it should get even if it is only a small part of a derivative."""
        return self.useful_shots

    def prediction(self, shots: int) -> Prediction:
        """Predict the error of each derivative that it serves, given ``shots`` for each."""
        raise NotImplementedError

    def two_qubit_gates(self) -> int:
        """Return the number of two-qubit gates in its deepest circuit."""
        raise NotImplementedError

    def needs_pilot(self, shots: int | None) -> bool:
        return False

    def run(self, turn: Turn) -> Batches[Estimate]:
        """Yield batches of circuits, and return the estimate that their results give.

        The estimate's arrays have a row for each derivative, in the order of ``shares``.
        """
        raise NotImplementedError


Protocol = Callable[[Setting, Observable, Sequence[Slots]], list[Task]]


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
