"""Finds the bias and the noise of a task from the exact results of its own circuits.

One sampled run gives a single draw of the error. Here the pilots are sampled, since they decide
which circuits follow, but the last batch is read at its exact means. The estimate's value then
differs from the truth by the bias alone, and its noise is the standard deviation. That is too high
by a few parts in a circuit's shots, since the tasks correct their variances for a small sample.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ...circuits.couplings.operation import DetectorCoupling
from ...compiler.plans import Plan
from ...compiler.running import drawing_again
from ...protocols.estimation.estimates import Estimate
from ...protocols.tasks import Task, drive

Simulate = Callable[[list[QuantumScript]], Sequence[Any]]


class ExactResults:
    """Runs circuits without their shots, and each distinct circuit only once."""

    def __init__(self, simulate: Simulate) -> None:
        self._simulate = simulate
        self._results: dict[Hashable, Any] = {}
        self._gate_numbers: dict[Hashable, int] = {}

    def __call__(self, circuits: list[QuantumScript]) -> list[Any]:
        # Hashing a gate is slow and circuits share most of theirs, so each is numbered only once.
        gates = {id(gate): gate for circuit in circuits for gate in circuit.operations}
        numbers = {address: self._number(gate) for address, gate in gates.items()}
        keys = [(repr(c.measurements), *(numbers[id(g)] for g in c.operations)) for c in circuits]
        pairs = zip(keys, circuits, strict=True)
        if new := {key: c.copy(shots=None) for key, c in pairs if key not in self._results}:
            self._results.update(zip(new, self._simulate(list(new.values())), strict=True))
        return [self._results[key] for key in keys]

    def _number(self, gate: Operator) -> int:
        """Equal gates get equal numbers. PennyLane's own hash would round a tiny strength."""
        key: Hashable
        if isinstance(gate, DetectorCoupling):
            settings = (gate.hyperparameters[name] for name in ("observable", "reverse"))
            key = *settings, gate.detector, gate.wires
        else:
            key = hash(gate)
        data = tuple(np.asarray(value).tobytes() for value in gate.data)
        return self._gate_numbers.setdefault((key, data), len(self._gate_numbers))


def replay(
    task: Task, shots: int | None, exact_results: Simulate, rng: np.random.Generator
) -> tuple[Estimate, Estimate]:
    """The task's estimate from drawn shots, and from the same pilots with exact means after them.

    Each circuit must measure either probabilities or the mean of one Pauli word.
    """
    pairs = [_replayed(*run, exact_results, rng) for run in task.separate_runs(shots)]
    sampled, expected = map(task.from_runs, zip(*pairs, strict=True))
    return sampled, expected


def _replayed(
    task: Task, shots: int | None, exact_results: Simulate, rng: np.random.Generator
) -> tuple[Estimate, Estimate]:
    drawn_batches: list[list[Any]] = []
    last_means: list[Any] = []

    def sample(circuits: list[QuantumScript]) -> list[Any]:
        pairs = list(zip(circuits, exact_results(circuits), strict=True))
        drawn_batches.append([_drawn(circuit, exact, rng) for circuit, exact in pairs])
        last_means[:] = [exact for _, exact in pairs]
        return drawn_batches[-1]

    random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    with drawing_again(random_state):
        sampled = drive(task.run(shots), sample)
    answers = iter([*drawn_batches[:-1], last_means])
    with drawing_again(random_state):
        expected = drive(task.run(shots), lambda _: next(answers))
    if not task.setting.calibrates:
        # All that it then holds is an error bar's allowance for outcomes that were not seen.
        expected = replace(expected, further_noise=0)
    return sampled, expected


def expected_sums(
    plan: Plan, chain: Any, exact_results: Simulate, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The means and the variances of sums of a plan's derivatives, for one draw of the pilots.

    ``chain`` has a column for each sum. The results have a row for it, by outputs and then samples.
    """
    rows = np.unique(chain.nonzero()[0]).tolist() or [0]
    needed = [plan.derivatives[row] for row in rows]
    tasks = dict.fromkeys(task for derivative in needed for task in plan.tasks_serving(derivative))
    plan.record(0, {t: replay(t, plan.shots(t, 0), exact_results, rng)[1] for t in tasks})
    sums = [plan.sums(needed, chain[rows], output, 0) for output in range(len(plan.shapes))]
    means, noises = np.stack([[own.value, own.scatter] for own in sums], axis=2)
    return means.reshape(len(means), -1), noises.reshape(len(means), -1) ** 2


def _drawn(circuit: QuantumScript, exact: Any, rng: np.random.Generator) -> Any:
    shots = circuit.shots.total_shots
    if np.ndim(exact):
        return rng.multinomial(shots, exact / exact.sum()) / shots
    return 2 * rng.binomial(shots, np.clip((1 + exact) / 2, 0, 1)) / shots - 1
