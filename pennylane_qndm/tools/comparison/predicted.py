"""Predicts each method's errors for a circuit that is too large to simulate.

The predictions are those by which ``mode="auto"`` chooses. They take every term to vary
independently and with its full variance, as in a generic state.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import repeat
from typing import Any

import numpy as np
from pennylane.devices import Device
from scipy.sparse import eye_array

from ...chips import Chip
from ...circuits.couplings.counting import ConeCounter, GateCounter
from ...compiler.modes.offers import errors_by_derivative
from ...compiler.plans import Plan
from ...devices.description import DeviceInfo
from ...devices.plug_ins import describe
from ...errors import SizeLimitError
from ...options import Options
from ...protocols.direct import AMONG_EXCITATIONS
from ...protocols.estimation.predictions import Prediction
from ...protocols.tasks import Task
from ..totals import Resources
from .baselines import Baseline, Group, circuit_of, parameter_shift, sorted_groups
from .parts import MAX_SIMULATED_WIRES, Part
from .uncertainty import Errors
from .variances import MAX_WIRES

# These three are judgements. Planning more derivatives than this takes too long.
MAX_PREDICTED_DERIVATIVES = 2000
# The gates and terms, times the amplitudes, that parameter shift may simulate: some minutes' work.
_MOST_WORK = 2e11
# A sampled circuit runs for each group and seed, and for each method and budget.
_SAMPLED_RUNS = 300


class Predicted:
    """Stands in for ``Simulated``. A device only lends its description."""

    knows_variances = True

    @staticmethod
    def is_needed(parts: Sequence[Part]) -> bool:
        work = 0.0
        for part in parts:
            tape = part.tape
            if (width := len(tape.wires)) > MAX_SIMULATED_WIRES:
                return True
            terms = sum(len(m.obs.pauli_rep or ()) for m in tape.measurements)
            points = sum(2 ** len(derivative) for derivative in part.shifted)
            runs = len(part.samples) * (_SAMPLED_RUNS if width > MAX_WIRES else 1)
            work += points * runs * (len(tape.operations) + terms) * 2.0**width
        return work > _MOST_WORK

    def __init__(self, parts: Sequence[Part], device: Device | None) -> None:
        if (count := sum(part.budgets for part in parts)) > MAX_PREDICTED_DERIVATIVES:
            raise SizeLimitError(
                f"The circuit is too large to simulate, and has {count:,} derivatives; compare "
                f"predicts for at most {MAX_PREDICTED_DERIVATIVES:,}. Select fewer with argnum."
            )
        info = DeviceInfo(name="a noiseless chip") if device is None else describe(device)
        self._parts, self.hardware = parts, replace(info, has_kernel=False)
        is_gain = info.noiseless and all(circuit_of(p.tape).has_only_excitations for p in parts)
        self._share = AMONG_EXCITATIONS**2 if is_gain else 1.0
        self.squared_bias = cache(self._squared_bias)

    def _device_for(self, part: Part) -> DeviceInfo:
        return self.hardware.with_options(Options.parse(part.options))

    def chip(self, part: Part) -> Chip:
        return self._device_for(part).chip

    def variances(self, baseline: Baseline, groups: Sequence[Group], shots: int = 1) -> np.ndarray:
        by_group = [self._share * np.square(group.coefficients).sum() for group in groups]
        return np.broadcast_to(by_group, (len(baseline.circuits), len(groups)))

    def covariances(self, baseline: Baseline, groups: Sequence[Group]) -> Iterator[Any]:
        return repeat(
            self._share * eye_array(sum(len(group.words) for group in groups), format="csr")
        )

    def _squared_bias(self, part: Part) -> float:
        """That of every rival. It comes from the user's gates alone, with the readout corrected."""
        if self._device_for(part).noiseless or not (terms := part.groups(sorted_groups)[0]):
            return 0.0
        circuit, chip = circuit_of(part.tape), self.chip(part)
        behind = ConeCounter(circuit, GateCounter(chip)).behind
        supports = [circuit.cones.mask(word.wires) for group in terms for word in group.words]
        kept = chip.visibility(np.array(list(map(behind, supports))))
        samples = part.rival(parameter_shift, sorted_groups)
        table = np.hstack([np.vstack([g.coefficients for g in groups]) for _, groups in samples])
        squares = Prediction.of(0.0, np.linalg.norm(table, axis=1), kept).bias ** 2
        totals = np.zeros(len(part.shifted))
        for row, weights in enumerate(samples[0][0].rows):
            reaches = [circuit.reach([p]) for p in circuit.positions(part.shifted[row])]
            in_cone = [all(wires & reach for reach in reaches) for wires in supports]
            totals[row] = sum(map(abs, weights.values())) ** 2 * squares[in_cone].sum()
        return totals @ part.rival_chain.power(2).sum(axis=1)

    def of_qndm(
        self, options: Sequence[Options], plans: Sequence[Plan], bill: Resources
    ) -> Callable[[], Errors]:
        return partial(Errors.exactly, sum(map(_squared_error, self._parts, plans)))


def _squared_error(part: Part, plan: Plan) -> float:
    """What the tasks predict for all the entries."""
    together: dict[Hashable, list[Task]] = defaultdict(list)
    for task, ((sample, (quantity, _)), *_) in plan.tasks.items():
        together[sample, quantity].append(task)
    squares = dict.fromkeys(part.wanted, 0.0)
    for tasks in together.values():
        setting = replace(tasks[0].setting, shots=plan.options.budget)
        for measured, error in errors_by_derivative(setting, tasks).items():
            # An angle that a rewrite introduced is charged to the derivatives that its tasks serve.
            served = (d for d in part.wanted if not set(tasks).isdisjoint(plan.tasks_serving(d)))
            for derivative in (owners := [measured] if measured in squares else list(served)):
                squares[derivative] += error**2 / len(owners)
    return part.squared_weights() @ list(squares.values())
