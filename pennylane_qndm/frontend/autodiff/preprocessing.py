"""The transforms that PennyLane applies before ``QNDMDevice.execute``.

They expand trainable templates, and postpone the device's own preprocessing of traced tapes.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import pennylane as qml
from pennylane.math import Interface
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline

from ...compiler.tapes.expansion import expand, has_active_data, replace_evolutions
from ...compiler.tapes.measurements import (
    check_measurements,
    is_differentiable,
    is_mean,
    with_named_wires,
)
from ...compiler.tapes.parameters import plain
from ...errors import UnsupportedError
from ...frameworks import is_active
from ...options import Options

_serials = itertools.count()


def goes_by_request(tape: QuantumScript) -> bool:
    """Whether QNDM may be asked for a derivative of the tape."""
    return is_differentiable(tape) and has_active_data(tape, is_active)


def has_forward_budget(tape: QuantumScript, options: Options) -> bool:
    return options.forward_budget is not None and any(map(is_mean, tape.measurements))


def _expand(tape: QuantumScript, wires: Any, **_: Any) -> tuple[Sequence[QuantumScript], Callable]:
    if not goes_by_request(tape):
        return [replace_evolutions(tape, is_active)], lambda results: results[0]
    return expand(with_named_wires(tape, wires), is_active)


@partial(qml.transform, expand_transform=_expand)
def by_request(tape: QuantumScript, **_: Any) -> tuple[Sequence[QuantumScript], Callable]:
    """The ``gradient_method`` that marks an execution config as using QNDM.

    Its expand transform does the useful work. PennyLane calls the transform itself only for a tape
    that no request differentiates, so it always raises.
    """
    check_measurements(tape)
    raise UnsupportedError("This circuit can be differentiated only by a device from qndm_device.")


class HeldTape(QuantumScript):
    """Marks a tape whose device preprocessing is postponed until its parameters are not traced."""

    @cached_property
    # Each held tape has a unique hash, because a traced result must never come from a cache.
    def hash(self) -> int:
        return hash(("held", next(_serials)))


def released(tape: QuantumScript) -> QuantumScript:
    """Return a held tape as an ordinary one."""
    return QuantumScript(tape.operations, tape.measurements, tape.shots, tape.trainable_params)


@qml.transform
def preprocess_or_hold(
    tape: QuantumScript,
    pipeline: CompilePipeline,
    interface: Interface,
    options: Options,
    watched: bool,
) -> tuple[Sequence[QuantumScript], Callable]:
    """Apply the device's preprocessing now, or postpone it by returning a ``HeldTape``.

    A tape is held if it has trainable data, uses JAX or Torch, falls under ``forward_budget``, or
    is part of a cost whose requests are ``watched``.
    """
    returns_numpy = interface in (Interface.NUMPY, Interface.AUTOGRAD)
    is_plain = returns_numpy and not has_active_data(tape, is_active)
    if watched or not is_plain or has_forward_budget(tape, options):
        held = HeldTape(tape.operations, tape.measurements, tape.shots, tape.trainable_params)
        return [held], lambda results: results[0]
    tapes, finish = pipeline((tape,))
    return [plain(part) for part in tapes], lambda results: finish(results)[0]
