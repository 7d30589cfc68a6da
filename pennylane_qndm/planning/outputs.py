"""Writes each derivative of a tape's outputs in terms of those of plain expectation values."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.tape import QuantumScript

from ..circuits.detector_circuits import Circuit
from ..devices.description import DeviceInfo
from ..errors import UnsupportedError
from ..options import Options
from ..paulis import observables
from ..paulis.observables import BasisProjector, Observable, PauliSum
from ..protocols.choices.modes import PROTOCOLS
from ..protocols.choices.values import value
from ..protocols.parameter_shift import parameter_shift, shift_path
from ..protocols.spare_wires import SpareWires
from ..protocols.tasks import Setting, Slots, Task
from ..tapes.gate_lists import flattened, read_gates
from ..tapes.idle import with_idle_gates
from ..tapes.measurements import batch_shape
from ..tapes.parameters import Derivative, count_gate_parameters
from ..tapes.rotations import in_rotations
from ..tapes.tangents import with_tangents
from . import chain_rules

Source = Callable[[Sequence[Slots], float], list[Task]]
"""A protocol bound to one quantity, such as the expectation value of one observable.

It takes the derivatives wanted of that quantity and the fraction of the budget that each may spend,
and returns tasks.
"""
Read = Callable[[tuple[Source, Slots]], Any]
"""Looks up the estimate of one derivative of one source's quantity."""


class Outputs:
    """The formulas for the derivatives of a tape's outputs.

    With ``weights``, which has a row for each sample, there is a single output: the weighted sum of
    the tape's outputs.
    """

    takes_tangents = True
    protocols = PROTOCOLS

    def __init__(
        self,
        tape: QuantumScript,
        derivatives: Collection[Derivative],
        options: Options,
        device: DeviceInfo,
        weights: np.ndarray | None = None,
    ) -> None:
        self._tape, self._options, self._weights = tape, options, weights
        wires = SpareWires(tape, options, device)
        self._unflattened, self._postselected = read_gates(
            tape, set().union(*derivatives), wires.copy_of
        )
        first_order = self.takes_tangents and max(map(len, derivatives)) == 1
        if first_order:
            self._unflattened = with_tangents(self._unflattened)
            if options.mode != "standard":
                self._unflattened = in_rotations(self._unflattened)
        self.postselects = bool(self._postselected)
        self._flat = flattened(self._unflattened, keep_preparation=True)
        if first_order and options.mode != "standard":
            self._flat = with_idle_gates(self._flat)
        idle = [
            self._flat.slots[i][0]
            for i in self._unflattened.idle | self._flat.idle
            if i in self._flat.slots
        ]
        self._circuit = Circuit(self._flat.operations, options.shift, idle)
        self.setting = Setting.of(
            self._circuit, options, device, wires, batch_shape(tape), min(tape.shots, default=None)
        )
        # A tape numbers the gates' parameters first, and then those of each observable in turn.
        sizes = (0 if m.obs is None else len(m.obs.data) for m in tape.measurements)
        self._observable_starts = list(accumulate(sizes, initial=count_gate_parameters(tape)))
        self._observable = cache(self._build_observable)
        self._need, self._source = cache(self._find_need), cache(self._bind_protocol)

    def formula(self, output: int, derivative: Derivative, read: Read) -> Any:
        """Return one derivative of one output. ``read`` supplies those of expectation values."""
        first, second = (partial(self._mean, output, power, read) for power in (1, 2))
        if isinstance(self._tape.measurements[output], VarianceMP):
            return chain_rules.variance(first, second, derivative)
        return first(derivative)

    def _mean(self, output: int, power: int, read: Read, derivative: Derivative) -> Any:
        """Return a derivative of ⟨Mᵖ⟩, conditioned on any postselected outcomes."""
        moment = partial(self._moment, output, power, read)
        if self._postselected:
            return chain_rules.ratio(moment, partial(self._moment, 0, 0, read), derivative)
        return moment(derivative)

    def _moment(self, output: int, power: int, read: Read, derivative: Derivative) -> Any:
        """Return a derivative of ⟨Mᵖ Π⟩, where Π projects on the postselected outcomes."""
        if derivative and derivative[0] in self._unflattened.sums:
            terms = self._unflattened.sums[derivative[0]].items()
            return sum(weight * self._moment(output, power, read, (i,)) for i, weight in terms)
        constant, need = self._need(output, power, derivative)
        return constant if need is None else constant + read(need)

    def _find_need(self, output: int, power: int, derivative: Derivative) -> tuple[float, Any]:
        """Split a derivative of ⟨Mᵖ Π⟩ into a known constant and a part that must be measured.

        The second is a source and its slots, or None if nothing has to be measured.
        """
        start, stop = self._observable_starts[output : output + 2]
        angles = tuple(i for i in derivative if i < self._observable_starts[0])
        coefficients = tuple(i - start for i in derivative if start <= i < stop and power)
        # The derivative is zero if a parameter belongs to another output, or has no effect.
        if len(angles) + len(coefficients) < len(derivative) or not all(
            i in self._flat.slots for i in angles
        ):
            return 0.0, None
        m = self._tape.measurements[output]
        if power and (m.obs is None or not isinstance(m, ExpectationMP | VarianceMP)):
            return 0.0, self._fallback_for_output(m, power, derivative)
        observable = self._observable(output, power, coefficients)
        constant = 0.0 if angles else observable.constant
        slots = tuple(self._flat.slots[i] for i in angles)
        terms, wires = self._circuit.visible_terms(observable, slots)
        if terms is None:
            return constant, None
        if (obstacle := self._allocation or self._circuit.obstacle(slots, wires)) is not None:
            spread = float(np.abs(terms.coefficients).sum())
            reason = f"{obstacle.name} cannot be undone"
            return constant, self._fallback(qml.expval(terms.operator()), angles, spread, reason)
        source = self._source(output, power, coefficients)
        need = (source, slots) if self._circuit.path(slots) else None
        return constant, need

    def _bind_protocol(self, output: int, power: int, coefficients: Derivative) -> Source:
        protocol = self.protocols[self._options.mode]
        observable = self._observable(output, power, coefficients)

        def source(wanted: Sequence[Slots], share: float) -> list[Task]:
            shots = self.setting.shots and max(int(self.setting.shots * share), 1)
            return protocol(replace(self.setting, shots=shots), observable, wanted)

        return source

    def _build_observable(self, output: int, power: int, indices: Derivative) -> Observable:
        """Return Mᵖ Π, differentiated by the observable's own parameters at ``indices``."""
        m = self._tape.measurements[output]
        if power == 0:
            return BasisProjector(tuple(self._postselected), tuple(self._postselected.values()))
        if self._weights is not None:
            sums = [self._as_sum(m, power, indices) for m in self._tape.measurements]
            return observables.weighted_sum(sums, self._weights)
        if not (indices or self._postselected):
            plain = observables.parse_observable(m.obs)
            if isinstance(m, ExpectationMP) or isinstance(plain, BasisProjector):
                return plain
        return self._as_sum(m, power, indices)

    def _as_sum(self, m: MeasurementProcess, power: int, indices: Derivative) -> PauliSum:
        def factor(part: Derivative) -> PauliSentence:
            sentence = observables.pauli_sum(
                observables.sentence_derivative(m.obs, part)
            ).sentence()
            if isinstance(m, VarianceMP):  # a constant has no variance, but its square has noise
                sentence.pop(PauliWord({}), None)
            return sentence

        sentence = factor(indices) if power == 1 else PauliSentence()
        for left, right in chain_rules.splits(indices) if power == 2 else ():
            sentence += observables.multiply(factor(left), factor(right))
        projectors = (observables.bit_projector(*pair) for pair in self._postselected.items())
        return observables.pauli_sum(observables.multiply(sentence, *projectors))

    @cached_property
    def _allocation(self) -> qml.operation.Operator | None:
        return next((op for op in self._flat.operations if op.name == "Allocate"), None)

    def _fallback_for_output(
        self, m: MeasurementProcess, power: int, derivative: Derivative
    ) -> tuple[Source, Slots] | None:
        """Use parameter shift for an output that is not the mean or variance of an observable.

        Returns None if the derivative is known to be zero.
        """
        name = "probs" if isinstance(m, qml.measurements.ProbabilityMP) else str(m)
        if self._postselected or any(i >= self._observable_starts[0] for i in derivative):
            cause = "postselection" if self._postselected else "a trainable observable"
            raise UnsupportedError(
                f"QNDM cannot differentiate {name} with {cause}. Return the mean of an operator."
            )
        cones = self._circuit.cones
        reaches = [cones.future(self._flat.slots[i][0])[1] for i in derivative]
        if m.wires and m.mv is None and not all(reach & cones.mask(m.wires) for reach in reaches):
            return None
        spread = 0.5
        if isinstance(m, ExpectationMP | VarianceMP):
            spread = float(np.max(np.abs(m.eigvals()))) ** power
            m = _power(m, power)
        elif isinstance(m, qml.measurements.ShadowExpvalMP):
            spread = np.inf
        return self._fallback(m, derivative, spread, f"the detector cannot read {name}")

    def _fallback(
        self, measurement: MeasurementProcess, angles: Derivative, spread: float, reason: str
    ) -> tuple[Source, Slots] | None:
        """Return a parameter-shift source and its slots, or None if the shift rule is empty."""
        if self._options.fallback is None:
            raise UnsupportedError(
                f"This derivative needs parameter shift, because {reason}, and fallback is None. "
                "Change the circuit, or set fallback='parameter-shift'."
            )
        slots, sampled = tuple(self._unflattened.slots[i] for i in angles), bool(self._tape.shots)
        if not shift_path(self._unflattened_circuit, slots, sampled):
            return None
        setting = replace(self.setting, circuit=self._unflattened_circuit)
        return partial(parameter_shift, setting, measurement, spread, reason), slots

    @cached_property
    def _unflattened_circuit(self) -> Circuit:
        return Circuit(self._unflattened.operations, self._options.shift)


class Values(Outputs):
    """The outputs themselves, as the forward pass measures them under ``forward_budget``."""

    protocols = dict.fromkeys(PROTOCOLS, value)


def _power(m: MeasurementProcess, power: int) -> ExpectationMP:
    """Return the measurement of ⟨Mᵖ⟩, where M is a mid-circuit outcome or a list of eigenvalues."""
    if m.mv is not None:
        return ExpectationMP(obs=m.mv if power == 1 else m.mv * m.mv)
    return ExpectationMP(eigvals=np.asarray(m.eigvals()) ** power, wires=m.wires)
