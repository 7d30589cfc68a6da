"""Which measurements can be differentiated, and the shapes of their results."""

from collections.abc import Hashable, Sequence

import pennylane as qml
from pennylane.measurements import (
    ExpectationMP,
    MeasurementProcess,
    ProbabilityMP,
    ShadowExpvalMP,
    VarianceMP,
)
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ...circuits.gates import can_undo
from ...circuits.paulis.observables import plain_label
from ...errors import UnsupportedError

_DIFFERENTIABLE = ExpectationMP | VarianceMP | ProbabilityMP | ShadowExpvalMP

Shape = tuple[int, ...]


def is_differentiable(tape: QuantumScript) -> bool:
    return all(isinstance(m, _DIFFERENTIABLE) for m in tape.measurements)


def is_mean(measurement: MeasurementProcess) -> bool:
    """Whether it is the expectation value of an operator, and not of a mid-circuit outcome."""
    return isinstance(measurement, ExpectationMP) and measurement.obs is not None


def check_measurements(tape: QuantumScript) -> None:
    for m in tape.measurements:
        if not isinstance(m, _DIFFERENTIABLE):
            raise UnsupportedError(
                f"QNDM cannot differentiate the measurement {m} ({type(m).__name__}). Return "
                "expval, var or probs, or use diff_method='backprop' for functions of the state."
            )


def batch_shape(tape: QuantumScript) -> Shape:
    return () if tape.batch_size is None else (tape.batch_size,)


def output_shapes(tape: QuantumScript, device_wires: Sequence[Hashable] | None) -> list[Shape]:
    """The shape of each measurement's result, for one sample of a batch."""
    width = len(device_wires or tape.wires)
    return [tuple(m.shape(shots=None, num_device_wires=width)) for m in tape.measurements]


@qml.QueuingManager.stop_recording()
def with_named_wires(tape: QuantumScript, device_wires: Sequence[Hashable] | None) -> QuantumScript:
    """Give explicit wires to each ``qml.probs()`` that has none.

    Without them it would measure all wires, and the circuits of a derivative have different wires
    from the tape.
    """
    unnamed = [isinstance(m, ProbabilityMP) and not m.wires for m in tape.measurements]
    if not any(unnamed):
        return tape
    gates = [op for op in tape.operations if not isinstance(op, qml.Barrier | qml.Snapshot)]
    wires = list(device_wires or QuantumScript(gates, tape.measurements).wires)
    # Follow the order that simulators give to the wires 0, 1, 2, … of a tape.
    if not device_wires and set(wires) == set(range(len(wires))):
        touched = QuantumScript(gates).wires
        wires = list(range(len(wires))) if set(touched) == set(range(len(touched))) else wires
    named = [
        qml.probs(wires) if is_unnamed else m
        for m, is_unnamed in zip(tape.measurements, unnamed, strict=True)
    ]
    return QuantumScript(tape.operations, named, tape.shots, tape.trainable_params)


def can_stay_broadcast(tape: QuantumScript) -> bool:
    """Whether detector circuits can give all the tape's derivatives without splitting its batch."""
    gates = tape.operations
    if gates and isinstance(gates[0], qml.StatePrep):
        gates = gates[1:]
    constant_bits = (qml.BasisState, qml.BasisEmbedding)
    return all(map(is_mean, tape.measurements)) and all(
        (can_undo(op) or (isinstance(op, constant_bits) and op.batch_size is None))
        and not isinstance(op, qml.Projector)
        for op in gates
    )


@qml.QueuingManager.stop_recording()
def with_integer_wires(tape: QuantumScript) -> QuantumScript:
    """Relabel wires such as 1.0 as integers in the tape's gates.

    Simulators treat the label 1.0 as wire 1, and then fail when they use it as an index.
    """

    def relabelled(op: Operator) -> Operator:
        labels = {wire: plain_label(wire) for wire in op.wires if plain_label(wire) is not wire}
        return op.map_wires(labels) if labels else op

    operations = list(map(relabelled, tape.operations))
    if all(new is old for new, old in zip(operations, tape.operations, strict=True)):
        return tape
    return tape.copy(operations=operations, trainable_params=tape.trainable_params)
