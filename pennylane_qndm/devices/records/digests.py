"""Digests of circuits and settings, which are the same in every process.

A value is written out as a text that no other value has, and the text is hashed. Journals on disk
hold these digests, so a change to a text makes their owners pay again.
"""

import sys
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from hashlib import sha256
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess, SampleMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from scipy.sparse import issparse

_ROTATIONS = {qml.PauliRot, qml.RX, qml.RY, qml.RZ}


class NoDigestError(Exception):
    """A value cannot be told from others of its kind, as a function cannot."""


def _refuse(value: Any) -> Any:
    raise NoDigestError(f"an object of type {type(value).__name__}")


class Digests:
    """Digests each gate object once. Arrays can be refilled, so use a new one for each batch."""

    def __init__(self, describe: Callable[[Any], Any] = _refuse) -> None:
        """``describe`` turns an object of any other type into plain data, or raises."""
        self._describe = describe
        self._known: dict[int, str] = {}
        self._gates: dict[int, str] = {}
        self._alive: list[Any] = []  # so that no id is used again
        self._outcomes: dict[str, int] = {}

    def key(self, circuit: QuantumScript, machine: str) -> bytes:
        """Return the digest of a circuit's gates, measurements and shots, on this machine."""
        gates = self._gates
        self._alive.append(circuit)
        items = [gates.get(id(item)) or self._of_gate(item) for item in circuit.circuit]
        shots = self._text(circuit.shots.shot_vector)
        return sha256(f"{machine};{','.join(items)};{shots}".encode()).digest()

    def digest(self, value: Any) -> str:
        return sha256(self._text(value).encode()).hexdigest()[:32]

    def _of_gate(self, op: Any) -> str:
        """Couplings are mostly rotations, whose full digests would take longer than Lightning."""
        if type(op) in _ROTATIONS and isinstance(angle := op.data[0], float):
            axis = op.hyperparameters.get("pauli_word") or op.name
            text = f"{axis} {self._of_object(op.wires)} {angle.hex()}"
        else:
            text = self._of_object(op)
        self._gates[id(op)] = text
        return text

    def _of_object(self, value: Any) -> str:
        if id(value) not in self._known:
            self._known[id(value)] = self.digest(self._parts(value))
            self._alive.append(value)
        return self._known[id(value)]

    def _text(self, value: Any) -> str:
        if isinstance(value, float):
            return value.hex()
        if value is None or type(value) in (str, int, bool, complex, bytes):
            return ascii(value)
        if isinstance(value, tuple | list | range):
            return f"[{','.join(map(self._text, value))}]"
        if isinstance(value, dict):
            pairs = [f"{self._text(key)}:{self._text(item)}" for key, item in value.items()]
            return f"{{{','.join(sorted(pairs))}}}"
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            if not value.ndim and value.dtype.char not in "gG":  # item() keeps a long double
                return self._text(value.item())
            return f"<{value.dtype.str}{value.shape}{sha256(value.tobytes()).hexdigest()}>"
        return f"#{self._of_object(value)}"

    def _parts(self, value: Any) -> Any:
        """Return all that defines an object."""
        kind = type(value)
        if kind is qml.wires.Wires:
            return value.labels
        if isinstance(value, Operator):
            return self._operator(value)
        if isinstance(value, MeasurementProcess) and kind.__module__.startswith("pennylane."):
            is_bare = value.obs is None and value.mv is None
            eigenvalues = value.eigvals() if is_bare else None
            dtype = str(value.numeric_type) if isinstance(value, SampleMP) else None
            return kind.__name__, value.raw_wires, eigenvalues, dtype, _own_attributes(value)
        if isinstance(value, qml.ops.MeasurementValue):  # it sorts its outcomes by their random ids
            outcomes, table = value.measurements, value.branches.items()
            return {frozenset(zip(outcomes, bits, strict=True)): x for bits, x in table}
        if isinstance(value, type | Enum):
            return str(value)
        if is_dataclass(value):
            return kind.__name__, {f.name: getattr(value, f.name) for f in fields(value)}
        if isinstance(value, Mapping):
            return dict(value)
        if isinstance(value, set | frozenset):
            return dict.fromkeys(value)
        if issparse(value):
            return "sparse", value.shape, value.tocoo().data, value.tocoo().coords
        if isinstance(value, np.ndarray):
            return value.tolist()
        if kind.__name__ == "PRNGKeyArray":
            return sys.modules["jax"].random.key_data(value)
        if hasattr(value, "__array__") and not qml.math.is_abstract(value):
            return np.asarray(qml.math.to_numpy(value))
        return self._describe(value)

    def _operator(self, op: Operator) -> Any:
        settings = {**op.hyperparameters, **_own_attributes(op)}
        if "meas_uid" in settings:  # it is drawn at random, so only its first use identifies it
            number = self._outcomes.setdefault(settings["meas_uid"], len(self._outcomes))
            settings["meas_uid"] = number
        if groups := getattr(op, "grouping_indices", None):
            settings["groups"] = groups
        # The code of a user's own gate may have been edited since the last run.
        if not type(op).__module__.startswith(("pennylane.", "pennylane_", "braket.")):
            settings["action"] = _action(op)
        return type(op).__name__, op.wires.labels, op.data, settings


def _own_attributes(item: Any) -> dict[str, Any]:
    """Return the public attributes that an object was given, without cached properties."""
    return {
        name: value
        for name, value in vars(item).items()
        if name[0] != "_" and name not in ("data", "id") and not hasattr(type(item), name)
    }


@qml.QueuingManager.stop_recording()
def _action(op: Operator) -> Any:
    if isinstance(op, qml.operation.Channel):
        return op.kraus_matrices()
    if op.has_matrix:
        return op.matrix()
    return op.decomposition() if op.has_decomposition else _refuse(op)
