"""Gates with no shift rule for their trainable data, rewritten so that they have one.

Everything here runs under autodiff, which carries the chain rule back to the user's data.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pennylane as qml
from pennylane import math
from pennylane.operation import Operator
from pennylane.ops.qubit.special_unitary import pauli_basis_strings
from pennylane.pauli import PauliSentence, PauliWord

from ..circuits.evolution import PauliEvolution
from ..circuits.observables import pauli_sentence, pauli_sum
from ..errors import QNDMError

MAX_AMPLITUDE_WIRES = 10
MAX_HERMITIAN_WIRES = 3

# Rotation angles are singular where an amplitude is zero, as is common. So the data are taken to a
# generic frame first, in which only a set of measure zero is singular.
_FRAME_ANGLE = 0.6180339887


def all_data(op: Operator) -> list[Any]:
    """A gate's data, with what it hides in the operators that it is made of, as ``evolve`` does."""
    found = {id(x): x for x in (*op.data, *([op.z] if isinstance(op, qml.ops.Pow) else ()))}
    for setting in (*op.hyperparameters.values(), getattr(op, "operands", ())):
        for part in setting if isinstance(setting, tuple | list) else (setting,):
            if isinstance(part, Operator):
                found.update({id(x): x for x in all_data(part)})
    return list(found.values())


def rewrite(op: Operator, is_active: Callable[[Any], bool]) -> list[Operator] | None:
    """Other gates for an operator with trainable data, or None if it needs no rewriting."""
    if isinstance(op, qml.ops.Evolution):
        return _evolution(op.base, op.data[0], is_active)
    if isinstance(op, qml.ops.Exp):
        return _exponential(op, is_active)
    if isinstance(op, qml.ops.Pow) and isinstance(op.base, qml.ops.Evolution):
        return _evolution(op.base.base, op.base.data[0] * op.z, is_active)
    if isinstance(op, qml.SpecialUnitary):
        words = [
            PauliWord(dict(zip(op.wires, w, strict=True)))
            for w in pauli_basis_strings(len(op.wires))
        ]
        return _per_word({word: -op.data[0][k] for k, word in enumerate(words)}, op.wires)
    if isinstance(op, qml.QubitUnitary) and len(op.wires) == 1:
        return _euler_rotations(op.data[0], op.wires[0])
    if isinstance(op, qml.ops.Adjoint | qml.ops.Controlled):
        parts = rewrite(op.base, is_active)
        if parts is not None and isinstance(op, qml.ops.Adjoint):
            return [qml.adjoint(part) for part in reversed(parts)]
        if parts is not None:
            return [qml.ctrl(part, op.control_wires, op.control_values) for part in parts]
    return None


def _exponential(op: Operator, is_active: Callable[[Any], bool]) -> list[Operator] | None:
    """The factor i may sit in the coefficient, or in the terms of the base."""
    if op.base.pauli_rep is None:
        return (
            _evolution(op.base, -math.imag(op.coeff), is_active)
            if _is_imaginary(op.coeff)
            else None
        )
    exponents = {word: op.coeff * c for word, c in op.base.pauli_rep.items()}
    if not all(map(_is_imaginary, exponents.values())):
        return None
    if any(map(is_active, op.base.data)) or not _is_imaginary(op.coeff):
        return _per_word({word: -math.imag(x) for word, x in exponents.items()}, op.wires)
    return _evolution(op.base, -math.imag(op.coeff), is_active)


def _is_imaginary(value: Any) -> bool:
    if math.is_abstract(value):
        return "complex" in math.get_dtype_name(value)
    return bool(np.real(math.unwrap([value])[0]) == 0)


def _evolution(
    generator: Operator, time: Any, is_active: Callable[[Any], bool]
) -> list[Operator] | None:
    """exp(-i time generator). It keeps its one parameter unless the generator is trainable."""
    if "complex" in math.get_dtype_name(math.asarray(time)):
        return None
    if any(map(is_active, generator.data)):
        terms = generator.pauli_rep
        return terms and _per_word(
            {w: time * math.real(c) for w, c in terms.items()}, generator.wires
        )
    try:
        sentence = pauli_sum(pauli_sentence(generator)).sentence() or PauliSentence(
            {PauliWord({}): 0}
        )
    except QNDMError:
        return None
    gate = PauliEvolution.of([time], [sentence], generator.wires)
    return None if gate is None else [gate]


def _per_word(angles: dict[PauliWord, Any], wires: Any) -> list[Operator] | None:
    gate = PauliEvolution.of(list(angles.values()), [PauliSentence({w: 1}) for w in angles], wires)
    if gate is None:
        return None
    return gate.decomposition() if gate.hyperparameters["commuting"] else [gate]


def _frame(angle: float) -> np.ndarray:
    return np.real(qml.RY.compute_matrix(angle))


def _in_frame(frame: np.ndarray, data: Any) -> tuple[Any, Any]:
    """The real and imaginary parts of frameᵀ · data. The second is None for real data."""
    is_complex = "complex" in math.get_dtype_name(data)
    parts = [math.real(data), math.imag(data)] if is_complex else [data]
    moved = [math.tensordot(_like(frame.T, part), part, 1) for part in parts]
    return moved[0], moved[1] if is_complex else None


def _like(constant: np.ndarray, value: Any) -> Any:
    if math.get_interface(value) == "torch":
        return value.new_tensor(constant)
    return constant


def _euler_rotations(matrix: Any, wire: Hashable) -> list[Operator]:
    real, imag = _in_frame(_frame(_FRAME_ANGLE), matrix)
    imag = 0 * real if imag is None else imag
    size, phase = math.sqrt(real**2 + imag**2), math.arctan2(imag, real)
    first, last = phase[0, 1] - phase[0, 0] + np.pi, phase[1, 0] - phase[0, 0]
    return [
        qml.RZ(first, wire),
        qml.RY(2 * math.arctan2(size[1, 0], size[0, 0]), wire),
        qml.RZ(last, wire),
        qml.RY(_FRAME_ANGLE, wire),
        qml.GlobalPhase(-phase[0, 0] - (first + last) / 2),
    ]


def prepare_amplitudes(state: Any, wires: Sequence[Hashable]) -> list[Operator]:
    """Rotations that take |0…0⟩ to the state, up to a global phase, and are smooth in it."""
    count = len(wires)
    turns = [_FRAME_ANGLE * (2 + np.sqrt(k) % 1) for k in range(2, count + 2)]
    real, imag = _in_frame(reduce(np.kron, map(_frame, turns)), state)
    sizes = real if imag is None else math.sqrt(real**2 + imag**2)
    phases = None if imag is None else math.arctan2(imag, real)
    tilts: list[Operator] = []
    twists: list[Operator] = []
    for level in reversed(range(count)):
        low, high = sizes[::2], sizes[1::2]
        tilts[:0] = _multiplexed(qml.RY, 2 * math.arctan2(high, low), wires[: level + 1])
        sizes = math.sqrt(low**2 + high**2)
        if phases is not None:
            twists += _multiplexed(qml.RZ, phases[1::2] - phases[::2], wires[: level + 1])
            phases = (phases[1::2] + phases[::2]) / 2
    return [*tilts, *twists, *map(qml.RY, turns, wires)]


def _multiplexed(
    rotation: Callable[..., Operator], angles: Any, wires: Sequence[Hashable]
) -> list[Operator]:
    """Turn the last wire by an angle for each basis state of the others, along a Gray code."""
    *controls, target = wires
    size = 2 ** len(controls)
    codes = [k ^ (k >> 1) for k in range(size)]
    signs = np.array([[(-1) ** (code & k).bit_count() for k in range(size)] for code in codes])
    steps = math.tensordot(_like(signs / size, angles), angles, 1)
    gates = []
    for k, code in enumerate(codes):
        gates.append(rotation(steps[k], target))
        if controls:
            gates.append(qml.CNOT([controls[-(code ^ codes[(k + 1) % size]).bit_length()], target]))
    return gates


def hermitian_as_sum(op: Operator) -> Operator:
    """A small ``qml.Hermitian`` as Pauli words, whose coefficients can be differentiated."""
    matrix, count = op.data[0], len(op.wires)
    names = ["I" * count, *pauli_basis_strings(count)]
    words = [PauliWord(dict(zip(op.wires, name, strict=True))) for name in names]
    basis = np.array([word.to_mat(op.wires) for word in words]) / 2**count
    coefficients = math.tensordot(_like(basis.real, math.real(matrix)), math.real(matrix), 2)
    if "complex" in math.get_dtype_name(matrix):
        coefficients += math.tensordot(_like(basis.imag, coefficients), math.imag(matrix), 2)
    return qml.sum(
        *(qml.s_prod(coefficients[k], w.operation(op.wires)) for k, w in enumerate(words))
    )
