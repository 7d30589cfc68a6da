"""Converts a tape's operations to the gate list that the protocols work on."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator, StatePrepBase
from pennylane.tape import QuantumScript

from ...chips import IDEAL_CHIP
from ...circuits import gates
from ...circuits.evolution import MAX_EVOLUTION_WIRES, MAX_MATRIX_WIRES, PauliEvolution
from ...devices.description import DeviceInfo
from ...errors import UnsupportedError

# Operations that have no effect on any measured value.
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
    """A circuit's gates, and where its differentiated parameters are among them."""

    operations: list[Operator]
    places: dict[int, tuple[int, int]]
    """For each differentiated parameter, its gate's position and its index in that gate's data.

    Parameters with no effect are absent.
    """
    sums: dict[int, dict[int, float]] = field(default_factory=dict)
    """The parameters whose derivative is a weighted sum of others, as {index: {other: weight}}."""
    idle: set[int] = field(default_factory=set)
    """The parameters of rotations by zero. Such a gate is applied only when it is shifted."""

    def by_gate(self) -> dict[int, dict[int, int]]:
        """Return the places as {gate's position: {place within the gate: parameter's index}}."""
        table: dict[int, dict[int, int]] = {}
        for index, (position, place) in self.places.items():
            table.setdefault(position, {})[place] = index
        return table


def read_gates(
    tape: QuantumScript,
    wanted: Collection[int],
    copy_of: Callable[[Hashable], tuple[Hashable, list[Operator]]],
) -> tuple[Gates, dict[Hashable, int]]:
    """Return the tape's gates in double precision, and the postselected bit of each spare wire.

    Postselection is replaced by copying the outcome to a spare wire. The output is then a ratio of
    two ordinary expectation values, each with the projector on those wires.

    ``wanted`` holds the indices of the differentiated parameters. ``copy_of(wire)`` returns a spare
    wire and the gates that copy ``wire`` to it.
    """
    result = Gates([], {})
    postselected: dict[Hashable, int] = {}
    outcomes: dict[Operator, int] = {}
    first_index = 0
    for op in tape.operations:
        indices = range(first_index, first_index + len(op.data))
        first_index = indices.stop
        if isinstance(op, qml.ops.Conditional):
            op = _resolve(op, outcomes)
        if op is None or isinstance(op, qml.Snapshot):
            continue
        op = _in_double_precision(op)
        if bits := _postselected_bits(op):
            outcomes[op] = bits[0]
            for wire, bit in zip(op.wires, bits, strict=True):
                spare, copying = copy_of(wire)
                postselected[spare] = bit
                result.operations.extend(copying)
                if bit and getattr(op, "reset", False):
                    result.operations.append(qml.X([wire]))
            continue
        gates.check_physical(op)
        if any(i in wanted for i in indices) and is_dense_evolution(gates.innermost(op)):
            gates.check_width(op, MAX_EVOLUTION_WIRES)
        position = len(result.operations)
        result.places.update({i: (position, i - indices.start) for i in indices if i in wanted})
        result.operations.append(op)
    return result, postselected


def is_dense_evolution(op: Operator) -> bool:
    """Whether it is an evolution under non-commuting terms, or a wide ``Exp``."""
    if isinstance(op, PauliEvolution):
        return not op.hyperparameters["commuting"]
    return isinstance(op, qml.ops.Exp) and len(op.wires) > MAX_MATRIX_WIRES


def _postselected_bits(op: Operator) -> list[int]:
    """Return the bit that the operation postselects on each wire, or [] if it does not."""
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
    """Evaluate a condition on postselected outcomes: return its gate if it holds, else None.

    A condition on other mid-circuit measurements is returned unchanged.
    """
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
    """Convert the gate's scalar parameters to double precision.

    In single precision a shifted angle would be rounded, and a tiny strength magnifies that error.
    """
    data = [_double(x) for x in op.data]
    unchanged = all(new is old for new, old in zip(data, op.data, strict=True))
    return op if unchanged else gates.with_data(op, data)


def _double(value: Any) -> Any:
    is_scalar = isinstance(value, np.ndarray | np.floating) and value.ndim == 0
    if is_scalar and value.dtype.kind == "f" and not isinstance(value, float):
        return float(value)
    return value


def flattened(whole: Gates, device: DeviceInfo, keep_preparation: bool) -> Gates:
    """Return the gates with constant templates decomposed, and barriers and the like dropped.

    A state preparation is kept whole only if it is the first gate and ``keep_preparation`` is set.
    Fermionic excitations are kept whole for an ideal simulator, which runs them without ladders.
    """
    keep_excitations = device.skips_preprocessing and device.chip == IDEAL_CHIP
    differentiated = {position for position, _ in whole.places.values()}
    operations: list[Operator] = []
    new_positions = {}
    for position, op in enumerate(whole.operations):
        if position in differentiated and not isinstance(op, _MARKERS):
            new_positions[position] = len(operations)
            operations.append(op)
        elif keep_preparation and not operations and _prepares_amplitudes(op):
            operations.append(op)
        else:
            operations += _parts(op, keep_excitations)
    places = {
        i: (new_positions[old], place)
        for i, (old, place) in whole.places.items()
        if old in new_positions
    }
    return Gates(operations, places, whole.sums, whole.idle)


def _prepares_amplitudes(op: Operator) -> bool:
    return isinstance(op, StatePrepBase) and not isinstance(op, qml.BasisState)


def _parts(op: Operator, keep_excitations: bool) -> list[Operator]:
    parts = () if isinstance(op, _MARKERS) else gates.flatten(op, keep_excitations)
    return [part for part in parts if not isinstance(part, _MARKERS)]
