"""Splits gates of several parameters, such as ``Rot``, into gates that each have a generator."""

import itertools

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ...circuits import gates
from .gate_lists import Gates

# Their decompositions have the same gates at every point, with angles linear in the parameters.
_LINEAR = qml.Rot | qml.CRot | qml.U2 | qml.U3


def in_rotations(whole: Gates, allow_sums: bool = True) -> Gates:
    """Return the gates with each differentiated ``Rot``, ``CRot``, ``U2`` and ``U3`` decomposed.

    If the new angles are not simply the old parameters, they get negative indices, and ``sums``
    holds the chain rule back to the old ones. With ``allow_sums=False`` such a gate is kept whole.
    """
    wanted, result = whole.by_gate(), Gates([], {}, dict(whole.sums), whole.idle)
    free_indices = itertools.count(min([0, *whole.places]) - 1, -1)
    for position, op in enumerate(whole.operations):
        indices, start = wanted.get(position, {}), len(result.operations)
        slopes = _slopes(op) if indices and isinstance(op, _LINEAR) else None
        one_to_one = slopes is not None and np.array_equal(slopes, np.eye(len(slopes)))
        if slopes is None or not (allow_sums or one_to_one):
            result.places.update({index: (start, place) for place, index in indices.items()})
            result.operations.append(op)
            continue
        result.operations.extend(parts := _parts(op))
        angle_positions = [start + k for k, part in enumerate(parts) if part.data]
        if one_to_one:
            result.places.update(
                {index: (angle_positions[place], 0) for place, index in indices.items()}
            )
            continue
        new_indices = {
            k: next(free_indices)
            for k in range(len(angle_positions))
            if slopes[list(indices), k].any()
        }
        result.places.update({index: (angle_positions[k], 0) for k, index in new_indices.items()})
        for place, index in indices.items():
            result.sums[index] = {
                i: slopes[place, k] for k, i in new_indices.items() if slopes[place, k]
            }
    return result


def _parts(op: Operator) -> list[Operator]:
    if not isinstance(op, _LINEAR):
        return [op]
    return [gate for part in op.decomposition() for gate in _parts(part)]


def _slopes(op: Operator) -> np.ndarray:
    """Return the Jacobian of the decomposition's angles (columns) in the parameters (rows)."""

    def angles(point: np.ndarray) -> np.ndarray:
        return np.array([x for part in _parts(gates.with_data(op, list(point))) for x in part.data])

    return np.array([angles(unit) - angles(0 * unit) for unit in np.eye(len(op.data))]).round(12)
