"""A plan: the programs of a tape's samples, bound to one call's angles."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from operator import methodcaller
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from scipy.sparse import csr_array, kron

from ..circuits.structure import Derivative
from ..devices.description import DeviceInfo
from ..errors import UnsupportedError
from ..options import Options
from ..protocols.estimation.estimates import Estimate
from ..protocols.tasks import Batches, Binding, Task, together
from .formulas import Input
from .metric import Metric
from .modes.division import Division
from .outputs import Outputs
from .programs import Program, program_for
from .sources import Source
from .tapes.measurements import (
    batch_shape,
    can_stay_broadcast,
    check_measurements,
    output_shapes,
    with_integer_wires,
)
from .tapes.parameters import squeeze

# It bounds the memory for a metric, whose one task serves all its entries.
_WEIGHTS_AT_ONCE = 2**22

Served = tuple[int, Input]
"""An input of the formulas, with the number of its sample."""


class Plan:
    """The tasks for some derivatives of one tape, which must hold plain numbers.

    Building a plan checks everything and runs nothing; ``running.py`` runs it. In its methods,
    ``copy`` is the index of an entry of the shot vector.
    """

    @qml.QueuingManager.stop_recording()
    def __init__(
        self,
        tape: QuantumScript,
        derivatives: Collection[Derivative],
        options: Options,
        device: DeviceInfo,
        outputs: type[Outputs | Metric] = Outputs,
        weights: np.ndarray | None = None,
    ) -> None:
        """``weights``, with a row for each sample, sums the outputs into one."""
        check_measurements(tape)
        if device.refusal:
            raise UnsupportedError(device.refusal)
        options, device = device.with_mode(options), device.with_options(options)
        tape, self.derivatives = with_integer_wires(tape), list(derivatives)
        budgets = [options.budget or shots for shots in [*tape.shots] or [None]]
        # These are for the circuits that we ask for, each of which the device may run many times.
        self.budgets: list[int | None] = [n and max(n // device.runs, 1) for n in budgets]
        if self.budgets[0]:  # tape.copy would copy every term of the observable
            tape = QuantumScript(
                tape.operations, tape.measurements, self.budgets, tape.trainable_params
            )
        self.options, self.device, self._batch = options, device, batch_shape(tape)
        has_one_output = outputs is Metric or weights is not None
        self.shapes = [()] if has_one_output else output_shapes(tape, device.wires)

        # A broadcast batch is split into its samples, unless the device is faster with it whole.
        keeps_batch = device.has_kernel and options.synthesis != "ancilla" and outputs is not Metric
        summed = tape if weights is None else tape.copy(measurements=[])
        self._splits_batch = bool(self._batch) and not (keeps_batch and can_stay_broadcast(summed))
        tapes = qml.transforms.broadcast_expand(tape)[0] if self._splits_batch else [tape]
        rows = [None] * len(tapes) if weights is None else np.split(weights, len(tapes))
        sources = [
            Source.of(sample, derivatives, options, device, outputs.name, row)
            for sample, row in zip(tapes, rows, strict=True)
            if derivatives
        ]
        is_limit = options.budget is not None
        self.programs = [program_for(x, outputs, self.budgets, is_limit) for x in sources]
        self.coin: Callable[[], float] = np.random.random
        self.tasks: dict[Task, list[Served]] = {}
        """Each task at this call's angles, with what each row of its estimate adds to."""
        self._divisions: dict[Task, Division] = {}
        self._served_by: dict[Served, list[tuple[Task, int]]] = defaultdict(list)
        for sample, (source, program) in enumerate(zip(sources, self.programs, strict=True)):
            self._bind(sample, program, source.gates.operations)
        if device.always_samples and None in self.budgets and self.tasks:
            raise UnsupportedError(
                f"{device.name} samples even when given no shots, and QNDM must know their "
                "number to choose its strengths. Set shots on the QNode."
            )
        self.estimates: list[dict[Task, Estimate]] = [{} for _ in self.budgets]
        self._values: list[list[dict[Input, Any]]] = [[] for _ in self.budgets]

    def _bind(self, sample: int, program: Program, gates: Sequence[Operator]) -> None:
        bind = Binding(methodcaller("bound", gates), lambda: self.coin())
        for division in program.divisions:
            allowances = {bind(task): share for task, share in division.allowances.items()}
            self._divisions |= dict.fromkeys(allowances, replace(division, allowances=allowances))
        for task, inputs in program.tasks.items():
            self.tasks[bind(task)] = [(sample, served) for served in inputs]
            for row, served in enumerate(inputs):
                self._served_by[sample, served].append((bind(task), row))

    def shots(self, task: Task, copy: int) -> int | None:
        """Return the shots that a task may spend, for one entry of the shot vector."""
        return self._divisions[task].shots(task, self.budgets[copy])

    @property
    def total_shots(self) -> int:
        """The most that it spends."""
        divisions = (division for program in self.programs for division in program.divisions)
        return self.device.runs * sum(d.total(n) for d in divisions for n in self.budgets if n)

    def run(self, copy: int) -> Batches[None]:
        """Yield the merged batches of all the tasks, and record their estimates."""
        runs = [d.run(self.budgets[copy]) for d in dict.fromkeys(self._divisions.values())]
        estimates = chain.from_iterable((yield from together(runs)))
        self.record(copy, dict(zip(self.tasks, estimates, strict=True)))

    @property
    def routing_known(self) -> bool:
        """Whether the gate counts made so far hold, with no swaps that had to be guessed."""
        guessed = any(program.setting.counter.guessed_routing for program in self.programs)
        return self.device.chip.routing_known and not guessed

    def tasks_serving(self, derivative: Derivative) -> list[Task]:
        inputs = (
            (sample, served)
            for output in range(len(self.shapes))
            for sample, program in enumerate(self.programs)
            for served in program.formulas[derivative, output].inputs
        )
        return list(dict.fromkeys(task for x in inputs for task, _ in self._served_by[x]))

    def record(self, copy: int, estimates: dict[Task, Estimate]) -> None:
        """Store the tasks' estimates, and add up those that serve the same input."""
        self.estimates[copy] = estimates
        self._values[copy] = [{} for _ in self.programs]
        values = self._values[copy]
        for task, estimate in estimates.items():
            for (sample, served), value in zip(self.tasks[task], estimate.value, strict=True):
                values[sample][served] = values[sample].get(served, 0.0) + value

    def value(self, derivative: Derivative, output: int, copy: int) -> np.ndarray:
        """Return a derivative in the output's shape, or zeros if it was not asked for."""
        key, shape = (tuple(sorted(derivative)), output), self.shapes[output]
        if not self.programs or key not in self.programs[0].formulas:
            return np.zeros(self._batch + shape)
        pairs = zip(self.programs, self._values[copy], strict=True)
        values = (program.formulas[key].value(own) for program, own in pairs)
        shape = shape if self._splits_batch else self._batch + shape
        arrays = [x if np.ndim(x) else np.full(shape, x + 0.0) for x in values]
        return np.stack(arrays) if self._splits_batch else arrays[0]

    def row(self, derivative: Derivative) -> np.ndarray:
        """Return one derivative of all outputs, flattened, for each shot-vector entry in turn."""
        copies, outputs = range(len(self.budgets)), range(len(self.shapes))
        return np.concatenate(
            [self.value(derivative, m, c).ravel() for c in copies for m in outputs]
        )

    def nested(self, result: Callable[[int, int], Any]) -> Any:
        """Return ``result(output, copy)``, nested by shot-vector entry and then by output."""
        outputs, copies = range(len(self.shapes)), range(len(self.budgets))
        return squeeze([squeeze([result(m, c) for m in outputs]) for c in copies])

    def sums(
        self, derivatives: Sequence[Derivative], weights: Any, output: int, copy: int
    ) -> Estimate:
        """Return weighted sums of derivatives, with their errors.

        ``weights`` is a dense or sparse matrix, with a row for each derivative and a column for
        each sum. The result has a row for each sum, in the shape of the output.
        """
        weights, batch = csr_array(weights), () if self._splits_batch else self._batch
        shape = (weights.shape[1], *batch, *self.shapes[output])

        def parts(sample: int) -> Iterator[tuple[np.ndarray, Estimate]]:
            slopes: dict[Task, list[tuple[int, int, float]]] = defaultdict(list)
            for row, derivative in enumerate(derivatives):
                formula = self.programs[sample].formulas[derivative, output]
                values = {
                    x: self._off_zero((sample, x), copy)
                    for x in formula.inputs
                    if not formula.is_linear
                }
                for served, slope in formula.slopes(values).items():
                    for task, place in self._served_by[sample, served]:
                        slopes[task].append((place, row, slope))
            for task, listed in slopes.items():
                places, rows, factors = map(list, zip(*listed, strict=True))
                size = len(task.derivatives), len(derivatives)
                table = csr_array((factors, (places, rows)), size) @ weights
                sums, step = np.unique(table.indices), max(_WEIGHTS_AT_ONCE // size[0], 1)
                for some in (sums[start : start + step] for start in range(0, len(sums), step)):
                    yield some, self.estimates[copy][task].combined(table[:, some].toarray())

        samples = [Estimate.gathered(shape, parts(k)) for k in range(len(self.programs))]
        values = np.array([self.value(derivative, output, copy) for derivative in derivatives])
        value = (weights.T @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        return replace(Estimate.stack(samples) if self._splits_batch else samples[0], value=value)

    def _off_zero(self, served: Served, copy: int) -> float:
        """Return a measured value, or its noise if that is larger.

        The error of a product would vanish where both its factors were read as zero.
        """
        estimates = ((self.estimates[copy][task], row) for task, row in self._served_by[served])
        noise = math.hypot(*(e.scatter[row] for e, row in estimates))
        value = self._values[copy][served[0]][served[1]]
        return math.copysign(max(abs(value), noise), value)

    def by_arguments(
        self, indices: Sequence[int], jacobian: np.ndarray, output: int, copy: int
    ) -> Estimate:
        """Apply the chain rule to the plan's derivatives, which are all of order 0, 1 or 2.

        ``jacobian`` has a row for each of the parameters ``indices``, and a column for each
        argument. The result has a row for each argument or, at order 2, for each pair of them.
        """
        if not self.derivatives:
            return Estimate(np.zeros((jacobian.shape[1], *self._batch, *self.shapes[output])))
        weights = chain_rule(self.derivatives, indices, jacobian)
        return self.sums(self.derivatives, weights, output, copy)

    def strengths(self, derivative: Derivative) -> tuple[float, ...]:
        """Return the strength of each circuit run for a derivative, once per broadcast sample."""
        estimates = (
            copy[task] for task in self.tasks_serving(derivative) for copy in self.estimates
        )
        ran = [
            reading.strength
            for estimate in estimates
            for reading in estimate.readings
            for _ in (self.device.pieces(reading.shots) if reading.shots else [None])
            if reading.strength
        ]
        return tuple(ran if self._splits_batch else ran * math.prod(self._batch))


def chain_rule(derivatives: Sequence[Derivative], indices: Sequence[int], jacobian: Any) -> Any:
    """Return the sparse weights of ``Plan.by_arguments``, with a row for each derivative."""
    row_of, weights = {index: row for row, index in enumerate(indices)}, csr_array(jacobian)
    rows = np.array([[row_of[index] for index in d] for d in derivatives]).T
    if len(rows) < 2:
        return weights[rows[0]] if len(rows) else np.ones((1, 1))
    # An entry off the diagonal stands for its mirror image too.
    pairs, (i, j) = kron(weights, weights, "csr"), rows
    return pairs[i * len(row_of) + j] + pairs[j * len(row_of) + i] * (i != j)[:, None]
