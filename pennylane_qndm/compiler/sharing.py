"""Finds the outputs of a tape that are read together: ``probs``, and outputs that commute."""

from collections import defaultdict
from dataclasses import replace

from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP, VarianceMP
from pennylane.tape import QuantumScript

from ..circuits.paulis.grouping import commuting_sets, grouping_of
from ..circuits.paulis.observables import BasisProjector, PauliSum, parse_observable, plain_label
from ..circuits.structure import Derivative
from ..circuits.terms import Terms
from ..devices.description import DeviceInfo
from ..options import Options
from ..protocols.joint import JointCircuits, z_words
from ..protocols.setting import Setting
from .modes.division import Division, Portions, divided, for_the_least


class Joint:
    """Some outputs that share their circuits, and so one budget for each derivative."""

    def __init__(self) -> None:
        self._members: dict[Derivative, dict[Terms, None]] = defaultdict(dict)

    def add(self, terms: Terms, derivative: Derivative) -> None:
        self._members[derivative][terms] = None

    def tasks(self, setting: Setting, portions: Portions) -> Division:
        setting = for_the_least(setting, portions)
        circuits = [JointCircuits(setting, d, list(self._members[d])) for d in portions]
        division = divided(setting, circuits, portions)
        shares = division.allowances.items()
        return replace(division, allowances={t: x for own, x in shares for t in own.tasks()})


def shared_outputs(
    tape: QuantumScript, options: Options, device: DeviceInfo
) -> tuple[tuple[int, ...], ...]:
    """Return the outputs of each joint."""
    is_auto, has_shots = options.mode == "auto", bool(tape.shots or options.budget)
    shares = is_auto and has_shots and len(tape.measurements) > 1
    # Clifford gates before the readout would add a bias, or pass a cap.
    qubit_wise = not device.noiseless or options.max_gates is not None
    words: dict[int, PauliSum] = {}
    needs_one = set()
    for output, m in enumerate(tape.measurements if options.mode != "standard" else ()):
        if _is_table(m, tape) and not device.only_means:
            words[output] = z_words(map(plain_label, m.wires))
            needs_one.add(output)
        elif isinstance(m, ExpectationMP | VarianceMP) and m.obs is not None and is_auto:
            terms = parse_observable(m.obs) if shares or not device.noiseless else None
            if isinstance(terms, BasisProjector) and not device.only_means:
                words[output] = z_words(terms.wires)
                # Its coupling has as many controls as it has wires.
                needs_one.update([] if device.noiseless else [output])
            elif shares and isinstance(terms, PauliSum) and _is_one_group(terms, qubit_wise):
                words[output] = terms
    if not words:
        return ()
    outputs = list(words)
    sets = ([outputs[k] for k in own] for own in commuting_sets([*words.values()], qubit_wise))
    return tuple(tuple(own) for own in sets if len(own) > 1 or own[0] in needs_one)


def _is_table(m: MeasurementProcess, tape: QuantumScript) -> bool:
    """One in the eigenbasis of an operator needs gates, which no other output may feel."""
    if not (isinstance(m, ProbabilityMP) and m.mv is None and m.wires):
        return False
    others = {wire for other in tape.measurements if other is not m for wire in other.wires}
    return m.obs is None or others.isdisjoint(m.wires)


def _is_one_group(terms: PauliSum, qubit_wise: bool) -> bool:
    if not terms:
        return False
    grouping = grouping_of(terms.words, tuple(terms.sizes.tolist()))
    return len(grouping.groups(range(len(terms)), qubit_wise)) == 1
