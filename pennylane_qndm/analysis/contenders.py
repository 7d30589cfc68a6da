"""The methods that ``compare`` sets against each other, each at one budget."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pennylane as qml
from pennylane.devices import Device

from ..autodiff.device import qndm_device
from ..devices.description import DeviceInfo
from ..devices.plug_ins import describe
from ..options import Options
from ..planning.plans import Plan
from ..tapes.parameters import Derivative, of_order
from .baselines import Baseline, parameter_shift
from .costs import WeightedTape
from .resources import planned_batches
from .sampling import GroupedSampler
from .totals import count_resources


@dataclass(frozen=True)
class Contender:
    method: str
    budget: int
    circuits: int
    shots: int
    two_qubit_gates: int
    run: Callable[[Device], np.ndarray]


class Problem:
    """Some derivatives of some tapes, as one vector. A cost sums them over outputs and samples."""

    def __init__(self, parts: Sequence[WeightedTape], order: int, options: Options) -> None:
        self._options = options
        asked = ((part, of_order(part.tape, order, options)) for part in parts)
        self._parts: list[tuple[WeightedTape, list[Derivative]]] = [
            pair for pair in asked if pair[1]
        ]
        self._samples = [
            qml.transforms.broadcast_expand(part.tape)[0] if part.tape.batch_size else [part.tape]
            for part, _ in self._parts
        ]
        self._budgets = sum(
            len(wanted)
            * len(samples)
            * (len(part.tape.measurements) if part.weights is None else 1)
            for (part, wanted), samples in zip(self._parts, self._samples, strict=True)
        )

    def _baselines(self, make: Callable[..., Baseline | None]) -> list[list[Baseline | None]]:
        pairs = zip(self._parts, self._samples, strict=True)
        return [[make(sample, wanted) for sample in samples] for (_, wanted), samples in pairs]

    def _vector(self, tables: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
        """From a table of derivatives by outputs, for each part and sample."""
        parts = (
            np.moveaxis(table, 0, -1)
            if part.weights is None
            else np.einsum("sdo,so->d", table, part.weights)
            for (part, _), table in zip(self._parts, map(np.array, tables), strict=True)
        )
        return np.concatenate([np.ravel(part) for part in parts])

    def exact(self) -> np.ndarray:
        def table(baseline: Baseline) -> np.ndarray:
            results = qml.execute(baseline.tapes, qml.device("lightning.qubit"), interface=None)
            return baseline.combine(np.reshape(results, (-1, len(baseline.observables))))

        return self._vector(
            [[table(b) for b in row if b] for row in self._baselines(parameter_shift)]
        )

    def by_qndm(self, method: str, mode: str, budget: int, example: Device) -> Contender:
        options = replace(self._options, mode=mode, budget=budget)

        def plans(options: Options, info: DeviceInfo) -> list[Plan]:
            return [
                Plan(p.tape, wanted, options, info, weights=p.weights) for p, wanted in self._parts
            ]

        def run(device: Device) -> np.ndarray:
            backend = qndm_device(device, progress=False).backend_for({})
            backend.run(*(made := plans(options, backend.info)))
            rows = (
                np.ravel(
                    [plan.row(d) if part.weights is None else plan.row(d).sum() for d in wanted]
                )
                for plan, (part, wanted) in zip(made, self._parts, strict=True)
            )
            return np.concatenate(list(rows))

        on_hardware = (
            replace(options, synthesis="network") if options.synthesis == "auto" else options
        )
        counted = plans(on_hardware, replace(describe(example), has_kernel=False))
        bill = count_resources(
            [c for plan in counted for batch in planned_batches(plan) for c in batch]
        )
        return Contender(method, budget, bill.circuits, bill.shots, bill.two_qubit_gates_run, run)

    def in_groups(
        self, method: str, make: Callable[..., Baseline | None], budgets: Sequence[int]
    ) -> list[Contender]:
        """It sits out a budget that leaves it less than one shot for each circuit."""
        baselines = self._baselines(make)
        if not all(all(row) for row in baselines):
            return []
        samplers = [[GroupedSampler(baseline) for baseline in row if baseline] for row in baselines]
        bill = count_resources(
            [c for row in samplers for sampler in row for c in sampler.circuits()]
        )

        def contender(budget: int, shots: int) -> Contender:
            def run(device: Device) -> np.ndarray:
                return self._vector(
                    [[sampler.run(device, shots) for sampler in row] for row in samplers]
                )

            return Contender(
                method,
                budget,
                bill.circuits,
                shots * bill.circuits,
                shots * bill.two_qubit_gates,
                run,
            )

        shares = {m: m * self._budgets // bill.circuits for m in budgets if bill.circuits}
        return [contender(budget, shots) for budget, shots in shares.items() if shots]
