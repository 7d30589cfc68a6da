"""Decomposes a tape until every trainable parameter is a scalar with a shift rule.

This runs before the forward pass. An operator that cannot be decomposed is therefore left as it is,
and a later check raises the error.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import chain
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Channel, Operator, StatePrepBase
from pennylane.tape import QuantumScript

from ...circuits.evolution import MAX_EVOLUTION_WIRES
from ...circuits.gates import (
    DECOMPOSITION_ERRORS,
    SmoothnessCheck,
    check_width,
    frequencies,
    innermost,
)
from ...errors import UnsupportedError
from ...frameworks import is_container, is_traced
from . import rewrites
from .amplitudes import MAX_AMPLITUDE_WIRES, PREPARATIONS, from_zero
from .gate_lists import is_dense_evolution
from .tangents import has_only_a_matrix

IsActive = Callable[[Any], bool]
"""Tells whether a value is trainable, that is, whether a derivative may be taken through it."""

# The decompositions of these operators branch on their data, so differentiating through them gives
# wrong results.
_OPAQUE = qml.QubitUnitary | qml.BasisRotation | PREPARATIONS | StatePrepBase | qml.ops.Exp


def expand(tape: QuantumScript, is_active: IsActive) -> tuple[Sequence[QuantumScript], Callable]:
    """Return expanded tapes, and the post-processing function that joins their results.

    A tape that broadcasts over a trainable parameter is split into one tape for each sample.
    """
    tape = with_arrays(tape, is_active)
    if has_trainable_batch(tape, is_active):
        tapes, join = qml.transforms.broadcast_expand(tape)
        return [expand_unbatched(part, is_active) for part in tapes], join
    return [expand_unbatched(tape, is_active)], lambda results: results[0]


@qml.QueuingManager.stop_recording()
def replace_evolutions(tape: QuantumScript, is_active: IsActive = lambda _: False) -> QuantumScript:
    """Replace each ``Evolution`` by a gate with the same parameter, which PennyLane can rebind."""
    if not any(map(_holds_evolution, tape.operations)):
        return tape
    operations = [
        part
        for op in tape.operations
        for part in (_expand(op, is_active, set()) if _holds_evolution(op) else [op])
    ]
    return QuantumScript(operations, tape.measurements, tape.shots, tape.trainable_params)


def has_active_data(tape: QuantumScript, is_active: IsActive) -> bool:
    """Whether any gate or observable of the tape depends on a trainable value."""
    observed = (x for m in tape.measurements if m.obs is not None for x in m.obs.data)
    applied = (x for op in tape.operations for x in rewrites.all_data(op))
    return any(map(is_active, chain(applied, observed)))


def has_trainable_batch(tape: QuantumScript, is_active: IsActive) -> bool:
    return any(any(map(is_active, op.data)) and op.batch_size is not None for op in tape.operations)


@qml.QueuingManager.stop_recording()
def expand_unbatched(tape: QuantumScript, is_active: IsActive) -> QuantumScript:
    """Expand a tape that has no trainable batch. If nothing changes, return the same object."""
    used_wires: set[Hashable] = set()
    operations = [part for op in tape.operations for part in _expand(op, is_active, used_wires)]
    measurements = [_expand_measurement(m, is_active) for m in tape.measurements]
    new = [*operations, *measurements]
    if len(new) == len(tape) and all(a is b for a, b in zip(new, tape, strict=True)):
        return tape
    expanded = QuantumScript(operations, measurements, shots=tape.shots)
    parameters = expanded.get_parameters(trainable_only=False)
    expanded.trainable_params = [i for i, x in enumerate(parameters) if is_active(x)]
    return expanded


def _expand(op: Operator, is_active: IsActive, used_wires: set[Hashable]) -> Iterator[Operator]:
    """Yield the gates that replace ``op``, and add their wires to ``used_wires``."""
    may_change = _holds_evolution(op) or any(map(is_active, rewrites.all_data(op)))
    parts = _parts(op, is_active, used_wires) if may_change else None
    if parts is None:
        used_wires.update(() if isinstance(op, qml.Barrier | qml.Snapshot) else op.wires)
        yield op
    else:
        gates = [gate for part in parts for gate in _expand(part, is_active, used_wires)]
        # If the decomposition does not help, keep the operator whole, so that the later error names
        # the operator that the user wrote.
        if any(_is_unsupported(gate, is_active) for gate in gates):
            gates = [op]
        for gate in map(innermost, gates):
            if isinstance(gate, SmoothnessCheck):
                gate.hyperparameters["owner"] = op.name
        yield from gates


def _is_unsupported(op: Operator, is_active: IsActive) -> bool:
    """Whether the gate has trainable data that QNDM cannot differentiate as they stand."""
    has_trainable_array = any(is_active(x) and qml.math.ndim(x) for x in op.data)
    needs_rule = not (isinstance(op, Channel) or has_only_a_matrix(op))
    misses_rule = needs_rule and _lacks_rule(op, is_active)
    return has_trainable_array or misses_rule or _hides_data(op, is_active)


@qml.QueuingManager.stop_recording()
def with_arrays(tape: QuantumScript, is_active: IsActive) -> QuantumScript:
    """Stack the lists of traced numbers that PennyLane has stored as arrays of objects."""

    def stacked(value: Any) -> Any:
        return qml.math.stack([stacked(x) for x in value]) if is_container(value) else value

    values = tape.get_parameters(trainable_only=False)
    arrays = {i: stacked(x) for i, x in enumerate(values) if is_container(x) and is_active(x)}
    return tape.bind_new_parameters(list(arrays.values()), list(arrays)) if arrays else tape


def _is_evolution(op: Operator) -> bool:
    """Whether it is an ``Evolution``. PennyLane cannot rebind one, so all are replaced."""
    return isinstance(innermost(op), qml.ops.Evolution)


def _holds_evolution(op: Operator) -> bool:
    """Whether an ``Evolution`` is the gate itself, or lies under any of its wrappers or factors."""
    inner = [*getattr(op, "operands", ()), *([op.base] if hasattr(op, "base") else ())]
    return _is_evolution(op) or any(map(_holds_evolution, inner))


def _parts(op: Operator, is_active: IsActive, used_wires: set[Hashable]) -> list[Operator] | None:
    """Return one level of the operator's decomposition, or None to keep the operator whole."""
    if isinstance(op, qml.ops.Conditional):
        parts = _parts(op.base, is_active, used_wires)
        return parts and [qml.ops.Conditional(op.meas_val, part) for part in parts]
    prepares_from_zero = isinstance(op, PREPARATIONS) and used_wires.isdisjoint(op.wires)
    if prepares_from_zero and len(op.wires) <= MAX_AMPLITUDE_WIRES:
        return from_zero(op.data[0], list(op.wires))
    if (parts := rewrites.rewrite(op, is_active)) is not None:
        return parts
    is_needed = _hides_data(op, is_active) or _lacks_rule(op, is_active) or _holds_evolution(op)
    if isinstance(op, Channel) or not is_needed:
        return None
    if isinstance(innermost(op), _OPAQUE):
        return None
    try:
        parts = op.decomposition()
    # It has no decomposition, or one that cannot take traced data. Both are reported later.
    except DECOMPOSITION_ERRORS:
        return None
    # A decomposition that has lost the trainable data would give a silent zero.
    had, keeps = (any(map(is_active, chain(*map(rewrites.all_data, x)))) for x in ([op], parts))
    return None if had and parts and not keeps else parts


def check_exposed(tape: QuantumScript, is_active: IsActive) -> None:
    """Raise if a gate still depends on trainable data that are not among its parameters.

    Autodiff would miss that dependence. An evolution that is too wide to differentiate raises too.
    """
    for op in tape.operations:
        # A value that is traced but not abstract is sure to be differentiated. Check the width now,
        # because the forward pass alone would take long.
        differentiated = any(is_traced(x) and not qml.math.is_abstract(x) for x in op.data)
        if differentiated and is_dense_evolution(innermost(op)):
            check_width(op, MAX_EVOLUTION_WIRES)
        if _hides_data(op, is_active) or (_is_evolution(op) and innermost(op).base.data):
            if isinstance(innermost(op), qml.ops.Exp):
                check_width(op, MAX_EVOLUTION_WIRES)
            raise UnsupportedError(
                f"QNDM cannot differentiate this {op.name}. Build it from rotations, or as "
                f"qml.evolve of a Hermitian sum on up to {MAX_EVOLUTION_WIRES} wires."
            )


def _hides_data(op: Operator, is_active: IsActive) -> bool:
    """Whether the gate depends on a trainable value that is not among its parameters."""
    return any(is_active(x) and all(x is not y for y in op.data) for x in rewrites.all_data(op))


def _lacks_rule(op: Operator, is_active: IsActive) -> bool:
    return any(is_active(x) and frequencies(op, place) is None for place, x in enumerate(op.data))


def _expand_measurement(m: MeasurementProcess, is_active: IsActive) -> MeasurementProcess:
    """Rewrite a small trainable ``qml.Hermitian`` observable as a sum of Pauli words."""
    small = isinstance(m.obs, qml.Hermitian) and len(m.wires) <= rewrites.MAX_HERMITIAN_WIRES
    if small and is_active(m.obs.data[0]) and not isinstance(m, qml.measurements.ProbabilityMP):
        return type(m)(obs=rewrites.hermitian_as_sum(m.obs))
    return m
