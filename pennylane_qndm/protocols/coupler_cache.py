"""Gives each set of terms its coupler, in the synthesis that suits the device."""

from collections.abc import Hashable, Iterator

from ..circuits.couplings.counting import GateCounter
from ..circuits.couplings.couplers import Coupler
from ..circuits.paulis.observables import Observable, PauliSum
from ..circuits.terms import Terms
from ..devices.description import DeviceInfo
from ..options import Options
from .spare_wires import SpareWires

# These trade gates against planning time, which the benchmarks "couplings" and "planning" show.
# A sample of this many terms stands for all of them.
_SAMPLED_TERMS = 48
# A subset with a good part of the terms may use the whole's network. A large one always does.
_GOOD_PART, _LARGE_SUBSET = 1 / 3, 1500


class CouplerCache:
    """Builds and caches the couplers of one tape. A coupler gives the gates of a coupling."""

    def __init__(self, options: Options, device: DeviceInfo, wires: SpareWires) -> None:
        self._options, self._device, self._wires = options, device, wires
        self._cache: dict[Hashable, Coupler] = {}

    def synthesis(self, observable: Observable) -> str:
        """Return the synthesis that the options name, or else the best one for the device."""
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
        """Return whether these terms are coupled by a Pauli network, which takes a search."""
        chosen = terms.subset(indices)
        return isinstance(chosen, PauliSum) and self.synthesis(chosen) == "network"

    def unordered(self, observable: Observable, with_detector: bool) -> Coupler:
        """Return a coupler whose terms have not yet been reordered to save gates."""
        detector = self._wires.detector() if with_detector else None
        synthesis = self.synthesis(observable)
        return Coupler(observable, detector, synthesis, self._device.chip, self._wires.ancilla)

    def of(self, terms: Terms, indices: frozenset[int], with_detector: bool) -> Coupler:
        """Return the cached coupler for the terms at ``indices``, ordered to save gates."""
        key = terms, indices, with_detector
        if key not in self._cache:
            self._cache[key] = min(self._candidates(*key), key=_cnots)
        return self._cache[key]

    def _candidates(
        self, terms: Terms, indices: frozenset[int], with_detector: bool
    ) -> Iterator[Coupler]:
        """Yield the terms' own coupler, or the whole observable's without the other terms, or both.

        Each derivative may have its own subset, so only the whole is worth a thorough search. Its
        network can therefore be the shorter one, although it was made for more terms.
        """
        chosen, search = terms.subset(indices), self.searches(terms, indices)
        whole = terms.everything
        may_share = search and _GOOD_PART * len(whole) < len(indices) < len(whole)
        must_share = may_share and len(indices) > _LARGE_SUBSET
        if not must_share:
            own = self.unordered(chosen, with_detector)
            yield own.ordered(search, indices == whole, self._options.progress)
        # On fewer wires than the whole, its network would widen the circuit.
        if must_share or (may_share and terms.wires_of(indices) == terms.wires_of(whole)):
            yield self.of(terms, whole, with_detector).restricted(set(chosen.words))

    def gates_per_term(self, terms: Terms, indices: frozenset[int]) -> float:
        """Count the two-qubit gates of a coupling to a sample of the terms, for each term."""
        sample = frozenset(sorted(indices)[:: -(-len(indices) // _SAMPLED_TERMS)])
        coupling = self.of(terms, sample, with_detector=True).gates(1.0)
        return GateCounter(self._device.chip).two_qubit_gates(coupling) / len(sample)

    def heavy_block(
        self, terms: Terms, indices: frozenset[int], with_detector: bool, cap: int
    ) -> frozenset[int]:
        """Return a subset of large terms whose coupling takes at most ``cap`` CNOTs.

        The subset is empty if no term fits. The network that was found is cached for ``of``, unless
        one as short is already known.
        """
        found = self.unordered(terms.subset(indices), with_detector).heavy_block(cap)
        if found is None:
            return frozenset()
        coupler, places = found
        listed = sorted(indices)
        block = frozenset(listed[place] for place in places)
        known = self._cache.get((terms, block, with_detector))
        if known is None or _cnots(coupler) < _cnots(known):
            self._cache[terms, block, with_detector] = coupler
        return block


def _cnots(coupler: Coupler) -> float:
    return coupler.network.schedule.cnots if coupler.network else float("inf")
