"""Runs the package's estimators over many seeds, simulating each distinct circuit only once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_qndm import qndm_device
from pennylane_qndm.estimation.plans import plan
from pennylane_qndm.estimation.probes import Estimate, Probe
from pennylane_qndm.options import Options
from pennylane_qndm.workflow.jobs import Job
from pennylane_qndm.workflow.tasks import DetectorTask, reading

# Estimates in each cell of a table, which fix its mean squared error to about 3%.
SAMPLES = 3000


@dataclass(frozen=True)
class Accuracy:
    cost: float
    """Shots × mean squared error, summed over the derivatives."""
    coverage: float
    circuits: int
    """For one derivative."""
    warnings: int


class Replay:
    """Real detector circuits give exact probabilities, from which the shots are drawn."""

    def __init__(
        self, tape: QuantumScript, entries: Sequence[tuple[int, ...]], truth: Sequence[float]
    ) -> None:
        self._backend = qndm_device(qml.device("lightning.qubit", len(tape.wires))).backend_for({})
        job = Job(tape, entries, Options(), self._backend.site)
        formulas = (job.formulas[entry, 0][0] for entry in entries)
        self._work = [(t, x) for f, x in zip(formulas, truth, strict=True) for t in f.tasks]
        self._exact: dict[tuple[DetectorTask, Probe], float] = {}

    def accuracy(self, shots: int, estimator: str = "auto") -> Accuracy:
        rng, options = np.random.default_rng(shots), Options(estimator=estimator)
        repeats = SAMPLES // len(self._work)
        pairs = [
            (self._estimate(t, shots, options, rng), x)
            for t, x in self._work
            for _ in range(repeats)
        ]
        errors = np.array([estimate.value - truth for estimate, truth in pairs])
        return Accuracy(
            cost=shots * np.sum(errors**2) / repeats,
            coverage=np.mean(np.abs(errors) < [1.96 * e.standard_error for e, _ in pairs]),
            circuits=max(len(estimate.probes) for estimate, _ in pairs),
            warnings=sum(estimate.suspect for estimate, _ in pairs),
        )

    def _estimate(
        self, task: DetectorTask, shots: int, options: Options, rng: np.random.Generator
    ) -> Estimate:
        steps = plan(task.band, shots, options, self._backend.site.readout)
        probes = next(steps)
        while True:
            counts = [rng.binomial(p.shots, (1 + self._mean(task, p)) / 2) for p in probes]
            try:
                probes = steps.send(
                    [2 * k / p.shots - 1 for k, p in zip(counts, probes, strict=True)]
                )
            except StopIteration as finished:
                return finished.value

    def _mean(self, task: DetectorTask, probe: Probe) -> float:
        probe = replace(probe, shots=None)
        if (task, probe) not in self._exact:
            (result,) = self._backend.run_detectors([task.tape(probe)])
            self._exact[task, probe] = float(np.clip(reading(probe, result), -1, 1))
        return self._exact[task, probe]
