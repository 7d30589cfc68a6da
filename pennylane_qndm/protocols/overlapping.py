"""The direct groups of one derivative, which share their words and divide their shots."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..circuits.paulis.splitting import best_split, covariance
from ..circuits.proxies import Turns, proxy, rough_turns
from ..circuits.structure import Derivative
from ..circuits.terms import Terms
from .direct import DirectTask, group_readout
from .estimation.estimates import Estimate
from .estimation.predictions import Prediction
from .estimation.shot_splits import split
from .setting import Setting
from .tasks import Batches, Task, compiled, together

# The benchmark "expert" checks what these constants save, and "trust" the error bars.
# The first batch takes at most this fraction of the shots, and at least this many for a circuit.
_MOST_FIRST_FRACTION, _FEWEST_FIRST_SHOTS = 0.1, 8
# The first batch weighs less in the result than its share of the shots, which are spent less well.
_FIRST_WORTH = 0.8
# The first batch wastes shots in proportion to its size, and the second in inverse proportion to
# it. The sum is least if the first has about this many times √(circuits · shots).
_FIRST_PER_ROOT = 2
# A group's predicted variance is a prior that is worth this many shots, over the proxy's doubt.
_PRIOR_SHOTS = 3
# Below this doubt, a first batch would cost more than it could correct.
_TRUSTED_DOUBT = 0.03
# A proxy has at most this many amplitudes, and fewer if their images would pass the second number.
_MOST_AMPLITUDES, _MOST_IMAGES = 32, 2**21

Group = frozenset[int]


def further_words(
    setting: Setting, terms: Terms, groups: Sequence[Group], derivative: Derivative = ()
) -> Sequence[Group]:
    """Return for each group the words of the others that it should read too.

    Where gates have errors or are capped, a word joins only a basis that takes no CNOT.
    """
    device, circuit, none = setting.device, setting.circuit, frozenset[int]()
    if device.only_means or np.ndim(terms.observable.coefficients[0]):
        return [none] * len(groups)
    is_free = device.noiseless and setting.options.max_gates is None and not device.tensor_network
    if (key := (further_words, terms, *groups)) not in setting.known:
        setting.known[key] = terms.grouping.further_words(groups, qubit_wise=not is_free)

    def may_take(group: Group, more: Group) -> bool:
        if not (more and (is_free or not group_readout(setting, terms, group).two_qubit_gates)):
            return False
        positions = circuit.positions(derivative)
        own, wider = (circuit.needed(terms.wires_of(g), positions) for g in (group, group | more))
        return own == wider or (setting.may_share(wider) and not device.tensor_network)

    pairs = zip(groups, setting.known[key], strict=True)
    return [more if may_take(group, more) else none for group, more in pairs]


class OverlappingGroups(Task):
    """A proxy of the state at each stop splits the coefficients, and predicts the variances.

    If the proxy is in doubt, a first batch measures those variances, and a second divides its shots
    by them. The two are joined with weights that are fixed in advance. Pooling their shots would
    bias the result, since the second's shot counts depend on the first's outcomes.
    """

    kind = "direct"

    def __init__(self, groups: Sequence[DirectTask]) -> None:
        """The groups must be disjoint, and serve the same one derivative."""
        super().__init__(setting := groups[0].setting, groups[0].derivatives)
        (derivative,), self._terms = self.derivatives, groups[0].terms
        self._own = [task.group for task in groups]
        further = further_words(setting, self._terms, self._own, derivative)
        self.nested = [
            DirectTask(setting, self._terms, {derivative: task.group}, more) if more else task
            for task, more in zip(groups, further, strict=True)
        ]
        self._least, self._overlaps = setting.device.shots_range[0], any(further)
        self.norm = sum(group.norm for group in groups)
        self.useful_shots = self.least_shots = self._least * len(groups) * len(groups[0].weights)

    def predict(self, shots: int) -> Prediction:
        return Prediction.sum(group.predict(shots) for group in self.nested)

    @compiled
    def _members(self) -> tuple[np.ndarray, ...]:
        """The term and the group of each member, and its coefficient before any is split."""
        listed = [
            (term, number, term in own)
            for number, (task, own) in enumerate(zip(self.nested, self._own, strict=True))
            for term in sorted(task.group)
        ]
        terms, groups, is_own = np.transpose(listed)
        sizes, signed = self._terms.sizes, np.array(self._terms.observable.coefficients)
        return terms, groups, is_own * (signed if signed.ndim == 1 else sizes)[terms] / sizes.max()

    @compiled
    def _cone(self) -> tuple[list[int], float]:
        """The gates that run, and the share of the state that their errors leave."""
        setting, circuit = self.setting, self.setting.circuit
        indices = frozenset().union(*self._own)
        cone = circuit.needed(self._terms.wires_of(indices), circuit.positions(*self.derivatives))
        if setting.device.noiseless:
            return cone, 1.0
        behind = setting.cone_gates.behind_a_term(self._terms, indices, *self.derivatives)
        return cone, setting.device.chip.visibility(behind, 4)

    def _split_for(self, turns: Turns | None) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the members' coefficients, each group's deviation, and the proxy's doubt."""
        key = best_split, self._terms, *self._own, *(t.group for t in self.nested), turns
        if (key := (key, self._cone[1])) not in self.setting.known:
            (terms, groups, start), observable = self._members, self._terms.observable
            most = min(_MOST_AMPLITUDES, _MOST_IMAGES // len(terms))
            state = proxy(turns, observable.wires, most, self._cone[1])
            used, words = np.unique(terms, return_inverse=True)
            times = covariance(observable.table[used], words, groups, state)
            self.setting.known[key] = *best_split(start, words, groups, times), state.doubt
        return self.setting.known[key]

    def _planned(self) -> tuple[list[Any], np.ndarray, float]:
        """Return each group's readouts and deviations, by stop, and the most doubt of any proxy."""
        setting, first = self.setting, self.nested[0]
        stops = (setting.circuit.shifted(shifts) for shifts in first.shifts)
        turns = (None if setting.batch else rough_turns(stop, self._cone[0]) for stop in stops)
        coefficients, deviations, doubts = zip(*map(self._split_for, turns), strict=True)
        ends = np.cumsum([len(task.group) for task in self.nested])
        readouts: list[Any] = [()] * len(ends)
        if self._overlaps:
            pairs = zip(self.nested, np.split(np.array(coefficients), ends[:-1], 1), strict=True)
            readouts = [list(map(task.readout.with_coefficients, own)) for task, own in pairs]
        weights = np.abs(first.weights) * self._terms.sizes.max() / self.norm
        return readouts, np.transpose(deviations) * weights, max(doubts)

    def run(self, shots: int | None) -> Batches[Estimate]:
        shots, (readouts, deviations, doubt) = max(shots or 0, self.least_shots), self._planned()

        def batch(counts: np.ndarray) -> Batches[list[tuple[list[Estimate], Any]]]:
            return together(list(map(DirectTask.at_stops, self.nested, counts.tolist(), readouts)))

        fewest = max(self._least, _FEWEST_FIRST_SHOTS)
        is_affordable = fewest * deviations.size <= _MOST_FIRST_FRACTION * shots
        if doubt < _TRUSTED_DOUBT or not (is_affordable and self.setting.device.adaptive):
            counts = _divided(deviations, shots, self._least)
            return self._joined((yield from batch(counts)), counts)
        shares = deviations / deviations.sum()
        best = min(_MOST_FIRST_FRACTION * shots, _FIRST_PER_ROOT * math.sqrt(shares.size * shots))
        first_shots = max(int(best), fewest * shares.size)
        # Light groups get more than their share, or their variances would be mere guesses.
        counts = _divided(np.sqrt(shares), first_shots, fewest)
        first = yield from batch(counts)
        observed = counts * [[np.mean((e.noise / self.norm) ** 2) for e in row] for row, _ in first]
        prior, left = _PRIOR_SHOTS / doubt, shots - int(counts.sum())
        variances = (observed * counts + prior * deviations**2) / (counts + prior)
        second = yield from batch(later := _divided(np.sqrt(variances), left, self._least))
        weights = np.minimum(counts / (counts + left * shares), _FIRST_WORTH * first_shots / shots)
        both = [
            (list(map(Estimate.scaled, [*early, *late], [*own, *1 - own])), misreads)
            for (early, misreads), (late, _), own in zip(first, second, weights, strict=True)
        ]
        return self._joined(both, counts + later)

    def _joined(self, results: Sequence[tuple[list[Estimate], Any]], counts: Any) -> Estimate:
        parts = [group.joined(*own) for group, own in zip(self.nested, results, strict=True)]
        dampings = [np.broadcast_to(part.damping, part.value.shape) for part in parts]
        weights = [(group.norm / self.norm) ** 2 for group in self.nested]
        total = replace(Estimate.sum(parts), damping=np.average(dampings, axis=0, weights=weights))
        if not self._overlaps:
            return total
        # Each circuit allows for typical outcomes that it missed, and any one for an extreme one.
        largest = [self._terms.sizes[list(own)].sum() for own in self._own]
        missed = np.max(np.outer(largest, np.abs(self.nested[0].weights)) / (counts + 1))
        return replace(total, further_noise=np.hypot(total.further_noise, missed))


def _divided(weights: np.ndarray, shots: int, least: int) -> np.ndarray:
    return np.reshape(split(weights.ravel(), shots, least), weights.shape)
