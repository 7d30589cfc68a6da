"""The seam between planning and the protocols.

A *protocol* is a function of a setting, an observable and the derivatives wanted of its mean. It
returns *tasks*. A task may serve many derivatives, and several tasks may serve one, which is then
the sum of their estimates.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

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
"""A derivative, as its gate parameters: one for each order. The empty tuple is the mean itself."""

T = TypeVar("T")
Asked = TypeVar("Asked")
Reply = TypeVar("Reply")
Batches = Generator[list[QuantumScript], Sequence[Any], T]
"""Yields a batch of circuits, is sent their results, and so on until it returns."""


@dataclass(frozen=True)
class Setting:
    circuit: Circuit
    options: Options
    device: DeviceInfo
    wires: SpareWires
    couplers: Couplers
    counter: GateCounter
    batch: tuple[int, ...] = ()
    """The shape of a broadcast batch that the circuits keep."""
    shots: int | None = None
    """The least budget among the copies of the shot vector."""
    readouts: dict[Any, Any] = field(default_factory=dict)
    """Those of the groups that have been measured directly, which many derivatives share."""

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
        """The budget for which choices are made. Without shots, any would do."""
        return self.shots or 10_000

    @property
    def calibrates(self) -> bool:
        wish = self.options.calibrate
        return not self.device.noiseless if wish == "auto" else bool(wish)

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
        """An Estimator corrects its own readout, and gives no outcomes to correct."""
        device = self.device
        may_err = device.chip.likely_readout_error > 0 and not device.only_means
        return self.calibrates and may_err and self.shots is not None

    def count(self, operations: Sequence[Operator]) -> int:
        """The two-qubit gates that the device would run."""
        return self.counter.two_qubit_gates(operations)


@dataclass(frozen=True)
class Turn:
    """What a task is told each time that it runs."""

    shots: int | None
    beside_pilots: bool = False
    """Whether its circuits must have the same shots as the pilots of other tasks."""
    coin: Callable[[], float] = np.random.random
    """Gives a random number below 1, which is the same if the turn is played again."""


class Task:
    kind: str
    shares: dict[Slots, float]
    """The derivatives that it serves, each with the share of its budget that is spent here."""
    fallback_reason: str = ""
    """If set, the user is warned, and each of the task's circuits takes the QNode's shots."""
    norm: float = 1.0
    """The size of its part of a derivative: that of its terms, times the weights of its stops."""
    least_shots: int = 1
    useful_shots: int = 1
    """The fewest shots with which it can calibrate, if it is meant to."""

    @property
    def direct_parts(self) -> list[Any]:
        """The direct measurements that it makes, which can be corrected for readout errors."""
        return []

    def shots_worth_having(self) -> int:
        """What it should be given even if it is a small part of a derivative."""
        return self.useful_shots

    def prediction(self, shots: int) -> Prediction:
        """For each derivative that it serves, if that has a budget of so many shots."""
        raise NotImplementedError

    def two_qubit_gates(self) -> int:
        """In its deepest circuit."""
        raise NotImplementedError

    def needs_pilot(self, shots: int | None) -> bool:
        return False

    def run(self, turn: Turn) -> Batches[Estimate]:
        """The estimate's arrays have a first axis that follows ``shares``."""
        raise NotImplementedError


Protocol = Callable[[Setting, Observable, Sequence[Slots]], list[Task]]


def together(generators: Sequence[Batches[T]]) -> Batches[list[T]]:
    """Run generators side by side, so that they share their batches."""
    returned: dict[int, T] = {}
    sent: dict[int, Any] = dict.fromkeys(range(len(generators)))
    while True:
        asked = {}
        for number, results in sent.items():
            try:
                asked[number] = generators[number].send(results)
            except StopIteration as finished:
                returned[number] = finished.value
        if not asked:
            return [returned[number] for number in range(len(generators))]
        answers = iter((yield [tape for tapes in asked.values() for tape in tapes]))
        sent = {number: [next(answers) for _ in tapes] for number, tapes in asked.items()}


def relayed(
    steps: Generator[Asked, Reply, T], answer: Callable[[Asked], Batches[Reply]]
) -> Batches[T]:
    """Reply to each thing that ``steps`` asks by running the batches that ``answer`` needs."""
    reply: Any = None
    while True:
        try:
            asked = steps.send(reply)
        except StopIteration as finished:
            return finished.value
        reply = yield from answer(asked)


def drive(batches: Batches[T], execute: Callable[[list[QuantumScript]], Sequence[Any]]) -> T:
    """Answer every batch, and give what is returned in the end."""
    results: Any = None
    while True:
        try:
            circuits = batches.send(results)
        except StopIteration as finished:
            return finished.value
        results = execute(circuits)
