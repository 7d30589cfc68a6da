import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import DetectorCoupling
from pennylane_qndm.circuits.couplings.counting import GateCounter
from tests.examples import random_sum


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("synthesis", ["compact", "rotations"])
def test_coupling_counts_as_its_gates_do(synthesis, seed):
    rng = np.random.default_rng(seed)
    width = 1 + seed % 5
    observable = random_sum(rng, range(width), min(3 * width, 14))
    late = [qml.RX(0.1, wire) for wire in rng.integers(width, size=8).tolist()]
    couplings = [
        DetectorCoupling(observable, 0.3, "d", synthesis=synthesis, reverse=r)
        for r in (False, True)
    ]
    for wire in [*range(width), "d"]:  # a long tail on each wire in turn shows that wire's depth
        gates = [*late, *couplings, *(qml.H(wire) for _ in range(20))]
        (flat,), _ = qml.transforms.decompose(
            qml.tape.QuantumScript(gates),
            stopping_condition=lambda op: op.name == "CNOT" or len(op.wires) == 1,
            gate_set={"GlobalPhase"},
        )
        true = flat.specs["resources"]
        assert GateCounter().count(gates) == (
            true.num_gates,
            true.gate_sizes[2],
            true.depth,
        )
