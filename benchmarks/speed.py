"""Time and memory on ``lightning.qubit``. Run it on an idle machine."""

import gc
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pennylane as qml

from .problems import exact_gradient, problem, qnode_of

Row = dict[str, Any]

MOLECULES = ("H4 layered", "H4 excitations", "LiH layered", "LiH excitations")
MODES = ("standard", "reversed")
# Lightning spends these on every term. QNDM takes the first of its budgets that is as accurate.
SHOTS = 1000
BUDGETS = (100, 300, 1_000, 3_000, 10_000, 30_000, 100_000)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    gc.collect()  # or a full collection lands in some timings, and not in others
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def _gradient(
    name: str, method: str, shots: int | None, **options: str
) -> tuple[float, np.ndarray]:
    qnode, angles = qnode_of(problem(name), method, shots)
    qnode = qnode.update(gradient_kwargs=options)
    seconds, gradient = timed(lambda: qml.grad(qnode)(angles))
    return seconds, np.asarray(gradient) - exact_gradient(problem(name))


def exact_speed() -> Iterable[Row]:
    """Seconds, the best of two."""
    for name in MOLECULES:
        theirs = min(_gradient(name, "parameter-shift", None)[0] for _ in range(2))
        row: Row = {"problem": name, "parameter shift, s": theirs}
        for mode in MODES:
            runs = [_gradient(name, "qndm", None, mode=mode) for _ in range(2)]
            ours = min(seconds for seconds, _ in runs)
            row[f"{mode}: speed-up"] = theirs / ours
            row[f"{mode}: error"] = f"{np.abs(runs[0][1]).max():.0e}"
        yield row


def sampled_speed() -> Iterable[Row]:
    def run(name: str, method: str, shots: int, **options: str) -> tuple[float, float]:
        seconds, errors = _gradient(name, method, shots, **options)
        return seconds, float(np.sqrt(np.mean(errors**2)))

    for name in MOLECULES[:3]:
        theirs, target = run(name, "parameter-shift", SHOTS)
        row: Row = {"problem": name, "parameter shift, s": theirs, "its error": target}
        for mode in MODES:
            trials = (run(name, "qndm", shots, mode=mode) for shots in BUDGETS)
            seconds, error = next(trial for trial in trials if trial[1] <= target)
            row |= {f"{mode}: speed-up": theirs / seconds, f"{mode}: error": error}
        yield row
