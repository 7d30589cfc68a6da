"""A gate's skeleton: all that a program may depend on, which is the gate without its angles."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operation, Operator

from .paulis.cliffords import as_clifford

# The angle of every free parameter in a program. It is no multiple of π/2, and so no special case.
STAND_IN = 0.577
# The behaviour of gates from these modules follows from their data and hyperparameters alone.
_KNOWN = "pennylane.ops.", "pennylane.templates.", "pennylane_qndm."
# Outcomes have a new identity in each call, and the others keep numbers outside their data.
_OPAQUE = (qml.ops.MidMeasure | qml.ops.PauliMeasure | qml.ops.Conditional) | (
    qml.ops.ScalarSymbolicOp | qml.ops.CompositeOp
)


class NoSkeletonError(Exception):
    """A gate may hold state that cannot be seen, as a user's own class may."""


def has_free_angles(op: Operator) -> bool:
    """Whether the gate's data are angles, and no choice reads them."""
    while isinstance(op, qml.ops.Adjoint | qml.ops.Controlled):
        op = op.base
    is_plain = isinstance(op, Operation) and not isinstance(op, Channel | qml.ops.SymbolicOp)
    return is_plain and bool(op.data) and not any(op.ndim_params)


def skeleton(op: Operator, trained: bool = True) -> tuple[Any, ...]:
    """Return a key that two gates share if they differ only in their free angles.

    A constant rotation by a right angle is a Clifford gate, so its angle is not free.
    """
    if not type(op).__module__.startswith(_KNOWN) or isinstance(op, _OPAQUE):
        raise NoSkeletonError
    data = map(np.shape, op.data) if is_free(op, trained) else map(_frozen, op.data)
    # The data of a wrapped gate are those of its wrapper.
    settings = (skeleton(x) if k == "base" else _frozen(x) for k, x in op.hyperparameters.items())
    return type(op), op.wires.labels, *settings, *data


def is_free(op: Operator, trained: bool) -> bool:
    return has_free_angles(op) and (trained or as_clifford(op) is None)


def _frozen(value: Any) -> Hashable:
    if isinstance(value, Operator):
        return skeleton(value), *map(_frozen, value.data)
    if isinstance(value, list | tuple | qml.wires.Wires):
        return tuple(map(_frozen, value))
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if value is None or isinstance(value, str | int | float | complex | np.generic):
        return value
    raise NoSkeletonError
