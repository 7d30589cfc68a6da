"""Keeps the results of a call that failed, so that repeating it pays only for what is missing."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from hashlib import sha256
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from scipy.sparse import issparse

from ..errors import QNDMError

Finished = list[tuple[QuantumScript, Any]]

# For each device, the circuits and results that its last failed call finished, grouped by key.
_kept: WeakKeyDictionary[Any, dict[Hashable, Finished]] = WeakKeyDictionary()


class Journal:
    """The circuits that one call to a QNode has finished: its forward pass and its derivatives."""

    def __init__(self, device: Any) -> None:
        self._device = device
        self._finished: Finished = []

    def clear(self) -> None:
        self._finished = []

    def record(self, circuits: Sequence[QuantumScript], results: Sequence[Any]) -> None:
        self._finished += zip(circuits, results, strict=True)

    def reuse(self, circuits: Sequence[QuantumScript]) -> dict[int, Any]:
        """Return the results kept for any of these circuits, by position. Each is used once."""
        kept, found, keys = _kept.get(self._device), {}, _Keys()
        for place, circuit in enumerate(circuits if kept else ()):
            candidates = (kept or {}).get(keys.of(circuit), [])
            for number, (other, result) in enumerate(candidates):
                if _identical(circuit, other):
                    found[place] = result
                    self._finished.append(candidates.pop(number))
                    break
        if kept is not None and not any(kept.values()):
            del _kept[self._device]
        return found

    @contextmanager
    def keeping_on_failure(self) -> Iterator[None]:
        """If the block fails, keep the finished results so that the next call can reuse them.

        The exception is raised again, with a note added that says how much was kept.
        """
        try:
            yield
        # Our own errors would only recur if the call were repeated, so nothing is kept.
        except QNDMError:
            raise
        except (Exception, KeyboardInterrupt) as error:
            if getattr(error, "qndm_noted", False):  # a nested block has already handled it
                raise
            finished, self._finished = self._finished, []
            if not finished and isinstance(error, KeyboardInterrupt):  # nothing was paid for yet
                raise
            _kept[self._device], keys = {}, _Keys()
            for entry in finished:
                _kept[self._device].setdefault(keys.of(entry[0]), []).append(entry)
            shots = sum(circuit.shots.total_shots or 0 for circuit, _ in finished)
            error.add_note(
                f"pennylane-qndm has kept the results of {len(finished):,} circuits ({shots:,} "
                "shots). Repeat the same call on the same device to run only what is missing."
            )
            vars(error)["qndm_noted"] = True
            raise


class _Keys:
    """Gives identical circuits equal keys, which narrows the search for a match.

    A key holds the values that the circuit's arrays have now. A kept circuit still points at the
    user's arrays, so if one is refilled in place, only its key shows that it no longer matches.
    """

    def __init__(self) -> None:
        self._digests: dict[int, bytes] = {}  # circuits share most of their gates

    def of(self, circuit: QuantumScript) -> Hashable:
        for item in circuit:
            if id(item) not in self._digests:
                self._digests[id(item)] = sha256(b"".join(_array_bytes(item))).digest()
        contents = sha256(b"".join(self._digests[id(item)] for item in circuit)).digest()
        return circuit.shots, tuple(m.wires for m in circuit.measurements), contents


def _array_bytes(value: Any) -> Iterator[bytes]:
    """Yield the contents of every array in a gate or a measurement, however deep it lies."""
    parts: Iterable[Any] = ()
    if isinstance(value, qml.measurements.MeasurementProcess):
        parts = [value.obs]
    elif isinstance(value, qml.operation.Operator):
        parts = [*value.data, *value.hyperparameters.values(), *getattr(value, "operands", ())]
    elif isinstance(value, tuple | list | dict):
        parts = value.values() if isinstance(value, dict) else value
    elif issparse(value):
        parts = [value.tocoo().data, *value.tocoo().coords]
    elif hasattr(value, "__array__") and not isinstance(value, qml.wires.Wires):
        yield np.asarray(qml.math.to_numpy(value)).tobytes()
    elif isinstance(value, float | complex):
        yield np.asarray(value).tobytes()
    for part in parts:
        yield from _array_bytes(part)


def _identical(first: QuantumScript, second: QuantumScript) -> bool:
    exactly = {"check_interface": False, "check_trainability": False, "rtol": 0, "atol": 0}
    # Circuits of one derivative share their first gates, so they differ sooner from the end.
    pairs = zip(first.circuit[::-1], second.circuit[::-1], strict=True)
    return all(a is b or qml.equal(a, b, **exactly) for a, b in pairs)
