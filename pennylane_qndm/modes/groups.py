"""Groups terms for direct measurement.

Fully commuting groups are fewer than qubit-wise ones, but need Clifford gates before the readout.
They are used where they lower the predicted error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..circuits.terms import Terms
from ..protocols.direct import group_readout
from ..protocols.setting import Setting
from .predictions import Prediction, direct_prediction

Group = frozenset[int]


def direct_groups(
    setting: Setting, terms: Terms, indices: Group, own_gates: int, stop_weight: float = 1.0
) -> list[Group]:
    """Return the groups in which to measure the terms at ``indices``, heaviest first.

    ``own_gates`` counts the two-qubit gates of the user's circuit, and ``stop_weight`` is the sum
    of the stops' absolute weights.
    """
    fully_commuting = terms.grouping.groups(indices, qubit_wise=False)
    if setting.device.tensor_network:  # Clifford gates would only add to its entanglement
        return terms.grouping.groups(indices, qubit_wise=True)
    cap = setting.options.max_gates
    if setting.device.noiseless and cap is None:
        candidates = fully_commuting, terms.grouping.groups(indices, qubit_wise=True)
        return _heaviest_first(
            terms, min(candidates, key=lambda groups: sum(map(terms.norm, groups)))
        )

    def predict(group: Group) -> Prediction:
        return group_prediction(setting, terms, group, stop_weight * terms.norm(group), own_gates)

    def too_deep(group: Group) -> bool:
        gates = setting.count(group_readout(setting, terms, group).gates)
        return cap is not None and gates > 0 and own_gates + gates > cap

    def error(groups: Sequence[Group]) -> float:
        return sum(map(predict, groups), Prediction()).error(setting.nominal_shots)

    mixed = _split_where_better(terms, fully_commuting, too_deep, error)
    return _heaviest_first(terms, min(mixed, terms.grouping.groups(indices, True), key=error))


def group_prediction(
    setting: Setting, terms: Terms, group: Group, norm: object, own_gates: int
) -> Prediction:
    """Predict the error of measuring a group directly, counting its Clifford gates."""
    readout = group_readout(setting, terms, group)
    return direct_prediction(setting, norm, own_gates + readout.two_qubit_gates, readout.weight)


def _split_where_better(
    terms: Terms,
    groups: list[Group],
    too_deep: Callable[[Group], bool],
    error: Callable[[Sequence[Group]], float],
) -> list[Group]:
    """Regroup some fully commuting groups qubit-wise, and return all the groups.

    Those that are too deep are always regrouped. The others are tried in turn, heaviest first, and
    regrouped if that lowers the error.
    """
    kept = [group for group in groups if not too_deep(group)]
    qubit_wise_terms = frozenset().union(*set(groups).difference(kept))
    best = [*kept, *terms.grouping.groups(qubit_wise_terms, qubit_wise=True)]
    for group in list(kept):
        others = [other for other in kept if other is not group]
        trial = [*others, *terms.grouping.groups(qubit_wise_terms | group, qubit_wise=True)]
        if error(trial) < error(best):
            kept, qubit_wise_terms, best = others, qubit_wise_terms | group, trial
        elif len(trial) > len(best) + 2:  # a lighter group would have still less to gain
            break
    return best


def _heaviest_first(terms: Terms, groups: list[Group]) -> list[Group]:
    return sorted(groups, key=terms.norm, reverse=True)
