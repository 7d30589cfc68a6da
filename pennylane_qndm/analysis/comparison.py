"""Runs QNDM against parameter shift and the Hadamard test, at equal total shots."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.measurements import ExpectationMP
from pennylane.tape import QuantumScript

from ..circuits.gates import can_undo
from ..errors import OptionError, UnsupportedError
from ..options import MODES, Options, parse_choice, parse_count, parse_indices
from ..paulis.observables import plain_label
from ..progress import Progress
from ..tapes.measurements import with_integer_wires
from ..tapes.parameters import gate_parameters
from ..transforms.jacobians import Call
from ..transforms.tracing import with_qndm
from . import baselines
from .contenders import Contender, Problem
from .costs import WeightedTape, tapes_of, weighted_tapes
from .report import HADAMARD, QNDM, SHIFT, Comparison


def compare(
    qnode: qml.QNode | Callable,
    *,
    order: int = 1,
    shots: int | Sequence[int] = (1_000, 10_000, 100_000),
    seeds: int = 5,
    device: Device | None = None,
    progress: bool = True,
    argnums: int | Sequence[int] | None = None,
    **options: Any,
) -> Callable[..., Comparison]:
    """Find out whether QNDM pays for a problem, and in which mode.

    It runs each mode, parameter shift and the Hadamard test on a local simulator, at equal total
    shots. The derivatives are those with respect to the gates' parameters. The QNode's own device
    and shots are never used. Two-qubit gates are counted as they would run on hardware.

    Args:
        qnode: A QNode of unitary gates that returns expectation values, perhaps for a batch. Or a
            cost: a function that calls such QNodes and returns one number.
        order: 1 for the gradient, 2 for the Hessian.
        shots: Budgets for each derivative. Every method gets the same total, and sits out a budget
            that is less than one shot for each of its circuits.
        seeds: How often each method runs at each budget.
        device: Where to spend the shots, with ``order`` spare wires numbered from the lowest free
            integer. By default, a seeded ``lightning.qubit``.
        progress: Whether a long run reports on ``stderr``.
        argnums: The arguments to differentiate. By default, those that require a gradient, or else
            the first.
        **options: The options of QNDM, over any that the QNode has. With ``mode``, only that
            mode runs.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def circuit(x):
        ...     qml.RY(x, 0)
        ...     return qml.expval(qml.X(0) + qml.Z(0))
        >>> result = compare(circuit, shots=1000, seeds=3)(0.5)
        >>> [record["method"] for record in result.records][:4]
        ['QNDM', 'parameter shift', 'Hadamard', 'QNDM, reversed']
    """
    order = int(parse_choice("order", order, (1, 2)))
    budgets = sorted(set(parse_indices("shots", shots)))
    seeds = parse_count("seeds", seeds, 1)
    if not budgets or budgets[0] == 0:
        raise OptionError("shots must hold at least one budget, and all must be positive.")
    is_qnode = isinstance(qnode, qml.QNode)
    if not is_qnode and (order != 1 or not callable(qnode)):
        raise UnsupportedError("compare takes a QNode, or, for order=1, a cost that calls one.")
    positions = None if argnums is None else parse_indices("argnums", argnums)
    given = dict(with_qndm(qnode, options).device.options) if is_qnode else options
    parsed = Options.parse(given)
    others = [] if "mode" in options else [mode for mode in MODES if mode != parsed.mode]

    def device_for(seed: int) -> Device:
        return qml.device("lightning.qubit", seed=seed) if device is None else device

    def run(*args: Any, **kwargs: Any) -> Comparison:
        if not (call := Call.of(args, kwargs, positions)).positions:
            raise UnsupportedError(
                "No argument is trainable. Pass an array with requires_grad=True."
            )
        parts = (
            [*map(WeightedTape, tapes_of(qnode, call))] if is_qnode else weighted_tapes(qnode, call)
        )
        problem = Problem([replace(p, tape=_comparable(p.tape)) for p in parts], order, parsed)
        contenders = [problem.by_qndm(QNDM, parsed.mode, m, device_for(0)) for m in budgets]
        if not contenders[0].circuits:
            raise UnsupportedError(
                "Every derivative is zero by structure: there is nothing to compare."
            )
        contenders += problem.in_groups(SHIFT, baselines.parameter_shift, budgets)
        if len(contenders) == len(budgets):
            raise OptionError(
                "Every budget is below one shot a circuit of parameter shift. Raise shots."
            )
        contenders += problem.in_groups(HADAMARD, baselines.hadamard, budgets)
        modes = {QNDM: parsed.mode, **{f"{QNDM}, {mode}": mode for mode in others}}
        for method, mode in list(modes.items())[1:]:
            with suppress(OptionError):  # max_gates or shots_range can rule a mode out
                contenders += [problem.by_qndm(method, mode, m, device_for(0)) for m in budgets]
        with Progress("compare", "runs", progress) as bar:
            bar.start(len(contenders) * seeds)
            records = _race(contenders, problem.exact(), seeds, device_for, bar)
        return Comparison(records, {name: {**given, "mode": mode} for name, mode in modes.items()})

    return run


def _comparable(tape: QuantumScript) -> QuantumScript:
    means = all(isinstance(m, ExpectationMP) and m.obs is not None for m in tape.measurements)
    unitary = all(
        can_undo(op) or isinstance(op, qml.operation.StatePrepBase) for op in tape.operations
    )
    if not (means and unitary):
        raise UnsupportedError(
            "compare needs circuits of unitary gates in which each output is one qml.expval. Leave "
            "the other outputs, and any noise, out."
        )
    with qml.QueuingManager.stop_recording():
        outputs = [m.map_wires({w: plain_label(w) for w in m.wires}) for m in tape.measurements]
    gates = with_integer_wires(tape).operations
    return QuantumScript(gates, outputs, trainable_params=gate_parameters(tape))


def _race(
    contenders: list[Contender],
    exact: np.ndarray,
    seeds: int,
    device_for: Callable[[int], Device],
    progress: Progress,
) -> list[dict[str, Any]]:
    records = []
    for number, contender in enumerate(contenders):
        started, squares = time.perf_counter(), []
        for run in range(number * seeds, (number + 1) * seeds):
            squares.append(np.mean((contender.run(device_for(run)) - exact) ** 2))
            progress.advance(1 / (len(contenders) * seeds))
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
    return records
