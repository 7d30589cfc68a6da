"""Writes each derivative of a tape's outputs in terms of those of plain expectation values."""

from collections import defaultdict
from collections.abc import Hashable
from functools import cache, cached_property, partial
from itertools import accumulate, chain
from typing import Any

import numpy as np
import pennylane as qml
from cachetools import LRUCache
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP, VarianceMP
from pennylane.pauli import PauliSentence, PauliWord

from ..circuits.paulis import observables
from ..circuits.paulis.observables import BasisProjector, Observable, PauliSum
from ..circuits.structure import Circuit, Derivative
from ..circuits.terms import Terms
from ..errors import UnsupportedError
from ..protocols.fallback import FallbackTask, Unreadable, shadow_spread, shift_stops
from ..protocols.joint import Table, z_words
from ..protocols.setting import MOST_KNOWN, Setting
from ..protocols.standard import stops_of
from . import formulas
from .formulas import ZERO, Formula
from .modes.choosing import MODES, tasks_for
from .modes.division import Division, Portions
from .modes.values import Words, value
from .sharing import Joint
from .sources import Source


class Outputs:
    """The formulas for the derivatives of a source's outputs."""

    name = "outputs"

    def __init__(self, source: Source, circuit: Circuit) -> None:
        self.source, self.circuit = source, circuit
        self.known: Any = LRUCache(MOST_KNOWN)
        self.joint_of: dict[Hashable, Hashable] = {}
        """For each quantity that is read together with others, their joint."""
        self._joints = {k: joint for own in source.joints for joint in [Joint()] for k in own}
        self._postselected, self._weights = source.postselected, source.weights
        # A tape numbers the gates' parameters first, and then those of each observable in turn.
        self._coefficients = [() if m.obs is None else m.obs.data for m in source.measurements]
        sizes = map(len, self._coefficients)
        self._observable_starts = list(accumulate(sizes, initial=source.gate_parameters))
        self._terms, self._moment = cache(self._find_terms), cache(self._find_moment)
        self._words: dict[tuple[int, int], Words] = defaultdict(Words)
        outputs = range(len(source.measurements) if source.weights is None else 1)
        self.formulas = {(d, k): self.formula(k, d) for d in source.derivatives for k in outputs}

    def formula(self, output: int, derivative: Derivative) -> Formula:
        """Return one derivative of one output, in terms of those of expectation values."""
        first, second = (partial(self._mean, output, power) for power in (1, 2))
        if isinstance(self.source.measurements[output], VarianceMP):
            return formulas.variance(first, second, derivative)
        return first(derivative)

    def tasks(self, setting: Setting, quantity: Hashable, portions: Portions) -> Division:
        """Return the tasks for some derivatives of a quantity that the formulas have named."""
        if isinstance(quantity, Words | Joint):
            return quantity.tasks(setting, portions)
        if isinstance(quantity, Terms):
            is_value = self.name == "outputs" and list(portions) == [()]
            mode = value if is_value else MODES[str(setting.options.mode)]
            return tasks_for(setting, quantity, portions, mode)
        assert isinstance(quantity, Unreadable)
        return Division({FallbackTask(setting, d, quantity): x for d, x in portions.items()})

    def _mean(self, output: int, power: int, derivative: Derivative) -> Formula:
        """Return a derivative of ⟨Mᵖ⟩, conditioned on any postselected outcomes."""
        moment = partial(self._moment, output, power)
        if self._postselected:
            return formulas.ratio(moment, partial(self._moment, 0, 0), derivative)
        return moment(derivative)

    def _find_moment(self, output: int, power: int, derivative: Derivative) -> Formula:
        """Return a derivative of ⟨Mᵖ Π⟩, where Π projects on the postselected outcomes."""
        if derivative and derivative[0] in self.source.gates.sums:
            parts = self.source.gates.sums[derivative[0]].items()
            weighted = (Formula.constant(w) * self._moment(output, power, (i,)) for i, w in parts)
            return sum(weighted, ZERO)
        start, stop = self._observable_starts[output : output + 2]
        angles = tuple(i for i in derivative if i < self._observable_starts[0])
        coefficients = tuple(i - start for i in derivative if start <= i < stop and power)
        # The derivative is zero if a parameter belongs to another output, or has no effect.
        if len(angles) + len(coefficients) < len(derivative) or not all(
            i in self.circuit.places for i in angles
        ):
            return ZERO
        m = self.source.measurements[output]
        is_moment = m.obs is not None and isinstance(m, ExpectationMP | VarianceMP)
        is_table = self._is_table(output) and not coefficients
        if power and not (is_moment or is_table or self._weights is not None):
            return self._fallback_for_output(m, power, derivative)
        terms = self._terms(output, power, coefficients)
        constant = ZERO if angles else Formula.constant(terms.observable.constant)
        if not (indices := self.circuit.changed(terms, angles)):
            return constant
        wires = terms.wires_of(terms.everything if is_table else indices)
        if (obstacle := self._allocation or self.circuit.obstacle(angles, wires)) is not None:
            groups = (
                [(qml.probs(m.wires), 0.5)]
                if is_table
                else _in_groups(terms, indices, self.source.has_shots)
            )
            return constant + self._fallback(groups, angles, f"{obstacle.name} cannot be undone")
        if coefficients and not angles and len(terms.observable) == 1 and self.name == "outputs":
            ((word, factor),), words = terms.observable.items(), self._words[output, power]
            size = abs(factor * self._coefficients[output][coefficients[0]])
            measured = Formula.measured(words, words.add(word, derivative, size))
            return constant + Formula.constant(factor) * measured
        if not stops_of(self.circuit, angles):
            return constant
        if (joint := self._joints.get(output)) and not coefficients:
            joint.add(terms, angles)
            self.joint_of[terms] = joint
        return constant + Formula.measured(terms, angles)

    def _is_table(self, output: int) -> bool:
        return output in self._joints and isinstance(
            self.source.measurements[output], ProbabilityMP
        )

    def _find_terms(self, output: int, power: int, indices: Derivative) -> Terms:
        if self._is_table(output):
            wires = map(observables.plain_label, self.source.measurements[output].wires)
            return Table(z_words(wires), self.circuit.cones)
        return Terms(self._observable(output, power, indices), self.circuit.cones)

    def _observable(self, output: int, power: int, indices: Derivative) -> Observable:
        """Return Mᵖ Π, differentiated by the observable's own parameters at ``indices``."""
        m = self.source.measurements[output]
        if power == 0:
            return BasisProjector(tuple(self._postselected), tuple(self._postselected.values()))
        if self._weights is not None:
            sums = [
                observables.outcome_projectors(tuple(m.wires))
                if isinstance(m, ProbabilityMP)
                else [self._as_sum(m, power, indices)]
                for m in self.source.measurements
            ]
            return observables.weighted_sum(list(chain(*sums)), self._weights)
        if not (indices or self._postselected):
            plain = observables.parse_observable(m.obs)
            if isinstance(m, ExpectationMP) or isinstance(plain, BasisProjector):
                return plain
        return self._as_sum(m, power, indices)

    def _as_sum(self, m: MeasurementProcess, power: int, indices: Derivative) -> PauliSum:
        def factor(part: Derivative) -> PauliSentence:
            sentence = observables.pauli_sum(
                observables.sentence_derivative(m.obs, part)
            ).sentence()
            if isinstance(m, VarianceMP):  # a constant has no variance, but its square has noise
                sentence.pop(PauliWord({}), None)
            return sentence

        sentence = factor(indices) if power == 1 else PauliSentence()
        for left, right in formulas.splits(indices) if power == 2 else ():
            sentence += observables.multiply(factor(left), factor(right))
        projectors = (observables.bit_projector(*pair) for pair in self._postselected.items())
        return observables.pauli_sum(observables.multiply(sentence, *projectors))

    @cached_property
    def _allocation(self) -> qml.operation.Operator | None:
        return next((op for op in self.circuit.operations if op.name == "Allocate"), None)

    def _fallback_for_output(
        self, m: MeasurementProcess, power: int, derivative: Derivative
    ) -> Formula:
        """Use parameter shift for an output that is not the mean or variance of an observable."""
        name = "probs" if isinstance(m, ProbabilityMP) else str(m)
        if self._postselected or any(i >= self._observable_starts[0] for i in derivative):
            cause = "postselection" if self._postselected else "a trainable observable"
            raise UnsupportedError(
                f"QNDM cannot differentiate {name} with {cause}. Return the mean of an operator."
            )
        cones = self.circuit.cones
        reaches = [cones.future(self.circuit.places[i][0])[1] for i in derivative]
        if m.wires and m.mv is None and not all(reach & cones.mask(m.wires) for reach in reaches):
            return ZERO
        spread: Any = 0.5
        if isinstance(m, ExpectationMP | VarianceMP):
            spread = float(np.max(np.abs(m.eigvals()))) ** power
            m = _power(m, power)
        elif isinstance(m, qml.measurements.ShadowExpvalMP):
            spread = shadow_spread(m)
        return self._fallback([(m, spread)], derivative, f"the detector cannot read {name}")

    def _fallback(self, parts: list[tuple[Any, Any]], angles: Derivative, reason: str) -> Formula:

        if self.source.options.fallback is None:
            raise UnsupportedError(
                f"This derivative needs parameter shift, because {reason}, and fallback is None. "
                "Change the circuit, or set fallback='parameter-shift'."
            )
        if not shift_stops(self.circuit, angles, self.source.has_shots):
            return ZERO
        return Formula.measured(Unreadable(parts, reason), angles)


def _in_groups(terms: Terms, indices: frozenset[int], sampled: bool) -> list[tuple[Any, Any]]:
    """Return the parts of an ``Unreadable``. A device would spend all the shots on each of them."""
    is_split = sampled and isinstance(terms.observable, PauliSum)
    groups = terms.grouping.groups(indices, qubit_wise=True) if is_split else [indices]
    return [(qml.expval(x.operator()), float(x.sizes.sum())) for x in map(terms.subset, groups)]


def _power(m: MeasurementProcess, power: int) -> ExpectationMP:
    """Return the measurement of ⟨Mᵖ⟩, where M is a mid-circuit outcome or a list of eigenvalues."""
    if m.mv is not None:
        return ExpectationMP(obs=m.mv if power == 1 else m.mv * m.mv)
    return ExpectationMP(eigvals=np.asarray(m.eigvals()) ** power, wires=m.wires)
