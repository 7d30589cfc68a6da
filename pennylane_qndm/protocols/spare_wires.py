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
        if (wire := next(self._spare, None)) is None:
            raise self._no_wire()
        return wire

    @cached_property
    def _ancilla(self) -> Hashable | None:
        return self.take() if self._options.synthesis == "ancilla" else None

    @cached_property
    def _detector(self) -> Hashable | None:
        """None if the device has no wire left for it."""
        wire = self._options.aux_wire
        return next(self._spare, None) if wire is None else wire

    @property
    def has_detector(self) -> bool:
        return self._detector is not None

    def detector(self, observable: Observable, needed: bool = True) -> Detector:
        """Unless it is ``needed``, it has no wire, and its coupling acts on the system alone."""
        synthesis = self._options.synthesis
        if synthesis == "auto":
            whole = max(map(len, observable.supports)) <= self._device.widest_rotation
            synthesis = "rotations" if whole else "compact"
        if needed and not self.has_detector:
            raise self._no_wire()
        return Detector(self._detector if needed else None, synthesis, self._ancilla)

    def _no_wire(self) -> UnsupportedError:
        return UnsupportedError(
            f"QNDM needs a free wire for its detector (and one more for synthesis='ancilla' "
            f"and for each postselection), but too few of the {len(self._device.wires or ())} "
            f"wires of {self._device.name} are free. Add one to the device's wires."
        )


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
    if device.wires and (device.transpiles or not device.own_simulator):
        return
    taken = used.union(device.wires or ())
    yield from (wire for wire in itertools.count() if wire not in taken)
