"""Chooses how a coupling is built on a chip: the order of its terms, and its gates."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ...chips import ALL_PAIRS, Chip
from ..paulis.observables import Observable, PauliSum
from ..paulis.words import Word
from . import term_by_term
from .networks import Network, heavy_block, network, restricted
from .operation import DetectorCoupling, in_order, table_with_detector
from .ordering import chain_order


@dataclass(frozen=True)
class Coupler:
    """Builds the couplings to one observable, at any strength."""

    observable: Observable
    detector: Hashable | None
    synthesis: str
    chip: Chip
    ancilla: Hashable | None = None
    network: Network | None = None

    def ordered(self, search: bool, thorough: bool = False, progress: bool = False) -> Coupler:
        """Return a coupler whose terms are ordered to need few gates.

        With ``search``, a Pauli network is also tried, and is used if it has fewer CNOTs. With
        ``thorough``, several networks are tried. With ``progress``, a long search shows a bar.
        """
        terms = self.observable
        if not isinstance(terms, PauliSum):
            return self
        if self.chip.pairs is None and not search:
            return replace(self, observable=terms.select(chain_order(terms.words)))
        settings = self.detector, self.ancilla, self.synthesis, self.chip.geometry
        return self._with_network(_shortest(terms.words, *settings, search, thorough, progress))

    def heavy_block(self, cap: int) -> tuple[Coupler, Sequence[int]] | None:
        """Return a coupler for a block of terms within ``cap`` CNOTs, and those terms' indices.

        The block favours terms that have large coefficients and need few gates together. The result
        is None if no term fits.
        """
        terms: Any = self.observable
        # The weights are rounded logarithms, so that coefficients which change a little during
        # training still find their blocks in the cache.
        log_weights = tuple(np.round(2 * np.log2(terms.sizes / terms.sizes.max())).tolist())
        block = _heavy_block(terms.words, log_weights, self.detector, self.chip.geometry, cap)
        return (self._with_network(block), block.order) if block.order else None

    def restricted(self, words: Collection[Word]) -> Coupler:
        """Return this coupler's network, with the rotations of these words alone."""
        terms: Any = self.observable
        whole: Any = self.network
        kept = [place for place, word in enumerate(terms.words) if word in words]
        return self._with_network(restricted(whole, kept))

    def _with_network(self, found: Network) -> Coupler:
        terms: Any = self.observable
        return replace(self, observable=terms.select(found.order), network=found)

    def gates(self, strength: Any, reverse: bool = False) -> list[Operator]:
        """Return the coupling at one strength. With ``reverse``, the last term acts first."""
        synthesis = "compact" if self.synthesis == "network" else self.synthesis
        settings: Any = {"ancilla": self.ancilla, "reverse": reverse, "network": self.network}
        coupling = DetectorCoupling(
            self.observable, strength, self.detector, synthesis=synthesis, **settings
        )
        if self.network is None and self.chip.pairs is not None:  # a projector has no network
            return routed([coupling], self.chip)
        return [coupling]


@lru_cache(maxsize=2048)  # an optimiser asks for the same words at every step
def _shortest(
    words: tuple[Word, ...],
    detector: Hashable | None,
    ancilla: Hashable | None,
    synthesis: str,
    chip: Chip,
    search: bool,
    thorough: bool,
    progress: bool,
) -> Network:
    """Return the term-by-term schedule, or with ``search`` a network if it has fewer CNOTs."""
    order = tuple(chain_order(words))
    ordered = PauliSum.of({words[index]: 1.0 for index in order})
    letters, wires = table_with_detector(ordered.words, detector)
    if synthesis in ("network", "rotations") and chip.pairs is not None:
        schedule = term_by_term.ladders(letters, wires, chip)
    else:
        schedule = in_order(ordered, detector is not None, synthesis == "ancilla")
        wires += [ancilla] * (ancilla is not None)
        if chip.pairs is not None:
            schedule = term_by_term.bridged(schedule.steps, wires, chip)
    candidates = [Network(order, schedule, tuple(wires))]
    if search:
        candidates.append(network(*table_with_detector(words, detector), chip, thorough, progress))
    return min(candidates, key=lambda candidate: candidate.schedule.cnots)


@lru_cache(maxsize=4096)
def _heavy_block(
    words: tuple[Word, ...],
    log_weights: tuple[float, ...],
    detector: Hashable,
    chip: Chip,
    cap: int,
) -> Network:
    letters, wires = table_with_detector(words, detector)
    return heavy_block(letters, 2 ** (np.array(log_weights) / 2), wires, chip, cap)


@qml.QueuingManager.stop_recording()
def routed(operations: Iterable[Operator], chip: Chip = ALL_PAIRS) -> list[Operator]:
    """Decompose gates that the package adds into one-qubit gates and CNOTs on the chip's pairs."""
    gates: list[Operator] = []
    for op in operations:
        if op.name == "CNOT":
            gates += (qml.CNOT(list(pair)) for pair in term_by_term.bridge(chip.path(*op.wires)))
        elif len(op.wires) > 1 and op.name != "GlobalPhase":
            gates += routed(op.decomposition(), chip)
        else:
            gates.append(op)
    return gates
