"""Finds the circuits and jobs of one stage of a step, such as its gradient, without running it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import pennylane as qml
from pennylane.tape import QuantumScript

from ..circuits.couplings.counting import GateCounter
from ..compiler.plans import Plan
from ..compiler.running import nominal_batches
from ..compiler.tapes.measurements import is_mean
from ..devices.jobs import count_jobs
from ..devices.meter import Cost, cost_of
from ..frontend.autodiff.backend import Backend
from ..frontend.autodiff.forward import value_plan
from .comparison import baselines
from .totals import Resources, count_each

# IBM bills about this long for a job, and for each of its shots.
_IBM_JOB_SECONDS, _IBM_SHOT_SECONDS = 2.0, 0.35e-3


class Stage:
    """Adds up what the calls to some QNodes send. The tapes of one call share their jobs."""

    def __init__(self) -> None:
        self.each: list[Resources] = []
        self.modes: Counter[str] = Counter()
        self.jobs, self.seconds, self.routing_known = 0, 0.0, True

    @property
    def total(self) -> Resources:
        return sum(self.each, Resources())

    def add(self, backend: Backend, plans: Sequence[Plan]) -> None:
        for plan in plans:
            served = {(task.kind, x) for task, inputs in plan.tasks.items() for x in inputs}
            self.modes.update(kind for kind, _ in served)
        if plans:
            counter = GateCounter(plans[0].device.chip)
            sent = list(nominal_batches(*plans))
            each = iter(count_each([circuit for batch in sent for circuit in batch], counter))
            for batch in sent:
                self._submit(backend, [next(each) for _ in batch], batch, backend.info.runs)
            self.routing_known &= plans[0].device.chip.routing_known and not counter.guessed_routing

    def add_forward(self, backend: Backend, tapes: Sequence[QuantumScript]) -> None:
        """Add a forward pass: in PennyLane's groups, but for what ``forward_budget`` covers."""
        plans, tapes = forward_parts(backend, tapes)
        self.add(backend, plans)
        each, sent = [], []
        for tape in tapes:
            for circuit, cost in _as_run(backend, tape):
                one = replace(one_run(backend, tape), shots=cost.shots // cost.circuits)
                one = replace(one, two_qubit_gates_run=one.two_qubit_gates * one.shots)
                each += [one] * cost.circuits
                sent += [circuit] * cost.circuits
        self._submit(backend, each, sent)

    def _submit(
        self, backend: Backend, each: list[Resources], sent: list[QuantumScript], runs: int = 1
    ) -> None:
        jobs = count_jobs(sent, backend.info, [circuit.gates for circuit in each])
        each = each * runs
        self.each, self.jobs = self.each + each, self.jobs + jobs
        if backend.info.qiskit_qubits is not None and backend.info.is_service:
            self.seconds += _IBM_JOB_SECONDS * jobs + _IBM_SHOT_SECONDS * sum(c.shots for c in each)


def forward_parts(
    backend: Backend, tapes: Sequence[QuantumScript]
) -> tuple[list[Plan], list[QuantumScript]]:
    """Return the plans for what ``forward_budget`` covers, and tapes with the other outputs."""
    if backend.options.forward_budget is None:
        return [], list(tapes)
    info = replace(backend.info, has_kernel=False)
    plans = (value_plan(tape, backend.options, info) for tape in tapes)
    others = (t.copy(measurements=[m for m in t.measurements if not is_mean(m)]) for t in tapes)
    return list(filter(None, plans)), [tape for tape in others if tape.measurements]


def forward_shots(backend: Backend, tape: QuantumScript) -> int:
    plans, others = forward_parts(backend, [tape])
    costs = (cost for other in others for _, cost in _as_run(backend, other))
    return sum(plan.total_shots for plan in plans) + sum(cost.shots for cost in costs)


def _as_run(backend: Backend, tape: QuantumScript) -> list[tuple[QuantumScript, Cost]]:
    """Return the circuits of a forward pass, as the device splits and groups them.

    Without shots it would not, and with very many terms that is too slow. Ours then stand in.
    """
    terms, groups, _ = baselines.settings(tape)
    if not tape.shots or terms > baselines.MOST_WORDS_TO_COLOUR:
        runs = (tape.batch_size or 1) * groups * backend.info.runs
        return [(tape, Cost(runs, runs * (tape.shots.total_shots or 0)))] * bool(runs)
    pipeline = backend.device.preprocess_transforms(backend.submitter.config)
    circuits = pipeline((tape.copy(shots=tape.shots.total_shots),))[0]
    costs = [cost_of(circuit, backend.info, ours=False) for circuit in circuits]
    return [(circuit, cost) for circuit, cost in zip(circuits, costs, strict=True) if cost.circuits]


def first_sample(tape: QuantumScript) -> QuantumScript:
    return qml.transforms.broadcast_expand(tape)[0][0] if tape.batch_size else tape


def one_run(backend: Backend, tape: QuantumScript) -> Resources:
    """Return what the user's own circuit takes, for one sample."""
    info = backend.info.with_options(backend.options)
    return count_each([first_sample(tape)], GateCounter(info.chip))[0]
