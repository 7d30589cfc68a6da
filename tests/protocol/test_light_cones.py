import numpy as np
import pennylane as qml

from benchmarks.problems import heisenberg, tape_of
from pennylane_qndm import qndm_grad
from tests.circuits import qndm
from tests.truth import close, derivative


def chain(qubits):
    gates = []
    for rotation in qml.RY, qml.RX, qml.RZ:
        gates += [rotation(0.3, wire) for wire in range(qubits)]
        gates += [qml.CNOT([i, i + 1]) for start in (0, 1) for i in range(start, qubits - 1, 2)]
    return tape_of(gates, heisenberg(qubits))


def test_circuit_does_not_grow_with_the_chain():
    def size(qubits):
        (tape,), _ = qndm_grad(chain(qubits), argnum=qubits // 2)
        return len(tape.wires), sum(
            len(op.decomposition()) if op.name == "DetectorCoupling" else 1
            for op in tape.operations
        )

    assert size(400) == size(40)
    assert size(40)[0] < 30


def test_structural_zero_runs_no_circuit():
    def qfunc(x):
        qml.RX(x[0], 0)
        qml.RX(x[1], 1)
        qml.GlobalPhase(x[2])
        return qml.expval(qml.Z(0) + qml.I(1))

    circuit = qndm(qfunc)
    with qml.Tracker(circuit.device) as tracker:
        close(derivative(circuit, [0.3, 0.5, 0.7]), [-np.sin(0.3), 0, 0])
    assert tracker.totals["executions"] == 1 + 1


def test_only_the_cone_is_undone():
    gates = [qml.RX(0.3, 0), qml.T(1), qml.CNOT([0, 1]), qml.SX(2), qml.S(3)]
    (tape,), _ = qndm_grad(tape_of(gates, qml.Z(1) @ qml.Z(2)))
    names = [op.name for op in tape.operations]
    assert [names.count(name) for name in ("T", "CNOT", "SX", "S")] == [1, 3, 1, 0]
