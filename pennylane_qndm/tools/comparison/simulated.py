"""Finds each method's errors on a simulator: exactly where it can, and else by spending shots."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
import pennylane as qml
from pennylane.devices import Device

from ...chips import ALL_PAIRS, Chip
from ...compiler.plans import Plan
from ...devices.plug_ins import describe
from ...frontend.autodiff.wrapper import qndm_device
from ...options import Options
from ...protocols.readout.commuting import MAX_TALLIED_WIRES
from ..totals import Resources
from .baselines import Baseline, Group, MakeBaseline, default_groups, parameter_shift
from .parts import Part, joined
from .replay import ExactResults, expected_sums
from .sampling import sampled
from .uncertainty import Errors
from .variances import MAX_WIRES, ExactMoments, exact_means, true_covariances

# The gates times amplitudes that one method may simulate, which take a few seconds. Past it, the
# error is measured on a random subset of the entries, which grows with the seeds. All three
# numbers are judgements.
_MOST_WORK = 8e9
_FEWEST_ENTRIES, _ENTRIES_FOR_A_SEED = 12, 2
# If less than this share of the entries is measured, one draw of the pilots is enough, because
# the scatter between the entries includes the pilots' randomness. It is a judgement.
_SHARE_FOR_ONE_DRAW = 0.5


class Simulated:
    def __init__(self, parts: Sequence[Part], device: Device | None, seeds: int) -> None:
        self._parts, self._device, self._seeds, self._runs = parts, device, seeds, 0
        self._width = max((len(part.tape.wires) for part in parts), default=0)
        lightning = qml.device("lightning.qubit")
        self.hardware = replace(describe(lightning if device is None else device), has_kernel=False)
        """The device for which QNDM's circuits and gates are counted."""
        self.knows_variances = self.hardware.noiseless and self._width <= MAX_WIRES
        self.samples_rivals = device is not None or self._width > MAX_WIRES
        self._moments, self.covariances = cache(ExactMoments), true_covariances
        self._simulator = qndm_device(lightning, progress=False).backend_for({})
        self._exact_results = ExactResults(self._simulator.run_detectors)

    def chip(self, part: Part) -> Chip:
        return ALL_PAIRS

    def variances(self, baseline: Baseline, groups: Sequence[Group], shots: int = 1) -> np.ndarray:
        return self._moments(baseline, tuple(groups)).variances(shots)

    def squared_bias(self, part: Part) -> float:
        """Exact variances are used only where there is no noise."""
        return 0.0

    def of_rival(self, make: MakeBaseline, shots: int) -> Errors:
        def run(device: Device) -> dict[Part, np.ndarray]:
            return {
                part: part.from_rival(
                    [sampled(*own, shots, device) for own in part.rival(make, default_groups)]
                )
                for part in self._parts
            }

        return self._sampled(run)

    def of_qndm(
        self, options: Sequence[Options], plans: Sequence[Plan], bill: Resources
    ) -> Callable[[], Errors]:
        # Wide or calibrated circuits return samples, which have no exact form.
        calibrates = any(o.gate_error is not None or o.calibrate is True for o in options)
        falls_back = any(task.kind == "fallback" for plan in plans for task in plan.tasks)
        is_narrow = self._width < MAX_TALLIED_WIRES
        if self._device is None and is_narrow and not calibrates and not falls_back:
            return partial(self._replayed, options, bill)
        return partial(self._sampled, partial(self._run_qndm, options))

    def _run_qndm(self, options: Sequence[Options], device: Device) -> dict[Part, np.ndarray]:
        backend = qndm_device(device, progress=False).backend_for({})
        plans = {p: p.plan(own, backend.info) for p, own in zip(self._parts, options, strict=True)}
        backend.run(*plans.values())
        rows = {part: list(map(plan.row, part.wanted)) for part, plan in plans.items()}
        return {part: part.from_plan(part.chain.T @ np.array(own)) for part, own in rows.items()}

    def _sampled(self, run: Callable[[Device], dict[Part, np.ndarray]]) -> Errors:
        """Spends real shots, once for each seed."""
        errors = []
        for _ in range(self._seeds):
            self._runs += 1
            own = self._device is None
            tables = run(qml.device("lightning.qubit", seed=self._runs) if own else self._device)
            errors.append(np.ravel(joined(tables) - self._truth))
        return Errors(np.array(errors))

    def _replayed(self, options: Sequence[Options], bill: Resources) -> Errors:
        affordable_fraction = _MOST_WORK / max(bill.gates * 2**bill.qubits, 1)
        fewest, size = max(_FEWEST_ENTRIES, _ENTRIES_FOR_A_SEED * self._seeds), len(self._truth)
        # At one budget the modes take entries in the same order, so they are ranked fairly.
        order, shots = np.random.default_rng(options[0].budget).spawn(2)
        chosen = order.permutation(size)[: max(int(affordable_fraction * size), fewest)]
        pairs = zip(self._parts, options, strict=True)
        plans = {part: part.plan(own, self._simulator.info) for part, own in pairs}

        def squares() -> np.ndarray:
            means, variances = {}, {}
            for part, plan in plans.items():
                own = expected_sums(plan, part.chain[:, chosen], self._exact_results, shots)
                means[part], variances[part] = map(part.from_plan, own, (1, 2))
            return np.sum((joined(means) - self._truth[chosen]) ** 2 + joined(variances), axis=1)

        draws = 1 if len(chosen) < _SHARE_FOR_ONE_DRAW * size else self._seeds
        return Errors(np.array([squares() for _ in range(draws)]), size)

    @cached_property
    def _truth(self) -> np.ndarray:
        """The exact values of each entry."""

        def table(baseline: Baseline, groups: tuple[Group, ...]) -> np.ndarray:
            if self._width <= MAX_WIRES:  # the means come with the variances
                return baseline.combine(self._moments(baseline, groups).means)
            return baseline.combine(exact_means(baseline, groups))

        rivals = {part: part.rival(parameter_shift, default_groups) for part in self._parts}
        return joined({p: p.from_rival([table(*x) for x in own]) for p, own in rivals.items()})
