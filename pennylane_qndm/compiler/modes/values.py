"""Chooses how to measure an expectation value itself, which is the same in every mode.

The option ``forward_budget`` needs one, and so does the derivative by an observable's coefficient.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...circuits.paulis.grouping import commuting_sets
from ...circuits.paulis.observables import PauliSum
from ...circuits.paulis.words import Word
from ...circuits.structure import Derivative
from ...circuits.terms import Terms
from ...protocols.direct import WordsTask
from ...protocols.overlapping import further_words
from ...protocols.setting import Setting
from ...protocols.tasks import Task
from .division import Division, Portions, divided, for_the_least
from .groups import Group, direct_groups
from .hybrid import direct_offers, in_parts
from .offers import Candidate, excess_gates, total_error

# Near an eigenstate direct groups do far better than predicted, and the detector does not. So the
# detector is used only if its predicted error is below this fraction of theirs. Set by the
# benchmark "forward".
_CLEARLY_BETTER = 0.7
# A large coefficient tends to change fast, so its word matters most to a force. But one that is
# zero by symmetry can change fast too. So only this fraction of the shots that pooling adds goes by
# the coefficients' sizes. Set by the benchmark "forces".
_FRACTION_BY_SIZE = 1 / 2
_NO_SIZE = 1e-100


def value(setting: Setting, terms: Terms, wanted: Sequence[Derivative]) -> Sequence[Candidate]:
    """A mode whose only wanted derivative is that of order zero."""
    if not isinstance(terms.observable, PauliSum):
        return in_parts(setting, terms, ())
    parts = _narrow_parts(setting, terms, terms.everything)
    groups = [x for part in parts for x in direct_offers(setting, terms, {(): part}).values()]
    if len(parts) > 1:  # the detector would join them all in one circuit again
        return groups
    mixed = in_parts(setting, terms, ())
    least_shots = len(groups) * setting.device.shots_range[0]
    if least_shots > setting.nominal_shots or excess_gates(setting, groups):
        return mixed
    is_better = total_error(setting, mixed) < _CLEARLY_BETTER * total_error(setting, groups)
    return mixed if is_better else groups


def _narrow_parts(setting: Setting, terms: Terms, indices: Group) -> list[Group]:
    """Return the terms together, or in parts if they are needlessly wide for a state vector."""
    needed = setting.circuit.needed
    sets = setting.narrow_sets(sorted(indices), lambda k: needed(terms.supports[k], ()))
    return list(map(frozenset, sets))


class Words:
    """The Pauli words whose values are the derivatives by the coefficients of one observable."""

    def __init__(self) -> None:
        self._derivatives: dict[Word, Derivative] = {}
        self._sizes: dict[Word, float] = defaultdict(float)

    def add(self, word: Word, derivative: Derivative, size: float) -> Derivative:
        """Add a word with its coefficient's size. Return the first derivative that needed it."""
        self._sizes[word] += size
        return self._derivatives.setdefault(word, derivative)

    def tasks(self, setting: Setting, portions: Portions) -> Division:
        """Return a task for each commuting group, whose words pool their budgets."""
        setting = for_the_least(setting, portions)
        words = {d: word for word, d in self._derivatives.items() if d in portions}
        tasks = [
            task
            for commuting in self._commuting_sets(list(words.values()))
            for task in self._tasks_for(setting, commuting)
        ]
        groups = [task.derivatives for task in tasks]
        pooled = np.array([sum(portions[d] for d in group) for group in groups])
        spare = _FRACTION_BY_SIZE * pooled * [1 - 1 / len(group) for group in groups]
        if any(norms := [self._norm(words[d] for d in group) for group in groups]):
            pooled += spare.sum() * np.divide(norms, sum(norms)) - spare
        shares = {d: x / len(group) for group, x in zip(groups, pooled, strict=True) for d in group}
        division = divided(setting, tasks, shares)
        is_alone = not setting.shots or len(tasks) < 2
        return division if is_alone else self._overlapping(setting, division, words)

    def _overlapping(
        self, setting: Setting, division: Division, words: dict[Derivative, Word]
    ) -> Division:
        """Read each word in every group that can take it, and weigh the readings by their shots."""
        place = {derivative: k for k, derivative in enumerate(words)}
        sizes = {word: self._sizes[word] or _NO_SIZE for word in words.values()}
        terms, cones = Terms(PauliSum.of(sizes), setting.circuit.cones), setting.circuit.cones
        own = [frozenset(place[d] for d in task.derivatives) for task in division.allowances]
        groups = [*map(sorted, map(frozenset.union, own, further_words(setting, terms, own)))]
        totals, allowances, listed = np.zeros(len(words)), {}, list(words)
        for group, share in zip(groups, division.allowances.values(), strict=True):
            totals[group] += share
        for group, share in zip(groups, division.allowances.values(), strict=True):
            weighted = Terms(
                PauliSum.of({words[listed[k]]: share / totals[k] for k in group}), cones
            )
            task: Task = WordsTask(setting, weighted, {listed[k]: n for n, k in enumerate(group)})
            allowances[task] = share
        wires = (w for task in allowances if division.calibrated_wires for w in task.read_wires)
        return replace(division, allowances=allowances, calibrated_wires=(*dict.fromkeys(wires),))

    def _norm(self, words: Iterable[Word]) -> float:
        return math.hypot(*(self._sizes[word] for word in words))

    def _commuting_sets(self, words: Sequence[Word]) -> list[list[Word]]:
        """Return sets that keep together the commuting words that flip the same wires.

        Near a basis state, such as Hartree-Fock, their noise largely cancels in a force.
        """
        alike = defaultdict(list)
        for word in words:
            alike[word.x, len(word.x & word.z) % 2].append(word)
        families = sorted(alike.values(), key=self._norm, reverse=True)
        sets = commuting_sets([PauliSum.of(dict.fromkeys(family, 1.0)) for family in families])
        return [[word for k in chosen for word in families[k]] for chosen in sets]

    def _tasks_for(self, setting: Setting, words: Sequence[Word]) -> Iterator[WordsTask]:
        """Yield one task for commuting words, or several if noise or a limit calls for that."""
        terms = Terms(PauliSum.of(dict.fromkeys(words, 1.0)), setting.circuit.cones)
        pooled = replace(setting, shots=setting.nominal_shots * len(words))
        for group in direct_groups(pooled, terms, terms.everything):
            for part in map(sorted, _narrow_parts(setting, terms, group)):
                task = WordsTask(setting, terms, {self._derivatives[words[k]]: k for k in part})
                if (half := len(part) // 2) and excess_gates(setting, [task]):
                    for some in part[:half], part[half:]:
                        yield from self._tasks_for(setting, [words[k] for k in some])
                else:
                    yield task
