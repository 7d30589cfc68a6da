"""The least that a new protocol and its mode need: here, parameter shift term by term."""

import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import OptionError, estimate_gradient, options
from pennylane_qndm.estimation.estimates import Estimate, Reading
from pennylane_qndm.estimation.shot_splits import split
from pennylane_qndm.modes.choosing import MODES
from pennylane_qndm.protocols.standard import stops_of
from pennylane_qndm.protocols.tasks import Task
from tests.examples import X, qndm, small
from tests.truth import exact


class OneTermTask(Task):
    kind = "one term"

    def __init__(self, setting, derivative, term):
        super().__init__(setting, [derivative])
        self.term, self.stops = term, stops_of(setting.circuit, derivative)
        self.weights = np.array([stop.weight for stop in self.stops])
        self.norm = term.sizes[0] * np.abs(self.weights).sum()
        self.least_shots = self.useful_shots = len(self.stops)

    def two_qubit_gates(self):
        return self.setting.count(self.setting.circuit.operations)

    def run(self, shots):
        counts = split(self.weights, shots) if shots else [None] * len(self.stops)
        shifted = (self.setting.circuit.shifted(stop.shifts).operations for stop in self.stops)
        measured = [qml.expval(self.term.operator())]
        results = yield [
            qml.tape.QuantumScript(gates, measured, count)
            for gates, count in zip(shifted, counts, strict=True)
        ]
        value = self.weights @ [result.value for result in results]
        readings = tuple(Reading(0.0, result.shots) for result in results)
        return Estimate(np.array([value]), self.norm / np.sqrt(shots or np.inf), readings)


def term_by_term(setting, terms, wanted):
    """It serves sums of Pauli words. ``terms.observable`` may also be a ``BasisProjector``."""
    return [
        OneTermTask(setting, derivative, terms.subset(frozenset([index])))
        for derivative in wanted
        for index in setting.circuit.changed(terms, derivative)
    ]


def test_a_new_mode_serves_gradients_within_the_budget(monkeypatch):
    monkeypatch.setitem(MODES, "toy", term_by_term)
    monkeypatch.setattr(options, "MODES", tuple(MODES))
    result = estimate_gradient(qndm(small, shots=1000, mode="toy"))(X)
    assert np.all(np.abs(result.value - exact(small, X)) < 4.5 * result.standard_error)
    assert result.shots == 3 * 1000
    with pytest.raises(OptionError, match="Raise budget"):
        estimate_gradient(qndm(small, mode="toy", budget=3))(X)


def test_every_mode_that_the_options_name_exists():
    assert tuple(MODES) == options.MODES
