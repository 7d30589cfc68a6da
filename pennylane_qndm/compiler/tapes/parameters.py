"""A tape's parameters, and which derivatives each transform asks for."""

from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from scipy.sparse import issparse

from ...circuits.gates import check_width, innermost
from ...circuits.light_cones import LightCones
from ...circuits.structure import Derivative
from ...errors import OptionError, UnsupportedError
from ...frameworks import is_active, is_torch
from ...options import Options, parse_choice, parse_indices
from .amplitudes import MAX_AMPLITUDE_WIRES, PREPARATIONS

APPROXIMATIONS = (None, "block-diag", "diag")


def selected(
    trainable: Sequence[int], places: Sequence[int] | None, name: str = "argnum"
) -> list[int]:
    """Convert positions among the trainable parameters to indices into all the parameters.

    None selects every trainable parameter. ``name`` is the option that an error message blames.
    """
    if places is None:
        return list(trainable)
    if any(place >= len(trainable) for place in places):
        raise OptionError(
            f"{name}={list(places)} is out of range: it counts the circuit's {len(trainable)} "
            "trainable parameters, from zero."
        )
    return [trainable[place] for place in places]


def count_gate_parameters(tape: QuantumScript) -> int:
    """Count the gates' parameters, trainable or not. Those of observables are numbered after."""
    return sum(len(op.data) for op in tape.operations)


def gate_parameters(tape: QuantumScript) -> list[int]:
    """The trainable parameters of the gates, without those of the observables."""
    count = count_gate_parameters(tape)
    return [index for index in tape.trainable_params if index < count]


def of_order(tape: QuantumScript, order: int, options: Options) -> list[Derivative]:
    """Return every distinct derivative of one order in the parameters that ``argnum`` selects."""
    indices = sorted(set(selected(tape.trainable_params, options.argnum)))
    return list(combinations_with_replacement(indices, order))


def mixed_partial(tape: QuantumScript, indices: Any, options: Options) -> Derivative:
    """Return the derivative that ``indices``, positions among the trainable parameters, name."""
    places = parse_indices("indices", indices)
    if not places or options.argnum is not None:
        raise OptionError("Name at least one parameter in indices, and leave argnum out.")
    return tuple(sorted(selected(tape.trainable_params, places, "indices")))


def hessian_pairs(tape: QuantumScript, argnum: Any) -> list[Derivative]:
    """Return the entries of the Hessian's upper triangle that ``argnum`` selects.

    ``argnum`` is None for all of them, a list of trainable parameters, a Boolean mask of those, or
    a Boolean mask of the Hessian's entries.
    """
    count, mask = len(tape.trainable_params), np.asarray(argnum)
    if mask.dtype != bool:
        places = None if argnum is None else parse_indices("argnum", argnum)
        mask = np.isin(tape.trainable_params, selected(tape.trainable_params, places))
    if mask.ndim == 1:
        mask = np.outer(mask, mask)
    if mask.shape != (count, count) or np.any(mask != mask.T):
        raise OptionError(
            f"A Boolean argnum must have {count} entries, one for each trainable parameter, or be "
            f"a symmetric {count} × {count} array."
        )
    indices = tape.trainable_params
    return [(indices[i], indices[j]) for i, j in zip(*np.nonzero(np.triu(mask)), strict=True)]


def metric_pairs(tape: QuantumScript, approx: str | None, options: Options) -> list[Derivative]:
    """Return the entries of the metric tensor's upper triangle that ``approx`` keeps."""
    pairs = of_order(tape, 2, options)
    if parse_choice("approx", approx, APPROXIMATIONS) == "block-diag":
        blocks = _blocks(tape)
        return [(i, j) for i, j in pairs if blocks[i] == blocks[j]]
    return [(i, j) for i, j in pairs if approx is None or i == j]


def _blocks(tape: QuantumScript) -> dict[int, int]:
    """Return each trainable parameter's block in the block-diagonal metric.

    The blocks are PennyLane's layers. A new one starts at a gate that lies in the future light cone
    of a gate in the current one.
    """
    cones = LightCones(tape.operations)
    blocks: dict[int, int] = {}
    reached: set[int] = set()
    block = 0
    for index in tape.trainable_params:
        position = tape.par_info[index]["op_idx"]
        if position in reached:
            block, reached = block + 1, set()
        reached.update([position], cones.future(position)[0])
        blocks[index] = block
    return blocks


def check_scalars(tape: QuantumScript, indices: Iterable[int]) -> None:
    """Raise if any of these parameters is an array, which QNDM cannot differentiate."""
    for index in indices:
        op, place = tape.par_info[index]["op"], tape.par_info[index]["p_idx"]
        if isinstance(innermost(op), PREPARATIONS):
            check_width(op, MAX_AMPLITUDE_WIRES)
        if getattr(op.data[place], "ndim", 0):
            raise UnsupportedError(
                f"QNDM cannot differentiate the array in {op.name}. Build it from rotations or "
                "Pauli words with trainable numbers, or make it constant."
            )


def squeeze(items: Sequence[Any]) -> Any:
    """Return a single item bare and several as a tuple, as PennyLane nests its results."""
    return items[0] if len(items) == 1 else tuple(items)


@qml.QueuingManager.stop_recording()
def with_own_data(tape: QuantumScript) -> QuantumScript:
    """Return the tape with copies of its constant arrays.

    A derivative runs later than its forward pass. By then the user may have refilled an array in
    place, as a loop over minibatches does.
    """
    copies = {}
    for index, value in enumerate(tape.get_parameters(trainable_only=False)):
        if is_torch(value) and not is_active(value):
            copies[index] = value.clone()
        elif issparse(value) or (isinstance(value, np.ndarray) and not is_active(value)):
            copies[index] = value.copy()
    return _bound(tape, copies) if copies else tape


def _bound(tape: QuantumScript, values: dict[int, Any]) -> QuantumScript:
    new = tape.bind_new_parameters(list(values.values()), list(values))
    operations = list(map(_with_controls_of, tape.operations, new.operations))
    return QuantumScript(operations, new.measurements, tape.shots, tape.trainable_params)


@qml.QueuingManager.stop_recording()
def plain(tape: QuantumScript) -> QuantumScript:
    """Return the tape with its parameters converted to NumPy."""
    new = qml.transforms.convert_to_numpy_parameters(tape)[0][0]
    operations = list(map(_with_controls_of, tape.operations, new.operations))
    return QuantumScript(operations, new.measurements, new.shots, new.trainable_params)


def _with_controls_of(old: Operator, new: Operator) -> Operator:
    """Restore the control values that conversion to NumPy drops from ``ControlledQubitUnitary``."""
    if new is old or not isinstance(new, qml.ControlledQubitUnitary):
        return new
    return qml.ControlledQubitUnitary(new.data[0], old.wires, control_values=old.control_values)
