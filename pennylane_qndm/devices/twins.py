"""Makes twins of PennyLane's simulators, which have the wires that our circuits need.

A twin is a shallow copy on other wires. It shares the original's tracker and random stream.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from ..internals import twin


def widened(device: Device, used: Iterable[Any], outcomes: int) -> Device:
    """Return a twin that also has the wires of the gates and measurements in ``used``.

    It has further wires on which to defer a number ``outcomes`` of mid-circuit measurements.
    """
    if not device.wires:
        return twin(device, None)
    wires = dict.fromkeys([*device.wires, *(wire for item in used for wire in item.wires)])
    labels = [w for w in wires if not isinstance(w, qml.allocation.DynamicWire)]
    # Deferred measurements take the integers above the highest that a circuit uses.
    highest = max((w for w in labels if isinstance(w, int)), default=-1)
    deferred = [w for w in range(highest + 1 + outcomes) if w not in wires] if outcomes else []
    return twin(device, labels + deferred)


@qml.QueuingManager.stop_recording()
def narrowed(device: Device, circuit: QuantumScript) -> tuple[Device, QuantumScript]:
    """Return a twin with only the circuit's wires, and the circuit relabelled to match.

    The wires keep the device's order. A tensor network pays for every wire between two that
    interact, even an idle one.
    """
    order: dict[Hashable, Any] = dict.fromkeys([*(device.wires or ()), *circuit.wires])
    used = [wire for wire in order if wire in circuit.wires]
    if not device.wires and all(isinstance(wire, int) for wire in used):
        used = sorted(circuit.wires)
    numbers = {wire: number for number, wire in enumerate(used)}
    return twin(device, range(len(used))), qml.map_wires(circuit, numbers)[0][0]
