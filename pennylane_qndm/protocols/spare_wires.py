"""Finds wires for the detector."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator
from functools import cached_property

import pennylane as qml
from pennylane.tape import QuantumScript

from ..circuits.detector_circuits import Detector
from ..circuits.light_cones import all_wires
from ..devices.description import DeviceInfo
from ..errors import OptionError, UnsupportedError
from ..options import Options
from ..paulis.observables import Observable


class SpareWires:
    """Hands out the wires that a tape leaves free, each when it is first needed."""

    def __init__(self, tape: QuantumScript, options: Options, device: DeviceInfo) -> None:
        used = set(tape.wires).union(*map(all_wires, tape.operations))
        _check(used, options.aux_wire, device)
        self._options, self._device = options, device
        self._spare = _free(used | {options.aux_wire}, device)

    def take(self) -> Hashable:
        return next(self._spare)

    @cached_property
    def _detector_and_ancilla(self) -> tuple[Hashable, Hashable | None]:
        wire = self._options.aux_wire
        detector = self.take() if wire is None else wire
        return detector, self.take() if self._options.synthesis == "ancilla" else None

    def detector(self, observable: Observable) -> Detector:
        synthesis = self._options.synthesis
        if synthesis == "auto":
            whole = max(map(len, observable.supports)) <= self._device.widest_rotation
            synthesis = "rotations" if whole else "compact"
        wire, ancilla = self._detector_and_ancilla
        return Detector(wire, synthesis, ancilla)


def _check(used: set[Hashable], aux_wire: Hashable | None, device: DeviceInfo) -> None:
    if aux_wire is not None and aux_wire in used:
        raise OptionError(f"aux_wire={aux_wire!r} is in use by the circuit. Name a free wire.")
    if device.wires is None:
        return
    if aux_wire is not None and aux_wire not in device.wires:
        raise OptionError(
            f"aux_wire={aux_wire!r} is not on the device, whose wires are {list(device.wires)}. "
            "Add it to them, or leave the option out."
        )
    absent = used - set(device.wires)
    if missing := {w for w in absent if not isinstance(w, qml.allocation.DynamicWire)}:
        raise qml.exceptions.WireError(f"The circuit's wires {missing} are not on {device.name}.")


def _free(used: set[Hashable], device: DeviceInfo) -> Iterator[Hashable]:
    """The device's free wires, then new ones if it can be widened."""
    yield from (wire for wire in device.wires or () if wire not in used)
    if device.wires and not device.own_simulator:
        raise UnsupportedError(
            f"QNDM needs a free wire for its detector (and one more for synthesis='ancilla' "
            f"and for each postselection), but too few of the {len(device.wires)} wires "
            f"of {device.name} are free. Add one to the device's wires."
        )
    taken = used.union(device.wires or ())
    yield from (wire for wire in itertools.count() if wire not in taken)
