"""The CPU time of a call, over that of running the same tapes again on Lightning."""

import cProfile
import gc
import pstats
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pennylane as qml
from pennylane_lightning.lightning_qubit import LightningQubit

import pennylane_qndm
from pennylane_qndm import minimize

from .problems import problem, qnode_of

Row = dict[str, Any]


def cpu_seconds(call: Callable[[], Any]) -> float:
    gc.collect()
    start = time.process_time()
    call()
    return time.process_time() - start


def over_the_device(call: Callable[[], Any]) -> tuple[float, float]:
    """Return the call's seconds, and their ratio to those that its tapes take alone."""
    sent, execute = [], LightningQubit.execute

    def recorded(*args: Any) -> Any:
        sent.append(args)
        return execute(*args)

    with mock.patch.object(LightningQubit, "execute", recorded):
        seconds = cpu_seconds(call)
    return seconds, seconds / cpu_seconds(lambda: [execute(*args) for args in sent])


def later_gradient(name: str, **options: Any) -> Callable[[], Any]:
    """Each call is at new angles, and the first two have been made."""
    qnode, angles = qnode_of(problem(name), "qndm", 100)
    gradient = qml.grad(qnode.update(gradient_kwargs={"budget": 10_000, **options}))
    rng = np.random.default_rng(0)

    def step() -> Any:
        return gradient(angles + rng.normal(0, 0.002, len(angles)))

    step(), step()
    return step


def training() -> Callable[[], Any]:
    qnode, angles = qnode_of(problem("H4 excitations"), "qndm")
    return lambda: minimize(qnode, 0 * angles, total_shots=170_000)


CALLS = {
    "minimize on H4, from a cold start": training,
    "H4 excitations, standard": lambda: later_gradient("H4 excitations"),
    "H4 excitations, small_angles": lambda: later_gradient("H4 excitations", small_angles=True),
    "H2O layered, auto": lambda: later_gradient("H2O layered", mode="auto"),
}


def largest_items(call: Callable[[], Any], count: int = 3) -> str:
    """The package's files with most of the time, counting what they call in other libraries."""
    with cProfile.Profile() as profile:
        call()
    stats, package = pstats.Stats(profile), str(Path(pennylane_qndm.__file__).parent)
    seconds: dict[str, float] = {}
    for (file, _, name), (_, _, own, _, callers) in stats.stats.items():  # type: ignore[attr-defined]
        if file.startswith(package):
            seconds[file] = seconds.get(file, 0) + own
        for (caller, *_), (*_, whole) in callers.items():
            if caller.startswith(package) and not file.startswith(package) and name not in _RELAYS:
                seconds[caller] = seconds.get(caller, 0) + whole
    largest = sorted(seconds, key=seconds.__getitem__, reverse=True)[:count]
    total = stats.total_tt  # type: ignore[attr-defined]
    return ", ".join(f"{Path(file).name} {seconds[file] / total:.0%}" for file in largest)


# Functions of other libraries that run the device, or call back into the package.
_RELAYS = {"execute", "inner", "f_wrapped", "run", "_impl_call", "__call__", "vjp", "nary_f"} | {
    f"<{name}>"
    for name in ("method 'send' of 'generator' objects", "built-in method builtins.next")
}


def table() -> Iterable[Row]:
    for label, make in CALLS.items():
        call = make()
        runs = [over_the_device(call) for _ in range(1 if make is training else 3)]
        seconds, ratio = np.median(runs, axis=0)
        yield {"call": label, "seconds": seconds, "ratio": ratio, "largest": largest_items(call)}
