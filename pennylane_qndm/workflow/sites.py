"""What lowering must know of the place where its circuits will run."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.devices import Device

from .. import compat
from ..errors import OptionError, UnsupportedError
from ..estimation.probes import Readout
from ..protocol.observables import Observable

# The longest Pauli word that a simulator rotates faster whole than gate by gate.
_WIDEST_ROTATION = {"lightning.qubit": math.inf, "lightning.kokkos": math.inf, "default.qubit": 5}

_ONE_BATCH = Readout(adaptive=False)


@dataclass(frozen=True)
class Site:
    """The defaults describe a transform on a tape, which knows no device and gets one batch."""

    name: str = "the device"
    wires: tuple[Hashable, ...] | None = None
    can_widen: bool = True
    widest_rotation: float = 0
    always_samples: bool = False
    readout: Readout = _ONE_BATCH

    @classmethod
    def of(cls, device: Device) -> Site:
        own, noisy = compat.is_own_simulator(device), compat.is_noisy(device)
        precision = np.finfo(getattr(device, "c_dtype", complex)).eps
        return cls(
            name=device.name,
            wires=tuple(device.wires) if device.wires else None,
            can_widen=own or not device.wires,
            widest_rotation=_WIDEST_ROTATION.get(device.name, 0) if own and not noisy else 0,
            always_samples=compat.always_samples(device),
            readout=Readout(
                even_shots=compat.needs_even_shots(device),
                precision=float(precision),
                noisy=noisy,
                rounds_angles=compat.is_qiskit(device),
            ),
        )

    def synthesis(self, asked: str, observable: Observable) -> str:
        if asked != "auto":
            return asked
        widest = max(map(len, observable.supports))
        return "rotations" if widest <= self.widest_rotation else "compact"

    def check_wires(self, used: set[Hashable], aux_wire: Hashable | None) -> None:
        if aux_wire is not None and aux_wire in used:
            raise OptionError(f"aux_wire={aux_wire!r} is in use by the circuit. Name a free wire.")
        if self.wires is None:
            return
        if aux_wire is not None and aux_wire not in self.wires:
            raise OptionError(
                f"aux_wire={aux_wire!r} is not on the device, whose wires are {list(self.wires)}. "
                "Add it to them, or leave the option out."
            )
        if missing := {w for w in used - set(self.wires) if not _is_dynamic(w)}:
            raise qml.exceptions.WireError(f"The circuit's wires {missing} are not on {self.name}.")

    def spare_wires(self, used: set[Hashable]) -> Iterator[Hashable]:
        """The device's free wires, then new ones if it can be widened."""
        yield from (wire for wire in self.wires or () if wire not in used)
        if not self.can_widen:
            raise UnsupportedError(
                f"QNDM needs a free wire for its detector (and one more for synthesis='ancilla' "
                f"and for each postselection), but too few of the {len(self.wires or ())} wires "
                f"of {self.name} are free. Add one to the device's wires."
            )
        taken = used.union(self.wires or ())
        yield from (wire for wire in itertools.count() if wire not in taken)


def _is_dynamic(wire: Hashable) -> bool:
    return isinstance(wire, qml.allocation.DynamicWire)
