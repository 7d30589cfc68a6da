"""Chooses how the derivatives of one slice are read, by their predicted error."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import chain

import numpy as np

from ...circuits.paulis.observables import PauliSum
from ...circuits.slices import Slice
from ...circuits.terms import Terms
from ...protocols.direct import predict_group
from ...protocols.estimation.predictions import Prediction
from ...protocols.reversed.slice_task import SliceTask
from ...protocols.setting import Setting
from ...protocols.tasks import Task
from .blocks import heavy_blocks, in_blocks
from .groups import Group, direct_groups
from .hybrid import colours, direct_offers, hybrid
from .offers import Candidate, Offer, built, excess_gates, total_error
from .slicing import changed_by_each

# The caps on two-qubit gates that are tried, given as the mean number of errors in a circuit. Set
# by the benchmark "noise".
_ERRORS_IN_A_CIRCUIT = (0.4, 0.8, 0.2)


def reversed_tasks_for(setting: Setting, terms: Terms, gate_slice: Slice) -> list[Task]:
    """Return the reversed mode's tasks for a slice: one, or several under ``max_gates``."""
    terms_by_gate = changed_by_each(setting.circuit, terms, gate_slice)
    make = partial(SliceTask, setting, terms, terms_by_gate, gate_slice)
    return in_blocks(
        setting, make, terms, frozenset().union(*terms_by_gate.values()), setting.options.max_gates
    )


def least_error(setting: Setting, terms: Terms, gate_slice: Slice) -> Sequence[Candidate]:
    """Return the reversed or the hybrid mode's way, whichever has the lower predicted error.

    On a noisy device, the reversed mode may leave some terms to direct measurement.
    """
    derivatives = [(setting.circuit.parameter_at[p],) for p in gate_slice.generators]
    one_by_one = hybrid(setting, terms, derivatives)
    together: Sequence[Candidate]
    if setting.device.noiseless or not isinstance(terms.observable, PauliSum):
        together = reversed_tasks_for(setting, terms, gate_slice)
    else:
        together = _NoisySlice(setting, terms, gate_slice).best_mixture()
    return min(
        filter(None, [together, one_by_one]),
        key=lambda parts: (excess_gates(setting, parts), total_error(setting, parts)),
    )


class _NoisySlice:
    """Divides a slice's terms between the reversed mode and direct measurement, under noise.

    Blocks of terms are moved to the reversed mode for as long as the predicted error falls.
    """

    def __init__(self, setting: Setting, terms: Terms, gate_slice: Slice) -> None:
        self._setting, self._terms, self._slice = setting, terms, gate_slice
        self._terms_by_gate = changed_by_each(setting.circuit, terms, gate_slice)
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

    def best_mixture(self) -> list[Candidate]:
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
        return [*blocks, *self._direct_offers(rest)] if blocks else []

    def _in_one_block(self) -> Iterator[tuple[float, list[Task], Group]]:
        """Yield the trial with all the terms coupled at once, if each gate changes few of them.

        The circuit may then have many errors in all, and yet few in any one reading's light cone.
        """
        setting, fraction = self._setting, len(self._colours) / len(self._derivatives)
        errors = fraction * len(self._indices) * setting.device.chip.likely_gate_error
        if fraction < 1 and errors < max(_ERRORS_IN_A_CIRCUIT):
            tasks = reversed_tasks_for(setting, self._terms, self._slice)
            if not excess_gates(setting, tasks):
                yield total_error(setting, tasks), tasks, frozenset()

    def _growing_mixtures(
        self, offered: Group, cap: int
    ) -> Iterator[tuple[float, list[Task], Group]]:
        """Add blocks of the ``offered`` terms one at a time, until the predicted error rises.

        After each, yield the error, the blocks so far, and the terms left to direct measurement.
        """
        blocks: list[Task] = []
        rest = self._indices
        previous_error = total_error(self._setting, [self._roughly_direct(rest)])
        if not offered or self._all_at_once(offered).room_for_a_coupling(cap) < 0:
            return
        for task, block in heavy_blocks(self._setting, self._make, self._terms, offered, cap):
            if task.two_qubit_gates() > cap:
                return
            rest, blocks = rest - block, [*blocks, task]
            error = total_error(self._setting, [*blocks, self._roughly_direct(rest)])
            yield error, blocks, rest
            if error > previous_error:
                return
            previous_error = error

    def _direct_offers(self, indices: Group) -> list[Offer]:
        colours = ({d: own & indices for d, own in parts.items()} for parts in self._colours)
        return [*chain(*(direct_offers(self._setting, self._terms, c).values() for c in colours))]

    def _roughly_direct(self, indices: Group) -> Offer:
        """Return one offer for all the gates, which is quick enough for the search."""
        sharing = len(self._derivatives) / len(self._colours)

        def of_group(group: Group) -> Prediction:
            norms = self._unit * np.sqrt(self._squares[:, list(group & indices)].sum(axis=1))
            return predict_group(self._setting, self._terms, group, norms, self._behind, sharing)

        total = Prediction.sum(map(of_group, self._groups))
        return Offer(
            self._derivatives, lambda _: total, lambda: built(self._direct_offers(indices))
        )
