"""Sets QNDM against parameter shift, expert shift and the Hadamard test, at equal total shots."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import product
from typing import Any, Unpack

import pennylane as qml
from pennylane.devices import Device

from ...devices.plug_ins import describe
from ...errors import OptionError, UnsupportedError
from ...frontend.transforms.jacobians import Call
from ...frontend.transforms.tracing import with_qndm
from ...options import (
    MODES,
    MODES_WITH_SLICES,
    Options,
    QNDMOptions,
    parse_choice,
    parse_count,
    parse_indices,
)
from ...progress import Progress
from . import baselines
from .contenders import Contender, Problem
from .parts import NOTHING_TO_COMPARE, parts_of
from .predicted import Predicted
from .report import EXPERT, HADAMARD, QNDM, SHIFT, SMALL_ANGLES, Comparison, Record
from .simulated import Simulated

_DEFAULT_BUDGETS = (1_000, 10_000, 100_000)


def compare(
    qnode: qml.QNode | Callable,
    *,
    order: int = 1,
    shots: int | Sequence[int] | None = None,
    seeds: int = 5,
    device: Device | None = None,
    expert: bool = False,
    argnums: int | Sequence[int] | None = None,
    **options: Unpack[QNDMOptions],
) -> Callable[..., Comparison]:
    """Find out whether QNDM pays for a problem, and in which mode.

    It finds the error of each mode, parameter shift, expert shift and the Hadamard test on a local
    simulator, at equal total shots. The errors are those of the derivatives by the arguments. For a
    Hessian they are those that the gates' own second derivatives cause. ``small_angles`` is tried
    too, where it changes something. The QNode's own device and shots are never used. Two-qubit
    gates are counted as they would run on hardware.

    If the circuit is too large to simulate, the errors are predicted, and the result says so. The
    ratio in the verdict is the geometric mean over the budgets.

    Args:
        qnode: A QNode of unitary gates that returns expectation values, perhaps for a batch. Or a
            cost: a function that calls such QNodes and returns one number.
        order: 1 for the gradient, 2 for the Hessian.
        shots: Budgets for each gate parameter. All methods get one total. A method other than
            the QNode's own mode sits out a budget that is too small for it. By default they are the
            option ``budget``, or else 1,000, 10,000 and 100,000. A ``budget`` that is passed beside
            ``shots`` is tried as well.
        seeds: How often QNDM's pilots are drawn, or a sampled method is run, at each budget.
        device: A simulator on which to spend real shots, such as a noisy one. It needs ``order``
            spare wires, numbered from the lowest free integer. By default there is no noise, and
            errors come from exact variances where the circuit is narrow enough.
        expert: Whether the records, and so the table and the plot, list expert shift. The verdict
            names it in any case.
        argnums: The arguments to differentiate. By default, those that require a gradient, or else
            the first.
        **options: The options of QNDM, over any that the QNode has, or that each of a cost's
            QNodes has. With ``mode`` or ``small_angles``, no other value of it is tried.

    Returns:
        A function of the QNode's or the cost's arguments, which gives a ``Comparison``.

    Raises:
        OptionError: If an option cannot work, or no budget is enough for parameter shift.
        UnsupportedError: If a circuit has noise or another kind of output, or nothing is trainable.
        SizeLimitError: If a cost is too wide to run, or there are too many derivatives to predict.

    Example:
        >>> @qml.qnode(qml.device("default.qubit"))
        ... def circuit(x):
        ...     qml.RY(x, 0)
        ...     return qml.expval(qml.X(0) + qml.Z(0))
        >>> result = compare(circuit, budget=1000)(0.5)
        >>> [record["method"] for record in result.records][:4]
        ['QNDM', 'parameter shift', 'Hadamard', 'QNDM, reversed']
    """
    order = parse_choice("order", order, (1, 2))
    seeds = parse_count("seeds", seeds, 1)
    expert = parse_choice("expert", expert, (False, True))
    is_qnode = isinstance(qnode, qml.QNode)
    if not is_qnode and (order != 1 or not callable(qnode)):
        raise UnsupportedError("compare takes a QNode, or, for order=1, a cost that calls one.")
    positions = None if argnums is None else parse_indices("argnums", argnums)
    shows_progress = bool(options.pop("progress", True))
    own = with_qndm(qnode, {}).device.options if is_qnode else {}
    Options.parse({**own, **options})
    listed = _listed_budgets(shots)
    has_noise = device is not None and not describe(device).noiseless

    def run(*args: Any, **kwargs: Any) -> Comparison:
        if not (call := Call.of(args, kwargs, positions)).positions:
            raise UnsupportedError(
                "No argument is trainable. Pass an array with requires_grad=True."
            )
        parts = parts_of(qnode, call, dict(options), order, device)
        # If a cost's QNodes differ, each runs with its own options, and the first's are reported.
        given, parsed = parts[0].options, Options.parse(parts[0].options)
        has_budget = shots is None or "budget" in options
        stated = {Options.parse(part.options).budget or 0 for part in parts if has_budget} - {0}
        budgets = sorted({*listed, *stated} or _DEFAULT_BUDGETS)
        with Progress("compare", "runs", shows_progress) as bar:
            predicted = Predicted.is_needed(parts)
            source = Predicted(parts, device) if predicted else Simulated(parts, device, seeds)
            problem, variants = Problem(parts, source), _variants(parsed, dict(options), order)
            contenders = _contenders(problem, variants, budgets)
            ran = {c.method: variants[c.method] for c in contenders if c.method in variants}
            records, uncertainties = _measure(contenders, problem.values, seeds, bar)
        counts_noise = predicted and bool(parsed.gate_error)
        return Comparison(
            records=[record for record in records if expert or record["method"] != EXPERT],
            settings={name: _pasted({**given, **ran[name]}) for name in ran},
            expert_records=[record for record in records if record["method"] == EXPERT],
            uncertainties=uncertainties,
            remarks={name: _remarks(name, contenders, has_noise or counts_noise) for name in ran},
            predicted=predicted,
        )

    return run


def _listed_budgets(shots: int | Sequence[int] | None) -> tuple[int, ...]:
    listed = () if shots is None else parse_indices("shots", shots)
    if shots is not None and (not listed or 0 in listed):
        raise OptionError("shots must hold at least one budget, and all must be positive.")
    return listed


def _variants(own: Options, given: dict[str, Any], order: int) -> dict[str, dict[str, Any]]:
    """Return the methods of QNDM, each with the options that it changes."""
    variants: dict[str, dict[str, Any]] = {QNDM: {}}
    for mode in [] if given.get("mode") else [mode for mode in MODES if mode != own.mode]:
        unset = {} if mode in MODES_WITH_SLICES else {"small_angles": False}
        variants[f"{QNDM}, {mode}"] = {"mode": mode, **unset}
    mode = given.get("mode") or "auto"
    is_settled = own.small_angles or "small_angles" in given
    if order == 1 and mode in MODES_WITH_SLICES and not is_settled:
        variants[SMALL_ANGLES] = {"mode": mode, "small_angles": True}
    return variants


def _pasted(options: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in options.items() if name != "small_angles" or x}


def _contenders(
    problem: Problem, variants: dict[str, dict[str, Any]], budgets: list[int]
) -> list[Contender]:
    contenders = [problem.by_qndm(QNDM, budget=budget) for budget in budgets]
    if not contenders[0].circuits:
        raise UnsupportedError(NOTHING_TO_COMPARE)
    if not (shifts := problem.in_groups(SHIFT, baselines.parameter_shift, budgets)):
        raise OptionError(
            "Every budget is below one shot a circuit of parameter shift. Raise shots."
        )
    contenders += shifts + problem.in_groups(HADAMARD, baselines.hadamard, budgets)
    for (method, changes), budget in product(list(variants.items())[1:], budgets):
        with suppress(OptionError):  # max_gates, shots_range or a small budget can rule a mode out
            contenders.append(problem.by_qndm(method, budget, **changes))
    if "window" not in _ways(SMALL_ANGLES, contenders):
        contenders = [contender for contender in contenders if contender.method != SMALL_ANGLES]
    return contenders + problem.by_expert(EXPERT, budgets)


def _ways(method: str, contenders: list[Contender]) -> set[str]:
    return {way for contender in contenders if contender.method == method for way in contender.ways}


def _remarks(method: str, contenders: list[Contender], has_noise: bool) -> str:
    """What a reader of the verdict should know about its winner."""
    ways, remarks = _ways(method, contenders), []
    if "window" in ways:
        remarks.append("small_angles is an approximation, which suits only angles like these.")
    if ways == {"direct"}:
        remarks.append("The best mode used no detector: it measured every term directly.")
    elif "reversed" in ways and "standard" not in ways:
        remarks.append("The best mode uses no detector, except in its pilots.")
    if not has_noise:
        remarks.append("Device noise was left out.")
    return " ".join(remarks)


def _measure(
    contenders: list[Contender], values: int, seeds: int, progress: Progress
) -> tuple[list[Record], dict[tuple[str, int], float]]:
    """Each contender's record, and the uncertainty of its squared error."""
    records, uncertainties = [], {}
    progress.start(len(contenders))
    for contender in contenders:
        started = time.perf_counter()
        square = contender.measure().total(values)
        uncertainties[contender.method, contender.budget] = square.uncertainty
        records.append(
            {
                "method": contender.method,
                "budget": contender.budget,
                "error": math.sqrt(square.mean),
                "circuits": contender.circuits,
                "shots": contender.shots,
                "two_qubit_gates": contender.two_qubit_gates,
                "seconds": (time.perf_counter() - started) / seeds,
            }
        )
        progress.advance(1 / len(contenders))
    return records, uncertainties
