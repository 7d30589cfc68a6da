"""What the option ``journal`` costs, in CPU time and in bytes."""

import gc
import logging
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_qndm import qndm_grad
from pennylane_qndm.devices.execution import GateLists
from pennylane_qndm.devices.jobs import Submitter
from pennylane_qndm.devices.journal import Journal
from pennylane_qndm.devices.plug_ins import describe
from pennylane_qndm.devices.records.open_files import end_run

from .problems import problem, qnode_of

Row = dict[str, Any]

SHOTS = 1000
JOB_CIRCUITS = 100
REPEATS = 9


def _cpu_seconds(function: Callable[[], Any]) -> float:
    gc.collect()
    start = time.process_time()
    function()
    return time.process_time() - start


class _Instant(qml.devices.Device):
    """Answers with random means and simulates nothing, so that the time is the journal's."""

    def __init__(self) -> None:
        super().__init__()
        self.rng = np.random.default_rng(0)

    def execute(self, circuits: Any, execution_config: Any = None) -> tuple[Any, ...]:
        return tuple(2 * self.rng.binomial(SHOTS, 0.5, len(circuits)) / SHOTS - 1)


def growth() -> Iterable[Row]:
    """Submit the detector circuits of a gradient of H₂ again and again, then replay them all."""
    logging.getLogger("pennylane_qndm").setLevel(logging.ERROR)
    qnode, angles = qnode_of(problem("H2 layered"), "qndm", SHOTS)
    tapes, _ = qndm_grad(qml.workflow.construct_tape(qnode)(angles))
    job = list(map(GateLists().expand, islice(cycle(tapes), JOB_CIRCUITS)))

    def run(path: Path, jobs: int) -> None:
        for _ in range(jobs):
            journal, config = Journal(device, str(path)), qml.devices.ExecutionConfig()
            Submitter(device, describe(device), config, journal).submit(job, ours=True)
        end_run()

    device = _Instant()
    for jobs in 10**4 // len(job), 10**5 // len(job):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "run.db")
            yield {
                "circuits": jobs * len(job),
                "gates in a circuit": round(np.mean([len(tape.operations) for tape in job])),
                "seconds to write": _cpu_seconds(partial(run, path, jobs)),
                "seconds to replay": _cpu_seconds(partial(run, path, jobs)),
                "bytes": path.stat().st_size,
            }


def steps() -> Iterable[Row]:
    """Time a whole ``qml.grad`` on Lightning with and without a journal, in turns."""
    for name in "H2 layered", "H4 layered", "H4 excitations":
        for mode in "standard", "auto":
            qnode, angles = qnode_of(problem(name), "qndm", SHOTS)
            gc.freeze()  # or each collection would walk through the molecule again
            with tempfile.TemporaryDirectory() as folder:
                gradients = [
                    qml.grad(qnode.update(gradient_kwargs={"mode": mode, "journal": path}))
                    for path in (None, Path(folder, "run.db"))
                ]
                times = [
                    [_cpu_seconds(partial(gradient, angles)) for gradient in gradients]
                    for _ in range(REPEATS)
                ]
                end_run()
            plain, kept = np.transpose(times)
            yield {
                "problem": name,
                "mode": mode,
                "seconds without a journal": float(np.median(plain)),
                "slowdown": f"{np.median(kept / plain) - 1:.0%}",
            }
