"""Lowers the derivatives of one unbatched tape to formulas over tasks."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.tape import QuantumScript

from ..errors import UnsupportedError
from ..options import Options
from ..protocol import observables
from ..protocol.circuits import Circuit, Detector, DetectorCircuit
from ..protocol.observables import BasisProjector, Observable
from . import formulas
from .entries import Entry
from .fallback import ShiftTask, shift_path
from .formulas import Formula, Read
from .preparation import flattened, read_gates, used_wires
from .sites import Site
from .tasks import DetectorTask, Task


class Placement:
    """Hands out the wires that a tape leaves free, each when it is first needed."""

    def __init__(self, tape: QuantumScript, options: Options, site: Site) -> None:
        used = used_wires(tape)
        site.check_wires(used, options.aux_wire)
        self._options, self._site = options, site
        self._spare = site.spare_wires(used | {options.aux_wire})

    def take_wire(self) -> Hashable:
        return next(self._spare)

    @cached_property
    def _wires(self) -> tuple[Hashable, Hashable | None]:
        wire = self._options.aux_wire
        detector = self.take_wire() if wire is None else wire
        return detector, self.take_wire() if self._options.synthesis == "ancilla" else None

    def task(self, circuit: DetectorCircuit) -> DetectorTask:
        synthesis = self._site.synthesis(self._options.synthesis, circuit.observable)
        wire, ancilla = self._wires
        return DetectorTask(circuit, Detector(wire, synthesis, ancilla), self._options)


class Lowering:
    """``wanted`` holds every parameter that an entry will name."""

    def __init__(
        self, tape: QuantumScript, wanted: Collection[int], options: Options, site: Site
    ) -> None:
        self._tape, self._options = tape, options
        self._placement = Placement(tape, options, site)
        self._whole, self._demanded = read_gates(tape, wanted, self._placement.take_wire)
        self.postselects = bool(self._demanded)
        self._flat = flattened(self._whole, keep_preparation=True)
        self._circuit = Circuit(self._flat.operations, options.shift)
        sizes = (0 if m.obs is None else len(m.obs.data) for m in tape.measurements)
        self._starts = list(accumulate(sizes, initial=sum(len(op.data) for op in tape.operations)))
        self._observables: dict[tuple[int, int, Entry], Observable] = {}
        self._tasks: dict[tuple[int, int, Entry], Task | None] = {}

    def formula(self, output: int, entry: Entry) -> Formula:
        return Formula(partial(self._output, output, entry))

    def _output(self, output: int, entry: Entry, read: Read) -> Any:
        first, second = (partial(self._mean, output, power, read) for power in (1, 2))
        if isinstance(self._tape.measurements[output], VarianceMP):
            return formulas.variance(first, second, entry)
        return first(entry)

    def _mean(self, output: int, power: int, read: Read, entry: Entry) -> Any:
        moment = partial(self._moment, output, power, read)
        if self._demanded:
            return formulas.ratio(moment, partial(self._moment, 0, 0, read), entry)
        return moment(entry)

    def _moment(self, output: int, power: int, read: Read, entry: Entry) -> Any:
        """A derivative of ⟨Mᵖ Π⟩, where Π projects on the postselected outcomes."""
        start, stop = self._starts[output : output + 2]
        angles = tuple(i for i in entry if i < self._starts[0])
        coefficients = tuple(i - start for i in entry if start <= i < stop and power)
        if len(angles) + len(coefficients) < len(entry) or set(angles) - self._flat.slots.keys():
            return 0.0
        m, key = self._tape.measurements[output], (output, power, entry)
        if power and (m.obs is None or not isinstance(m, ExpectationMP | VarianceMP)):
            if key not in self._tasks:
                self._tasks[key] = self._direct_task(m, power, entry)
            constant = 0.0
        else:
            observable = self._observable(output, power, coefficients)
            if key not in self._tasks:
                self._tasks[key] = self._task(observable, angles)
            constant = 0.0 if angles else observable.constant
        task = self._tasks[key]
        return constant if task is None else constant + read(task)

    def _observable(self, output: int, power: int, indices: Entry) -> Observable:
        key = output, power, indices
        if key not in self._observables:
            self._observables[key] = self._build_observable(*key)
        return self._observables[key]

    def _build_observable(self, output: int, power: int, indices: Entry) -> Observable:
        m = self._tape.measurements[output]
        if power == 0:
            return BasisProjector(tuple(self._demanded), tuple(self._demanded.values()))
        if not (indices or self._demanded):
            plain = observables.parse_observable(m.obs)
            if isinstance(m, ExpectationMP) or isinstance(plain, BasisProjector):
                return plain

        def factor(part: Entry) -> PauliSentence:
            sentence = observables.pauli_sum(
                observables.sentence_derivative(m.obs, part)
            ).sentence()
            if isinstance(m, VarianceMP):  # a constant has no variance, but its square has noise
                sentence.pop(PauliWord({}), None)
            return sentence

        sentence = factor(indices) if power == 1 else PauliSentence()
        for left, right in formulas.splits(indices) if power == 2 else ():
            sentence += observables.multiply(factor(left), factor(right))
        projectors = (observables.bit_projector(*pair) for pair in self._demanded.items())
        return observables.pauli_sum(observables.multiply(sentence, *projectors))

    def _task(self, observable: Observable, angles: Entry) -> Task | None:
        circuit, slots = self._circuit, [self._flat.slots[i] for i in angles]
        terms, wires = circuit.visible_terms(observable, slots)
        if terms is None:
            return None
        obstacle = self._allocation or circuit.obstacle(slots, wires)
        if obstacle is not None:
            spread = float(np.abs(terms.coefficients).sum())
            reason = f"{obstacle.name} cannot be undone"
            return self._shift_task(qml.expval(terms.operator()), angles, spread, reason)
        path = circuit.path(slots)
        return self._placement.task(DetectorCircuit(circuit, path, terms, wires)) if path else None

    @cached_property
    def _allocation(self) -> qml.operation.Operator | None:
        return next((op for op in self._flat.operations if op.name == "Allocate"), None)

    def _direct_task(self, m: MeasurementProcess, power: int, entry: Entry) -> Task | None:
        """An output that is not the mean or variance of an observable."""
        name = "probs" if isinstance(m, qml.measurements.ProbabilityMP) else str(m)
        if self._demanded or any(i >= self._starts[0] for i in entry):
            cause = "postselection" if self._demanded else "a trainable observable"
            raise UnsupportedError(
                f"QNDM cannot differentiate {name} with {cause}. Return the mean of an operator."
            )
        cones = self._circuit.cones
        reaches = [cones.future(self._flat.slots[i][0])[1] for i in entry]
        if m.wires and m.mv is None and not all(reach & cones.mask(m.wires) for reach in reaches):
            return None
        spread = 0.5
        if isinstance(m, ExpectationMP | VarianceMP):
            spread = float(np.max(np.abs(m.eigvals()))) ** power
            m = _power(m, power)
        elif isinstance(m, qml.measurements.ShadowExpvalMP):
            spread = np.inf
        return self._shift_task(m, entry, spread, f"the detector cannot read {name}")

    def _shift_task(
        self, measurement: MeasurementProcess, angles: Entry, spread: float, reason: str
    ) -> Task | None:
        if self._options.fallback is None:
            raise UnsupportedError(
                f"This derivative needs parameter shift, because {reason}, and fallback is None. "
                "Change the circuit, or set fallback='parameter-shift'."
            )
        slots = [self._whole.slots[i] for i in angles]
        path = shift_path(self._whole_circuit, slots, sampled=bool(self._tape.shots))
        return (
            ShiftTask(self._whole.operations, path, measurement, spread, reason) if path else None
        )

    @cached_property
    def _whole_circuit(self) -> Circuit:
        return Circuit(self._whole.operations, self._options.shift)


def _power(m: MeasurementProcess, power: int) -> ExpectationMP:
    """The mean of a power of a mid-circuit outcome, or of listed eigenvalues."""
    if m.mv is not None:
        return ExpectationMP(obs=m.mv if power == 1 else m.mv * m.mv)
    return ExpectationMP(eigvals=np.asarray(m.eigvals()) ** power, wires=m.wires)
