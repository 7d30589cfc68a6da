"""The reversed mode: couple once at the end, undo to a slice, and read all its generators.

For a gate exp(iθG), ⟨Z ⊗ G⟩ is odd in the strength, and its slope at zero is -½ ∂f/∂θ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pennylane.operation import Operator

from ..circuits import gates
from ..circuits.coupling import DetectorCoupling
from ..circuits.detector_circuits import check_size
from ..circuits.slices import Slice
from ..estimation.probes import Band, Estimate, Probe
from ..paulis.cliffords import commute, word_bits
from ..paulis.observables import Observable, PauliSum
from .detector_tasks import DetectorTask, band_of
from .readout import Readout, moments
from .standard import standard
from .tasks import Setting, Slots, Task

# After one coupling, frequencies are half the differences between two energies.
_WEIGHTS = (0.5, 0.5)
# Terms that do not commute cannot all be at their extremes, nor all act on one gate.
_SLACK = 1.4


def reversed_mode(setting: Setting, observable: Observable, wanted: Sequence[Slots]) -> list[Task]:
    """What no slice can serve goes by the standard mode."""
    slices, others = sliced(setting, observable, wanted)
    tasks = [SliceTask(setting, observable, one) for one in slices]
    return [*tasks, *standard(setting, observable, others)]


def sliced(
    setting: Setting, observable: Observable, wanted: Sequence[Slots]
) -> tuple[list[Slice], list[Slots]]:
    """The slices, and the derivatives that are in none."""
    circuit = setting.circuit
    first = {slots[0][0] for slots in wanted if len(slots) == 1}
    positions = {position for position in first if circuit.slicer.generator(position)}
    slices = []
    for one in circuit.slicer.slices(positions) if positions else ():
        _, undone = _gates(setting, observable, one)
        if all(gates.can_undo(circuit.operations[i]) for i in undone):
            slices.append(one)
    served = {((position, 0),) for one in slices for position in one.generators}
    return slices, [slots for slots in wanted if slots not in served]


def _gates(setting: Setting, observable: Observable, one: Slice) -> tuple[list[int], list[int]]:
    """The gates that run, and those among them that are undone."""
    circuit = setting.circuit
    wires = circuit.changed_by_any(observable, one.generators)[1]
    kept = [
        i
        for i in circuit.cones.past(wires, [*one.generators, *one.crossed])
        if i not in circuit.idle
    ]
    return kept, sorted(set(one.undone).intersection(kept))


class SliceTask(DetectorTask):
    """Its gates pool their budgets. Each generator is scaled to lie between ±1."""

    def __init__(self, setting: Setting, observable: Observable, one: Slice) -> None:
        circuit = setting.circuit
        self._terms, _ = circuit.changed_by_any(observable, one.generators)
        super().__init__(setting, self._terms, *_band(setting, observable, self._terms, one))
        self.shares = {((position, 0),): 1.0 for position in one.generators}
        self._kept, self._undone = _gates(setting, observable, one)
        check_size(len(self._kept) + len(self._undone) + len(self._terms.coefficients))
        self._sizes = np.array([sum(map(abs, g.values())) for g in one.generators.values()])
        z = circuit.cones.mask([self._detector.wire])
        pairs = zip(one.generators.values(), self._sizes, strict=True)
        products = [{(x, y | z): -c / size for (x, y), c in g.items()} for g, size in pairs]
        self._readout = Readout(products, circuit.cones, first=[self._detector.wire])

    def operations(self, strength: Any) -> list[Operator]:
        circuit, detector = self._setting.circuit, self._detector
        return [
            *(circuit.operations[i] for i in self._kept),
            circuit.hadamard(detector.wire),
            DetectorCoupling(
                self._terms,
                strength,
                detector.wire,
                synthesis=detector.synthesis,
                ancilla=detector.ancilla,
            ),
            *map(circuit.inverse, reversed(self._undone)),
            *self._readout.gates,
        ]

    def _measurements(self, probe: Probe) -> list[Any]:
        return self._readout.measurements(exact=probe.shots is None)

    def read(self, probe: Probe, result: Any) -> tuple[np.ndarray, np.ndarray | None]:
        batch = self._setting.batch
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
        # A few shots may all agree, and say nothing of the variance.
        return means, (covariance + np.eye(len(means)) * 3 / (shots + 2)) / max(shots - 1, 1)

    def finish(self, estimate: Estimate) -> Estimate:
        return estimate.scaled(2 * self._sizes.reshape(-1, *[1] * len(self._setting.batch)))


def _band(
    setting: Setting, observable: Observable, terms: Observable, one: Slice
) -> tuple[Band, Any]:
    """The widest band of the slice's gates, and each sample's stretch."""
    band, stretch = band_of(terms, _WEIGHTS, 1, setting.batch)
    if isinstance(terms, PauliSum) and np.ndim(terms.coefficients) == 1:
        own = (setting.circuit.visible_terms(observable, [(p, 0)])[0] for p in one.generators)
        distinct = {id(seen): seen.coefficients for seen in own if seen is not None}.values()
        bands = [Band.of(coefficients, _WEIGHTS) for coefficients in distinct]
        widest = max(bands, key=lambda b: b.typical * b.tail)
        words = [word_bits(word, setting.circuit.cones.mask) for word in terms.words]
        typical, slack = widest.typical, 1.0
        if commute(words, words):
            limit = max(b.limit for b in bands)
            band = replace(
                band, limit=limit, lines=band.lines and round(band.lines * limit / band.limit)
            )
        else:  # the slice's other terms hasten a gate's own, the more so the fewer those are
            typical = min(
                band.typical,
                max(b.typical * (1 + 8 * min(b.typical / b.limit, 0.5) ** 4) for b in bands),
            )
            slack = _SLACK
        band = replace(band, slack=slack, typical=typical, tail=widest.tail)
    # Each term turns a generator by its whole coefficient, and not by half of it as at a stop.
    return replace(band, lines=band.lines and max(band.lines // 2, 1), has_spread=False), stretch
