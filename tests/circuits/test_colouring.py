from itertools import combinations, combinations_with_replacement

import numpy as np
import pennylane as qml
import pytest

from benchmarks.problems import qnode_of, tape_of
from benchmarks.replay import Replay
from pennylane_qndm.circuits.colouring import Claim, coloured
from pennylane_qndm.compiler.plans import Plan
from pennylane_qndm.devices.description import NO_DEVICE
from pennylane_qndm.options import Options
from tests.truth import differences


def test_no_member_of_a_colour_disturbs_what_another_reads():
    rng = np.random.default_rng(0)
    claims = {key: Claim(*map(set, rng.integers(40, size=(2, 3)))) for key in range(60)}
    colours = coloured(claims, fits=lambda colour: len(colour) <= 4)
    assert sorted(key for colour in colours for key in colour) == list(claims)
    assert max(map(len, colours)) == 4
    for a, b in (pair for colour in colours for pair in combinations(colour, 2)):
        assert not claims[a].reads & claims[b].disturbs
        assert not claims[b].reads & claims[a].disturbs


def local_circuit(seed, wires=9):
    """Gates on neighbours, a third of them at angle zero, and terms on neighbours."""
    rng = np.random.default_rng(seed)
    gates = [qml.RY(float(rng.normal()), wire) for wire in range(wires)]
    kinds = [qml.IsingXX, qml.CRY, qml.SingleExcitation, qml.IsingZZ]
    for first in rng.permutation(wires - 1)[:6].tolist():
        angle = float(rng.normal() * (rng.random() > 1 / 3))
        gates.append(kinds[rng.integers(4)](angle, [first, first + 1]))
    paulis = [qml.X, qml.Y, qml.Z]
    words = [paulis[rng.integers(3)](w) @ paulis[rng.integers(3)](w + 1) for w in range(wires - 1)]
    words += [qml.Z(wire) for wire in range(wires)]
    return tape_of(gates, qml.dot(rng.normal(size=len(words)).tolist(), words))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(4))
def test_shifting_a_whole_colour_leaves_each_derivative_exact(seed, order):
    tape = local_circuit(seed)
    qnode, x = qnode_of(tape, "adjoint")
    slopes = qml.grad(qnode, argnums=0)
    truth = slopes(x) if order == 1 else differences(slopes, x)
    wanted = list(combinations_with_replacement(range(len(x)), order))
    replay = Replay(tape, wanted, [truth[entry] for entry in wanted])
    shared = replay.accuracy(2_000, 1, adaptive=False, mode="hybrid")
    # The detector may serve some derivatives, with a bias that is far below its noise.
    assert np.all(np.abs(shared.bias) <= 0.3 * shared.noise + 1e-7)
    assert np.mean(np.abs(shared.bias) < 1e-7) > 0.8
    plan = Plan(tape, wanted, Options.parse({"mode": "hybrid", "budget": 2_000}), NO_DEVICE)
    assert any(len(task.derivatives) > 1 for task in plan.tasks)
