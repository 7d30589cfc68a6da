from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
from pennylane.tape import QuantumScript

from benchmarks.noisy_chip import Noise, mean
from pennylane_qndm.compiler.twirling import Twirler
from pennylane_qndm.devices.description import DeviceInfo
from tests.truth import close

DEVICE = DeviceInfo(wires=(0, 1, 2), noiseless=False)
PAIRS = [qml.CNOT, qml.CZ, qml.SWAP, qml.CY]
TURNS = [qml.RX, qml.RY, qml.RZ, qml.PhaseShift, qml.IsingXX, qml.IsingYY, qml.IsingZZ, qml.CRY]


def matrix(gates):
    return qml.matrix(QuantumScript(gates), wire_order=range(3))


@pytest.mark.parametrize("seed", range(8))
def test_variants_are_the_same_unitary_and_share_the_shots(seed):
    rng, gates = np.random.default_rng(seed), [qml.CNOT([0, 1])]
    for _ in range(10):
        wires, turn = rng.permutation(3).tolist(), TURNS[rng.integers(len(TURNS))]
        gates += [PAIRS[rng.integers(4)](wires[:2]), turn(rng.normal(), wires[-turn.num_wires :])]
        gates += [(qml.H, qml.S, qml.Y, qml.T)[rng.integers(4)](wires[0])]
        gates += [qml.PauliRot(rng.normal(), "".join(rng.choice([*"IXYZ"], 3)), wires)]
    variants = Twirler(DEVICE).variants(QuantumScript(gates, [qml.probs(0)], shots=1001))
    assert sorted(v.shots.total_shots for v in variants) == [250, 250, 250, 251]
    for variant in variants:
        close(abs(np.trace(matrix(gates).conj().T @ matrix(variant.operations))), 8)


@pytest.mark.parametrize("error", ["ZII", "IXI", "YII", "ZXI", "ZZI", "XXI", "YYI", "IZZ"])
def test_a_coherent_error_cancels_at_first_order(error):
    rng = np.random.default_rng(0)
    turns = [[(qml.RX, qml.RY)[k % 2](rng.normal(), w) for w in range(3)] for k in range(4)]
    gates = [*turns[0], qml.CZ([1, 2]), *turns[1], qml.CNOT([0, 1]), *turns[2], *turns[3]]
    tape = QuantumScript(gates, [qml.probs()], shots=10**6)

    def shift(tapes):
        def chances(gates, angle):
            noise = qml.PauliRot(angle, error, range(3))
            noisy = [g for op in gates for g in [op, noise][: 1 + (op.name == "CNOT")]]
            return np.abs(matrix(noisy)[:, 0]) ** 2

        moves = [chances(t.operations, 1e-4) - chances(t.operations, 0) for t in tapes]
        return np.abs(np.mean(moves, axis=0)).max()

    assert shift(Twirler(DEVICE).variants(tape)) < 1e-8 < 1e-6 < shift([tape])


def test_few_shots_are_not_worth_more_circuits():
    tape = QuantumScript([qml.CNOT([0, 1])], [qml.probs(0)], shots=300)
    assert Twirler(DEVICE).variants(tape) == [tape]


@pytest.mark.parametrize("gate", [qml.IsingZZ(0.7, [0, 1]), qml.SingleExcitation(0.7, [0, 1])])
def test_the_cnots_that_a_chip_builds_a_gate_from_are_twirled(gate):
    turns = [qml.RY(0.4, 0), qml.RX(0.9, 1)]
    tape = QuantumScript([*turns, gate, *turns], [qml.expval(qml.Z(0) + qml.Z(1))], shots=10**6)

    def shift(tapes):
        errors = Noise(over_rotation=1e-2, stray_phase=1e-2)
        return abs(np.mean([mean(t, errors) - mean(t, Noise()) for t in tapes]))

    assert shift(Twirler(DEVICE).variants(tape)) < shift([tape]) / 10


def test_a_native_gate_stays_whole():
    tape = QuantumScript([qml.IsingZZ(0.7, [0, 1])], [qml.probs(0)], shots=10**6)
    for variant in Twirler(replace(DEVICE, native_gates=frozenset({"IsingZZ"}))).variants(tape):
        assert [op.name for op in variant.operations if len(op.wires) == 2] == ["IsingZZ"]
