"""A plan: the tasks behind some derivatives of one tape, and how their estimates combine."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..devices.description import DeviceInfo
from ..errors import QNDMError, UnsupportedError
from ..estimation.probes import Estimate
from ..options import Options
from ..protocols.detector_tasks import DetectorTask
from ..protocols.tasks import Slots, Task, Turn
from ..tapes.measurements import (
    batch_shape,
    can_stay_broadcast,
    check_measurements,
    output_shapes,
    with_integer_wires,
)
from ..tapes.parameters import Derivative, squeeze
from .limits import (
    GateLimitError,
    as_used,
    check_budget,
    check_gates,
    check_shots,
    check_simulated_shots,
)
from .metric import Metric
from .outputs import Outputs, Source
from .warnings import warn_of_unknown_routing, warn_of_weak_coupling

Need = tuple[Source, Slots]
"""One derivative of one measured quantity, which the formula of an output takes as an input."""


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
        kind: Callable[..., Outputs | Metric] = Outputs,
        weights: np.ndarray | None = None,
    ) -> None:
        """``weights``, with a row for each sample, sums the outputs into one."""
        check_measurements(tape)
        if device.refusal:
            raise UnsupportedError(device.refusal)
        tape = with_integer_wires(tape)
        self._coins: dict[tuple[Task, int], float] = {}
        # If a limit rules out what "auto" chooses, each of the other modes is tried in turn.
        refusals: list[QNDMError] = []
        other_modes = ("hybrid", "reversed", "standard") if options.mode == "auto" else ()
        for mode in (None, *other_modes):
            try:
                tried = options if mode is None else replace(options, mode=mode)
                self._build(tape, derivatives, tried, device, kind, weights)
                break
            except QNDMError as refusal:
                refusals.append(refusal)
        else:
            caps = [r.args[1:] for r in refusals if isinstance(r, GateLimitError)]
            # Name the lowest max_gates that any mode could meet.
            raise GateLimitError(options, *min(caps)) if len(caps) > 1 else refusals[0]

    def _build(
        self,
        tape: QuantumScript,
        derivatives: Collection[Derivative],
        options: Options,
        device: DeviceInfo,
        kind: Callable[..., Outputs | Metric],
        weights: np.ndarray | None,
    ) -> None:
        self._tape_shots = list(tape.shots) or [None]
        if options.budget is not None:
            tape = tape.copy(
                shots=[options.budget] * len(self._tape_shots),
                trainable_params=tape.trainable_params,
            )
        device = as_used(device, options, min(tape.shots, default=None))
        self.options, self.device = options, device
        has_one_output = kind is Metric or weights is not None
        self.shapes = [()] if has_one_output else output_shapes(tape, device.wires)
        self.budgets: list[int | None] = list(tape.shots) or [None]
        self._batch, self._derivatives = batch_shape(tape), set(derivatives)
        keeps_batch = device.has_kernel and options.synthesis != "ancilla" and kind is not Metric
        self._splits_batch = bool(self._batch) and not (keeps_batch and can_stay_broadcast(tape))
        tapes = qml.transforms.broadcast_expand(tape)[0] if self._splits_batch else [tape]
        extras = (
            [()] * len(tapes) if weights is None else [(w,) for w in np.split(weights, len(tapes))]
        )
        self._samples = [
            kind(t, derivatives, options, device, *extra)
            for t, extra in zip(tapes, extras, strict=True)
            if derivatives
        ]
        self._budget_shares = self._budget_shares_of(derivatives)
        self.tasks = _tasks_for(self._budget_shares)
        self.estimates: list[dict[Task, Estimate]] = [{} for _ in self.budgets]
        self._values: list[dict[Need, Any]] = [{} for _ in self.budgets]
        self._check()
        # The deepest circuit that is not calibrated shows how far noise shrinks the derivatives.
        uncalibrated = [t for t in self.tasks if isinstance(t, DetectorTask) and not t.calibrates]
        if uncalibrated and not device.noiseless:
            max(uncalibrated, key=DetectorTask.two_qubit_gates).watches = True

    def _budget_shares_of(self, derivatives: Iterable[Derivative]) -> dict[Need, float]:
        """Return how many budgets each need gets. A derivative divides one among its needs."""
        shares: dict[Need, float] = defaultdict(float)
        for derivative, output, sample in product(
            derivatives, range(len(self.shapes)), self._samples
        ):
            needs = needs_of(partial(sample.formula, output, derivative))
            for need in needs:
                shares[need] += 1 / len(needs)
        return shares

    def _check(self) -> None:
        options, device = self.options, self.device
        if device.always_samples and None in self.budgets and self.tasks:
            raise UnsupportedError(
                f"{device.name} samples even when given no shots, and QNDM must know their number "
                "to choose its strengths. Set shots on the QNode."
            )
        check_gates(self.tasks, options, max(map(len, self._derivatives), default=0))
        smallest_copy = int(np.argmin([budget or 0 for budget in self.budgets]))
        least_budget: dict[Need, float] = defaultdict(float)
        for task, needs in self.tasks.items():
            check_shots(task, self.shots(task, smallest_copy), options, device)
            check_simulated_shots(self.shots(task, smallest_copy), device)
            for need in () if task.fallback_reason else needs:
                least_budget[need] += task.least_shots / len(needs) / self._budget_shares[need]
        check_budget(max(least_budget.values(), default=0), options)

    @property
    def circuits_after_pilots(self) -> int:
        """A rough count of the circuits that follow the pilots, for a progress bar."""
        piloted = (
            t for t in self.tasks if self.device.adaptive and t.needs_pilot(self.shots(t, 0))
        )
        per_strength = sum(task.least_shots // self.device.shots_range[0] for task in piloted)
        return 4 * len(self.budgets) * per_strength

    @property
    def routing_known(self) -> bool:
        """Whether the gate counts made so far hold, with no swaps that had to be guessed."""
        guessed = any(sample.setting.counter.guessed_routing for sample in self._samples)
        return self.device.chip.routing_known and not guessed

    def warn_before_running(self, device: object = None) -> None:
        warn_of_weak_coupling({t: self.shots(t, 0) for t in self.tasks}, self.options, device)
        warn_of_unknown_routing(self.options, self.routing_known)

    @property
    def worst_damping(self) -> float:
        """The largest fraction of a derivative lost to noise. Parts weigh by squared norm."""
        dampings: dict[Need, list[tuple[float, float]]] = defaultdict(list)
        for task, estimate in self.estimates[0].items():
            rows = np.broadcast_to(estimate.damping, estimate.value.shape)
            # The task that measures readout errors has no kind, and is skipped.
            for need, row in zip(self.tasks[task], rows, strict=True) if task.kind else ():
                dampings[need].append((float(np.max(row)), task.norm))
        averages = []
        for parts in dampings.values():
            values, norms = np.transpose(parts)
            averages.append(np.average(values, weights=(norms / (norms.max() or 1)) ** 2 + 1e-30))
        return max(averages, default=0.0)

    def turn(self, task: Task, copy: int, beside_pilots: bool = False) -> Turn:
        # A transform on a tape replays each run to read its results, so the draw must be kept.
        def coin() -> float:
            if (task, copy) not in self._coins:
                self._coins[task, copy] = np.random.random()
            return self._coins[task, copy]

        return Turn(self.shots(task, copy), beside_pilots, coin)

    def shots(self, task: Task, copy: int) -> int | None:
        """Return the shots that a task may spend, for one entry of the shot vector."""
        if task.fallback_reason:
            return self._tape_shots[copy] or self.budgets[copy]
        if (budget := self.budgets[copy]) is None:
            return None
        pairs = zip(self.tasks[task], task.shares.values(), strict=True)
        total_share = sum(self._budget_shares[need] * share for need, share in pairs)
        return max(int(budget * total_share + 1e-6), 1)

    def strengths(self, derivative: Derivative) -> tuple[float, ...]:
        """Return the strength of each circuit run for a derivative, once per broadcast sample."""
        estimates = (copy[task] for task in self.tasks_for(derivative) for copy in self.estimates)
        ran = [
            probe.strength
            for estimate in estimates
            for probe in estimate.probes
            for _ in (self.device.pieces(probe.shots) if probe.shots else [None])
            if probe.strength
        ]
        return tuple(ran if self._splits_batch else ran * math.prod(self._batch))

    def record(self, copy: int, estimates: dict[Task, Estimate]) -> None:
        """Store the tasks' estimates, and add up those that serve the same need."""
        self.estimates[copy], values = estimates, self._values[copy]
        values.clear()
        for task, estimate in estimates.items():
            for need, value in zip(self.tasks[task], estimate.value, strict=True):
                values[need] = values.get(need, 0.0) + value

    def value(self, derivative: Derivative, output: int, copy: int) -> np.ndarray:
        """Return a derivative in the output's shape, or zeros if it was not asked for."""
        derivative, shape = tuple(sorted(derivative)), self.shapes[output]
        if derivative not in self._derivatives:
            return np.zeros(self._batch + shape)
        values = (
            s.formula(output, derivative, self._values[copy].__getitem__) for s in self._samples
        )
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

    def errors(
        self, weights: Mapping[Derivative, np.ndarray], output: int, copy: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the noise and likely bias of weighted sums of derivatives, one per column."""
        shape = (*self.shapes[output], len(next(iter(weights.values()), ())))
        batched_shape = self._batch + shape
        noises, biases = np.zeros(
            (2, *(batched_shape if self._splits_batch else (1, *batched_shape)))
        )
        for number, sample in enumerate(self._samples):
            need_weights: dict[Need, Any] = {}
            for derivative, weight in weights.items():
                formula = partial(sample.formula, output, derivative)
                for need in needs_of(formula):
                    sensitivity = _sensitivity(formula, self._values[copy], need)
                    need_weights[need] = need_weights.get(need, 0) + weight * sensitivity
            for task, needs in self.tasks.items():
                if not need_weights.keys().isdisjoint(needs):
                    table = np.array(
                        [need_weights.get(need, np.zeros(shape[-1])) for need in needs]
                    )
                    noise, bias = self.estimates[copy][task].errors_of_sums(table)
                    noises[number] = np.hypot(noises[number], noise)
                    biases[number] += bias
        return noises.reshape(batched_shape), biases.reshape(batched_shape)

    def tasks_for(self, derivative: Derivative) -> list[Task]:
        formulas = (
            partial(s.formula, m, derivative)
            for m in range(len(self.shapes))
            for s in self._samples
        )
        needs = {need for formula in formulas for need in needs_of(formula)}
        return [task for task, served in self.tasks.items() if not needs.isdisjoint(served)]


def _tasks_for(budget_shares: Mapping[Need, float]) -> dict[Task, list[Need]]:
    """Group the derivatives by observable, so that a protocol can share circuits between them."""
    wanted: dict[Source, list[Slots]] = defaultdict(list)
    for source, slots in budget_shares:
        wanted[source].append(slots)
    return {
        task: [(source, served) for served in task.shares]
        for source, derivatives in wanted.items()
        for task in source(derivatives, min(1, *(budget_shares[source, d] for d in derivatives)))
    }


def needs_of(formula: Callable) -> list[Need]:
    """Return the needs that a formula reads, found by evaluating it on NaN."""
    found: dict[Need, float] = {}
    formula(lambda need: found.setdefault(need, np.nan))
    return list(found)


def _sensitivity(formula: Callable, values: Mapping[Need, Any], moved: Need) -> float:
    """Return a formula's derivative by its input ``moved``, by the complex-step method."""
    size = 1e-10 * (np.max(np.abs(values[moved])) or 1.0)
    step = formula(lambda need: values[need] + 1j * size * (need == moved))
    return float(np.mean(np.imag(step)) / size)
