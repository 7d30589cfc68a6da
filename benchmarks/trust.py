"""Bias and coverage of derivatives with respect to the arguments, wherever users go."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, combinations_with_replacement
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_qndm.compiler.metric import Metric
from pennylane_qndm.compiler.tapes.parameters import of_order
from pennylane_qndm.frontend.transforms.tracing import tracer
from pennylane_qndm.options import MODES

from .everyday import FAMILY, HESSIAN_FAMILY, REPORTED_SEEDS, Instance, draw
from .problems import excitations, tape_of
from .replay import Accuracy, Replay
from .structured import SMALL, STRUCTURED, cost_and_gradient, training_points, two_layers

Row = dict[str, Any]

BUDGETS = (10**3, 10**4, 10**6)
# ``minimize`` takes many of its steps at such budgets.
SMALL_BUDGETS = (60, 120, 250)
VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "calibrated": {"calibrate": True},
    "on a tape": {"adaptive": False},
    "reversed": {"mode": "reversed"},
    "hybrid": {"mode": "hybrid"},
    "auto": {"mode": "auto"},
}
# Where a pilot is dear, or comes too late, or cannot run at all.
LIMITED: dict[str, dict[str, Any]] = {
    "250 shots or more": {"shots_range": (250, 10**7)},
    "the same, auto": {"shots_range": (250, 10**7), "mode": "auto"},
    "reversed, capped": {"mode": "reversed", "max_gates": 150, "synthesis": "compact"},
    "reversed, on a tape": {"mode": "reversed", "adaptive": False},
}
SECOND_ORDER = ("default", "reversed", "auto", "on a tape")
# The training runs with the largest bias that is known. They are reported beside fresh ones.
HARD_SEEDS = (50, 51)


def true_derivatives(instance: Instance, order: int) -> np.ndarray:
    """By central differences of exact forward passes."""
    qnode, step = instance.qnode(diff_method=None), 10.0 ** (order - 6)

    def derivative(f: Callable) -> Callable:
        moves = step * np.eye(len(instance.x))
        return lambda x: np.array([(f(x + move) - f(x - move)) / (2 * step) for move in moves])

    gradient = derivative(lambda x: np.mean(qnode(x)))
    found = np.ravel((gradient if order == 1 else derivative(gradient))(instance.x))
    # A proven zero has no noise, so the rounding of these differences would pass for its bias.
    return np.where(abs(found) > 1e-14 / step**order, found, 0)


def replay(instance: Instance, order: int = 1) -> Replay:
    traced = tracer(instance.qnode(), None, {})((instance.x,), {})
    tape = traced.plain_tape
    rows = dict(zip(traced.indices, qml.math.to_numpy(traced.jacobians[0]), strict=True))
    wanted = of_order(tape, order, traced.options)

    def weights(first: int, second: int | None = None) -> np.ndarray:
        if second is None:
            return rows[first]
        pair = np.outer(rows[first], rows[second])
        return np.ravel(pair if first == second else pair + pair.T)

    truth = true_derivatives(instance, order)
    return Replay(tape, wanted, truth, np.array([weights(*entry) for entry in wanted]))


def true_metric(gates: list[qml.operation.Operator]) -> np.ndarray:
    """From central differences of the state vector."""
    tape = tape_of(gates, qml.Z(0))
    x, device = np.array(tape.get_parameters()), qml.device("default.qubit", sorted(tape.wires))

    def state(angles: np.ndarray) -> np.ndarray:
        moved = tape.bind_new_parameters(list(angles), tape.trainable_params)
        return device.execute(moved.copy(measurements=[qml.state()]))

    slopes = np.array([(state(x + h) - state(x - h)) / 2e-5 for h in 1e-5 * np.eye(len(x))])
    phases = slopes.conj() @ state(x)
    return (slopes.conj() @ slopes.T - np.outer(phases, phases.conj())).real


def metric_replay(gates: list[qml.operation.Operator]) -> Replay:
    metric = true_metric(gates)
    entries = list(combinations_with_replacement(range(len(metric)), 2))
    truth = [metric[entry] for entry in entries]
    return Replay(tape_of(gates, qml.Z(0)), entries, truth, kind=Metric)


def summary(results: list[Accuracy]) -> str:
    """A run that warns has widened its error bars, so only their coverage is judged."""
    bias = max((r.bias_over_noise.max() for r in results if not r.warnings), default=0)
    problem, single = (min(f(r.coverage) for r in results) for f in (np.mean, np.min))
    warned = f" ({count} warn)" if (count := sum(r.warnings > 0 for r in results)) else ""
    return f"{bias:.2f} / {problem:.0%} / {single:.0%}{warned}"


def _row(
    kind: str,
    replays: Iterable[Replay],
    variants: Mapping[str, dict],
    budgets: Sequence[int] = BUDGETS,
) -> Row:
    results: dict[str, list[Accuracy]] = {name: [] for name in variants}
    for one in replays:
        for name, options in variants.items():
            results[name] += [one.accuracy(shots, 3, **options) for shots in budgets]
    return {"problem": kind, **{name: summary(column) for name, column in results.items()}}


def gradients(seeds: Iterable[int] = REPORTED_SEEDS) -> Iterable[Row]:
    """The worst bias / noise, coverage of a problem, and coverage of one derivative."""
    for kind in FAMILY:
        yield _row(kind, (replay(draw(FAMILY, kind, seed)) for seed in seeds), VARIANTS)


def replay_at(start: Instance) -> Callable[[np.ndarray], Replay]:
    """A quicker ``replay`` at any angles, for a problem with one gate for each argument."""
    tape, evaluate = qml.tape.make_qscript(start.circuit)(start.x), cost_and_gradient(start)
    places = range(len(start.x))
    wanted = [(place,) for place in places]
    return lambda x: Replay(tape.bind_new_parameters(x.tolist(), places), wanted, evaluate(x)[1])


def along_training(family: dict[str, Callable], kind: str, seed: int) -> Iterable[Replay]:
    start = draw(family, kind, seed)
    return map(replay_at(start), training_points(start, np.random.default_rng(seed)))


def _along_runs(
    family: dict[str, Callable], seeds: Sequence[int], variants: Mapping[str, dict]
) -> Iterable[Row]:
    for kind in family:
        runs = (along_training(family, kind, seed) for seed in seeds)
        yield _row(kind, chain.from_iterable(runs), variants)


def training(seeds: Sequence[int] = (HARD_SEEDS[0], REPORTED_SEEDS[0])) -> Iterable[Row]:
    return _along_runs(STRUCTURED, seeds, VARIANTS)


def limited(seeds: Sequence[int] = (HARD_SEEDS[1], REPORTED_SEEDS[1])) -> Iterable[Row]:
    return _along_runs(SMALL, seeds, LIMITED)


def on_fresh_seeds() -> Iterable[Row]:
    """The two hardest kinds, on seeds that the allowance for unseen waves was not developed on."""
    for kind, count, names in (
        ("all-to-all", 12, ["reversed"]),
        ("squared penalty", 4, ["default", "auto"]),
    ):
        variants = {name: VARIANTS[name] for name in names}
        (row,) = _along_runs({kind: STRUCTURED[kind]}, range(200, 200 + count), variants)
        yield {name: row.get(name) for name in ("problem", "default", "reversed", "auto")}


def with_few_shots(seed: int = REPORTED_SEEDS[0]) -> Iterable[Row]:
    variants = {name: VARIANTS[name] for name in ("default", "reversed", "auto")}
    for kind in SMALL:
        yield _row(kind, along_training(SMALL, kind, seed), variants, SMALL_BUDGETS)


def hessians(seeds: Sequence[int] = REPORTED_SEEDS) -> Iterable[Row]:
    variants = {name: {**VARIANTS, **LIMITED}[name] for name in SECOND_ORDER}
    for kind in HESSIAN_FAMILY:
        yield _row(kind, (replay(draw(HESSIAN_FAMILY, kind, s), 2) for s in seeds[:2]), variants)
    for kind in SMALL:
        start = draw(SMALL, kind, seeds[0])
        points = training_points(start, np.random.default_rng(seeds[0]))[1::3]
        yield _row(kind, (replay(replace(start, x=x), 2) for x in points), variants)
    rng = np.random.default_rng(seeds[0])
    layers = (qml.tape.make_qscript(two_layers)(rng.normal(0, s, 6)).operations for s in (0.1, 2))
    variants = {"default": {}}  # the metric is the same in every mode
    for kind, circuits in ("rotations", layers), ("excitations", [excitations(4, 2, rng)]):
        row = _row(f"metric, {kind}", map(metric_replay, circuits), variants)
        yield {name: row.get(name) for name in ("problem", *SECOND_ORDER)}


def worst_angles(
    at: Callable[[np.ndarray], Replay], starts: list[np.ndarray], shots: int, mode: str, steps: int
) -> float:
    """The largest bias over noise that an evolution strategy finds by moving the angles.

    The winner is measured again with more repeats, since a search also selects unlucky pilots.
    """
    rng = np.random.default_rng(shots)

    def ratio(x: np.ndarray, repeats: int = 1) -> float:
        return at(x).accuracy(shots, repeats, mode=mode).bias_over_noise.max()

    best, x = max(((ratio(x), x) for x in starts), key=lambda pair: pair[0])
    if best < 1e-6:  # every term is measured directly, so there is no rule to fool
        return best
    for step in np.geomspace(0.8, 0.1, steps):
        moved = x + rng.normal(0, step, len(x)) * (rng.random(len(x)) < 0.5)
        if (value := ratio(moved)) > best:
            best, x = value, moved
    return ratio(x, repeats=12)


def search(seed: int = REPORTED_SEEDS[2], steps: int = 60) -> Iterable[Row]:
    """The worst bias / noise that was found, at 10⁴ / 10⁶."""
    for kind in SMALL:
        start, row = draw(SMALL, kind, seed), {"problem": kind}
        at, starts = replay_at(start), training_points(start, np.random.default_rng(seed))
        for mode in MODES:
            worst = (worst_angles(at, starts, shots, mode, steps) for shots in BUDGETS[1:])
            row[mode] = "{:.2f} / {:.2f}".format(*worst)
        yield row
