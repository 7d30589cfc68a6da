"""The reversed mode: couple once at the end, undo to a slice, and read all its generators.

For a gate exp(iθG), ⟨Z ⊗ G⟩ is odd in the strength, and its slope at zero is -½ ∂f/∂θ.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..circuits import gates
from ..circuits.counting import two_qubit_gates
from ..circuits.coupling import DetectorCoupling
from ..circuits.detector_circuits import check_size
from ..circuits.slices import Slice
from ..circuits.terms import Terms
from ..estimation.bands import Band
from ..estimation.probes import Estimate, Probe
from ..paulis.cliffords import commute, words_of
from ..paulis.observables import Observable, PauliSum
from ..paulis.tables import anticommuting
from .detector_tasks import DetectorTask, band_of
from .readout import Readout, moments, variance_of_mean
from .tasks import Setting, Slots

# After one coupling, frequencies are half the differences between two energies.
_WEIGHTS = (0.5, 0.5)
# How many of a gate's terms stand for the rest, when the frequencies are predicted.
_HEAVIEST = 100


def sliced(
    setting: Setting, observable: Observable, wanted: Sequence[Slots]
) -> tuple[list[Slice], list[Slots]]:
    """The slices, and the derivatives that are in none."""
    circuit = setting.circuit
    first = {slots[0][0] for slots in wanted if len(slots) == 1}
    positions = {position for position in first if circuit.slicer.generator(position)}
    slices = []
    for one in circuit.slicer.slices(positions) if positions else ():
        terms, own = circuit.changed_by_each(observable, one.generators)
        _, undone = _gates(setting, one, terms.select(frozenset().union(*own.values()))[1])
        if all(gates.can_undo(circuit.operations[i]) for i in undone):
            slices.append(one)
    served = {((position, 0),) for one in slices for position in one.generators}
    return slices, [slots for slots in wanted if slots not in served]


def _gates(setting: Setting, one: Slice, wires: int) -> tuple[list[int], list[int]]:
    """The gates that run, and those among them that are undone."""
    circuit = setting.circuit
    kept = [
        i for i in circuit.needed(wires, [*one.generators, *one.crossed]) if i not in circuit.idle
    ]
    return kept, sorted(set(one.undone).intersection(kept))


class SliceTask(DetectorTask):
    """Its gates pool their budgets. Each generator is scaled to lie between ±1."""

    kind, can_calibrate = "reversed", False

    def __init__(
        self,
        setting: Setting,
        terms: Terms,
        own: Mapping[int, frozenset[int]],
        one: Slice,
        indices: frozenset[int],
    ) -> None:
        """``own`` holds the terms that each gate can change, and ``indices`` those to couple."""
        circuit = setting.circuit
        one = replace(one, generators={p: g for p, g in one.generators.items() if own[p] & indices})
        self._terms, wires = terms.select(indices)
        seen = {own[position] & indices for position in one.generators}
        band, stretch = _band(setting, terms, indices, seen)
        band = replace(band, pilots=len(one.generators), pilots_apart=True)
        super().__init__(setting, self._terms, band, stretch)
        self._generators = list(one.generators.values())
        self.shares = {((position, 0),): 1.0 for position in one.generators}
        self._kept, self._undone = _gates(setting, one, wires)
        check_size(len(self._kept) + len(self._undone) + len(self._terms.coefficients))
        self._sizes = np.array([sum(map(abs, g.values())) for g in one.generators.values()])
        z = circuit.cones.mask([self._detector.wire])
        pairs = zip(one.generators.values(), self._sizes, strict=True)
        products = [{(x, y | z): -c / size for (x, y), c in g.items()} for g, size in pairs]
        self._readout = Readout(products, circuit.cones, first=[self._detector.wire])
        cap = setting.options.max_gates
        if cap is not None and self.needs_pilot(setting.nominal_shots) and self._pilot_gates > cap:
            self.band = replace(self.band, pilots=0)

    def operations(self, strength: Any) -> list[Operator]:
        circuit, detector = self._setting.circuit, self._detector
        return [
            *(circuit.operations[i] for i in self._kept),
            circuit.hadamard(detector.wire),
            detector.coupling(self._terms, strength),
            *map(circuit.inverse, reversed(self._undone)),
            *self._readout.gates,
        ]

    def _operations_of(self, probe: Probe) -> list[Operator]:
        if probe.pilot is None:
            return super()._operations_of(probe)
        return self._pilot_operations(probe.pilot, probe.strength * self._stretch)

    def _pilot_operations(self, gate: int, strength: Any) -> list[Operator]:
        """After these the detector has ⟨X⟩ = Re G of one gate, much as on the paper's path.

        The detector shifts the gate up on one of its branches and down on the other. The system is
        coupled once, and the branches are joined again.
        """
        circuit, detector, undone = self._setting.circuit, self._detector, set(self._undone)
        generator = words_of(self._generators[gate], circuit.cones.wires)
        shift = np.pi / 2 / self._sizes[gate]
        return [
            *(circuit.operations[i] for i in self._kept if i not in undone),
            circuit.hadamard(detector.wire),
            detector.coupling(generator, shift),
            *(circuit.operations[i] for i in self._undone),
            replace(detector, wire=None).coupling(self._terms, strength),
            *map(circuit.inverse, reversed(self._undone)),
            detector.coupling(generator, -shift),
        ]

    @cached_property
    @qml.QueuingManager.stop_recording()
    def _pilot_gates(self) -> int:
        return max(two_qubit_gates(self._pilot_operations(k, 1.0)) for k in range(len(self.shares)))

    def _measurements(self, probe: Probe) -> list[Any]:
        if probe.real:
            return super()._measurements(probe)
        return self._readout.measurements(exact=probe.shots is None)

    def read(self, probe: Probe, result: Any) -> tuple[np.ndarray, np.ndarray | None]:
        batch = self._setting.batch
        if probe.real:
            return super().read(probe, result)
        if probe.shots is None:
            return self._readout.means(result).reshape(-1, *batch), None
        pairs = [
            self._covariance_with_detector(probe.shots, *outcomes)
            for outcomes in self._readout.outcomes(result, int(np.prod(batch)))
        ]
        means, covariances = (
            np.moveaxis(x, 0, -1) for x in map(np.array, zip(*pairs, strict=True))
        )
        return (means, covariances) if batch else (means[..., 0], covariances[..., 0])

    def _covariance_with_detector(
        self, shots: int, frequencies: np.ndarray, products: np.ndarray, signs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """⟨Z⟩ is zero, so subtracting each generator's mean removes noise, and no signal."""
        if shots > 1:
            centres = (frequencies * signs) @ products
            products = (products - np.outer(signs, centres)) * shots / (shots - 1)
        means, covariance = moments(frequencies, products)
        return means, variance_of_mean(covariance, np.eye(len(means)), shots)

    def _strength(self, probe: Probe) -> Any:
        # The detector's X turns with every term, and not only with those of one gate's band.
        share = self.band.limit / self._terms.sizes.sum() if probe.real else 1
        return super()._strength(probe) * min(share, 1)

    def likely_noise(self, shots: int) -> float:
        count = len(self.shares)
        return super().likely_noise(count * shots) * 2 * self._sizes.mean() / np.sqrt(count)

    def finish(self, estimate: Estimate) -> Estimate:
        if estimate.damping:  # the detector felt the coupling's gates, but the others damp too
            coupling = two_qubit_gates(
                [op for op in self.operations(1.0) if isinstance(op, DetectorCoupling)]
            )
            power = self.two_qubit_gates() / max(coupling, 1)
            estimate = replace(estimate, damping=1 - (1 - estimate.damping) ** power)
        return estimate.scaled(2 * self._sizes.reshape(-1, *[1] * len(self._setting.batch)))


def _band(
    setting: Setting, terms: Terms, coupled: frozenset[int], own_sets: set[frozenset[int]]
) -> tuple[Band, Any]:
    """The widest band of the slice's gates, and each sample's stretch.

    ``own_sets`` holds, for each gate, the coupled terms that it can change.
    """
    observable = terms.unordered(coupled)
    band, stretch = band_of(observable, _WEIGHTS, 1, setting.batch)
    if isinstance(observable, PauliSum) and np.ndim(observable.coefficients) == 1:
        bands = {own: band_of(terms.unordered(own), _WEIGHTS, 1, ())[0] for own in own_sets}
        words = [terms.bits[index] for index in coupled]
        if commute(words, words):  # then the other terms have no effect on a gate at all
            widest = max(bands.values(), key=lambda own: own.typical * own.tail)
            limit = max(own.limit for own in bands.values())
            lines = band.lines and round(band.lines * limit / band.limit)
            band = replace(widest, limit=limit, lines=lines, norm_bound=band.norm_bound)
        else:
            fastest = max(bands[own].typical * _turning(terms, own, coupled) for own in bands)
            band = replace(band, typical=min(band.typical, fastest))
        band = replace(band, spread_bound=max(own.widest_spread for own in bands.values()))
    # Each term turns a generator by its whole coefficient, and not by half of it as at a stop.
    return replace(band, lines=band.lines and max(band.lines // 2, 1)), stretch


def _turning(terms: Terms, own: frozenset[int], coupled: frozenset[int]) -> float:
    """How much the other terms of the coupling raise the frequencies of one gate's own terms.

    A term oscillates at the size of the terms that anticommute with it, even if the gate commutes
    with those. Their summed squares are averaged over the gate's heaviest terms.
    """
    if not (others := sorted(coupled - own)):
        return 1.0
    squares = (terms.sizes / terms.sizes.max()) ** 2
    heaviest = sorted(own, key=lambda index: (-squares[index], index))[:_HEAVIEST]
    turned_by = anticommuting(terms.letters[heaviest], terms.letters[others]) @ squares[others]
    mean = np.average(turned_by, weights=squares[heaviest])
    return round(math.sqrt(1 + mean / squares[sorted(own)].sum()), 9)
