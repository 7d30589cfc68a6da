"""Time and memory on ``lightning.qubit``. Run it on an idle machine."""

from __future__ import annotations

import gc
import resource
import time
import tracemalloc
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_qndm import qndm_grad
from pennylane_qndm.devices.execution import GateLists

from .problems import exact_gradient, layered, problem, qnode_of, random_observable, tape_of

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
            row[f"{mode}: speed-up / error"] = (
                f"{theirs / ours:.2g} / {np.abs(runs[0][1]).max():.0e}"
            )
        yield row


def sampled_speed() -> Iterable[Row]:
    def run(name: str, method: str, shots: int, **options: str) -> tuple[float, float]:
        seconds, errors = _gradient(name, method, shots, **options)
        return seconds, float(np.sqrt(np.mean(errors**2)))

    for name in MOLECULES[:3]:
        theirs, target = run(name, "parameter-shift", SHOTS)
        row: Row = {"problem": name, "parameter shift: s / error": f"{theirs:.3g} / {target:.2g}"}
        for mode in MODES:
            trials = (run(name, "qndm", shots, mode=mode) for shots in BUDGETS)
            seconds, error = next(trial for trial in trials if trial[1] <= target)
            row[f"{mode}: speed-up / error"] = f"{theirs / seconds:.3g} / {error:.2g}"
        yield row


def _build(tape: QuantumScript, synthesis: str = "rotations") -> list[QuantumScript]:
    """Every circuit of a gradient, down to single gates."""
    return list(map(GateLists().expand, qndm_grad(tape, synthesis=synthesis)[0]))


def building() -> list[Row]:
    def row(label: str, tape: QuantumScript, run: bool = False) -> Row:
        seconds, circuits = timed(lambda: _build(tape))
        tracemalloc.start()
        _build(tape)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        device = qml.device("lightning.qubit", len(tape.wires) + 1)
        return {
            "problem": label,
            "gates": sum(len(circuit.operations) for circuit in circuits),
            "building, s": seconds,
            "running, s": timed(lambda: device.execute(circuits))[0] if run else None,
            "building, MB": round(peak / 1e6),
            "process peak, MB": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3),
        }

    def random(terms: int, parameters: int) -> Row:
        rng = np.random.default_rng(0)
        tape = tape_of(layered(10, rng, parameters // 10), random_observable(10, terms, rng))
        return row(f"{terms:,} terms, {parameters:,} parameters", tape)

    lih = row("LiH excitations", problem("LiH excitations"), run=True)
    return [lih, random(500, 100), random(5000, 100), random(500, 1000)]


def training_memory() -> list[Row]:
    qnode, angles = qnode_of(problem("H2 layered"), "qndm", shots=1000)
    optimizer, rows = qml.AdamOptimizer(0.05), []
    tracemalloc.start()
    for step in range(1, 201):
        angles = optimizer.step(qnode, angles)
        if step in (10, 100, 200):
            gc.collect()
            rows.append({"step": step, "live, kB": round(tracemalloc.get_traced_memory()[0] / 1e3)})
    tracemalloc.stop()
    return rows
