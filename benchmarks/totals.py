"""What ``minimize`` makes of a total of shots, beside momentum descent at its best settings."""

import sys
from collections.abc import Iterable
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
import scipy.optimize

from pennylane_qndm import minimize

from . import problems, trainees
from .baselines import baseline
from .models import BUDGETS, minimized, momentum_descent
from .replay import Replay
from .trainees import OTHERS, TUNING, Trainee

Row = dict[str, Any]

trainee = cache(trainees.trainee)

# Totals, with the number of seeds.
SAMPLED = (
    ("H4 excitations", 130_000, 15),
    ("LiH excitations", 1_000_000, 11),
    ("H6 excitations", 1_500_000, 3),
)
WITH_A_PRECISION = (
    ("H4 excitations", 1_000_000, 5),
    ("LiH excitations", 1_400_000, 11),
    ("H6 excitations", 3_300_000, 3),
)
ENERGIES = [f"{name} excitations" for name in ("H4", "LiH", "H6", "H4-stretched")]
STRETCHED = ("H4-stretched excitations", 400_000, 3), ("H6-stretched excitations", 2_500_000, 1)
# The totals of the modelled tables are these sums of budgets, times the price of a step.
EFFORTS = (10_000, 300_000)
STEPS, STEP_SIZES, MOMENTA = (12, 25, 50, 100, 200), (0.01, 0.03, 0.1, 0.2, 0.4, 0.8), (0, 0.6, 0.9)


def energies(names: Iterable[str] = ENERGIES, budget: int = 10**6) -> Iterable[Row]:
    """Shots × squared error of the energy at the minimum, beside the expert's."""
    for name in names:
        problem = trainee(name)
        tape = qml.tape.make_qscript(problem.instance.circuit)(problem.minimum.x)
        found = Replay(tape, [()], [problem.minimum.fun]).accuracy(budget, 4, mode="auto")
        yield {
            "problem": name,
            "cost": budget * found.squared_error,
            "by its error bar": budget * np.mean(found.claimed**2),
            "expert shift": baseline([tape], lambda results: results[0]).expert,
        }


def perturbative(problem: Trainee) -> np.ndarray:
    """Each angle's own Newton step from Hartree-Fock, which is second-order perturbation theory."""
    x = problem.instance.x
    slopes = problem.exact(x[None])[1][0]
    curvatures = (np.diag(problem.exact(x + 1e-4 * np.eye(len(x)))[1]) - slopes) / 1e-4
    angles = -np.arctan2(slopes, curvatures)
    return np.where(abs(slopes) > 1e-6, angles, 0)


def with_a_precision() -> Iterable[Row]:
    return molecules(WITH_A_PRECISION, precision=1e-3)


def stretched() -> Iterable[Row]:
    for case in STRETCHED:
        for name, start in ("Hartree-Fock", None), ("perturbative", perturbative(trainee(case[0]))):
            yield {"start": name, **next(iter(molecules([case], start)))}


def molecules(
    cases: Iterable[tuple[str, int, int]] = SAMPLED, start: Any = None, **settings: Any
) -> Iterable[Row]:
    """Every shot is sampled."""
    for name, total, seeds in cases:
        problem, runs = trainee(name), []
        for seed in range(seeds):
            x0 = problem.instance.x if start is None else start
            result = minimize(problem.instance.qnode(seed), x0, total_shots=total, **settings)
            (gap,) = problem.gaps(result.x[None])
            miss = (result.fun - problem.minimum.fun - gap) / result.standard_error
            runs.append((1e3 * gap, result.nit, result.circuits, 1e3 * result.standard_error, miss))
            print(name, total, seed, np.round(runs[-1], 2).tolist(), file=sys.stderr, flush=True)
        gap, steps, circuits, error, _ = np.median(runs, axis=0)
        yield {
            "problem": name,
            "total": total,
            "seeds": seeds,
            "median gap, mHa": gap,
            "worst gap, mHa": max(run[0] for run in runs),
            "steps": round(steps),
            "circuits": round(circuits),
            "error of the last value, mHa": error,
        }


def best_momentum(problem: Trainee, total: int) -> tuple[int, float, float]:
    """The steps, step size and momentum with the least median gap, on modelled noise."""
    model, medians = problem.model, {}
    gates_per_argument = np.mean(np.sum(model.circuit.jacobian**2, axis=0))
    settings = np.array(list(product(np.divide(STEP_SIZES, gates_per_argument), MOMENTA)))
    for steps in STEPS:
        if (budget := total // model.price // steps) >= BUDGETS[0]:
            gaps = problem.gaps(momentum_descent(model, problem.starts, steps, budget, settings))
            medians |= {(steps, *s): m for s, m in zip(settings, np.median(gaps, 1), strict=True)}
    return min(medians, key=medians.__getitem__)


def modelled(names: Iterable[str] = OTHERS) -> Iterable[Row]:
    """Each method trains three times from each start, on noise that did not choose the settings."""
    for name, effort in product(names, EFFORTS):
        problem = trainee(name)
        total, starts = effort * problem.model.price, np.tile(problem.starts, (3, 1))
        steps, *setting = best_momentum(problem, total)
        rival = momentum_descent(problem.model, starts, steps, effort // steps, [setting], seed=1)
        ends, own_steps, _ = minimized(problem.model, starts, total, seed=1)
        ours, theirs = np.median(problem.gaps(ends)), np.median(problem.gaps(rival))
        yield {
            "problem": name,
            "total": total,
            "gap of minimize": ours,
            "gap of descent": theirs,
            "ratio": ours / theirs,
            "steps of minimize": round(np.median(own_steps)),
            "steps of descent": steps,
        }


def tuning() -> Iterable[Row]:
    return modelled(TUNING)


def _sampled_momentum(
    problem: Trainee, device: Any, start: np.ndarray, total: int, best: Any
) -> np.ndarray:
    steps, *setting = best
    budget, optimizer = total // problem.model.price // steps, qml.MomentumOptimizer(*setting)
    options = {"mode": "auto", "small_angles": True, "budget": budget}
    # The forward pass is free. Only a loss needs it.
    forward = {"forward_budget": budget} if problem.labels is not None else {}
    qnode = qml.QNode(
        problem.instance.circuit,
        device,
        diff_method="qndm",
        shots=10,
        gradient_kwargs=options | forward,
    )
    x = qml.numpy.array(start)
    for _ in range(steps):
        x = optimizer.step(problem.cost(qnode), x)
    return np.array(x)


def _both_sampled(name: str, problem: Trainee, total: int, devices: Iterable[Any]) -> Row:
    best, gaps = best_momentum(problem, total), []
    for start, device in zip(problem.starts, devices, strict=False):
        cost = problem.cost(qml.QNode(problem.instance.circuit, device))
        ours = minimize(cost, start, total_shots=total).x
        theirs = _sampled_momentum(problem, device, start, total, best)
        gaps.append(problem.gaps(np.array([ours, theirs])))
        print(name, best, gaps[-1], file=sys.stderr, flush=True)
    ours, theirs = np.median(gaps, axis=0)
    return {
        "problem": name,
        "total": total,
        "starts": len(gaps),
        "gap of minimize": ours,
        "gap of descent": theirs,
        "ratio": ours / theirs,
    }


def sampled(names: Iterable[str] = OTHERS, starts: int = 3) -> Iterable[Row]:
    """Both methods are sampled. The model only chooses the descent's settings."""
    for name in names:
        problem = trainee(name)
        devices = (problem.instance.qnode(seed).device for seed in range(starts))
        yield _both_sampled(name, problem, EFFORTS[0] * problem.model.price, devices)


def on_a_chip(seeds: int = 5) -> Iterable[Row]:
    """H₂ on a line of FakeTorino. The gap is that of the angles, on a perfect device."""
    from .fake_ibm import best_line

    def device(seed: int) -> Any:
        backend = best_line(5)
        backend.set_options(seed_simulator=seed)
        return qml.device("qiskit.remote", wires=5, backend=backend, seed_transpiler=1)

    problem = trainees.excitations(*problems.molecule("H2"))
    yield _both_sampled("H2 excitations", problem, 30_000, map(device, range(seeds)))


def tolerances(names: Iterable[str] = (*OTHERS, "H4 excitations")) -> Iterable[Row]:
    """What BFGS on exact values still gains after an early stop."""
    for name in names:
        problem, stops = trainee(name), []
        total, height = 10**7 * problem.model.price, np.median(problem.gaps(problem.starts))

        def both(x: np.ndarray, problem: Trainee = problem) -> list[Any]:
            return [part[0] for part in problem.exact(x[None])]

        for tolerance in height / 30, height / 300:
            ends, _, shots = minimized(problem.model, problem.starts, total, 1, tolerance)
            for end in ends[shots < 0.9 * total]:
                lowest = scipy.optimize.minimize(both, end, jac=True, options={"maxiter": 100}).fun
                stops.append((both(end)[0] - lowest) / tolerance)
        yield {
            "problem": name,
            "runs": 2 * len(problem.starts),
            "early stops": len(stops),
            "over one tolerance": int(np.sum(np.array(stops) > 1)),
            "over three": int(np.sum(np.array(stops) > 3)),
            "median gain left, over the tolerance": np.median(stops or [0]),
            "most gain left, over the tolerance": max(stops, default=0),
        }
