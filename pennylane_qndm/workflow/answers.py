"""Answers a batch of requests, running each distinct derivative once."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from .jobs import Execute, Job, run_jobs
from .lowering import Lowering
from .metric import MetricLowering
from .requests import Entry, Request, request_of, requested_tape
from .rewrites import all_data
from .sites import Site

Answers = dict[Entry, list[np.ndarray]]
"""For each entry and each copy of the shot vector, all outputs side by side."""


def answer(tapes: Sequence[QuantumScript], site: Site, execute: Execute) -> list[Any]:
    circuits: dict[Hashable, tuple[QuantumScript, Request, dict[Entry, None]]] = {}
    asked: list[tuple[Hashable, Request]] = []
    key: Hashable
    for index, tape in enumerate(tapes):
        request = request_of(tape)
        assert request is not None
        plain = requested_tape(tape)
        key = index if request.origin is None else (request.origin, _fingerprint(plain))
        asked.append((key, request))
        entries = circuits.setdefault(key, (plain, request, {}))[2]
        entries.update({e: None for e in request.entries if e and e not in request.skipped})

    known: dict[Hashable, Answers] = {}
    jobs = {}
    for key, (tape, request, entries) in circuits.items():
        known[key] = {} if request.memo is None else request.memo.setdefault(key, {})
        if missing := [entry for entry in entries if entry not in known[key]]:
            kind = MetricLowering if request.metric else Lowering
            jobs[key] = Job(tape, missing, request.options, site, kind)
    run_jobs(list(jobs.values()), site, execute)
    for key, job in jobs.items():
        known[key].update(_answers(job, circuits[key][0]))
    return [_result(t, request, known[key]) for t, (key, request) in zip(tapes, asked, strict=True)]


def _fingerprint(tape: QuantumScript) -> Hashable:
    """PennyLane's hashes alone round numbers, abridge arrays and leave conditions out."""
    operators = [*tape.operations, *(m.obs for m in tape.measurements if m.obs is not None)]
    numbers = tuple(np.asarray(x).tobytes() for op in operators for x in all_data(op))
    conditions = tuple(id(getattr(x, "meas_val", getattr(x, "mv", None))) for x in tape)
    return tuple(map(hash, tape)), numbers, conditions, tape.shots


def _answers(job: Job, tape: QuantumScript) -> Answers:
    batch = () if tape.batch_size is None else (tape.batch_size,)

    def row(entry: Entry, copy: int) -> np.ndarray:
        outputs = (job.value(entry, output, copy) for output in range(len(job.shapes)))
        return np.concatenate([value.reshape(*batch, -1) for value in outputs], axis=-1)

    entries = dict.fromkeys(entry for entry, _ in job.formulas)
    return {entry: [row(entry, copy) for copy in range(len(job.budgets))] for entry in entries}


def _result(tape: QuantumScript, request: Request, answers: Answers) -> Any:
    zeros = np.zeros(
        (request.width,) if tape.batch_size is None else (tape.batch_size, request.width)
    )
    copies = tuple(
        np.concatenate(
            [
                zeros if e is None or e in request.skipped else answers[e][copy]
                for e in request.entries
            ],
            axis=-1,
        )
        for copy in range(tape.shots.num_copies or 1)
    )
    return copies if tape.shots.has_partitioned_shots else copies[0]
