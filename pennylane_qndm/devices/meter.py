"""Counts the shots that go to a device, and keeps them to a limit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pennylane.devices.qubit.sampling import get_num_shots_and_executions
from pennylane.tape import QuantumScript

from ..errors import SizeLimitError
from .description import DeviceInfo


class OutOfShotsError(SizeLimitError):
    """A batch would pass the meter's limit, and was not sent."""


class Cost(NamedTuple):
    circuits: int
    shots: int


def cost_of(circuit: QuantumScript, info: DeviceInfo, ours: bool) -> Cost:
    """Return what the device runs for a preprocessed circuit. Ours are always a single group."""
    # Finding a batch size visits every gate, so it is skipped where ours never have one.
    runs = ((info.has_kernel or not ours) and circuit.batch_size) or 1
    if info.groups_terms and circuit.shots and not ours:
        runs = get_num_shots_and_executions(circuit)[1] // circuit.shots.total_shots
    runs *= info.service_runs
    shots = sum(-(-count // info.shots_step) * info.shots_step for count in circuit.shots)
    return Cost(runs * (circuit.shots.num_copies or 1), runs * shots)


@dataclass
class Meter:
    """The bill so far."""

    limit: float = math.inf
    shots: int = 0
    circuits: int = 0
    prepaid: int = 0
    """Shots that are already counted, and that the journal may yet replay."""
    is_running: bool = False
    """Whether a job is under way. It stays so if the job fails."""

    def admit(self, batch: Sequence[Cost]) -> None:
        """Raise unless the whole batch fits under the limit."""
        if (wanted := self.shots + sum(cost.shots for cost in batch)) > self.limit:
            raise OutOfShotsError(
                f"The next circuits would bring the shots to {wanted:,}, past the limit of "
                f"{self.limit:,}. Raise total_shots."
            )

    def count(self, batch: Sequence[Cost]) -> None:
        self.shots += sum(cost.shots for cost in batch)
        self.circuits += sum(cost.circuits for cost in batch)

    def count_replayed(self, batch: Sequence[Cost]) -> None:
        """Results from the journal count as spent, so that a rerun repeats the first run."""
        if (shots := sum(cost.shots for cost in batch)) <= self.prepaid:
            self.prepaid -= shots
        else:
            self.count(batch)
