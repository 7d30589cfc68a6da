"""Works around ``qiskit.remote``, which places gates by wire label but reads samples by position.

Unless the device's wires are 0, 1, 2, … in order, it would return the samples of other qubits.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.tape import QuantumScript


def qubit_numbers(wires: Sequence[Hashable]) -> dict[Hashable, int]:
    """Return each wire's qubit number in a Qiskit circuit.

    It is the wire's label if the labels are 0 to n - 1 in any order, and otherwise its position.
    """
    by_label = set(wires) == set(range(len(wires)))
    labels = {label: label for label in range(len(wires))}
    return {wire: labels[wire] if by_label else place for place, wire in enumerate(wires)}  # type: ignore[index]


def uses_estimator(measurement: MeasurementProcess) -> bool:
    """Whether the plug-in sends the measurement to Qiskit's Estimator, and not to its Sampler."""
    is_moment = isinstance(measurement, ExpectationMP | VarianceMP)
    return is_moment and bool(getattr(measurement.obs, "pauli_rep", None))


@qml.QueuingManager.stop_recording()
def on_qiskit_qubits(
    circuits: Sequence[QuantumScript], qubits: Mapping[Hashable, int], by_samples: bool
) -> tuple[list[QuantumScript], Callable[[Sequence[Any]], tuple[Any, ...]]]:
    """Return relabelled circuits that the plug-in runs correctly, and their post-processor.

    ``by_samples`` keeps them from the Estimator, which would run more shots than they ask for.
    """
    wires = list(qubits)
    if wires == list(range(len(wires))) and not by_samples:
        return list(circuits), tuple
    # To be given the samples of a qubit, we ask for the wire that stands at its position.
    asked_as = {wire: wires[qubit] for wire, qubit in qubits.items()}

    def is_estimated(circuit: QuantumScript) -> bool:
        return not by_samples and uses_estimator(circuit.measurements[0])

    def relabelled(circuit: QuantumScript) -> QuantumScript:
        gates, measurements = list(circuit.operations), circuit.measurements
        if is_estimated(circuit):
            measurements = [m.map_wires(qubits) for m in measurements]
        else:
            gates += circuit.diagonalizing_gates
            measurements = [qml.sample(wires=[asked_as[wire] for wire in wires])]
        gates = [gate.map_wires(qubits) for gate in gates]
        return QuantumScript(gates, measurements, circuit.shots, trainable_params=[])

    def restored(circuit: QuantumScript, result: Any) -> Any:
        if is_estimated(circuit):
            return result
        samples, order = np.reshape(result[0], (-1, len(wires))), qml.wires.Wires(wires)
        return tuple(m.process_samples(samples, order) for m in circuit.measurements)

    return list(map(relabelled, circuits)), lambda results: tuple(map(restored, circuits, results))
