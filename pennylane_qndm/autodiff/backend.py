"""What a request is answered with: options, a device, and a choice of derivatives."""

from __future__ import annotations

from dataclasses import dataclass

from pennylane.devices import Device

from ..devices.description import DeviceInfo
from ..options import Options
from ..planning.plans import Execute, Plan, run
from ..tapes.parameters import Derivative


@dataclass(frozen=True)
class Selection:
    """Lets a transform skip what it does not need. Skipped results are zeros."""

    lowest_order: int = 0
    left_out: frozenset[Derivative] = frozenset()
    highest_order: int = 0
    """The order that the transform will reach, which Torch does not tell in advance."""

    def skips(self, derivative: Derivative) -> bool:
        return derivative in self.left_out or len(derivative) < self.lowest_order


EVERYTHING = Selection()


@dataclass(frozen=True)
class Backend:
    """How requests are answered."""

    options: Options
    selection: Selection
    device: Device
    info: DeviceInfo
    run_forward: Execute
    run_detectors: Execute
    device_vjp: bool = False

    def run(self, *plans: Plan) -> None:
        run(plans, self.run_detectors, self.device)
