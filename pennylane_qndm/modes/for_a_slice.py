"""Chooses how the derivatives of one slice are read, by their predicted error."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial

import numpy as np

from ..circuits.slices import Slice
from ..circuits.terms import Terms
from ..paulis.observables import PauliSum
from ..protocols.reversed.slice_task import SliceTask
from ..protocols.setting import Setting
from ..protocols.tasks import Task
from .blocks import heavy_blocks, in_blocks
from .groups import Group, direct_groups, group_prediction
from .hybrid import colours, direct_tasks, hybrid
from .predictions import Prediction, predict_together
from .slicing import changed_by_each

# The caps on two-qubit gates that are tried, given as the mean number of errors in a circuit.
_ERRORS_IN_A_CIRCUIT = (0.4, 0.8, 0.2)


def reversed_tasks_for(setting: Setting, terms: Terms, gate_slice: Slice) -> list[Task]:
    """Return the reversed mode's tasks for a slice: one, or several under ``max_gates``."""
    terms_by_gate = changed_by_each(setting.circuit, terms, gate_slice)
    make = partial(SliceTask, setting, terms, terms_by_gate, gate_slice)
    return in_blocks(
        setting, make, terms, frozenset().union(*terms_by_gate.values()), setting.options.max_gates
    )


def least_error(setting: Setting, terms: Terms, gate_slice: Slice) -> list[Task]:
    """Return the reversed or the hybrid mode's tasks, whichever have the lower predicted error.

    On a noisy device, the reversed mode may leave some terms to direct measurement.
    """
    derivatives = [(setting.circuit.parameter_at[p],) for p in gate_slice.generators]
    hybrid_tasks = hybrid(setting, terms, derivatives)
    if setting.device.noiseless or not isinstance(terms.observable, PauliSum):
        reversed_tasks = reversed_tasks_for(setting, terms, gate_slice)
    else:
        reversed_tasks = _NoisySlice(setting, terms, gate_slice).best_mixture()
    return min(
        reversed_tasks or hybrid_tasks, hybrid_tasks, key=partial(_cost, setting, gate_slice)
    )


def _cost(setting: Setting, gate_slice: Slice, tasks: Sequence[Task]) -> tuple[int, float]:
    """Return how far the deepest circuit exceeds ``max_gates``, and the predicted error."""
    cap = setting.options.max_gates
    excess = 0 if cap is None else max(0, *(task.two_qubit_gates() - cap for task in tasks))
    return excess, _for_each_gate(setting, gate_slice, predict_together(setting, tasks)).error(
        setting.nominal_shots
    )


def _for_each_gate(
    setting: Setting, gate_slice: Slice, predicted: Mapping[Task, Prediction]
) -> Prediction:
    """Add up the tasks' predictions, into one with an entry for each gate of the slice."""
    rows = {setting.circuit.parameter_at[p]: row for row, p in enumerate(gate_slice.generators)}
    (noise, bias), shared = np.zeros((2, len(rows))), _shared_noise(gate_slice)
    for task, prediction in predicted.items():
        served = [rows[parameter] for (parameter,) in task.derivatives]
        noise[served] += prediction.noise * (shared if isinstance(task, SliceTask) else 1)
        bias[served] = np.hypot(bias[served], prediction.bias)
    return Prediction(noise, bias)


def _shared_noise(gate_slice: Slice) -> float:
    """Return the factor by which correlations may raise the noise in a QNode argument's gradient.

    Generators that flip the same wires are usually the words of one operator, such as an excitation
    or a constrained mixer, and share its angle. Near a basis state they agree in every shot, so
    their errors add up where those of separate circuits would average out.
    """
    if not gate_slice.commutes:  # a pool reads such words in different settings
        return 1.0
    flips = [
        frozenset(word.x for word in generator.words)
        for generator in gate_slice.generators.values()
    ]
    alike = Counter(flips)
    return math.sqrt(sum(alike[flipped] if any(flipped) else 1 for flipped in flips) / len(flips))


class _NoisySlice:
    """Divides a slice's terms between the reversed mode and direct measurement, under noise.

    Blocks of terms are moved to the reversed mode for as long as the predicted error falls.
    """

    def __init__(self, setting: Setting, terms: Terms, gate_slice: Slice) -> None:
        self._setting, self._slice = setting, gate_slice
        self._terms, self._terms_by_gate = (
            terms,
            changed_by_each(setting.circuit, terms, gate_slice),
        )
        self._derivatives = [(setting.circuit.parameter_at[p],) for p in gate_slice.generators]
        self._indices = frozenset().union(*self._terms_by_gate.values())
        self._make = partial(SliceTask, setting, self._terms, self._terms_by_gate, gate_slice)
        self._all_at_once = cache(self._make)
        # For the search, all the gates share one grouping.
        self._groups = direct_groups(setting, terms, self._indices)
        self._behind = setting.cone_gates.behind_a_term(terms, self._indices, ())
        self._colours = colours(setting, terms, self._derivatives)
        # A direct derivative has stops whose weights sum to about twice the generator's size.
        sizes = [2 * generator.sizes.sum() for generator in gate_slice.generators.values()]
        # A bound on each term's variance (a column) for each gate (a row), in units of _unit².
        self._squares = np.zeros((len(sizes), len(self._terms.sizes)))
        self._unit = self._terms.sizes.max()
        for row, size, gate_terms in zip(
            self._squares, sizes, self._terms_by_gate.values(), strict=True
        ):
            row[list(gate_terms)] = (size * self._terms.sizes[list(gate_terms)] / self._unit) ** 2

    def best_mixture(self) -> list[Task]:
        """Return the tasks of the best division that was tried, or none if it has no block.

        Each cap is tried twice: with all the terms on offer for blocks, and with the largest
        commuting group reserved for direct measurement.
        """
        chip, max_gates = self._setting.device.chip, self._setting.options.max_gates
        caps = (
            round(errors / max(chip.likely_gate_error, 1e-6)) for errors in _ERRORS_IN_A_CIRCUIT
        )
        trials = [
            trial
            for cap in dict.fromkeys(
                cap if max_gates is None else min(cap, max_gates) for cap in caps
            )
            for reserved in (frozenset(), self._groups[0])
            for trial in self._growing_mixtures(self._indices - reserved, cap)
        ]
        trials += self._in_one_block()
        _, blocks, rest = min(trials, key=lambda trial: trial[0], default=(0, [], self._indices))
        if not blocks:
            return []
        direct = (
            direct_tasks(self._setting, self._terms, {d: own & rest for d, own in parts.items()})
            for parts in self._colours
        )
        return [*blocks, *(task for tasks in direct for task in tasks)]

    def _in_one_block(self) -> Iterator[tuple[float, list[Task], Group]]:
        """Yield the trial with all the terms coupled at once, if each gate changes few of them.

        The circuit may then have many errors in all, and yet few in any one reading's light cone.
        """
        setting, fraction = self._setting, len(self._colours) / len(self._derivatives)
        errors = fraction * len(self._indices) * setting.device.chip.likely_gate_error
        if fraction < 1 and errors < max(_ERRORS_IN_A_CIRCUIT):
            tasks = reversed_tasks_for(setting, self._terms, self._slice)
            excess, error = _cost(setting, self._slice, tasks)
            if not excess:
                yield error, tasks, frozenset()

    def _growing_mixtures(
        self, offered: Group, cap: int
    ) -> Iterator[tuple[float, list[Task], Group]]:
        """Add blocks of the ``offered`` terms one at a time, until the predicted error rises.

        After each, yield the error, the blocks so far, and the terms left to direct measurement.
        """
        blocks: list[Task] = []
        rest, shots = self._indices, self._setting.nominal_shots

        previous_error = self._direct_prediction(rest).error(shots)
        if not offered or self._all_at_once(offered).room_for_a_coupling(cap) < 0:
            return
        for task, block in heavy_blocks(self._setting, self._make, self._terms, offered, cap):
            if task.two_qubit_gates() > cap:
                return
            rest, blocks = rest - block, [*blocks, task]
            direct = self._direct_prediction(rest)
            predicted = predict_together(
                self._setting, blocks, dict(zip(self._derivatives, direct.noise, strict=True))
            )
            error = (_for_each_gate(self._setting, self._slice, predicted) + direct).error(shots)
            yield error, blocks, rest
            if error > previous_error:
                return
            previous_error = error

    def _direct_prediction(self, indices: Group) -> Prediction:
        """Predict each gate's error if the terms at ``indices`` are measured directly."""
        total, sharing = Prediction(), len(self._derivatives) / len(self._colours)
        for group in self._groups:
            norms = self._unit * np.sqrt(self._squares[:, list(group & indices)].sum(axis=1))
            total += group_prediction(
                self._setting, self._terms, group, norms, self._behind, sharing
            )
        return total
