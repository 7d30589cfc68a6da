"""A journal's file as one run uses it. A run is a process, and all its devices share the file.

A *choice* is an input to planning that the next run would not find again: a random number, or a
chip's error rates. It is filed under the run's *position*: the sum of the keys of all the results
used so far. A sum does not depend on how the circuits were divided into jobs.
"""

from __future__ import annotations

import atexit
import logging
import os
import sqlite3
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import QNDMWarning
from . import file_format
from .digests import Digests
from .file_format import Row, packed, unpacked
from .identity import Identity

logger = logging.getLogger("pennylane_qndm")

_KEY_BYTES = 32
_files: dict[tuple[int, Path], OpenFile] = {}  # by process too, since a fork inherits this
_opening = threading.Lock()


@dataclass(frozen=True)
class Receipt:
    """Lets the code that sends a job tell the journal the service's id for it."""

    note: Callable[[str], None] = lambda _: None
    earlier: Sequence[str] = ()
    """The ids of jobs with the same circuits, whose results never arrived."""


def open_file(name: str) -> OpenFile:
    """Return this run's view of the file. If it has been deleted, a new one is begun."""
    path = Path(os.path.realpath(name))
    with _opening:
        key = os.getpid(), path
        if key in _files and not path.exists():
            _files.pop(key).lock.close()
        if key not in _files:
            _files[key] = OpenFile(path)
        return _files[key]


@atexit.register
def end_run() -> None:
    """Try any unfinished write once more, and release the files."""
    for key in [key for key in _files if key[0] == os.getpid()]:
        with closing((file := _files.pop(key)).lock):
            file.say_replayed()
            file.write()


class OpenFile:
    """Hands out each result of earlier runs once, and writes the results of this one."""

    def __init__(self, path: Path) -> None:
        if os.path.exists(path):
            file_format.check_header(path)
        with file_format.refusing(path), ExitStack() as on_failure:
            self.lock = on_failure.enter_context(closing(file_format.lock(path)))
            rows, self._choices = file_format.read(path) if path.exists() else ([], {})
            file_format.prepare(path)
            on_failure.pop_all()
        self._path, self._threads = path, threading.RLock()
        self._numbers = count(rows[-1].number + 1 if rows else 1)
        self._unused: dict[bytes, list[tuple[Row, int]]] = {}
        self._unfinished: dict[bytes, dict[str, Row]] = {}
        self._streams: dict[str, Any] = {}
        for row in reversed(rows):  # a list is used from its end
            if not row.finished:
                self._unfinished.setdefault(row.keys, {})[row.ids] = row
                continue
            self._streams.update(unpacked(row.streams))
            for place in reversed(range(row.circuits)):
                key = row.keys[place * _KEY_BYTES : (place + 1) * _KEY_BYTES]
                self._unused.setdefault(key, []).append((row, place))
        self._unpacked: dict[int, dict[int, Any]] = {}
        self._unwritten: dict[int, Row] = {}
        self._new_choices: dict[bytes, bytes] = {}
        self._held = sum(row.circuits for row in rows if row.finished)
        self._replayed = self._replayed_shots = 0
        self._said = None if self._held else 0
        self._position = self._draws = 0

    def holds(self, key: bytes) -> bool:
        """Whether an earlier run has left a result for this circuit, or a job that waits."""
        return bool(self._unused.get(key)) or any(key in keys for keys in self._unfinished)

    def replay(self, wanted: dict[int, tuple[bytes, int]], machine: Identity) -> dict[int, Any]:
        """Return the unused results by place in the batch, given each place's key and shots."""
        found = {}
        with self._threads:
            for place, (key, shots) in wanted.items():
                if not self._unused.get(key):
                    continue
                row, number = self._unused[key].pop()
                if row.number not in self._unpacked:
                    self._unpacked[row.number] = dict(enumerate(unpacked(row.results)))
                    _skip_draws(machine.streams, unpacked(row.streams))
                found[place] = self._unpacked[row.number].pop(number)
                self._replayed += 1
                self._replayed_shots += shots
                self._advance(key)
            if self._replayed == self._held:
                self.say_replayed()
        return found

    def say_replayed(self) -> None:
        if self._said != self._replayed:
            self._said = self._replayed
            logger.warning(
                f"pennylane-qndm replayed {self._replayed:,} of the {self._held:,} circuits in "
                f"{self._path}, which saved {self._replayed_shots:,} shots."
            )

    def keep(
        self, send: Callable[[Receipt], Any], keys: list[bytes], shots: int, machine: Identity
    ) -> Sequence[Any]:
        """Run a job by calling ``send``, write it to the file, and return its results."""
        row = Row(next(self._numbers), machine.name, "", _now(), len(keys), shots, b"".join(keys))
        earlier = self._unfinished.pop(row.keys, {})  # so that no other thread collects them too

        def note(ids: str) -> None:
            nonlocal row
            row = earlier.setdefault(ids, replace(row, ids=ids))
            with suppress(QNDMWarning):  # even if warnings are errors, the results must arrive
                self.write(row)

        self.say_replayed()
        streams = machine.streams
        _skip_draws(streams, dict(self._streams))
        before = list(map(_state, streams))
        try:
            with machine.running():
                results = send(Receipt(note, list(earlier)))
        except BaseException:
            self._unfinished[row.keys] = earlier
            raise
        moved = {old: s.state for old, s in zip(before, streams, strict=True) if _state(s) != old}
        for key in keys:
            self._advance(key)
        self.write(replace(row, finished=_now(), results=packed([*results]), streams=packed(moved)))
        return results

    def write(self, *rows: Row) -> None:
        """Write these rows, with any that could not be written before."""
        with self._threads:
            self._unwritten.update({row.number: row for row in rows})
            faults = [fault for row in [*self._unwritten.values()] if (fault := self._write(row))]
        # To raise would end the script, and lose the results with it.
        if faults:
            warnings.warn(f"The journal {self._path} {faults[0]}", QNDMWarning, stacklevel=2)

    def _write(self, row: Row) -> str:
        """Write one row, or else say why not."""
        try:
            file_format.write(self._path, row, self._new_choices)
        except (sqlite3.DataError, OverflowError):
            if not row.finished:
                del self._unwritten[row.number]
                return "cannot hold a job of so many circuits. The run goes on without it."
            self._unwritten[row.number] = replace(row, finished=None, results=None, streams=None)
            return self._write(self._unwritten[row.number]) or (
                f"cannot hold the results of a job of {row.shots:,} shots, which are too large. "
                "The run goes on, but a rerun would pay for that job again. Ask for fewer samples."
            )
        except sqlite3.Error as error:
            return (
                f"cannot be written ({error}). The run goes on, with its new results in memory. "
                "Make room, and they are written with the next job or at exit."
            )
        del self._unwritten[row.number]
        self._new_choices = {}
        return ""

    def choice(self, subjects: Sequence[str], value: Any) -> Any:
        """Return what an earlier run chose at this point, or else keep and return ``value``."""
        with self._threads:
            keys = [sha256(f"{x};{self._position:x}".encode()).digest() for x in subjects]
            key = next(filter(self._choices.__contains__, keys), keys[0])
            if key not in self._choices:
                self._choices[key] = self._new_choices[key] = packed(value)
            return unpacked(self._choices[key])

    def coin(self) -> float:
        self._draws += 1
        return self.choice([f"coin {self._draws}"], np.random.random())

    def _advance(self, key: bytes) -> None:
        with self._threads:
            self._position += int.from_bytes(key)
            self._draws = 0


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _state(stream: np.random.BitGenerator) -> str:
    return Digests().digest(stream.state)


def _skip_draws(streams: list[np.random.BitGenerator], moves: dict[str, Any]) -> None:
    """Move each seeded stream past the numbers that kept jobs drew, so that none comes again."""
    for stream in streams:
        while moves and (later := moves.pop(_state(stream), None)):
            stream.state = later
