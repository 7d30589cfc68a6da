"""The bill for a derivative, and for the step that it is part of, before anything runs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import groupby
from math import comb
from typing import Any, NamedTuple, Unpack

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..compiler.metric import Metric
from ..compiler.plans import Plan
from ..compiler.tapes.measurements import is_differentiable
from ..compiler.tapes.parameters import metric_pairs, of_order, selected
from ..errors import OptionError, SizeLimitError, UnsupportedError
from ..frontend.autodiff.backend import Backend, Selection
from ..frontend.autodiff.weighted_sums import weights_for
from ..frontend.transforms.jacobians import Call
from ..frontend.transforms.through_costs import DRY_RUN, CostDerivatives
from ..frontend.transforms.tracing import tracer, with_qndm
from ..options import Options, QNDMOptions, parse_count, parse_indices
from . import tables
from .comparison import baselines
from .stages import Stage, first_sample, one_run
from .totals import Resources

MAX_ENTRIES = 100_000


@dataclass(frozen=True)
class PaperCount:
    """Table I of the paper, for one derivative at m shots (1 if there are none)."""

    method: str
    qubits: int
    runs: int
    gates_run: int


@dataclass(frozen=True, repr=False)
class ResourceEstimate:
    """The counts for all distinct derivatives of one order, at the QNode's shots and budget."""

    derivatives: int
    qndm: Resources
    grouped: Resources
    """Parameter shift, with one circuit for each group of terms that commute qubit by qubit."""
    term_by_term: Resources
    paper: tuple[PaperCount, ...]
    """What the paper's Table I predicts. It is empty past second order, where that ends."""
    forward: Resources
    """The forward pass, which a step pays once: in groups, or as ``forward_budget`` has it."""
    modes: dict[str, int]
    """How many derivatives each way serves, in whole or in part.

    The ways are ``"standard"``, ``"reversed"``, ``"direct"``, ``"fallback"`` and, under
    ``small_angles``, ``"window"``.
    """
    shots_range: tuple[int, int] | None
    """The shots of QNDM's smallest and largest circuit. A pilot can move them a little."""
    max_gates: int
    """The two-qubit gates of QNDM's deepest circuit."""
    jobs: int
    """How often QNDM would submit circuits to this device, for these derivatives."""
    metric: Resources
    """The metric tensor, if it was asked for."""
    step: Resources
    """A whole step: the forward pass, the derivatives of every order up to this, and any metric."""
    step_jobs: int
    step_seconds: float | None
    """On IBM, the time that a step is likely to be billed: 2 s a job, and 0.35 ms a shot."""
    routing_known: bool
    """False if the device's compiler will route some gates, so that their counts are a guess."""

    def _render(self, table: Callable[[tables.Rows], str]) -> list[str]:
        methods = {
            "QNDM": self.qndm,
            "parameter shift, grouped": self.grouped,
            "parameter shift, term by term": self.term_by_term,
            "forward pass": self.forward,
            **({"metric": self.metric} if self.metric.circuits else {}),
        }
        parts = [
            f"Derivatives: {self.derivatives:,}. Counted at equal settings, not at equal error.",
            table([{"method": name, **asdict(counts)} for name, counts in methods.items()]),
        ]
        ways = ", ".join(f"{name} for {count:,}" for name, count in self.modes.items())
        shots = ", and {:,} to {:,} shots".format(*self.shots_range) if self.shots_range else ""
        parts.append(
            f"QNDM measures by: {ways or 'nothing'}. Jobs: {self.jobs:,}. "
            f"One circuit has up to {self.max_gates:,} two-qubit gates{shots}."
        )
        seconds = f" Likely seconds on IBM: {self.step_seconds:,.0f}." if self.step_seconds else ""
        parts.append(
            f"A whole step has {self.step.shots:,} shots. Jobs: {self.step_jobs:,}.{seconds}"
        )
        if not self.routing_known:
            parts.append(
                "Routing is unknown: the compiler will add swaps, so gate counts are a guess."
            )
        return parts

    def paper_table(self) -> str:
        """``paper`` as a table for printing."""
        if not self.paper:
            return "The paper's Table I ends at second order."
        table = tables.as_text([asdict(row) for row in self.paper])
        return f"The paper's Table I, for one derivative:\n{table}"

    def __repr__(self) -> str:
        return "\n".join(self._render(tables.as_text))

    def _repr_html_(self) -> str:
        return "<br>".join(self._render(tables.as_html))


def estimate_resources(
    qnode: qml.QNode | Callable,
    *,
    order: int = 1,
    metric: bool | Mapping[str, Any] = False,
    argnums: int | Sequence[int] | None = None,
    **options: Unpack[QNDMOptions],
) -> Callable[..., ResourceEstimate]:
    """Count what the derivatives of a QNode would take, by QNDM and by parameter shift.

    It is called like ``qml.specs``, and runs nothing. Gates are counted as CNOTs and one-qubit
    gates, for the synthesis that the QNode's device would get. On a simulator, pass
    ``synthesis="network"`` or ``connectivity`` to see the bill on hardware.

    Args:
        qnode: A QNode, whose whole Jacobian is counted. Or a cost: a function that calls QNodes
            and returns one number, such as a loss over a batch. It is called with made-up results,
            so a cost that branches on them may take another path when it runs.
        order: 1 for the gradient, 2 for the Hessian, and so on.
        metric: Whether a step also measures the metric tensor. In place of True, give the keywords
            of ``qndm_metric_tensor``, such as ``{"approx": "block-diag", "budget": 100}``.
        argnums: The arguments to differentiate. By default, those that require a gradient, or else
            the first.
        **options: The options of QNDM, over any that the QNode has.

    Returns:
        A function of the QNode's arguments, which gives a ``ResourceEstimate``.

    Raises:
        OptionError: If an option is unknown or cannot be met.
        UnsupportedError: If the QNode cannot be differentiated, or runs several circuits for a
            call. If a cost is given with a metric or a higher order.
        SizeLimitError: If there are more than 100,000 derivatives, or the circuit is past a limit.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def circuit(x):
        ...     qml.RY(x, 0)
        ...     return qml.expval(qml.X(0) + qml.Y(0) + qml.Z(0))
        >>> bill = estimate_resources(circuit)(0.5)
        >>> bill.qndm.circuits, bill.grouped.circuits
        (1, 6)
    """
    order = parse_count("order", order, 1)
    if not isinstance(metric, bool | Mapping):
        raise OptionError(f"metric must be True, False or a dict of keywords, not {metric!r}.")
    has_metric, keywords = metric is not False, {} if isinstance(metric, bool) else dict(metric)
    approx, is_cost = keywords.pop("approx", None), not isinstance(qnode, qml.QNode)
    if is_cost and (order != 1 or has_metric or not callable(qnode)):
        raise UnsupportedError(
            "estimate_resources takes a QNode or, for order=1 and no metric, a cost that calls one."
        )
    Options.parse(options, complete=False)
    positions = None if argnums is None else parse_indices("argnums", argnums)
    if not is_cost:
        trace = tracer(qnode, argnums, dict(options))
        trace_state = tracer(qnode, argnums, {**options, **keywords}, state_only=True)

    def estimate(*args: Any, **kwargs: Any) -> ResourceEstimate:
        for_metric = Stage()
        if is_cost:
            circuits = _circuits_of(qnode, Call.of(args, kwargs, positions), dict(options))
        else:
            traced = trace(args, kwargs)
            circuits = [Billed(traced.backend, traced.plain_tape)]
        if (count := sum(circuit.count(order) for circuit in circuits)) > MAX_ENTRIES:
            raise SizeLimitError(
                f"There are {count:,} distinct derivatives of order {order}; the limit is "
                f"{MAX_ENTRIES:,}. Select fewer parameters with argnum."
            )
        if has_metric:
            state = trace_state(args, kwargs)
            tape, backend = state.plain_tape, state.backend
            pairs = metric_pairs(tape, approx, backend.options)
            for_metric.add(backend, [Plan(tape, pairs, backend.options, backend.info, Metric)])
        return _bill(circuits, order, for_metric)

    return estimate


class Billed(NamedTuple):
    """A circuit that a step differentiates."""

    backend: Backend
    tape: QuantumScript
    weights: np.ndarray | None = None
    """A cost's slope by each result."""

    def count(self, order: int) -> int:
        parameters = set(selected(self.tape.trainable_params, self.backend.options.argnum))
        return comb(len(parameters) + order - 1, order)

    def plan(self, order: int) -> Plan:
        tape, options, weights = self.tape, self.backend.options, None
        wanted = of_order(tape, order, options)
        if self.weights is not None and wanted and options.coupling == "auto":
            # Made-up results may give slopes that cancel or are not finite, unlike real ones.
            slopes = np.nan_to_num(self.weights, posinf=0, neginf=0)
            slopes = (slopes if slopes.any() else 1) * np.geomspace(1, 0.9, len(slopes))
            weights = weights_for(tape, slopes, wanted[-1][0], self.backend)
        # Without the kernel a broadcast batch is split, so that each sample's circuits count.
        info = replace(self.backend.info, has_kernel=False)
        return Plan(tape, wanted, options, info, weights=None if weights is None else weights[0].T)


def _circuits_of(cost: Callable, call: Call, options: dict[str, Any]) -> list[Billed]:
    def prepare(qnode: qml.QNode, selection: Selection) -> qml.QNode:
        return with_qndm(_only_differentiable(qnode), options, selection)

    found = CostDerivatives(cost, call, prepare, DRY_RUN).circuits if call.positions else []
    if not found:
        raise UnsupportedError(
            "estimate_resources needs a cost that calls a QNode, and has a trainable argument."
        )
    return [Billed(circuit.backend, circuit.tape, circuit.weights) for circuit in found]


@qml.transform
def _only_differentiable(tape: QuantumScript) -> tuple[list[QuantumScript], Callable]:
    """No other results can be made up, so such a circuit would really run."""
    if not is_differentiable(tape):
        raise UnsupportedError(
            "estimate_resources cannot price a cost whose QNode returns samples, counts or a "
            "state. Take that call out of the cost."
        )
    return [tape], lambda results: results[0]


def _bill(circuits: Sequence[Billed], order: int, metric: Stage) -> ResourceEstimate:
    forward, *derivatives = (Stage() for _ in range(order + 1))
    for _, own in groupby(circuits, lambda circuit: id(circuit.backend)):
        backend = (call := list(own))[0].backend
        for its_order, stage in enumerate(derivatives, 1):
            stage.add(backend, [circuit.plan(its_order) for circuit in call])
        forward.add_forward(backend, [circuit.tape for circuit in call])
    grouped = term_by_term = Resources()
    paper: tuple[PaperCount, ...] = ()
    for backend, tape, _ in circuits:
        shift = baselines.parameter_shift(
            first_sample(tape), of_order(tape, order, backend.options)
        )
        ansatz, points = one_run(backend, tape), (tape.batch_size or 1) * len(shift.circuits)
        terms, groups, singles = baselines.settings(tape)
        grouped += ansatz * (points * groups)
        term_by_term += ansatz * (points * singles)
        paper = paper or _paper(order, ansatz, terms, tape)
    ours, stages = derivatives[-1], [forward, *derivatives, metric]
    shots = [circuit.shots for circuit in ours.each if circuit.shots]
    return ResourceEstimate(
        derivatives=sum(circuit.count(order) for circuit in circuits),
        qndm=ours.total,
        grouped=grouped,
        term_by_term=term_by_term,
        paper=paper,
        forward=forward.total,
        modes=dict(sorted(ours.modes.items())),
        shots_range=(min(shots), max(shots)) if shots else None,
        max_gates=max((circuit.two_qubit_gates for circuit in ours.each), default=0),
        jobs=ours.jobs,
        metric=metric.total,
        step=sum((stage.total for stage in stages), Resources()),
        step_jobs=sum(stage.jobs for stage in stages),
        step_seconds=sum(stage.seconds for stage in stages) or None,
        routing_known=all(stage.routing_known for stage in stages),
    )


def _paper(
    order: int, circuit: Resources, terms: int, tape: QuantumScript
) -> tuple[PaperCount, ...]:
    if order > 2:
        return ()
    n, k, m, stops = circuit.qubits, circuit.gates, tape.shots.total_shots or 1, 2**order
    return (
        PaperCount("QNDM", n + 2, m, m * (k + 4 * stops * n * terms)),
        PaperCount("direct measurement", n, stops * m, stops * m * terms * (k + 2 * n)),
    )
