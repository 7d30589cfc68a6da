"""Chooses how the derivatives of one slice are read, by their predicted error."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from ...circuits.slices import Slice
from ...paulis.observables import Observable, PauliSum
from ..predictions import Prediction
from ..reversed.tasks import SliceTask
from ..tasks import Setting, Task
from .blocks import heavy_blocks, in_blocks
from .groups import Group, direct_groups, group_prediction
from .hybrid import direct_tasks, in_parts, own_gates
from .shares import predictions

# The caps that are tried, as the number of errors that a circuit then has on average.
_ERRORS_IN_A_CIRCUIT = (0.4, 0.8, 0.2)


def by_slice(setting: Setting, observable: Observable, one: Slice) -> list[Task]:
    terms, own = setting.circuit.changed_by_each(observable, one.generators)
    make = partial(SliceTask, setting, terms, own, one)
    return in_blocks(
        setting, make, terms, frozenset().union(*own.values()), setting.options.max_gates
    )


def least_error(setting: Setting, observable: Observable, one: Slice) -> list[Task]:
    """By the slice, or each derivative apart. Under noise, some terms may go each way."""
    apart = [
        t for position in one.generators for t in in_parts(setting, observable, ((position, 0),))
    ]
    if setting.device.noiseless or not isinstance(observable, PauliSum):
        together = by_slice(setting, observable, one)
    else:
        together = _NoisySlice(setting, observable, one).best_mixture()
    return min(together or apart, apart, key=partial(_cost, setting, one))


def _cost(setting: Setting, one: Slice, tasks: Sequence[Task]) -> tuple[int, float]:
    """How far the deepest circuit is over ``max_gates``, and then the likely error."""
    cap = setting.options.max_gates
    excess = 0 if cap is None else max(0, *(task.two_qubit_gates() - cap for task in tasks))
    return excess, _for_each_gate(one, predictions(setting, tasks)).error(setting.nominal_shots)


def _for_each_gate(one: Slice, predicted: Mapping[Task, Prediction]) -> Prediction:
    total, shared = Prediction(), _shared_noise(one)
    for task, prediction in predicted.items():
        served = np.array([((position, 0),) in task.shares for position in one.generators])
        factor = shared if isinstance(task, SliceTask) else 1
        total += Prediction(factor * prediction.noise * served, prediction.bias * served)
    return total


def _shared_noise(one: Slice) -> float:
    """How much more a slice's noise may count in the derivative by an argument.

    Generators that flip the same wires are usually the words of one operator, such as an excitation
    or a constrained mixer, and share its angle. Near a basis state they agree in every shot, so
    their errors add up where those of separate circuits would average out.
    """
    if not one.commutes:  # a pool reads such words in different settings
        return 1.0
    flips = [frozenset(x for x, _ in generator) for generator in one.generators.values()]
    alike = Counter(flips)
    return math.sqrt(sum(alike[flipped] if any(flipped) else 1 for flipped in flips) / len(flips))


class _NoisySlice:
    """Blocks of terms go by the slice for as long as that beats measuring them directly."""

    def __init__(self, setting: Setting, observable: PauliSum, one: Slice) -> None:
        self._setting, self._slice = setting, one
        self._terms, self._own = setting.circuit.changed_by_each(observable, one.generators)
        self._indices = frozenset().union(*self._own.values())
        self._make = partial(SliceTask, setting, self._terms, self._own, one)
        # For the search, all the gates share one grouping.
        self._gates = own_gates(setting, self._terms, self._indices, ())
        self._groups = direct_groups(setting, self._terms, self._indices, self._gates)
        # A direct derivative has stops whose weights sum to about twice the generator's size.
        sizes = [2 * sum(map(abs, generator.values())) for generator in one.generators.values()]
        self._squares = np.zeros((len(sizes), len(self._terms.sizes)))
        self._unit = self._terms.sizes.max()
        for row, size, own in zip(self._squares, sizes, self._own.values(), strict=True):
            row[list(own)] = (size * self._terms.sizes[list(own)] / self._unit) ** 2

    def best_mixture(self) -> list[Task]:
        """Nothing, if no block is likely to help."""
        chip, most = self._setting.device.chip, self._setting.options.max_gates
        caps = (
            round(errors / max(chip.likely_gate_error, 1e-6)) for errors in _ERRORS_IN_A_CIRCUIT
        )
        trials = [
            trial
            for cap in dict.fromkeys(cap if most is None else min(cap, most) for cap in caps)
            for direct in (frozenset(), self._groups[0])
            for trial in self._ever_more_blocks(self._indices - direct, cap)
        ]
        _, blocks, rest = min(trials, key=lambda trial: trial[0], default=(0, [], self._indices))
        if not blocks:
            return []
        direct = (
            direct_tasks(self._setting, self._terms, own & rest, ((position, 0),))
            for position, own in self._own.items()
        )
        return [*blocks, *(task for tasks in direct for task in tasks)]

    def _ever_more_blocks(
        self, offered: Group, cap: int
    ) -> Iterator[tuple[float, list[Task], Group]]:
        """The error, the blocks so far, and the terms left to direct measurement."""
        blocks: list[Task] = []
        rest, shots = self._indices, self._setting.nominal_shots
        derivatives = [((position, 0),) for position in self._slice.generators]
        last = self._directly(rest).error(shots)
        if not offered or self._make(offered).room_for_a_coupling(cap) < 0:
            return
        for task, block in heavy_blocks(self._setting, self._make, self._terms, offered, cap):
            if task.two_qubit_gates() > cap:
                return
            rest, blocks = rest - block, [*blocks, task]
            direct = self._directly(rest)
            predicted = predictions(
                self._setting, blocks, dict(zip(derivatives, direct.noise, strict=True))
            )
            error = (_for_each_gate(self._slice, predicted) + direct).error(shots)
            yield error, blocks, rest
            if error > last:
                return
            last = error

    def _directly(self, indices: Group) -> Prediction:
        total = Prediction()
        for group in self._groups:
            norms = self._unit * np.sqrt(self._squares[:, list(group & indices)].sum(axis=1))
            total += group_prediction(self._setting, self._terms, group, norms, self._gates)
        return total
