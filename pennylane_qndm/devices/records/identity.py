"""Says which machine a device is, and with which settings.

Every attribute of the device counts as a setting unless it is known not to be one. So a setting
that we have never heard of cannot lead to a false match.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml

from ... import internals
from .digests import Digests, NoDigestError
from .users_code import CREDENTIAL, UsersCode

# The options of IBM and Braket that change no result.
_BOOKKEEPING = {
    "max_execution_time",
    "environment",
    "tags",
    "reservation_arn",
    "poll_timeout_seconds",
}
_UNKNOWN = "which holds"

# Jobs change some attributes, such as counters, and a replay does not. For each device, this maps
# the name and digest of an attribute that a job has changed to the digest that it had at first.
_before_jobs: WeakKeyDictionary[Any, dict[tuple[str, Any], Any]] = WeakKeyDictionary()


class Identity:
    """The machine behind a user's device, or behind the twin of it that runs the circuits."""

    def __init__(self, device: Any, twin: Any) -> None:
        self._before_jobs = _before_jobs.setdefault(device, {})
        is_legacy = isinstance(twin, qml.devices.LegacyDeviceFacade)
        self._plug_in = twin.target_device if is_legacy else twin
        is_braket = any(
            kind.__module__.startswith("braket.") for kind in type(self._plug_in).__mro__
        )
        backend = internals.braket_backend(self._plug_in) if is_braket else None
        backend = getattr(self._plug_in, "backend", None) or backend
        self.name = f"{twin.name} {getattr(backend, 'name', backend or '')}".strip()

    def digests(self, *more: Any) -> list[str]:
        """Return the machine's digest, followed by any other under which a file may know it.

        Files of version 0.4 know it with its bookkeeping, and without its code.
        """
        settings = {name: digest for name, digest in self._settings().items() if digest}
        for name, digest in settings.items():
            if digest.startswith(_UNKNOWN):
                raise NoDigestError(f"the device's attribute {name.strip('=')}, {digest},")
        stored = {name: digest for name, digest in settings.items() if name[0] != "="}
        present = stored | {name[1:]: x for name, x in settings.items() if name[0] == "="}
        present.pop(internals.SESSION, None)
        # What a device transform does is in the circuits.
        kind = next(c for c in type(self._plug_in).__mro__ if "original_device" not in vars(c))
        digests = (Digests().digest((kind.__name__, self.name, x, more)) for x in (present, stored))
        return list(dict.fromkeys(digests))

    def _digests(self) -> dict[str, str]:
        """Return each attribute's digest, or else the reason why it has none."""
        found, digests = {}, Digests(_described)
        for name, value in self._attributes():
            if not (name in internals.NOT_SETTINGS or CREDENTIAL.search(name)):
                try:
                    found[name] = "" if value is None else digests.digest(value)
                except NoDigestError as reason:
                    found[name] = f"{_UNKNOWN} {reason}"
        return found

    def _attributes(self) -> Iterator[tuple[str, Any]]:
        """Yield names and values. A name after "=" is only for the present digest, and prevails."""
        kind = type(self._plug_in)
        for name, value in vars(self._plug_in).items():
            if callable(value) and hasattr(kind, name):
                yield f"={name}", UsersCode(_described, with_lists=False).of(value)
                continue
            yield name, value
            if name in internals.SERVICE_OPTIONS and not _BOOKKEEPING.isdisjoint(value):
                yield f"={name}", {key: x for key, x in value.items() if key not in _BOOKKEEPING}
        yield from ((f"={name}", x) for name, x in UsersCode(_described).of_class(kind).items())

    def _settings(self) -> dict[str, str]:
        return {item[0]: self._before_jobs.get(item, item[1]) for item in self._digests().items()}

    @contextmanager
    def running(self) -> Iterator[None]:
        """Whatever the job in this block changes on the device is no change of settings."""
        before = self._settings()
        try:
            yield
        finally:
            self._before_jobs.update({x: before.get(x[0]) for x in self._digests().items()})

    @property
    def streams(self) -> list[np.random.BitGenerator]:
        """The random streams that a job may draw from."""
        shared = np.random.get_bit_generator()  # type: ignore[attr-defined]
        return [shared, *internals.random_streams(self._plug_in)]


def _described(value: Any) -> Any:
    """Return what defines one of the objects that the plug-ins hold, as plain data."""
    kinds = {f"{c.__module__.split('.')[0]}.{c.__name__}" for c in type(value).__mro__}
    if "qiskit.BackendV2" in kinds:
        # A simulator takes its noise from its error rates. A real chip's only describe it.
        chip = getattr(value, "calibration_id", None) if hasattr(value, "service") else value.target
        return value.name, {k: v for k, v in value.options.items() if v is not None}, chip
    if "qiskit.InstructionProperties" in kinds:
        return value.error, value.duration
    if "qiskit.CouplingMap" in kinds:
        return sorted(value.get_edges())
    if "qiskit.Layout" in kinds:
        return {place: repr(qubit) for place, qubit in value.get_physical_bits().items()}
    if "qiskit_ibm_runtime.Session" in kinds:
        return value.backend()
    if "qiskit_aer.NoiseModel" in kinds:  # its errors have random ids and no fixed order
        return {Digests().digest({**error, "id": None}) for error in value.to_dict()["errors"]}
    if "braket.NoiseModel" in kinds:
        return [(e.noise.to_dict(), _unordered(e.criteria.to_dict())) for e in value.instructions]
    if hasattr(value, "arn") or "braket.LocalSimulator" in kinds:
        return getattr(value, "arn", value.name)
    if kinds & {"braket.ErrorMitigation", "pydantic.BaseModel"}:
        return type(value), vars(value)
    if "cirq.SimulatorBase" in kinds:
        return type(value), value.noise, internals.cirq_precision(value)
    if kinds & {"cirq.Qid", "cirq.ConstantQubitNoiseModel", "cirq._NoNoiseModel"}:
        return repr(value)
    if kinds & {"numpy.Generator", "numpy.RandomState", "qiskit_ibm_runtime.UnsetType"}:
        return None
    raise NoDigestError(f"an object of type {type(value).__name__}")


def _unordered(criteria: dict[str, Any]) -> dict[str, Any]:
    """Braket lists the gates and qubits of a criterion in the order of a set."""
    return {k: sorted(map(str, v)) if isinstance(v, list) else v for k, v in criteria.items()}
