"""Outputs that commute, read from the same shots at each stop, as parameter shift reads them."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from ..circuits.paulis.observables import BasisProjector, PauliSum
from ..circuits.paulis.words import Word
from ..circuits.structure import Derivative
from ..circuits.terms import Terms
from .direct import DirectTask, scaled_sums
from .estimation.estimates import MISSED_OUTCOMES, Estimate, Reading
from .estimation.predictions import Prediction
from .readout.commuting import Readout
from .readout.misreads import Misreads
from .setting import Setting
from .tasks import Result, compiled


class Table(Terms):
    """The probabilities of some wires' outcomes. Its terms are Z on each of those wires."""


def z_words(wires: Iterable[Any]) -> PauliSum:
    return PauliSum.of({Word([(wire, "Z")]): 1.0 for wire in wires})


def is_counted(terms: Terms) -> bool:
    """Whether it is read by counting outcomes, and not as a sum of words."""
    return isinstance(terms, Table) or isinstance(terms.observable, BasisProjector)


class JointCircuits(DirectTask):
    """Builds the circuits of one derivative for some quantities. Their ``tasks`` read them."""

    def __init__(self, setting: Setting, derivative: Derivative, members: Sequence[Terms]) -> None:
        circuit = setting.circuit
        self.changed = {terms: circuit.changed(terms, derivative) for terms in members}
        sums = (
            z_words(terms.observable.wires) if is_counted(terms) else terms.subset(changed)
            for terms, changed in self.changed.items()
        )
        words = Terms(PauliSum.of({word: 1.0 for s in sums for word in s.words}), circuit.cones)
        super().__init__(setting, words, {derivative: words.everything})
        self.is_one_group = self.reads_means = False

        self._words = words.observable

    @compiled
    def readout(self) -> Readout:
        return Readout([self._words], self.setting.device, tallies=self.setting.shots is None)

    @property
    def read_wires(self) -> list[Any]:
        return [] if all(map(is_counted, self.changed)) else self.readout.wires

    def tasks(self) -> list[Any]:
        return [(_CountsTask if is_counted(x) else _SumTask)(self, x) for x in self.changed]


class _SumTask(DirectTask):
    """Reads one sum of words. Its circuits are the very objects that the other members yield."""

    quantity: Terms

    def __init__(self, circuits: JointCircuits, terms: Terms) -> None:
        (derivative,), changed = circuits.derivatives, circuits.changed[terms]
        super().__init__(circuits.setting, terms, {derivative: changed})
        self.nested, self.quantity, self.is_one_group = [circuits], terms, False
        self.sharing = len(circuits.changed)

    @compiled
    def readout(self) -> Readout:
        return self.nested[0].readout.of_sums(scaled_sums(self.quantity, self.group))

    def predict(self, shots: int) -> Prediction:
        return Prediction(self.norm, self.nested[0].predict(shots).bias)

    def two_qubit_gates(self) -> int:
        return self.nested[0].two_qubit_gates()

    def tape(self, number: int, shots: int | None) -> QuantumScript:
        return self.nested[0].tape(number, shots)


class _CountsTask(_SumTask):
    """Reads the probability of every outcome of some wires, or for a projector of one."""

    def __init__(self, circuits: JointCircuits, terms: Terms) -> None:
        super().__init__(circuits, terms)
        self._wires = terms.observable.wires
        # A projector has 2ⁿ words, each of size 2⁻ⁿ.
        self.norm = np.abs(self.weights).sum() * 2 ** (-len(self._wires) / 2)
        self._norms = np.array([self.norm])

    @property
    def read_wires(self) -> list[Any]:
        return []

    @compiled
    def readout(self) -> Readout:
        return self.nested[0].readout.of_sums([z_words([wire]) for wire in self._wires])

    def _damping(self, misreads: Misreads | None) -> tuple[Any, float]:
        """An error on any one wire moves the count, and no misread bit is corrected."""
        gates = self.setting.cone_gates.behind(self.setting.circuit.cones.mask(self._wires))
        by_gates, drift = self.setting.damping(gates, self.readout, None)
        by_readout = self.setting.damping(0, self.readout, None)[0]
        return np.array([min(by_gates.max() + by_readout.sum() - by_readout.max(), 1)]), drift

    def _read(self, outcome: Result, readout: Readout) -> Estimate:
        batch, shots = self.setting.batch, outcome.shots
        samples = list(map(self._counted, np.reshape(outcome.value, (math.prod(batch), -1))))
        chances = np.reshape(samples, (1, *batch, *np.shape(samples[0])))
        if shots is None:
            return Estimate(chances, readings=(Reading(0.0, None),))
        noise = np.sqrt(np.maximum(chances * (1 - chances), 0) / max(shots - 1, 1))
        missed = math.sqrt(MISSED_OUTCOMES) / (shots + 1)
        return Estimate(chances, noise, (Reading(0.0, shots),), further_noise=missed)

    def _counted(self, result: Any) -> Any:
        frequencies, signs = self.readout.values(result)
        if isinstance(projector := self.quantity.observable, BasisProjector):
            return frequencies[((signs < 0) == projector.bits).all(axis=1)].sum()
        places = (signs < 0) @ 2 ** np.arange(len(self._wires))[::-1]
        return np.bincount(places, frequencies, 2 ** len(self._wires))
