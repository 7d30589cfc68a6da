"""Lets ``default.qubit`` and ``default.mixed`` apply Pauli rotations without ladders of CNOTs."""

from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import qubit, qubit_mixed
from pennylane.operation import Operator

from ..circuits.couplings.operation import DetectorCoupling
from ..circuits.paulis.observables import PauliSum
from ..circuits.paulis.words import Word

# Above this width, cached index and sign tables would take too much memory and save little time.
_MAX_CACHED_WIRES = 14


def has_kernel(op: DetectorCoupling) -> bool:
    """Whether the coupling can be applied to a state vector directly, as Pauli rotations.

    The ``"ancilla"`` synthesis cannot, because its gates act differently if the ancilla is not in
    |0⟩.
    """
    settings = op.hyperparameters
    return isinstance(settings["observable"], PauliSum) and settings["synthesis"] != "ancilla"


@qubit.apply_operation.register
def _apply_to_vector(
    op: DetectorCoupling, state: Any, is_state_batched: bool = False, debugger: Any = None, **_: Any
) -> Any:
    if not has_kernel(op) or qml.math.get_interface(state, op.data[0]) != "numpy":
        return _gate_by_gate(qubit.apply_operation, op, state, is_state_batched)
    observable = op.hyperparameters["observable"]
    terms = [(Word(), observable.constant)] * bool(observable.constant)
    terms += zip(observable.words, observable.coefficients, strict=True)
    ordered = terms[:: -1 if op.hyperparameters["reverse"] else 1]
    return _rotated(state, is_state_batched, op, ordered, op.detector)


class KernelRotation(qml.PauliRot):
    """A ``PauliRot`` that ``default.qubit`` applies without its matrix, which is slow to build."""


@qubit.apply_operation.register
def _apply_rotation(
    op: KernelRotation, state: Any, is_state_batched: bool = False, debugger: Any = None, **_: Any
) -> Any:
    if qml.math.get_interface(state, op.data[0]) != "numpy":
        return _gate_by_gate(qubit.apply_operation, op, state, is_state_batched)
    word = Word.of(op.wires, op.hyperparameters["pauli_word"])
    return _rotated(state, is_state_batched, op, [(word, -1.0)], None)


def _rotated(
    state: Any, is_state_batched: bool, op: Operator, terms: list[tuple[Word, Any]], detector: Any
) -> Any:
    """Apply cos(a) + i sin(a) P for each word P, times the detector's Z if there is one.

    The angle a is half the gate's parameter, times the word's coefficient.
    """
    num_wires = state.ndim - is_state_batched
    cached = num_wires <= _MAX_CACHED_WIRES
    flips = _flips if cached else _flips.__wrapped__
    signs = _signs if cached else _signs.__wrapped__

    def mask(wires: Any) -> int:
        return sum(1 << num_wires - 1 - wire for wire in wires)

    strength = np.reshape(op.data[0], (-1, 1))
    vectors = np.reshape(state, (-1, 2**num_wires)) * np.ones(
        strength.shape, np.result_type(state, 1j)
    )
    detector = 0 if detector is None else mask([detector])
    for word, coefficient in terms:
        x, z = mask(word.x), mask(word.z)
        half_angle = strength * np.reshape(coefficient, (-1, 1)) / 2
        # The word is (-i)^(number of Ys) Z^z X^x.
        sine_part = vectors.take(flips(x, num_wires), axis=1)
        sine_part *= signs(z | detector, num_wires)
        sine_part *= (1j, 1, -1j, -1)[(x & z).bit_count() % 4] * np.sin(half_angle)
        vectors *= np.cos(half_angle)
        vectors += sine_part
    batched = is_state_batched or op.batch_size is not None
    return vectors.reshape((-1,) * batched + (2,) * num_wires)


@lru_cache(maxsize=512)
def _flips(mask: int, wires: int) -> np.ndarray:
    """Return the permutation of basis states that X on the masked wires makes."""
    return np.arange(2**wires) ^ mask


@lru_cache(maxsize=2048)
def _signs(mask: int, wires: int) -> np.ndarray:
    """Return the sign that Z on the masked wires gives to each basis state."""
    return 1 - 2 * (np.bitwise_count(np.arange(2**wires) & mask) & 1).astype(np.int8)


@qubit_mixed.apply_operation.register
def _apply_to_density_matrix(
    op: DetectorCoupling, state: Any, is_state_batched: bool = False, debugger: Any = None, **_: Any
) -> Any:
    return _gate_by_gate(qubit_mixed.apply_operation, op, state, is_state_batched)


@qml.QueuingManager.stop_recording()
def _gate_by_gate(apply: Any, op: Operator, state: Any, batched: bool) -> Any:
    for gate in op.decomposition():
        state = apply(gate, state, is_state_batched=batched)
        batched = batched or gate.batch_size is not None
    return state
