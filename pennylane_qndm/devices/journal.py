"""The journal keeps finished results, so that a repeated call or script pays only for the rest.

A result is filed under its circuit's key, and used once. Those of a call that failed are kept in
memory. With the option ``journal``, every job is also written to a file.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pennylane.tape import QuantumScript

from ..errors import JournalError, QNDMError
from .records.digests import Digests, NoDigestError
from .records.identity import Identity
from .records.open_files import Receipt, open_file
from .regions.machines import Machine


@dataclass
class _Kept:
    """What the failed calls on one device have left."""

    results: dict[bytes, list[Any]] = field(default_factory=dict)
    """By the circuit's key."""
    waiting: dict[bytes, list[str]] = field(default_factory=dict)
    """The ids of jobs whose results never arrived, by the keys of their circuits."""
    rates: dict[int, Any] = field(default_factory=dict)
    """The error rates by which the last call was planned, by the chip's size."""


_kept: WeakKeyDictionary[Any, _Kept] = WeakKeyDictionary()


class Entry(NamedTuple):
    circuit: QuantumScript
    shots: int
    key: bytes = b""
    """It stays empty until something needs it."""


class Journal:
    """The circuits that one call to a QNode has finished: its forward pass and its derivatives."""

    def __init__(self, device: Any, path: str | None = None) -> None:
        self._device, self.path = device, path
        self._finished: list[tuple[Entry, Any]] = []
        self._rates: dict[int, Any] = {}
        self._failed_job: tuple[Sequence[Entry], list[str]] | None = None

    def clear(self) -> None:
        self._finished = []

    def keyed(self, entries: list[Entry], twin: Any, how: Any) -> list[Entry]:
        """Give the entries their keys. They will run on ``twin``, in the way that ``how`` says."""
        if self.path is None:
            return _with_keys(entries) if self._device in _kept else entries
        with self._refusing():
            machines, digests = Identity(self._device, twin).digests(how), Digests()
            # A file may know a circuit under any of the machine's digests. New ones take the first.
            known = open_file(self.path).holds
            keys = ([digests.key(x.circuit, machine) for machine in machines] for x in entries)
            chosen = (next(filter(known, own[::-1]), own[0]) for own in keys)
            return [Entry(x.circuit, x.shots, key) for x, key in zip(entries, chosen, strict=True)]

    def reuse(self, entries: Sequence[Entry], twin: Any) -> dict[int, Any]:
        """Return the results kept for any of these circuits, by position. Each is used once."""
        kept, found = _kept.get(self._device, _Kept()), {}
        for place, entry in enumerate(entries):
            if kept.results.get(entry.key):
                found[place] = kept.results[entry.key].pop(0)
        if not (any(kept.results.values()) or kept.waiting):
            _kept.pop(self._device, None)
        if self.path is not None:
            missing = {i: (x.key, x.shots) for i, x in enumerate(entries) if i not in found}
            found |= open_file(self.path).replay(missing, Identity(self._device, twin))
        self._finished += [(entries[place], found[place]) for place in sorted(found)]
        return found

    def run(self, job: Sequence[Entry], twin: Any, send: Callable[[Receipt], Any]) -> Sequence[Any]:
        """Run a job by calling ``send``, and record its results."""

        def recorded(receipt: Receipt) -> Sequence[Any]:
            self._failed_job = job, ids
            results = send(receipt)
            self._finished += zip(job, results, strict=True)
            self._failed_job = None
            return results

        ids: list[str] = []
        if self.path is None:
            ids += _kept.get(self._device, _Kept()).waiting.pop(_key_of(job), ())
            return recorded(Receipt(ids.append, tuple(ids)))
        keys, shots = [entry.key for entry in job], sum(entry.shots for entry in job)
        return open_file(self.path).keep(recorded, keys, shots, Identity(self._device, twin))

    def coin(self) -> float:
        """Draw a random number for a plan. A replay gets the one that the first run drew."""
        return np.random.random() if self.path is None else open_file(self.path).coin()

    def as_planned(self, machine: Machine) -> Machine:
        """Return the chip with the error rates by which the first run planned this call.

        They are updated every few hours, and other rates would lead to other circuits.
        """
        size = len(machine.qubits)
        if self.path is None:
            rates = _kept.get(self._device, _Kept()).rates.pop(size, machine.rates)
        else:
            with self._refusing():
                subjects = Identity(self._device, self._device).digests(size)
            rates = open_file(self.path).choice(subjects, machine.rates)
        self._rates[size] = rates
        return machine.with_rates(*rates)

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except NoDigestError as reason:
            raise JournalError(
                f"The journal {self.path} could not recognise {reason} in another run. Use plain "
                "numbers and arrays in its place, or leave out the option journal."
            ) from None

    @contextmanager
    def keeping_on_failure(self) -> Iterator[None]:
        """If the block fails, keep what was paid for, so that the next call can reuse it.

        The exception is raised again. If it ended a job, a note says how much was kept.
        """
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            finished, job = self._finished, self._failed_job
            self._finished, self._failed_job = [], None  # so that an outer block finds nothing
            entries = _with_keys([entry for entry, _ in finished])
            pairs = [(x, result) for x, (_, result) in zip(entries, finished, strict=True) if x.key]
            if not (pairs or (job and job[1])):
                raise
            kept = _kept.setdefault(self._device, _Kept())
            kept.rates = dict(self._rates)
            for entry, result in reversed(pairs):  # they go before any that this call did not reach
                kept.results.setdefault(entry.key, []).insert(0, result)
            if job and job[1] and all(entry.key for entry in _with_keys(job[0])):
                kept.waiting[_key_of(_with_keys(job[0]))] = list(dict.fromkeys(job[1]))
            # Our own errors would only recur if the call were repeated.
            if job and not isinstance(error, QNDMError):
                shots = sum(entry.shots for entry, _ in pairs)
                error.add_note(
                    f"pennylane-qndm has kept the results of {len(pairs):,} circuits ({shots:,} "
                    "shots). Repeat the same call on the same device to run only what is missing."
                )
            raise


def _key_of(job: Sequence[Entry]) -> bytes:
    return b"".join(entry.key for entry in job)


def _with_keys(entries: Sequence[Entry]) -> list[Entry]:
    """Fill in the keys for a journal in memory, where the device object stands for the machine."""
    digests, filled = Digests(), []
    for circuit, shots, key in entries:
        with suppress(NoDigestError):  # without a key it never matches
            key = key or digests.key(circuit, "")
        filled.append(Entry(circuit, shots, key))
    return filled
