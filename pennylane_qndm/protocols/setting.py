"""What all the tasks of one tape share."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import or_
from typing import Any, TypeVar

import numpy as np
from pennylane.operation import Operator

from ..chips import COHERENT_DRIFT, DRIFT, IDEAL_CHIP, UNREADABLE_DRIFT
from ..circuits.couplings.counting import ConeCounter, GateCounter
from ..circuits.structure import Circuit
from ..circuits.windows import Window
from ..devices.description import NO_DEVICE, DeviceInfo
from ..options import Options
from .coupler_cache import CouplerCache
from .readout.commuting import Readout
from .readout.misreads import Misreads
from .spare_wires import SpareWires

# A state vector doubles with each wire, so on a simulator narrow circuits are joined only this far.
_WIDEST_SIMULATED = 16
# Without shots, predictions still need a budget. The number is arbitrary.
_NOMINAL_SHOTS = 10_000
# How many readouts and choices are kept for the outputs of one circuit.
MOST_KNOWN = 20_000

T = TypeVar("T")


@dataclass(frozen=True)
class Setting:
    """The circuit, the options, the device, and caches of what follows from them."""

    circuit: Circuit
    options: Options
    device: DeviceInfo
    wires: SpareWires
    couplers: CouplerCache
    counter: GateCounter
    cone_gates: ConeCounter
    batch: tuple[int, ...] = ()
    """The shape of a broadcast batch that the circuits keep."""
    shots: int | None = None
    """The smallest budget among the entries of the shot vector."""
    has_budget: bool = False
    """Whether the shots are a limit. A QNode's own may be exceeded, to give each circuit one."""
    windows: Sequence[Window] = ()
    """The runs of gates that ``small_angles`` may read together."""
    known: dict[Hashable, Any] = field(default_factory=dict)
    """Readouts and choices that many derivatives share, and the programs of other budgets too."""
    coin: Callable[[], float] = np.random.random
    """Draws a call's random numbers, which a journal must keep."""

    @classmethod
    def of(
        cls, circuit: Circuit, options: Options, device: DeviceInfo, wires: SpareWires, **more: Any
    ) -> Setting:
        couplers, counter = CouplerCache(options, device, wires), GateCounter(device.chip)
        cone_gates = ConeCounter(circuit, counter)
        return cls(circuit, options, device, wires, couplers, counter, cone_gates, **more)

    def bound(self, circuit: Circuit, coin: Callable[[], float]) -> Setting:
        """Return a copy for one call. It has its own counter, which keeps every gate it sees."""
        other = copy.copy(self)
        vars(other).update(circuit=circuit, coin=coin, counter=GateCounter(self.device.chip))
        return other

    @property
    def nominal_shots(self) -> int:
        """The budget that predictions and choices assume."""
        return self.shots or _NOMINAL_SHOTS

    @property
    def calibrates(self) -> bool:
        requested = self.options.calibrate
        return not self.device.noiseless if requested == "auto" else bool(requested)

    @property
    def may_add_gates(self) -> bool:
        """Whether ``"auto"`` may trade shot noise for the bias of further two-qubit gates.

        Without shots there is no noise to save. Extrapolation removes the bias of the user's gates
        and not of ours. A service's own twirling gives +λ and -λ different offsets.
        """
        device = self.device
        is_harmless = self.options.mode != "auto" or not device.chip.likely_gate_error
        return is_harmless or bool(self.shots and not (device.extrapolated or device.twirls_gates))

    @cached_property
    def for_estimator(self) -> Options:
        """The options, with ``calibrate="auto"`` resolved."""
        return replace(self.options, calibrate=self.calibrates)

    @property
    def reads_exact_means(self) -> bool:
        """Whether one circuit gives the exact means of any words, even if they do not commute."""
        return (
            self.shots is None
            and self.device.own_simulator
            and self.device.noiseless
            and not self.calibrates
        )

    @property
    def may_misread(self) -> bool:
        """Whether error bars must allow for misread bits that nothing has corrected."""
        device = self.device
        return device.states_its_noise or not (device.noiseless or self.shots is None)

    def damping(self, gates: Any, readout: Readout, misreads: Misreads | None) -> tuple[Any, float]:
        """Return the share of each sum that a direct measurement has probably lost, and its drift.

        ``gates`` counts the gates in its light cone.
        """
        chip, contrasts = self.device.chip, np.ones(len(readout.wires))
        if misreads:
            contrasts = 1.0 * misreads.is_readable(readout.wires)
        elif self.may_misread:
            contrasts = 1 - 2 * chip.readout_errors(readout.wires, self.wires_stay)
        lost_to_gates = 1 - chip.kept_in_a_cone(gates)
        damping = 1 - (1 - lost_to_gates) * (1 - readout.lost(contrasts))
        drift = DRIFT if contrasts.all() else UNREADABLE_DRIFT
        if self.shots is None and np.any(lost_to_gates):  # then nothing is twirled
            drift = max(drift, COHERENT_DRIFT / np.sqrt(np.max(lost_to_gates)))
        return damping, drift

    @property
    def corrects_readout(self) -> bool:
        """Whether direct measurements are to be corrected for readout errors.

        They are not on Qiskit's Estimator, which returns no samples.
        """
        device = self.device
        may_err = device.chip.likely_readout_error > 0 and not device.only_means
        return self.calibrates and may_err and self.shots is not None and self.wires_stay

    @property
    def wires_stay(self) -> bool:
        """Whether each wire is read from the same qubit in every circuit.

        Only then does a calibration of the readout hold for other circuits than its own. A
        compiler moves wires when it routes a gate, and when it turns a SWAP into a relabelling.
        """
        if "wires_stay" not in self.known:
            self.known["wires_stay"] = self._keeps_wires()
        return self.known["wires_stay"]

    def _keeps_wires(self) -> bool:
        device, gates = self.device, self.circuit.operations
        if not (device.keeps_layout and device.chip.routing_known):
            return False
        if device.placement is not None and any(op.name == "SWAP" for op in gates):
            return False
        return device.chip.pairs is None or not self.counter.needs_routing(gates)

    @property
    def _may_be_a_state_vector(self) -> bool:
        device = self.device
        may_simulate = device.own_simulator or device.name == NO_DEVICE.name
        return may_simulate and not device.tensor_network and device.chip == IDEAL_CHIP

    @property
    def limits_sharing(self) -> bool:
        return self.options.max_gates is not None or self._may_be_a_state_vector

    def may_share(self, positions: Collection[int]) -> bool:
        """Whether the gates at these positions may run as one circuit, and not as narrower ones."""
        cap, width = self.options.max_gates, self.circuit.cones.wires_of(positions).bit_count()
        if self._may_be_a_state_vector and width > _WIDEST_SIMULATED:
            return False
        return cap is None or self.count([self.circuit.operations[i] for i in positions]) <= cap

    def narrow_sets(self, items: Iterable[T], needs: Callable[[T], list[int]]) -> list[list[T]]:
        """Divide what one circuit would read into sets that a state vector can hold.

        ``needs`` gives the positions of the gates that an item needs. A set may be as wide as the
        widest item. The items stay together unless the sets take fewer amplitudes in all.
        """
        items, cones = list(items), self.circuit.cones
        width = cones.wires_of(range(len(cones.supports))).bit_count()
        if not (items and self._may_be_a_state_vector and width > _WIDEST_SIMULATED):
            return [items] if items else []
        masks = [cones.wires_of(needs(item)) for item in items]
        widest = max(_WIDEST_SIMULATED, *(mask.bit_count() for mask in masks))
        sets: list[list[T]] = [[] for _ in items]
        wires = [0] * len(items)
        for item, mask in zip(items, masks, strict=True):
            first = next(k for k, own in enumerate(wires) if (own | mask).bit_count() <= widest)
            sets[first].append(item)
            wires[first] |= mask
        amplitudes = sum(2 ** own.bit_count() for own in wires if own)
        return (
            [*filter(None, sets)] if amplitudes < 2 ** reduce(or_, wires).bit_count() else [items]
        )

    def count(self, operations: Sequence[Operator]) -> int:
        """Return how many two-qubit gates the device would run for these operations."""
        return self.counter.two_qubit_gates(operations)
