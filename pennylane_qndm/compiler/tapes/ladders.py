"""Spares a simulator the CNOT ladders of templates such as ``UCCSD``.

A fermionic excitation is a plain excitation of its end wires, whose angle changes sign with the
parity of the wires between them. CZ gates from one end wire to those others give it that sign. Only
the copy of a circuit that the simulator gets is rewritten, so plans and bills count the ladders.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import cache

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ...circuits.evolution import PauliEvolution
from ...circuits.gates import inverse
from ...devices.description import DeviceInfo
from ...devices.kernels import KernelRotation

_Pairs = tuple[tuple[Hashable, Hashable], ...]


@qml.QueuingManager.stop_recording()
def without_ladders(tapes: Sequence[QuantumScript], device: DeviceInfo) -> list[QuantumScript]:
    """Return the tapes as a plain simulator runs them fastest. Other devices get them unchanged."""
    if not device.skips_preprocessing:
        return list(tapes)
    # Tapes share most of their gate objects, and a tape that is repeated must stay one object.
    distinct = {id(tape): tape for tape in tapes}
    gates = {id(op): op for tape in distinct.values() for op in tape.operations}
    plain = {key: found for key, op in gates.items() if (found := _as_plain(op, device))}
    cz = cache(qml.CZ)

    def rewritten(tape: QuantumScript) -> Iterator[Operator]:
        applied: _Pairs = ()
        for op in tape.operations:
            for gate, pairs in plain.get(id(op), [(op, ())]):
                # Neighbours share most of their CZ gates, and those cancel.
                yield from (cz(pair) for pair in applied if pair not in pairs)
                yield from (cz(pair) for pair in pairs if pair not in applied)
                yield gate
                applied = pairs
        yield from map(cz, applied)

    for key, tape in distinct.items():
        # A measurement that names no wires may follow the order in which the gates use them.
        is_named = all(m.wires for m in tape.measurements)
        if is_named and not plain.keys().isdisjoint(map(id, tape.operations)):
            distinct[key] = tape.copy(operations=list(rewritten(tape)), trainable_params=[])
    return [distinct[id(tape)] for tape in tapes]


def _as_plain(op: Operator, device: DeviceInfo) -> list[tuple[Operator, _Pairs]]:
    """Return faster gates, each with the wires of the CZ gates around it, or [] to keep ``op``."""
    if isinstance(op, qml.UCCSD | qml.kUpCCGSD | PauliEvolution):
        parts = op.decomposition()
        return [found for part in parts for found in _as_plain(part, device) or [(part, ())]]
    if type(op) is qml.PauliRot and device.has_kernel:
        return [(KernelRotation(op.data[0], op.hyperparameters["pauli_word"], op.wires), ())]
    if isinstance(op, qml.ops.Adjoint) and (found := _as_plain(op.base, device)):
        return [(inverse(gate), pairs) for gate, pairs in reversed(found)]
    if isinstance(op, qml.FermionicSingleExcitation):
        gate = qml.SingleExcitation(-op.data[0], [op.wires[0], op.wires[-1]])
    elif isinstance(op, qml.FermionicDoubleExcitation):
        first, second = op.hyperparameters["wires1"], op.hyperparameters["wires2"]
        gate = qml.DoubleExcitation(op.data[0], [first[0], first[-1], second[0], second[-1]])
    else:
        return []
    return [(gate, tuple((gate.wires[0], wire) for wire in op.wires if wire not in gate.wires))]
