"""Finds free wires for the detector, the ancilla and postselected outcomes."""

import itertools
from collections.abc import Hashable, Iterator
from functools import cached_property

import networkx as nx
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..chips import Chip
from ..circuits.couplings.couplers import routed
from ..circuits.light_cones import all_wires
from ..devices.description import DeviceInfo
from ..errors import OptionError, UnsupportedError
from ..options import Options


class SpareWires:
    """Hands out the wires that a tape leaves free, each when it is first needed."""

    def __init__(self, tape: QuantumScript, options: Options, device: DeviceInfo) -> None:
        used = set(tape.wires).union(*map(all_wires, tape.operations))
        used = {wire for wire in used if not isinstance(wire, qml.allocation.DynamicWire)}
        _check_wires(used, options.aux_wire, device)
        self._options, self._device, self.used = options, device, frozenset(used)
        self._spare = _free_wires(used, options.aux_wire, device)

    def _take(self) -> Hashable:
        if (wire := next(self._spare, None)) is None:
            raise self._no_wire_error()
        return wire

    def copy_of(self, wire: Hashable) -> tuple[Hashable, list[Operator]]:
        """Return a spare wire, and the gates that copy the bit on ``wire`` to it."""
        spare = self._take()
        return spare, routed([qml.CNOT([wire, spare])], self._device.chip)

    @cached_property
    def _detector(self) -> Hashable | None:
        wire = self._options.aux_wire
        return next(self._spare, None) if wire is None else wire

    @property
    def has_detector(self) -> bool:
        return self._detector is not None

    def detector(self) -> Hashable:
        if not self.has_detector:
            raise self._no_wire_error()
        return self._detector

    @cached_property
    def ancilla(self) -> Hashable | None:
        if self._options.synthesis != "ancilla":
            return None
        return self._take() if self.has_detector else self.detector()  # that comes first

    def _no_wire_error(self) -> UnsupportedError:
        on_a_chip = self._device.chip.pairs is not None
        where = "wires, and to connectivity" if self._options.connectivity else "wires"
        return UnsupportedError(
            "QNDM needs a free wire for its detector (and one more for synthesis='ancilla' and for "
            f"each postselection), but too few wires of {self._device.name} are free"
            f"{' and joined to the circuit' if on_a_chip else ''}. Add one to the device's "
            f"{where}. mode='auto' needs no detector."
        )


def _check_wires(used: set[Hashable], aux_wire: Hashable | None, device: DeviceInfo) -> None:
    """Raise an error unless the circuit's wires and ``aux_wire`` can be used on the device."""
    if aux_wire is not None and aux_wire in used:
        raise OptionError(f"aux_wire={aux_wire!r} is in use by the circuit. Name a free wire.")
    if device.wires is not None:
        if aux_wire is not None and aux_wire not in device.wires:
            raise OptionError(
                f"aux_wire={aux_wire!r} is not on the device, whose wires are "
                f"{list(device.wires)}. Add it to them, or leave the option out."
            )
        if missing := used - set(device.wires):
            message = f"The circuit's wires {missing} are not on {device.name}."
            raise qml.exceptions.WireError(message)
    if device.chip.pairs is not None:
        _check_connected({*used, aux_wire} - {None}, device.chip)


def _check_connected(wires: set[Hashable], chip: Chip) -> None:
    if missing := wires - set(chip.graph):
        raise OptionError(
            f"connectivity has no pair for the wires {sorted(missing, key=str)}, among the "
            "device's wires. Add pairs that join them to the others."
        )
    if wires and not wires <= nx.node_connected_component(chip.graph, next(iter(wires))):
        raise OptionError(
            "connectivity joins the circuit's wires only through wires that the device lacks. Add "
            "those to the device's wires."
        )


def _free_wires(
    used: set[Hashable], aux_wire: Hashable | None, device: DeviceInfo
) -> Iterator[Hashable]:
    """Yield the free wires, best first.

    On a sparse chip, those nearest to the circuit come first. Otherwise the device's own wires come
    first, followed by new integer labels if the device can be widened.
    """
    taken, chip = used | {aux_wire}, device.chip
    if chip.pairs is not None:
        joined = nx.node_connected_component(chip.graph, next(iter(used))) if used else set()
        free = [wire for wire in chip.graph if wire in joined - taken]
        yield from sorted(free, key=lambda wire: sum(chip.distance(wire, other) for other in used))
        return
    yield from (wire for wire in device.wires or () if wire not in taken)
    if device.can_widen:
        taken |= set(device.wires or ())
        yield from (wire for wire in itertools.count() if wire not in taken)
