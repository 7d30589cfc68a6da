"""Reads a journal's file as the account of what was paid for."""

import os
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from .file_format import check_header, read, refusing


@dataclass(frozen=True)
class Job:
    """One call to a device."""

    machine: str
    ids: tuple[str, ...]
    """IBM's id of the job, or Braket's of each task. Other plug-ins tell none."""
    sent: datetime
    finished: datetime | None
    """When its results arrived here. It is None if the job failed, or has not been collected."""
    circuits: int
    shots: int
    """The shots asked of its circuits. A simulator may spend them on each group of terms."""


@dataclass(frozen=True)
class Account:
    """What a journal holds. The totals are those of its finished jobs."""

    jobs: tuple[Job, ...] = field(repr=False)
    circuits: int
    shots: int


def read_journal(path: str | os.PathLike[str]) -> Account:
    """Return the account of a file that the option ``journal`` wrote, even while a run goes on.

    Args:
        path: The file.

    Returns:
        Its ``jobs`` in order, with the services' ids and times, and its ``circuits`` and ``shots``.

    Raises:
        JournalError: If the file is missing or damaged, is not a journal, or is of a newer format.

    Example:
        >>> import tempfile
        >>> path = tempfile.mkdtemp() + "/run.db"
        >>> @qml.qnode(qndm_device(qml.device("default.qubit"), journal=path), shots=100)
        ... def circuit(x):
        ...     qml.RX(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> values = circuit(0.1), circuit(0.2)
        >>> read_journal(path)
        Account(circuits=2, shots=200)
    """
    check_header(file := Path(path).expanduser().resolve())
    with refusing(file):
        rows, _ = read(file)
    jobs = []
    for row in rows:
        sent = datetime.fromisoformat(row.sent)
        finished = datetime.fromisoformat(row.finished) if row.finished else None
        jobs.append(Job(row.machine, (*row.ids.split(),), sent, finished, row.circuits, row.shots))
    done = [job for job in jobs if job.finished]
    return Account(tuple(jobs), sum(job.circuits for job in done), sum(job.shots for job in done))
