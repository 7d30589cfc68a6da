"""Groups terms for direct measurement.

Fully commuting groups are fewer than qubit-wise ones, but need Clifford gates before the readout.
They are used where they lower the predicted error.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import chain

from ...circuits.structure import Derivative
from ...circuits.terms import Terms
from ...protocols.direct import group_readout, predict_group
from ...protocols.estimation.predictions import Prediction
from ...protocols.setting import Setting

# Once a split that fails adds more groups than this, a lighter group has still less to gain. It
# only saves planning time.
_HOPELESS_GROWTH = 2

Group = frozenset[int]


def direct_groups(
    setting: Setting,
    terms: Terms,
    indices: Group,
    colour: Sequence[Derivative] = ((),),
    stop_weight: float = 1.0,
) -> list[Group]:
    """Return the groups in which to measure the terms at ``indices``, heaviest first.

    The derivatives in ``colour`` share the circuits, and ``stop_weight`` is the sum of their stops'
    absolute weights.
    """
    fully_commuting = terms.grouping.groups(indices, qubit_wise=False)
    # In a tensor network, Clifford gates would only add to the entanglement.
    if setting.device.tensor_network or not setting.may_add_gates:
        return terms.grouping.groups(indices, qubit_wise=True)
    cap = setting.options.max_gates
    if setting.device.noiseless and cap is None:
        candidates = fully_commuting, terms.grouping.groups(indices, qubit_wise=True)
        return _heaviest_first(
            terms, min(candidates, key=lambda groups: sum(map(terms.norm, groups)))
        )

    qubit_wise = terms.grouping.groups(indices, qubit_wise=True)
    if qubit_wise == fully_commuting:
        return _heaviest_first(terms, qubit_wise)
    circuit = setting.circuit
    kept = circuit.needed(terms.wires_of(indices), circuit.positions(chain(*colour))) if cap else []
    in_the_circuit = setting.count([circuit.operations[i] for i in kept])
    behind = setting.cone_gates.behind_a_term(terms, indices, colour[0])

    @cache
    def predict(group: Group) -> Prediction:
        norm = stop_weight * terms.norm(group)
        return predict_group(setting, terms, group, norm, behind, len(colour))

    def too_deep(group: Group) -> bool:
        if cap is None:
            return False
        gates = group_readout(setting, terms, group).two_qubit_gates
        return gates > 0 and in_the_circuit + gates > cap

    def error(groups: Sequence[Group]) -> float:
        return Prediction.sum(map(predict, groups)).error(setting.nominal_shots)

    mixed = _split_where_better(terms, fully_commuting, too_deep, error)
    return _heaviest_first(terms, min(mixed, qubit_wise, key=error))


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
        elif len(trial) > len(best) + _HOPELESS_GROWTH:
            break
    return best


def _heaviest_first(terms: Terms, groups: list[Group]) -> list[Group]:
    return sorted(groups, key=terms.norm, reverse=True)
