"""Runs QNDM against parameter shift and the Hadamard test, at equal total shots."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.measurements import ExpectationMP
from pennylane.tape import QuantumScript

from ..autodiff.device import qndm_device
from ..circuits.gates import can_undo
from ..devices.plug_ins import describe
from ..errors import OptionError, UnsupportedError
from ..options import Options, parse_choice, parse_indices
from ..planning.plans import Plan
from ..tapes.parameters import Derivative, gate_parameters, of_order
from ..transforms.tracing import tracer
from . import baselines
from .report import HADAMARD, QNDM, SHIFT, Comparison
from .resources import planned_batches
from .sampling import GroupedSampler
from .totals import count_resources

# Progress is shown once a comparison has taken this long.
_PATIENCE_SECONDS = 3


@dataclass(frozen=True)
class _Contender:
    """One method at one budget."""

    method: str
    budget: int
    circuits: int
    shots: int
    two_qubit_gates: int
    run: Callable[[Device], np.ndarray]


def compare(
    qnode: qml.QNode,
    *,
    order: int = 1,
    shots: int | Sequence[int] = (1_000, 10_000, 100_000),
    seeds: int = 5,
    device: Device | None = None,
    progress: bool = True,
    argnums: int | Sequence[int] | None = None,
    **options: Any,
) -> Callable[..., Comparison]:
    """Find out whether QNDM pays for a QNode that returns one expectation value.

    The derivatives are those with respect to the gates' parameters. The QNode's own device and
    shots are never used. Two-qubit gates are counted for the compact synthesis, as on hardware.

    Args:
        qnode: A QNode of unitary gates.
        order: 1 for the gradient, 2 for the Hessian.
        shots: Budgets for each derivative. Every method gets the same total, and sits out a budget
            that is less than one shot for each of its circuits.
        seeds: How often each method runs at each budget.
        device: Where to spend the shots, with ``order`` spare wires numbered from the lowest free
            integer. By default, a seeded ``lightning.qubit``.
        progress: Whether a long run reports on ``stderr``.
        argnums: The arguments to differentiate. By default, those that require a gradient, or else
            the first.
        **options: The options of QNDM, over any that the QNode has.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def circuit(x):
        ...     qml.RY(x, 0)
        ...     return qml.expval(qml.X(0) + qml.Z(0))
        >>> result = compare(circuit, shots=1000, seeds=3)(0.5)
        >>> [record["method"] for record in result.records]
        ['QNDM', 'parameter shift', 'Hadamard']
    """
    parse_choice("order", order, (1, 2))
    budgets = sorted(set(parse_indices("shots", shots)))
    if not budgets or budgets[0] == 0 or not isinstance(seeds, int) or seeds < 1:
        raise OptionError("shots must hold at least one positive budget, and seeds be at least 1.")
    trace = tracer(qnode, argnums, options)

    def run(*args: Any, **kwargs: Any) -> Comparison:
        traced = trace(args, kwargs)
        tape = _comparable(traced.plain_tape)
        wanted = of_order(tape, order, traced.options)
        shift = baselines.parameter_shift(tape, wanted)

        def device_for(seed: int) -> Device:
            return qml.device("lightning.qubit", seed=seed) if device is None else device

        contenders = [_qndm(tape, wanted, traced.options, m, device_for(0)) for m in budgets]
        if not contenders[0].circuits:
            raise UnsupportedError(
                "Every derivative is zero by structure: there is nothing to compare."
            )
        contenders += _grouped(SHIFT, shift, budgets)
        if len(contenders) == len(budgets):
            raise OptionError(
                "Every budget is below one shot a circuit of parameter shift. Raise shots."
            )
        if (hadamard := baselines.hadamard(tape, wanted)) is not None:
            contenders += _grouped(HADAMARD, hadamard, budgets)
        exact = shift.combine(
            qml.execute(shift.tapes, qml.device("lightning.qubit"), interface=None)
        )
        return Comparison(_race(contenders, exact, seeds, device_for, progress))

    return run


def _comparable(tape: QuantumScript) -> QuantumScript:
    single = len(tape.measurements) == 1 and isinstance(tape.measurements[0], ExpectationMP)
    unitary = all(
        can_undo(op) or isinstance(op, qml.operation.StatePrepBase) for op in tape.operations
    )
    if not (single and unitary) or tape.batch_size is not None:
        raise UnsupportedError(
            "compare needs one unbatched circuit of unitary gates that returns one qml.expval. "
            "Compare one output and one sample at a time."
        )
    gates = gate_parameters(tape)
    return QuantumScript(tape.operations, tape.measurements, trainable_params=gates)


def _qndm(
    tape: QuantumScript, wanted: list[Derivative], options: Options, budget: int, example: Device
) -> _Contender:
    tape = QuantumScript(tape.operations, tape.measurements, shots=budget)

    def run(device: Device) -> np.ndarray:
        backend = qndm_device(device).backend_for({})
        plan = Plan(tape, wanted, options, backend.info)
        backend.run(plan)
        return np.array([plan.value(entry, 0, 0) for entry in wanted])

    device = describe(example)
    on_hardware = replace(options, synthesis="compact") if options.synthesis == "auto" else options
    sent = planned_batches(Plan(tape, wanted, on_hardware, device))
    bill = count_resources([circuit for batch in sent for circuit in batch])
    return _Contender(QNDM, budget, bill.circuits, bill.shots, bill.two_qubit_gates_run, run)


def _grouped(method: str, baseline: baselines.Baseline, budgets: list[int]) -> list[_Contender]:
    sampler = GroupedSampler(baseline)
    gates = count_resources(sampler.circuits()).two_qubit_gates
    shares = {m: m * len(baseline.terms) // max(len(sampler), 1) for m in budgets}
    return [
        _Contender(
            method, m, len(sampler), n * len(sampler), n * gates, partial(sampler.run, shots=n)
        )
        for m, n in shares.items()
        if n and len(sampler)
    ]


def _race(
    contenders: list[_Contender],
    exact: np.ndarray,
    seeds: int,
    device_for: Callable[[int], Device],
    progress: bool,
) -> list[dict[str, Any]]:
    records, began, shown = [], time.perf_counter(), False
    for number, contender in enumerate(contenders):
        started, squares = time.perf_counter(), []
        for run in range(number * seeds, (number + 1) * seeds):
            squares.append(np.mean((contender.run(device_for(run)) - exact) ** 2))
            if progress and time.perf_counter() - began > _PATIENCE_SECONDS:
                shown = True
                print(
                    f"\rcompare: run {run + 1} of {len(contenders) * seeds}",
                    end="",
                    file=sys.stderr,
                    flush=True,
                )
        records.append(
            {
                "method": contender.method,
                "budget": contender.budget,
                "error": float(np.sqrt(np.mean(squares))),
                "circuits": contender.circuits,
                "shots": contender.shots,
                "two_qubit_gates": contender.two_qubit_gates,
                "seconds": (time.perf_counter() - started) / seeds,
            }
        )
    if shown:
        print(file=sys.stderr)
    return records
