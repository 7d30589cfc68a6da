"""``compare`` and ``NewtonOptimizer`` see the QNodes of their own thread only."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pennylane as qml
import pytest

from pennylane_qndm import compare
from pennylane_qndm.frontend.transforms.interception import intercepted_qnodes
from tests.examples import X, qndm, small
from tests.truth import trainable


def test_compare_leaves_the_qnodes_of_other_threads_alone():
    flips = qml.NoiseModel({qml.noise.op_eq(qml.X): qml.noise.partial_wires(qml.BitFlip, 0.25)})
    noisy = qml.add_noise(qml.device("default.mixed", wires=1), flips)
    other, seen = qml.QNode(lambda: (qml.X(0), qml.expval(qml.Z(0)))[1], noisy), []

    def cost(x):
        with ThreadPoolExecutor() as pool:
            seen.append(pool.submit(other).result())
        return qndm(small)(x) ** 2

    compare(cost, shots=100, seeds=1)(trainable(X))
    assert seen == pytest.approx([-0.5] * len(seen))


def test_blocks_of_two_threads_may_overlap_and_end_in_any_order():
    circuit, original = qndm(small), qml.QNode.__call__
    second_began, first_ended = Event(), Event()

    def second():
        with intercepted_qnodes(lambda *_: "second"):
            second_began.set()
            assert first_ended.wait(30)
            return circuit(X)

    with ThreadPoolExecutor() as pool:
        with intercepted_qnodes(lambda *_: "first"):
            result = pool.submit(second)
            assert second_began.wait(30)
            with intercepted_qnodes(lambda outer, qnode, x: f"inside {outer(qnode, x)}"):
                assert circuit(X) == "inside first"
        assert circuit(X) == original(circuit, X)
        first_ended.set()
        assert result.result() == "second"
    assert qml.QNode.__call__ is original
