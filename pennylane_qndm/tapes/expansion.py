"""Decomposes a tape until every trainable parameter is a number with a shift rule.

It runs before the forward pass, so it leaves what it cannot mend as it is, to be refused later.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import chain
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Channel, Operator, StatePrepBase
from pennylane.tape import QuantumScript

from ..circuits.evolution import MAX_EVOLUTION_WIRES
from ..circuits.gates import SmoothnessCheck, check_width, frequencies, innermost
from ..errors import UnsupportedError
from ..frameworks import is_container, is_traced
from . import rewrites
from .amplitudes import MAX_AMPLITUDE_WIRES, PREPARATIONS, from_zero
from .gate_lists import is_dense_evolution
from .tangents import has_only_a_matrix

IsActive = Callable[[Any], bool]

# Their decompositions branch on the data, so autodiff through them is wrong.
_OPAQUE = qml.QubitUnitary | qml.BasisRotation | PREPARATIONS | StatePrepBase | qml.ops.Exp


def expand(tape: QuantumScript, is_active: IsActive) -> tuple[Sequence[QuantumScript], Callable]:
    """Tapes that give the same results, and the function that joins them."""
    tape = with_arrays(tape, is_active)
    if has_trainable_batch(tape, is_active):
        tapes, join = qml.transforms.broadcast_expand(tape)
        return [expand_unbatched(part, is_active) for part in tapes], join
    return [expand_unbatched(tape, is_active)], lambda results: results[0]


@qml.QueuingManager.stop_recording()
def replace_evolutions(tape: QuantumScript) -> QuantumScript:
    """The tape with the same parameters, in gates that can take new ones."""
    operations = [part for op in tape.operations for part in (_expand(op, lambda _: False, set()))]
    return QuantumScript(operations, tape.measurements, tape.shots, tape.trainable_params)


def has_active_data(tape: QuantumScript, is_active: IsActive) -> bool:
    observed = (x for m in tape.measurements if m.obs is not None for x in m.obs.data)
    applied = (x for op in tape.operations for x in rewrites.all_data(op))
    return any(map(is_active, chain(applied, observed)))


def has_trainable_batch(tape: QuantumScript, is_active: IsActive) -> bool:
    return any(any(map(is_active, op.data)) and op.batch_size is not None for op in tape.operations)


@qml.QueuingManager.stop_recording()
def expand_unbatched(tape: QuantumScript, is_active: IsActive) -> QuantumScript:
    """The tape itself if nothing needs doing."""
    touched: set[Hashable] = set()
    operations = [part for op in tape.operations for part in _expand(op, is_active, touched)]
    measurements = [_expand_measurement(m, is_active) for m in tape.measurements]
    new = [*operations, *measurements]
    if len(new) == len(tape) and all(a is b for a, b in zip(new, tape, strict=True)):
        return tape
    expanded = QuantumScript(operations, measurements, shots=tape.shots)
    parameters = expanded.get_parameters(trainable_only=False)
    expanded.trainable_params = [i for i, x in enumerate(parameters) if is_active(x)]
    return expanded


def _expand(op: Operator, is_active: IsActive, touched: set[Hashable]) -> Iterator[Operator]:
    changes = _is_evolution(op) or any(map(is_active, rewrites.all_data(op)))
    parts = _parts(op, is_active, touched) if changes else None
    if parts is None:
        touched.update(() if isinstance(op, qml.Barrier | qml.Snapshot) else op.wires)
        yield op
    else:
        gates = [gate for part in parts for gate in _expand(part, is_active, touched)]
        # Left whole, it is refused by the name that the user wrote.
        if any(_is_unserved(gate, is_active) for gate in gates):
            gates = [op]
        for gate in map(innermost, gates):
            if isinstance(gate, SmoothnessCheck):
                gate.hyperparameters["owner"] = op.name
        yield from gates


def _is_unserved(op: Operator, is_active: IsActive) -> bool:
    arrays = any(is_active(x) and qml.math.ndim(x) for x in op.data)
    ruleless = not (isinstance(op, Channel) or has_only_a_matrix(op)) and _lacks_rule(op, is_active)
    return arrays or ruleless or _hides_data(op, is_active)


@qml.QueuingManager.stop_recording()
def with_arrays(tape: QuantumScript, is_active: IsActive) -> QuantumScript:
    """Stack the lists of traced numbers that PennyLane has stored as arrays of objects."""

    def stacked(value: Any) -> Any:
        return qml.math.stack([stacked(x) for x in value]) if is_container(value) else value

    values = tape.get_parameters(trainable_only=False)
    found = {i: stacked(x) for i, x in enumerate(values) if is_container(x) and is_active(x)}
    return tape.bind_new_parameters(list(found.values()), list(found)) if found else tape


def _is_evolution(op: Operator) -> bool:
    """Even a constant one is replaced, since PennyLane cannot rebind it."""
    return isinstance(innermost(op), qml.ops.Evolution)


def _parts(op: Operator, is_active: IsActive, touched: set[Hashable]) -> list[Operator] | None:
    if isinstance(op, qml.ops.Conditional):
        parts = _parts(op.base, is_active, touched)
        return parts and [qml.ops.Conditional(op.meas_val, part) for part in parts]
    fresh = isinstance(op, PREPARATIONS) and touched.isdisjoint(op.wires)
    if fresh and len(op.wires) <= MAX_AMPLITUDE_WIRES:
        return from_zero(op.data[0], list(op.wires))
    if (parts := rewrites.rewrite(op, is_active)) is not None:
        return parts
    if isinstance(op, Channel) or not (_hides_data(op, is_active) or _lacks_rule(op, is_active)):
        return None
    if isinstance(innermost(op), _OPAQUE):
        return None
    try:
        parts = op.decomposition()
    except Exception:  # there is none, or it cannot take traced data: either is refused later
        return None
    # A decomposition that has lost the trainable data would give a silent zero.
    kept = any(is_active(x) for part in parts for x in rewrites.all_data(part))
    return parts if kept or not parts else None


def check_exposed(tape: QuantumScript, is_active: IsActive) -> None:
    """Refuse a gate that expansion left with trainable data out of autodiff's reach."""
    for op in tape.operations:
        # Here a derivative is sure to follow, and the forward pass alone would take long.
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
    return any(is_active(x) and frequencies(op, slot) is None for slot, x in enumerate(op.data))


def _expand_measurement(m: MeasurementProcess, is_active: IsActive) -> MeasurementProcess:
    small = isinstance(m.obs, qml.Hermitian) and len(m.wires) <= rewrites.MAX_HERMITIAN_WIRES
    if small and is_active(m.obs.data[0]) and not isinstance(m, qml.measurements.ProbabilityMP):
        return type(m)(obs=rewrites.hermitian_as_sum(m.obs))
    return m
