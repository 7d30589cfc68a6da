"""Runs the package's estimators many times, simulating each distinct circuit only once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from scipy.special import ndtr

from pennylane_qndm import qndm_device
from pennylane_qndm.compiler.metric import Metric
from pennylane_qndm.compiler.outputs import Outputs
from pennylane_qndm.compiler.plans import Plan
from pennylane_qndm.devices.description import DeviceInfo
from pennylane_qndm.options import Options
from pennylane_qndm.protocols.estimation.estimates import Estimate
from pennylane_qndm.protocols.tasks import Task
from pennylane_qndm.tools.comparison.replay import ExactResults, replay


@dataclass(frozen=True)
class Accuracy:
    """Each array has a row for each repeat, and a column for each derivative."""

    bias: np.ndarray
    """The mean error, given the repeat's pilots."""
    noise: np.ndarray
    """The standard deviation, given the repeat's pilots."""
    claimed: np.ndarray
    """The standard error that the repeat reported."""
    circuits: int
    """The most that one slope took, apart from its pilots."""
    all_circuits: int
    shots: int
    warnings: int

    @property
    def squared_error(self) -> float:
        """Summed over the derivatives."""
        return float(np.mean(self.bias**2 + self.noise**2, axis=0).sum())

    @property
    def bias_over_noise(self) -> np.ndarray:
        noise = np.sqrt(np.mean(self.noise**2, axis=0) + np.var(self.bias, axis=0))
        return np.abs(self.bias.mean(axis=0)) / np.maximum(noise, 1e-9)

    @property
    def coverage(self) -> np.ndarray:
        """How often each derivative's 95% interval holds the truth."""
        half, noise = 1.96 * self.claimed + 1e-8, np.maximum(self.noise, 1e-10)
        return np.mean(ndtr((half - self.bias) / noise) - ndtr((-half - self.bias) / noise), axis=0)


class Replay:
    """Real circuits give exact probabilities, from which the shots are drawn.

    Each repeat is run a second time with the last batch's exact means, which separates its bias
    from its noise. The samples of a broadcast batch are averaged.
    """

    def __init__(
        self,
        tape: QuantumScript,
        derivatives: Sequence[tuple[int, ...]],
        truth: Sequence[float],
        weights: np.ndarray | None = None,
        device: tuple[DeviceInfo, Callable[[list[QuantumScript]], Sequence[Any]]] | None = None,
        kind: type[Outputs | Metric] = Outputs,
    ) -> None:
        """Each column of ``weights`` sums the derivatives into one, whose truth is given.

        ``device`` describes another device than Lightning, and gives its exact results.
        """
        backend = qndm_device(qml.device("lightning.qubit", len(tape.wires))).backend_for({})
        self._device, simulate = device or (backend.info, backend.run_detectors)
        self._exact_results = ExactResults(simulate)
        self._tape, self._truth, self._kind = tape, np.array(truth), kind
        rows = np.eye(len(derivatives)) if weights is None else weights
        self._weights = dict(zip(derivatives, rows, strict=True))

    def accuracy(
        self, shots: int, repeats: int = 8, adaptive: bool = True, **options: Any
    ) -> Accuracy:
        tape = self._tape.copy(shots=shots, trainable_params=[])
        device = replace(self._device, adaptive=adaptive)
        plan = Plan(tape, self._weights, Options.parse(options), device, self._kind)
        # A task is left out if no sum has a part of it.
        used = (derivative for derivative, row in self._weights.items() if row.any())
        needed = {task for derivative in used for task in plan.tasks_serving(derivative)}
        seeds = np.random.default_rng(shots).integers(2**32, size=(repeats, len(plan.tasks)))
        runs = [
            {
                task: self._twice(plan, task, seed[n])
                for n, task in enumerate(plan.tasks)
                if task in needed
            }
            for seed in seeds
        ]
        sampled, exact = (
            np.array(
                [self._totals(plan, {task: pair[k] for task, pair in run.items()}) for run in runs]
            )
            for k in (0, 1)
        )
        estimates = [estimate for run in runs for estimate, _ in run.values()]
        slopes = [e for run in runs for task, (e, _) in run.items() if task.kind != "direct"]
        return Accuracy(
            bias=exact[:, 0] - self._truth,
            noise=exact[:, 1],
            claimed=np.hypot(sampled[:, 1], sampled[:, 2]),
            circuits=max(
                (len({r for r in e.readings if r.pilot is None}) for e in slopes), default=0
            ),
            all_circuits=sum(len(estimate.readings) for estimate in estimates) // repeats,
            shots=sum(p.shots for estimate in estimates for p in estimate.readings) // repeats,
            warnings=sum(estimate.suspect for estimate in estimates),
        )

    def _totals(self, plan: Plan, estimates: dict[Task, Estimate]) -> list[np.ndarray]:
        """The value, noise and likely bias of each sum."""
        plan.record(0, estimates)
        weights = {derivative: row for derivative, row in self._weights.items() if row.any()}
        sums = plan.sums(list(weights), np.array([*weights.values()]), 0, 0)
        value, noise, bias = (
            x.reshape(len(x), -1) for x in (sums.value, sums.scatter, sums.likely_bias)
        )
        return [value.mean(axis=1), np.linalg.norm(noise, axis=1) / len(noise.T), bias.mean(axis=1)]

    def _twice(self, plan: Plan, task: Task, seed: int) -> tuple[Estimate, Estimate]:
        return replay(task, plan.shots(task, 0), self._exact_results, np.random.default_rng(seed))
