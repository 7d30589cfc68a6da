"""Gives each set of terms its coupler, in the synthesis that suits the device."""

from __future__ import annotations

from collections.abc import Hashable

from ..circuits.couplers import Coupler, fits_a_network
from ..circuits.terms import Terms
from ..devices.description import DeviceInfo
from ..options import Options
from ..paulis.observables import Observable
from .spare_wires import SpareWires


class Couplers:
    def __init__(self, options: Options, device: DeviceInfo, wires: SpareWires) -> None:
        self._options, self._device, self._wires = options, device, wires
        self._made: dict[Hashable, Coupler] = {}

    def synthesis(self, observable: Observable) -> str:
        options, device = self._options, self._device
        if options.synthesis != "auto":
            return options.synthesis
        if device.chip.pairs is not None or device.chip.gate_error:
            return "network"
        if max(map(len, observable.supports)) <= device.widest_rotation:
            return "rotations"
        # A network would not help a simulator that applies couplings whole, and would spread the
        # entanglement of a tensor network.
        applies_whole = device.has_kernel and options.max_gates is None
        return "compact" if applies_whole or device.tensor_network else "network"

    def searches(self, terms: Terms, indices: frozenset[int]) -> bool:
        """Whether these terms get a Pauli network."""
        chosen, whole = terms.unordered(indices), terms.unordered(terms.everything)
        return self.synthesis(chosen) == "network" and fits_a_network(chosen, whole)

    def unordered(self, observable: Observable, with_detector: bool) -> Coupler:
        detector = self._wires.detector() if with_detector else None
        synthesis = self.synthesis(observable)
        return Coupler(observable, detector, synthesis, self._device.chip, self._wires.ancilla)

    def of(self, terms: Terms, indices: frozenset[int], with_detector: bool) -> Coupler:
        key = terms, indices, with_detector
        if key not in self._made:
            coupler = self.unordered(terms.unordered(indices), with_detector)
            # Many derivatives share the whole observable, so its network is worth more time.
            thorough = indices == terms.everything
            self._made[key] = coupler.ordered(self.searches(terms, indices), thorough)
        return self._made[key]

    def heavy_block(
        self, terms: Terms, indices: frozenset[int], with_detector: bool, cap: int
    ) -> frozenset[int]:
        """Some of the terms, whose coupling then has at most ``cap`` CNOTs. There may be none."""
        found = self.unordered(terms.unordered(indices), with_detector).heavy_block(cap)
        if found is None:
            return frozenset()
        listed = sorted(indices)
        block = frozenset(listed[place] for place in found[1])
        known = self._made.get((terms, block, with_detector))
        if known is None or _cnots(found[0]) < _cnots(known):
            self._made[terms, block, with_detector] = found[0]
        return block


def _cnots(coupler: Coupler) -> float:
    return coupler.network.schedule.cnots if coupler.network else float("inf")
