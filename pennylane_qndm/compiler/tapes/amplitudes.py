"""Decomposes templates whose trainable data are amplitudes into differentiable rotations."""

from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pennylane as qml
from pennylane import math
from pennylane.operation import Operator

from ...circuits.gates import SmoothnessCheck

MAX_AMPLITUDE_WIRES = 10
PREPARATIONS = qml.StatePrep | qml.MottonenStatePreparation | qml.MultiplexerStatePreparation

# The rotation angles are singular where an amplitude is zero, which is common. So the data are
# first rotated into a generic basis, called the frame, in which only a set of measure zero is
# singular.
FRAME_ANGLE = 0.6180339887


def frame(angle: float) -> np.ndarray:
    """Return the real matrix of ``RY(angle)``, for use as a change of basis."""
    return np.real(qml.RY.compute_matrix(angle))


def in_frame(frame: np.ndarray, data: Any) -> tuple[Any, Any]:
    """Return the real and imaginary parts of frameᵀ · data. The second is None for real data."""
    is_complex = "complex" in math.get_dtype_name(data)
    parts = [math.real(data), math.imag(data)] if is_complex else [data]
    rotated = [math.tensordot(like(frame.T, part), part, 1) for part in parts]
    return rotated[0], rotated[1] if is_complex else None


def like(constant: np.ndarray, value: Any) -> Any:
    """Return a NumPy constant in a form that can be combined with ``value``, even in Torch."""
    return value.new_tensor(constant) if math.get_interface(value) == "torch" else constant


def from_zero(state: Any, wires: Sequence[Hashable]) -> list[Operator]:
    """Return rotations that take |0…0⟩ to the state, up to a global phase.

    They prepare the state in a generic basis and then rotate it back, so that their angles are
    smooth in the state even where an amplitude is zero.
    """
    frame_angles = [FRAME_ANGLE * (2 + np.sqrt(k) % 1) for k in range(2, len(wires) + 2)]
    real, imag = in_frame(reduce(np.kron, map(frame, frame_angles)), state)
    gates = _magnitude_rotations(real if imag is None else math.sqrt(real**2 + imag**2), wires)
    gates += [] if imag is None else _phase_rotations(math.arctan2(imag, real), wires)
    return [
        *gates,
        *(qml.RY(angle, [wire]) for angle, wire in zip(frame_angles, wires, strict=True)),
    ]


def as_unitary(state: Any, wires: Sequence[Hashable]) -> list[Operator]:
    """Return Möttönen's circuit, which is what a state preparation applies to wires in use."""
    magnitudes, phases = _polar(state)
    return [
        SmoothnessCheck(math.min(magnitudes) ** 2, wires, cause="an amplitude is zero"),
        *_magnitude_rotations(magnitudes, wires),
        *_phase_rotations(phases, wires),
        qml.GlobalPhase(-math.mean(phases)),
    ]


def linear_combination(op: Operator) -> list[Operator]:
    """Decompose a ``PrepSelPrep`` into gates that are differentiable in its coefficients."""
    coefficients, terms = op.hyperparameters["lcu"].terms()
    control = list(op.hyperparameters["control"])
    magnitudes, phases = _polar(math.stack(coefficients))
    prepare = _magnitude_rotations(math.sqrt(magnitudes), control)
    phased = [qml.prod(t, qml.GlobalPhase(-phases[k], t.wires)) for k, t in enumerate(terms)]
    return [
        SmoothnessCheck(
            math.min(magnitudes / math.max(magnitudes)), control, cause="a coefficient is zero"
        ),
        *prepare,
        qml.Select(phased, control, partial=True),
        *(qml.adjoint(gate, lazy=False) for gate in reversed(prepare)),
    ]


def block_encoding(op: Operator) -> list[Operator]:
    """Decompose a ``FABLE``. PennyLane's decomposition drops rotations that happen to be zero."""
    entries, (target, *others) = math.reshape(op.data[0], (-1,)), op.wires
    rows, columns = others[: len(others) // 2], others[len(others) // 2 :]
    rotations = _multiplexed(qml.RY, 2 * math.arccos(entries), [*others, target])
    if tolerance := op.hyperparameters["tol"]:
        rotations = [g for g in rotations if not g.data or math.abs(g.data[0]) > tolerance]
    return [
        SmoothnessCheck(math.min(1 - entries**2), op.wires, cause="an entry is ±1"),
        *(qml.Hadamard([wire]) for wire in rows),
        *rotations,
        *(qml.SWAP(list(pair)) for pair in zip(rows, columns, strict=True)),
        *(qml.Hadamard([wire]) for wire in rows),
    ]


def _polar(values: Any) -> tuple[Any, Any]:
    """Return the magnitudes and the phases of real or complex values."""
    if "complex" not in math.get_dtype_name(values):
        signs = math.cast(values < 0, math.get_dtype_name(values))
        return math.abs(values), np.pi * signs
    return math.abs(values), math.arctan2(math.imag(values), math.real(values))


def _magnitude_rotations(magnitudes: Any, wires: Sequence[Hashable]) -> list[Operator]:
    """Return rotations that take |0…0⟩ to these real amplitudes, padded with zeros at the end."""
    gates: list[Operator] = []
    for level in reversed(range(len(wires))):
        magnitudes = _padded(magnitudes, len(magnitudes) + len(magnitudes) % 2)
        low, high = magnitudes[::2], magnitudes[1::2]
        angles = _padded(2 * math.arctan2(high, low), 2**level)
        gates[:0] = _multiplexed(qml.RY, angles, wires[: level + 1])
        magnitudes = math.sqrt(low**2 + high**2)
    return gates


def _padded(values: Any, size: int) -> Any:
    missing = size - len(values)
    return math.concatenate([values, like(np.zeros(missing), values)]) if missing else values


def _phase_rotations(phases: Any, wires: Sequence[Hashable]) -> list[Operator]:
    """Return rotations that give each basis state its phase, minus the mean of all the phases."""
    gates: list[Operator] = []
    for level in reversed(range(len(wires))):
        gates += _multiplexed(qml.RZ, phases[1::2] - phases[::2], wires[: level + 1])
        phases = (phases[1::2] + phases[::2]) / 2
    return gates


def _multiplexed(
    rotation: Callable[..., Operator], angles: Any, wires: Sequence[Hashable]
) -> list[Operator]:
    """Return gates that rotate the last wire by one angle for each basis state of the others.

    This is the Gray-code decomposition of a uniformly controlled rotation.
    """
    *controls, target = wires
    size = 2 ** len(controls)
    codes = [k ^ (k >> 1) for k in range(size)]
    signs = np.array([[(-1) ** (code & k).bit_count() for k in range(size)] for code in codes])
    steps = math.tensordot(like(signs / size, angles), angles, 1)
    gates = []
    for k, code in enumerate(codes):
        gates.append(rotation(steps[k], [target]))
        if controls:
            changed_bit = code ^ codes[(k + 1) % size]
            gates.append(qml.CNOT([controls[-changed_bit.bit_length()], target]))
    return gates
