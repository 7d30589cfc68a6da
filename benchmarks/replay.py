"""Runs the package's estimators many times, simulating each distinct circuit only once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from scipy.special import ndtr

from pennylane_qndm import qndm_device
from pennylane_qndm.estimation.plans import plan
from pennylane_qndm.estimation.probes import Estimate, Probe
from pennylane_qndm.options import Options
from pennylane_qndm.workflow.jobs import Job
from pennylane_qndm.workflow.tasks import DetectorTask, reading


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
    """The most that one gate parameter's derivative took."""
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
    """Real detector circuits give exact probabilities, from which the shots are drawn.

    Each repeat is run a second time with the last batch's exact means, which separates its bias
    from its noise. Several samples of a batch are averaged.
    """

    def __init__(
        self,
        tape: QuantumScript,
        entries: Sequence[tuple[int, ...]],
        truth: Sequence[float],
        weights: np.ndarray | None = None,
    ) -> None:
        """Each column of ``weights`` sums the entries into one derivative, whose truth is given."""
        self._backend = qndm_device(qml.device("lightning.qubit", len(tape.wires))).backend_for({})
        job = Job(tape, entries, Options(), self._backend.site)
        rows = np.eye(len(entries)) if weights is None else weights
        work = [
            (task, row / (tape.batch_size or 1))
            for entry, row in zip(entries, rows, strict=True)
            for formula in job.formulas[entry, 0]
            for task in formula.tasks
        ]
        self._tasks, self._weights = [t for t, _ in work], np.array([row for _, row in work])
        self._truth = np.array(truth)
        self._exact: dict[tuple[DetectorTask, Probe], float] = {}

    def accuracy(
        self, shots: int, repeats: int = 8, adaptive: bool = True, **options: Any
    ) -> Accuracy:
        rng, parsed = np.random.default_rng(shots), Options.parse(options)
        readout = replace(self._backend.site.readout, adaptive=adaptive)

        def estimate(task: DetectorTask, seed: int, sampled_batches: int) -> tuple[Estimate, int]:
            steps, readings = plan(task.band, shots, parsed, readout), None
            draws, batches = np.random.default_rng(seed), 0
            try:
                while True:
                    probes = steps.send(readings)
                    means = np.array([self._mean(task, probe) for probe in probes])
                    if (batches := batches + 1) <= sampled_batches:
                        counts = np.array([probe.shots for probe in probes])
                        means = 2 * draws.binomial(counts, (1 + means) / 2) / counts - 1
                    readings = means.tolist()
            except StopIteration as finished:
                return finished.value, batches

        sampled, means = [], []
        for task in self._tasks * repeats:
            result, batches = estimate(task, seed := int(rng.integers(2**32)), 2)
            sampled.append(result)
            means.append(estimate(task, seed, batches - 1)[0])

        def table(estimates: list[Estimate], field: str) -> np.ndarray:
            return np.reshape([getattr(e, field) for e in estimates], (repeats, -1))

        def noise(estimates: list[Estimate]) -> np.ndarray:
            return np.sqrt(table(estimates, "noise") ** 2 @ self._weights**2)

        return Accuracy(
            bias=table(means, "value") @ self._weights - self._truth,
            noise=noise(means),
            claimed=np.hypot(noise(sampled), table(sampled, "bias") @ np.abs(self._weights)),
            circuits=max(len(e.probes) for e in sampled),
            warnings=sum(e.suspect for e in sampled),
        )

    def _mean(self, task: DetectorTask, probe: Probe) -> float:
        probe = replace(probe, shots=None)
        if (task, probe) not in self._exact:
            (result,) = self._backend.run_detectors([task.tape(probe)])
            self._exact[task, probe] = float(np.clip(reading(probe, result), -1, 1))
        return self._exact[task, probe]
