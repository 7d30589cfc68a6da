"""Overlapping groups save shots, and no proxy can bias them."""

import numpy as np
import pennylane as qml
import pytest

from benchmarks.problems import layered, molecule, tape_of
from benchmarks.replay import Replay
from benchmarks.trainees import excitations
from pennylane_qndm import estimate_expval, estimate_resources
from pennylane_qndm.compiler.programs import forget
from pennylane_qndm.protocols import overlapping
from tests.examples import qndm


@pytest.fixture(scope="module")
def ground():
    problem = excitations(*molecule("H4"))
    return qml.tape.make_qscript(problem.instance.circuit)(problem.minimum.x), problem.minimum.fun


@pytest.fixture
def apart(monkeypatch):
    """Call it to keep every word in one group."""

    def switch():
        monkeypatch.setattr(
            overlapping, "further_words", lambda s, t, groups, d: [frozenset()] * len(groups)
        )
        forget()

    yield switch
    forget()


def accuracy(tape, truth, shots=10**5, repeats=2):
    return Replay(tape, [()], [truth]).accuracy(shots, repeats, mode="auto")


def test_an_energy_at_its_minimum_takes_fewer_shots(ground, apart):
    ours = accuracy(*ground)
    apart()
    assert ours.squared_error < 0.78 * accuracy(*ground).squared_error
    assert ours.coverage.min() > 0.94


def test_a_wrong_proxy_causes_no_bias(ground, monkeypatch, apart):
    true = overlapping.proxy
    monkeypatch.setattr(overlapping, "proxy", lambda turns, *more: true(turns[1:6], *more))
    forget()
    # So few shots take one batch, whose exact means show the bias alone.
    assert np.abs(accuracy(*ground, shots=500).bias).max() < 1e-10


def test_a_generic_state_loses_nothing(apart):
    tape = tape_of(layered(8, np.random.default_rng(3)), molecule("H4")[0])
    (truth,) = qml.execute([tape], qml.device("lightning.qubit"))
    ours = accuracy(tape, truth)
    apart()
    assert ours.squared_error < 1.1 * accuracy(tape, truth).squared_error


def test_a_noisy_chip_runs_no_further_two_qubit_gate(apart):
    def qfunc(x):
        qml.BasicEntanglerLayers(x, range(8))
        return qml.expval(molecule("H4")[0])

    def bill():
        circuit = qndm(qfunc, shots=10**4, mode="hybrid", gate_error=0.01, argnum=[0])
        return estimate_resources(circuit)(np.ones((1, 8))).max_gates

    ours = bill()
    apart()
    assert ours == bill()


def test_a_second_call_splits_nothing_again(ground, monkeypatch):
    def qfunc(nudge):
        for gate in ground[0].operations:
            type(gate)(*(np.round(x, 1) + nudge for x in gate.data), wires=gate.wires)
        return qml.expval(ground[0].observables[0])

    measure = estimate_expval(qndm(qfunc, device="lightning.qubit"), forward_budget=1000)
    measure(0.0)
    monkeypatch.setattr(overlapping, "covariance", None)
    assert measure(1e-3).shots == 1000
