"""Bundles what is needed to evaluate a request: options, a device, and derivatives to skip."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pennylane.devices import Device
from pennylane.tape import QuantumScript

from ...circuits.structure import Derivative
from ...compiler.plans import Plan
from ...compiler.running import run
from ...compiler.tapes.ladders import without_ladders
from ...devices.description import DeviceInfo
from ...devices.execution import detectors, forward
from ...devices.jobs import Submitter
from ...devices.meter import Meter
from ...options import Options
from ...progress import Progress


@dataclass(frozen=True)
class Selection:
    """The derivatives that a transform needs. The others are not measured, and come out as zero."""

    lowest_order: int = 0
    left_out: frozenset[Derivative] = frozenset()
    highest_order: int = 0
    """The order that the transform will reach, which Torch does not tell in advance."""

    sums_outputs: bool = False
    """Whether a loss may be measured as a weighted sum of outputs, and not output by output."""
    watch: Callable[[Any, Any], Any] | None = None
    """If given, the value of each forward request passes through ``watch(request, value)``."""
    meter: Meter | None = None
    """If given, it counts every circuit, and may refuse a batch."""
    avoids_edges: bool = False
    """Whether a watched cost sees no result at the edge of its range, where a logarithm fails."""
    is_dry: bool = False
    """Whether no circuit is to run at all."""

    def skips(self, derivative: Derivative) -> bool:
        return self.is_dry or derivative in self.left_out or len(derivative) < self.lowest_order


EVERYTHING = Selection(sums_outputs=True)


@dataclass(frozen=True)
class Backend:
    """The options, the device and the selection of derivatives for one call to a QNode."""

    options: Options
    selection: Selection
    submitter: Submitter
    device_vjp: bool = False

    @property
    def device(self) -> Device:
        return self.submitter.device

    @property
    def info(self) -> DeviceInfo:
        return self.submitter.info

    def run_forward(self, tapes: list[QuantumScript]) -> Sequence[Any]:
        return forward(self.submitter, without_ladders(tapes, self.info))

    def run_detectors(self, tapes: list[QuantumScript]) -> Sequence[Any]:
        return detectors(self.submitter, without_ladders(tapes, self.info))

    def run(self, *plans: Plan) -> list[QuantumScript]:
        """Run the plans together, store their estimates in them, and return the circuits sent."""
        sent: list[QuantumScript] = []
        for plan in plans:
            plan.coin = self.submitter.journal.coin
        with (
            self.submitter.journal.keeping_on_failure(),
            Progress("QNDM", "circuits", self.options.progress) as progress,
        ):

            def execute(tapes: list[QuantumScript]) -> Sequence[Any]:
                progress.start(len(tapes))
                sent.extend(tapes)
                submitter = replace(self.submitter, progress=progress)
                return detectors(submitter, without_ladders(tapes, self.info))

            run(plans, execute, self.device)
        return sent
