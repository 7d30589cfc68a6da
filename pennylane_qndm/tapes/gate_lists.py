"""Brings a tape's gates to the form that the protocol works on."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator, StatePrepBase
from pennylane.tape import QuantumScript

from ..circuits import gates
from ..circuits.evolution import MAX_EVOLUTION_WIRES, MAX_MATRIX_WIRES, PauliEvolution
from ..circuits.paths import Slot
from ..errors import UnsupportedError

_MARKERS = (
    gates.SmoothnessCheck
    | qml.Barrier
    | qml.Snapshot
    | qml.WireCut
    | qml.Identity
    | qml.GlobalPhase
)


@dataclass(frozen=True)
class Gates:
    operations: list[Operator]
    slots: dict[int, Slot]
    """Where each differentiated parameter of the tape sits. One that has no effect is absent."""
    sums: dict[int, dict[int, float]] = field(default_factory=dict)
    """The parameters whose derivatives are weighted sums of those of others."""
    idle: set[int] = field(default_factory=set)
    """The parameters of rotations by zero, which run only where they are shifted."""

    def by_gate(self) -> dict[int, dict[int, int]]:
        """For each gate's position, the index of the parameter at each place."""
        table: dict[int, dict[int, int]] = {}
        for index, (position, place) in self.slots.items():
            table.setdefault(position, {})[place] = index
        return table


def read_gates(
    tape: QuantumScript,
    wanted: Collection[int],
    copy_of: Callable[[Hashable], tuple[Hashable, list[Operator]]],
) -> tuple[Gates, dict[Hashable, int]]:
    """The tape's gates in double precision, and the bits that postselection demands.

    A postselected outcome is copied to a spare wire. The output is then a ratio of two plain
    expectation values, each with the projector on those wires.
    """
    result = Gates([], {})
    demanded: dict[Hashable, int] = {}
    outcomes: dict[Operator, int] = {}
    first = 0
    for op in tape.operations:
        indices = range(first, first + len(op.data))
        first = indices.stop
        if isinstance(op, qml.ops.Conditional):
            op = _resolve(op, outcomes)
        if op is None or isinstance(op, qml.Snapshot):
            continue
        op = _in_double_precision(op)
        if bits := _postselected_bits(op):
            outcomes[op] = bits[0]
            for wire, bit in zip(op.wires, bits, strict=True):
                spare, copying = copy_of(wire)
                demanded[spare] = bit
                result.operations.extend(copying)
                if bit and getattr(op, "reset", False):
                    result.operations.append(qml.X([wire]))
            continue
        gates.check_physical(op)
        if any(i in wanted for i in indices) and is_dense_evolution(gates.innermost(op)):
            gates.check_width(op, MAX_EVOLUTION_WIRES)
        position = len(result.operations)
        result.slots.update({i: (position, i - indices.start) for i in indices if i in wanted})
        result.operations.append(op)
    return result, demanded


def is_dense_evolution(op: Operator) -> bool:
    if isinstance(op, PauliEvolution):
        return not op.hyperparameters["commuting"]
    return isinstance(op, qml.ops.Exp) and len(op.wires) > MAX_MATRIX_WIRES


def _postselected_bits(op: Operator) -> list[int]:
    if isinstance(op, qml.ops.MidMeasure) and op.postselect is not None:
        return [int(op.postselect)]
    if isinstance(op, qml.Projector) and np.shape(op.data[0]) == (len(op.wires),):
        return [int(bit) for bit in op.data[0]]
    if getattr(op, "postselect", None) is not None:
        raise UnsupportedError(
            f"QNDM cannot differentiate postselection on {op.name}. Use qml.measure."
        )
    return []


def _resolve(op: Operator, outcomes: dict[Operator, int]) -> Operator | None:
    """Decide a condition that depends on postselected outcomes."""
    known = [m in outcomes for m in op.meas_val.measurements]
    if not any(known):
        return op
    if not all(known):
        raise UnsupportedError(
            "QNDM cannot differentiate a condition that mixes postselection with other "
            "mid-circuit measurements. Write the postselected outcome as a constant."
        )
    return op.base if op.meas_val.concretize(outcomes) else None


def _in_double_precision(op: Operator) -> Operator:
    """Shifts would round in single precision, and tiny strengths magnify that."""
    data = [_double(x) for x in op.data]
    return (
        op if all(a is b for a, b in zip(data, op.data, strict=True)) else gates.with_data(op, data)
    )


def _double(value: Any) -> Any:
    is_scalar = isinstance(value, np.ndarray | np.floating) and value.ndim == 0
    return (
        float(value)
        if is_scalar and value.dtype.kind == "f" and not isinstance(value, float)
        else value
    )


def flattened(whole: Gates, keep_preparation: bool) -> Gates:
    """Constant templates expanded and markers dropped. Only the first gate may prepare a state."""
    differentiated = {position for position, _ in whole.slots.values()}
    operations: list[Operator] = []
    moved = {}
    for position, op in enumerate(whole.operations):
        if position in differentiated and not isinstance(op, _MARKERS):
            moved[position] = len(operations)
            operations.append(op)
        elif keep_preparation and not operations and _prepares_amplitudes(op):
            operations.append(op)
        else:
            operations += _parts(op)
    slots = {i: (moved[at], place) for i, (at, place) in whole.slots.items() if at in moved}
    return Gates(operations, slots)


def _prepares_amplitudes(op: Operator) -> bool:
    return isinstance(op, StatePrepBase) and not isinstance(op, qml.BasisState)


def _parts(op: Operator) -> Iterator[Operator]:
    if not isinstance(op, _MARKERS):
        yield from (part for part in gates.flatten(op) if not isinstance(part, _MARKERS))
