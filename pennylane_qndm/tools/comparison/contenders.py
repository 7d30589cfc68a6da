"""Counts and prices the methods that ``compare`` sets against each other, each at one budget."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...circuits.couplings.counting import GateCounter
from ...circuits.couplings.diagonalising import diagonalised
from ...compiler.running import nominal_batches
from ...options import Options
from ..totals import count_resources
from .baselines import MakeBaseline, default_groups, parameter_shift, sorted_groups
from .expert import best_split, overlapping, parallel_shifts, without_zeros
from .parts import Part, joined
from .predicted import Predicted
from .simulated import Simulated
from .uncertainty import Errors


@dataclass(frozen=True)
class Contender:
    method: str
    budget: int
    circuits: int
    shots: int
    two_qubit_gates: int
    measure: Callable[[], Errors]
    ways: frozenset[str] = frozenset()
    """For QNDM, the kinds of its tasks, as the bill names them."""


class Problem:
    """Some derivatives of some tapes. The source says how noisy each circuit is."""

    def __init__(self, parts: Sequence[Part], source: Simulated | Predicted) -> None:
        self._parts, self._source, self._counter = parts, source, GateCounter()
        shapes = {part: (part.chain.shape[1], part.outputs * len(part.samples)) for part in parts}
        self.values = joined({p: Part.from_plan(p, np.zeros(s)) for p, s in shapes.items()}).size

    def by_qndm(self, method: str, budget: int, **changes: Any) -> Contender:
        """QNDM with each part's own options, apart from the budget and any ``changes``."""
        options, plans = [], []
        for part in self._parts:
            options.append(own := replace(Options.parse(part.options | changes), budget=budget))
            on_hardware = replace(own, synthesis="network") if own.synthesis == "auto" else own
            plans.append(part.plan(on_hardware, self._source.hardware))
        circuits = [c for plan in plans for batch in nominal_batches(plan) for c in batch]
        bill = count_resources(circuits, self._counter)
        ways = frozenset(task.kind for plan in plans for task in plan.tasks)
        measure = self._source.of_qndm(options, plans, bill)
        return Contender(
            method, budget, bill.circuits, bill.shots, bill.two_qubit_gates_run, measure, ways
        )

    def in_groups(self, method: str, make: MakeBaseline, budgets: Sequence[int]) -> list[Contender]:
        """A baseline in PennyLane's groups, with equal shots for each circuit.

        It sits out a budget that leaves it less than one shot for each.
        """
        source, rivals = self._source, {p: p.rival(make, default_groups) for p in self._parts}
        circuits = gates = 0
        for part, samples in rivals.items():
            count = GateCounter(source.chip(part)).two_qubit_gates
            for baseline, groups in samples:
                circuits += (own := len(baseline.circuits) * len(groups))
                gates += own * count(part.samples[0].operations)
                gates += len(groups) * count(baseline.added_gates)
        if not circuits or not all(rivals.values()):
            return []

        def measure(shots: int) -> Errors:
            if isinstance(source, Simulated) and source.samples_rivals:
                return source.of_rival(make, shots)
            square = sum(
                b.squared_error(source.variances(b, groups, shots).sum(axis=1), part.rival_chain)
                for part, own in rivals.items()
                for b, groups in own
            )
            return self._with_bias(square, shots)

        each = {m: m * sum(part.budgets for part in self._parts) // circuits for m in budgets}
        return [
            Contender(method, m, circuits, shots * circuits, shots * gates, partial(measure, shots))
            for m, shots in each.items()
            if shots
        ]

    def by_expert(self, method: str, budgets: Sequence[int]) -> list[Contender]:
        """Parameter shift in overlapping groups, with shots divided by their variances."""
        if not self._source.knows_variances:
            return []
        square, circuits, shots, gates = 0.0, 0, 0.0, 0.0
        for part in self._parts:
            chip, samples = self._source.chip(part), part.rival(parameter_shift, sorted_groups)
            shifts = [
                without_zeros(b, x, part.shifted)
                for (b, _), x in zip(samples, part.samples, strict=True)
            ]
            groups = [overlapping(own) for _, own in samples]
            ansatz = GateCounter(chip).two_qubit_gates(part.samples[0].operations)
            in_a_circuit = [
                ansatz + diagonalised(g.words, chip.geometry).schedule.cnots for g in groups[0]
            ]
            splits = [
                best_split(
                    shift,
                    own,
                    parallel_shifts(part.tape, part.shifted, shift, own),
                    part.rival_chain,
                    self._source.covariances,
                )
                for shift, own in zip(shifts, groups, strict=True)
            ]
            by_group = part.budgets_for_a_row * np.sum([split.shots for split in splits], axis=0)
            square += sum(split.squared_errors for split in splits) / part.budgets_for_a_row
            circuits += sum(split.circuits for split in splits)
            shots, gates = shots + by_group.sum(), gates + by_group @ in_a_circuit
        measure = partial(self._with_bias, square)
        return [
            Contender(method, m, circuits, round(m * shots), round(m * gates), partial(measure, m))
            for m in budgets
        ]

    def _with_bias(self, square: float, shots: int) -> Errors:
        """A rival's errors, from the squared error of all the entries at one shot."""
        return Errors.exactly(square / shots + sum(map(self._source.squared_bias, self._parts)))
