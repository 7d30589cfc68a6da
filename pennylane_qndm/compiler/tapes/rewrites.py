"""Rewrites gates whose trainable data have no shift rule as gates that have one.

Everything here runs under autodiff, which applies the chain rule back to the user's data.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pennylane as qml
from pennylane import math
from pennylane.operation import Operator
from pennylane.ops.qubit.special_unitary import pauli_basis_strings
from pennylane.pauli import PauliSentence, PauliWord

from ... import frameworks
from ...circuits.evolution import PauliEvolution
from ...circuits.gates import SmoothnessCheck, with_data
from ...circuits.paulis.observables import pauli_sentence, pauli_sum
from ...errors import QNDMError
from .amplitudes import (
    FRAME_ANGLE,
    MAX_AMPLITUDE_WIRES,
    PREPARATIONS,
    as_unitary,
    block_encoding,
    frame,
    in_frame,
    like,
    linear_combination,
)

MAX_HERMITIAN_WIRES = 3


def all_data(op: Operator) -> list[Any]:
    """Return a gate's data, and any in its hyperparameters, as for ``evolve`` and ``IQP``."""
    found = {id(x): x for x in (*op.data, *([op.z] if isinstance(op, qml.ops.Pow) else ()))}
    settings = [*op.hyperparameters.values(), *getattr(op, "operands", ())]
    for setting in settings:
        if isinstance(setting, Operator):
            found.update({id(x): x for x in all_data(setting)})
        elif isinstance(setting, tuple | list | dict):
            settings += setting.values() if isinstance(setting, dict) else setting
        elif not op.data and frameworks.is_active(setting):
            # If the gate has data, a trainable hyperparameter is only derived from them.
            found[id(setting)] = setting
    return list(found.values())


def rewrite(op: Operator, is_active: Callable[[Any], bool]) -> list[Operator] | None:
    """Return gates that replace an operator with trainable data, or None if no rule applies."""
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
    if isinstance(op, PREPARATIONS) and len(op.wires) <= MAX_AMPLITUDE_WIRES:
        return as_unitary(op.data[0], list(op.wires))
    if isinstance(op, qml.PrepSelPrep):
        return linear_combination(op)
    if isinstance(op, qml.FABLE):
        return block_encoding(op)
    if isinstance(op, qml.ops.Pow) and op.base.has_generator and isinstance(op.z, int):
        return [with_data(op.base, [op.base.data[0] * op.z])]
    if isinstance(op, qml.ops.Adjoint | qml.ops.Controlled):
        parts = rewrite(op.base, is_active)
        if parts is not None:
            ordered = reversed(parts) if isinstance(op, qml.ops.Adjoint) else parts
            return [_wrapped_as(op, part) for part in ordered]
    return None


def _wrapped_as(op: Operator, part: Operator) -> Operator:
    """Apply the adjoint or the controls of ``op`` to one gate of its rewritten base."""
    if isinstance(part, SmoothnessCheck):
        return part
    if isinstance(op, qml.ops.Adjoint):
        return qml.adjoint(part)
    return qml.ctrl(part, op.control_wires, op.control_values)


def _exponential(op: Operator, is_active: Callable[[Any], bool]) -> list[Operator] | None:
    """Rewrite an ``Exp`` as an evolution, or return None if that is not possible.

    The exponent must be imaginary. The factor i may be in the coefficient or in the base's terms.
    """
    if op.base.pauli_rep is None:
        if not _is_imaginary(op.coeff):
            return None
        return _evolution(op.base, -math.imag(op.coeff), is_active)
    exponents = {word: op.coeff * c for word, c in op.base.pauli_rep.items()}
    if not all(map(_is_imaginary, exponents.values())):
        return None
    if any(map(is_active, op.base.data)) or not _is_imaginary(op.coeff):
        return _per_word({word: -math.imag(x) for word, x in exponents.items()}, op.wires)
    return _evolution(op.base, -math.imag(op.coeff), is_active)


def _is_imaginary(value: Any) -> bool:
    """Whether the real part is zero. An abstract value only has to have a complex dtype."""
    if math.is_abstract(value):
        return "complex" in math.get_dtype_name(value)
    return bool(np.real(math.unwrap([value])[0]) == 0)


def _evolution(
    generator: Operator, time: Any, is_active: Callable[[Any], bool]
) -> list[Operator] | None:
    """Return gates for exp(-i time generator), or None if it cannot be rewritten.

    The time stays the only parameter, unless the generator is trainable. Then each Pauli word gets
    a parameter of its own.
    """
    if "complex" in math.get_dtype_name(math.asarray(time)):
        return None
    if any(map(is_active, generator.data)):
        terms = generator.pauli_rep
        return terms and _per_word(
            {w: time * math.real(c) for w, c in terms.items()}, generator.wires
        )
    try:
        sentence = pauli_sum(pauli_sentence(generator)).sentence()
    except QNDMError:
        return None
    sentence = sentence or PauliSentence({PauliWord({}): 0})
    gate = PauliEvolution.of([time], [sentence], generator.wires)
    return None if gate is None else [gate]


def _per_word(angles: dict[PauliWord, Any], wires: Any) -> list[Operator] | None:
    """Return gates for exp(-i Σ angle · word), with one parameter for each Pauli word."""
    gate = PauliEvolution.of(list(angles.values()), [PauliSentence({w: 1}) for w in angles], wires)
    if gate is None:
        return None
    return gate.decomposition() if gate.hyperparameters["commuting"] else [gate]


def _euler_rotations(matrix: Any, wire: Hashable) -> list[Operator]:
    """Decompose a one-qubit unitary, in a generic basis so that the angles are smooth in it."""
    real, imag = in_frame(frame(FRAME_ANGLE), matrix)
    imag = 0 * real if imag is None else imag
    magnitude, phase = math.sqrt(real**2 + imag**2), math.arctan2(imag, real)
    first, last = phase[0, 1] - phase[0, 0] + np.pi, phase[1, 0] - phase[0, 0]
    return [
        qml.RZ(first, [wire]),
        qml.RY(2 * math.arctan2(magnitude[1, 0], magnitude[0, 0]), [wire]),
        qml.RZ(last, [wire]),
        qml.RY(FRAME_ANGLE, [wire]),
        qml.GlobalPhase(-phase[0, 0] - (first + last) / 2),
    ]


def hermitian_as_sum(op: Operator) -> Operator:
    """Return a small ``qml.Hermitian`` as a sum of Pauli words with differentiable coefficients."""
    matrix, count = op.data[0], len(op.wires)
    names = ["I" * count, *pauli_basis_strings(count)]
    words = [PauliWord(dict(zip(op.wires, name, strict=True))) for name in names]
    basis = np.array([word.to_mat(op.wires) for word in words]) / 2**count
    coefficients = math.tensordot(like(basis.real, math.real(matrix)), math.real(matrix), 2)
    if "complex" in math.get_dtype_name(matrix):
        coefficients += math.tensordot(like(basis.imag, coefficients), math.imag(matrix), 2)
    return qml.sum(
        *(qml.s_prod(coefficients[k], w.operation(op.wires)) for k, w in enumerate(words))
    )
