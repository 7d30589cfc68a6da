"""The metric, from its generators: gᵢⱼ = Re⟨AᵢAⱼ⟩ - ⟨Aᵢ⟩⟨Aⱼ⟩, each taken at its own gate.

Within a slice that is a covariance, which one circuit reads. Across slices, the detector is coupled
to the earlier generator Aᵢ, the circuit runs on to the later slice, and the detector's Y is read
together with all of that slice's generators. At zero strength ⟨Y⟩ has the slope -⟨Aᵢ⟩, and ⟨Y Aⱼ⟩
has the slope -Re⟨AᵢAⱼ⟩. A generator has few eigenvalues, so one or two strengths are exact.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ...chips import ALL_PAIRS, HARMFUL_SHARE, HARMFUL_SHARE_IN_A_CONE
from ...circuits.couplings.diagonalising import diagonalised
from ...circuits.paulis.observables import PauliSum
from ...circuits.paulis.words import Word
from ...circuits.shift_rules import Frequencies, shift_rule
from ...circuits.slices import Slice
from ...circuits.structure import Derivative
from ..estimation.estimates import (
    MISSED_OUTCOMES,
    Estimate,
    Reading,
    reading_variance,
    relative_noise,
    usable,
)
from ..estimation.shot_splits import split
from ..readout.commuting import MAX_TALLIED_WIRES, Readout
from ..readout.misreads import Misreads
from ..readout.shared_shots import Effect, SharingShots
from ..setting import Setting
from ..tasks import Batches, Task

# A generator's eigenvalues are listed if they depend on no more parities than this.
_MOST_PARITIES = 12
# The next two only divide the shots. The benchmark "metric" checks the result.
# A mean enters the entries across slices multiplied by another mean, which is typically this large.
_TYPICAL_MEAN = 0.5
# The visibility of a coupling is near 1, so a shot that reads it has about this much noise.
_VISIBILITY_NOISE = 0.05
# The strength at which it is read: tiny, or large enough for a compiler that drops tiny angles.
_TINY_STRENGTH, _COMPILED_STRENGTH = 1e-4, 2e-2


@dataclass(frozen=True, eq=False)
class _Part:
    """One circuit. ``weight`` is the noise that one of its shots would bring to the entries."""

    gates: list[Operator | int]
    """The user's gates are given by their positions."""
    readout: Readout
    weight: float


class MetricTask(Task):
    """Reads entries of the metric, whose gates all lie in the given slices, earliest first."""

    kind = "direct"

    @qml.QueuingManager.stop_recording()
    def __init__(
        self, setting: Setting, entries: Sequence[Derivative], slices: Sequence[Slice]
    ) -> None:
        super().__init__(setting, entries)
        self._slices = slices
        self._slice_of = {
            p: k for k, gate_slice in enumerate(slices) for p in gate_slice.generators
        }
        # Each entry as the positions of its two gates, with that of the earlier slice first.
        self._pairs = [
            tuple(sorted(setting.circuit.positions(entry), key=self._slice_of.__getitem__))
            for entry in entries
        ]
        own: dict[int, dict[int, int]] = defaultdict(dict)
        across: dict[tuple[int, int], dict[int, int]] = defaultdict(dict)
        loads: dict[int, float] = defaultdict(float)
        for first, second in self._pairs:
            number = self._slice_of[second]
            is_across = self._slice_of[first] != number
            for position in [second] if is_across else [first, second]:
                own[number].setdefault(position, len(own[number]))
            if is_across:
                across[first, number].setdefault(second, len(across[first, number]))
            size = self._size(first) * self._size(second)
            loads[number] += (size * (_TYPICAL_MEAN if is_across else 1)) ** 2
        # For each circuit of a slice, which of its readout's sums belongs to each gate.
        self._own, self._across = own, across
        self._blocks = {k: self._part(k, gates, math.sqrt(loads[k])) for k, gates in own.items()}
        self._rules = {first: _exact_rule(self._generator(first)) for first, _ in across}
        self._coupled = {
            (first, number): [
                self._part(number, gates, abs(weight) * self._norm(gates), first, strength)
                for weight, strength in self._rules[first]
            ]
            for (first, number), gates in across.items()
        }
        self._calibrations = {g: self._calibration(g) for g in self._rules if setting.calibrates}
        self._parts = [
            *self._blocks.values(),
            *(part for parts in self._coupled.values() for part in parts),
            *self._calibrations.values(),
        ]
        self._least = max(setting.device.shots_range[0], 2)  # one shot has no covariance
        self.useful_shots = self.least_shots = self._least * len(self._parts)

    def _generator(self, position: int) -> PauliSum:
        return self.setting.circuit.slicer.generator(position)

    def _size(self, position: int) -> float:
        return float(self._generator(position).sizes.sum())

    def _norm(self, positions: Any) -> float:
        return math.hypot(*map(self._size, positions))

    def _coupling(self, position: int, strength: float) -> list[Operator]:
        coupler = self.setting.couplers.unordered(self._generator(position), with_detector=True)
        start = self.setting.circuit.hadamard(coupler.detector)
        return [start, *coupler.ordered(search=False).gates(strength)]

    def _readout(self, sums: Sequence[PauliSum]) -> Readout:
        readout = Readout(sums, self.setting.device)
        if self.setting.shots is None and len(readout.wires) > MAX_TALLIED_WIRES:
            return Readout(sums, replace(self.setting.device, only_means=True))
        return readout

    def _part(
        self, number: int, gates: Any, weight: float, first: int | None = None, strength: float = 0
    ) -> _Part:
        """Return the circuit that reads some gates of a slice, after any coupling to ``first``."""
        circuit, gate_slice = self.setting.circuit, self._slices[number]
        sums = [gate_slice.generators[position] for position in gates]
        needed = circuit.needed(
            0, [*gates, *gate_slice.crossed, *([] if first is None else [first])]
        )
        # Unless generators were moved past later gates, the slice's own gates commute with them.
        left_out = {*gate_slice.undone, *(() if gate_slice.crossed else gate_slice.generators)}
        operations: list[Operator | int] = []
        for position in (position for position in needed if position not in left_out):
            operations.append(position)
            if position == first:
                operations += self._coupling(first, strength)
        if first is not None:
            y = (self.setting.wires.detector(), "Y")
            sums = [PauliSum.of({Word([*word, y]): c for word, c in s.items()}) for s in sums]
            sums.append(PauliSum.of({Word([y]): 1.0}))
        readout = self._readout(sums)
        return _Part([*operations, *readout.gates], readout, weight)

    def _calibration(self, position: int) -> _Part:
        """Return the circuit that shows how much of the detector's X a weak coupling leaves."""
        angle = _COMPILED_STRENGTH if self.setting.device.rounds_angles else _TINY_STRENGTH
        strength = angle / self._size(position)
        readout = self._readout([PauliSum.of({Word([(self.setting.wires.detector(), "X")]): 1.0})])
        served = [
            p for (first, _), gates in self._across.items() if first == position for p in gates
        ]
        weight = _VISIBILITY_NOISE * self._size(position) * self._norm(served)
        return _Part([*self._coupling(position, strength), *readout.gates], readout, weight)

    def _gates(self, part: _Part) -> list[Operator]:
        operations = self.setting.circuit.operations
        return [operations[x] if isinstance(x, int) else x for x in part.gates]

    @property
    def read_wires(self) -> list[Any]:
        return [wire for part in self._parts for wire in part.readout.wires]

    def two_qubit_gates(self) -> int:
        return max(self.setting.count(self._gates(part)) for part in self._parts)

    def run(self, shots: int | None) -> Batches[Estimate]:
        counts: list[Any] = [None] * len(self._parts)
        if shots is not None:
            weights = [part.weight for part in self._parts]
            counts = split(weights, max(shots, self.least_shots), self._least)
        with qml.QueuingManager.stop_recording():
            tapes = [
                QuantumScript(self._gates(p), p.readout.measurements(), count, trainable_params=[])
                for p, count in zip(self._parts, counts, strict=True)
            ]
        results = yield tapes
        read, misreads = {}, results[0].misreads
        corrected = {part: part.readout.corrected(misreads) for part in self._parts}
        by_part = dict(zip(self._parts, results, strict=True))
        for part, result in by_part.items():
            read[part] = (*next(corrected[part].moments(result.value)), result.shots or math.inf)
        ran = {part: (corrected[part], r.value, r.shots or 0) for part, r in by_part.items()}
        entries, effects = {}, defaultdict(list)
        for number, part in self._blocks.items():
            if pairs := [p for p in self._pairs if {*map(self._slice_of.get, p)} == {number}]:
                columns = [[self._own[number][position] for position in pair] for pair in pairs]
                found = corrected[part].covariances(by_part[part].value, columns)
                for k, pair in enumerate(pairs):
                    moments = (x[..., k] for x in found)
                    entries[pair] = self._within(pair, read[part][-1], *moments)
                    effects[pair].append(Effect(*ran[part], columns[k], None))
        for pair in (pair for pair in self._pairs if pair not in entries):
            entries[pair], slopes = self._across_slices(read, *pair)
            effects[pair] = [Effect(*ran[part], *slope) for part, slope in slopes.items()]
        values, variances, moves = map(np.array, zip(*map(entries.get, self._pairs), strict=True))
        estimate = SharingShots(
            values,
            np.sqrt(np.maximum(variances, 0)),
            tuple(Reading(0.0, result.shots) for result in results),
            shared_noise={misreads: moves.T} if misreads else {},
            effects=[effects[pair] for pair in self._pairs] if shots else [],
        )
        return estimate if self.setting.device.noiseless else self._damped(estimate, misreads)

    def _within(
        self, pair: tuple[int, ...], shots: float, value: Any, variance: Any, moves: Any
    ) -> tuple[float, float, np.ndarray]:
        """Return an entry within a slice, its variance, and its moves with the calibration."""
        # Rare outcomes may not have been drawn at all.
        unseen = (4 * math.prod(map(self._size, pair))) ** 2 * MISSED_OUTCOMES / shots
        return value / (1 - 1 / shots), (variance + unseen) / shots, moves

    def _across_slices(
        self, read: dict[_Part, Any], first: int, second: int
    ) -> tuple[tuple[float, float, np.ndarray], dict[_Part, Any]]:
        """Return the same for an entry across slices, and its slopes by some sums of each part."""
        number = self._slice_of[second]
        means, covariance, own_moves, shots = read[self._blocks[number]]
        j = self._own[number][second]
        # ⟨Aⱼ⟩ comes from another circuit than ⟨Y⟩, so their product has no bias.
        value = variance = mean_of_first = 0.0
        moves = np.zeros(len(own_moves))
        columns, factors = [self._across[first, number][second], -1], np.array([1, -means[j]])
        slopes = {}
        for (weight, _), part in zip(self._rules[first], self._coupled[first, number], strict=True):
            coupled_means, coupled_covariance, coupled_moves, count = read[part]
            value -= weight * factors @ coupled_means[columns]
            moves -= weight * coupled_moves[:, columns] @ factors
            mean_of_first -= weight * coupled_means[-1]
            spread = factors @ coupled_covariance[np.ix_(columns, columns)] @ factors
            unseen = (2 * self._size(second)) ** 2 * MISSED_OUTCOMES / count
            variance += weight**2 * (spread + unseen) / count
            slopes[part] = columns, -weight * factors
        variance += mean_of_first**2 * covariance[j, j] / shots
        moves -= mean_of_first * own_moves[:, j]
        slopes[self._blocks[number]] = [j], np.array([-mean_of_first])
        if first not in self._calibrations:
            return (value, variance, moves), slopes
        (visibility,), ((spread,),), visibility_moves, count = read[self._calibrations[first]]
        visibility, relative = max(usable(visibility), count**-0.5), 0.0
        if count < math.inf:
            noise = math.sqrt(max(spread / count, reading_variance(visibility, count)))
            relative = relative_noise(visibility, noise)
        moves -= value / visibility * visibility_moves[:, 0]
        variance += (value * relative) ** 2
        slopes[self._calibrations[first]] = [0], np.array([-value / visibility])
        slopes = {part: (sums, slope / visibility) for part, (sums, slope) in slopes.items()}
        return (value / visibility, variance / visibility**2, moves / visibility), slopes

    def _damped(self, estimate: Estimate, misreads: Misreads | None) -> Estimate:
        """Add the damping that the device's error rates predict for each entry's circuit."""
        exposure = self.setting.counter.exposure

        @cache
        def of_part(part: _Part, calibration: _Part | None) -> tuple[np.ndarray, float]:
            # Dividing by the detector's visibility makes up for about half a coupling's errors.
            made_up = exposure(self._gates(calibration)) / 2 if calibration else 0
            gates = (
                (exposure(self._gates(part)) - made_up) * HARMFUL_SHARE / HARMFUL_SHARE_IN_A_CONE
            )
            return self.setting.damping(gates, part.readout, misreads)

        def of_entry(first: int, second: int) -> tuple[float, float]:
            number = self._slice_of[second]
            if is_across := self._slice_of[first] != number:
                part = self._coupled[first, number][0]
                columns = [self._across[first, number][second]]
            else:
                part = self._blocks[number]
                columns = [self._own[number][p] for p in (first, second)]
            damping, drift = of_part(part, self._calibrations.get(first) if is_across else None)
            # Noise draws a variance towards its largest value, and not towards zero.
            return damping[columns].max(), 1 if first == second else drift

        dampings, drifts = np.transpose([of_entry(*pair) for pair in self._pairs])
        sizes = np.array([self._size(a) * self._size(b) for a, b in self._pairs])
        return estimate.damped(dampings, sizes, drifts)


def _exact_rule(generator: PauliSum) -> list[tuple[float, float]]:
    """Return the weights and strengths that give a slope exactly, for a coupling to a generator.

    The readings are sums of sines, whose frequencies are the means of two of its eigenvalues.
    """
    diagonal = diagonalised(generator.words, ALL_PAIRS)
    parities = np.unique(diagonal.supports, axis=0).astype(int)
    frequencies = Frequencies((float(generator.sizes.sum()),), fill_band=True)
    if len(parities) <= _MOST_PARITIES:
        bits = np.array(list(product((0, 1), repeat=len(parities))))
        eigenvalues = (1 - 2 * (bits @ parities % 2)) @ (diagonal.signs * generator.coefficients)
        size = generator.sizes.sum()
        distinct = np.unique((eigenvalues / size).round(14))
        sums = np.unique(np.abs(np.add.outer(distinct, distinct)).round(13))
        frequencies = Frequencies(tuple((size * sums[sums > 1e-12] / 2).tolist()))
    # The reading is odd in the strength, so the negative half of the shift rule repeats the other.
    return [(2 * weight, at) for weight, at in shift_rule(frequencies, 1, math.pi / 2) if at > 0]
