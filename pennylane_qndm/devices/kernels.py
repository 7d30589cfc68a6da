"""Lets ``default.qubit`` and ``default.mixed`` apply a coupling without decomposing it first."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import qubit, qubit_mixed

from ..circuits.coupling import DetectorCoupling
from ..paulis.cliffords import word_bits
from ..paulis.observables import PauliSum

# Tables for wider states would hold too much memory, and save little beside the arithmetic.
_MAX_CACHED_WIRES = 14


def has_kernel(op: DetectorCoupling) -> bool:
    """The ancilla's gates do something else when it is not in |0⟩."""
    settings = op.hyperparameters
    return isinstance(settings["observable"], PauliSum) and settings["synthesis"] != "ancilla"


@qubit.apply_operation.register
def _apply_to_vector(
    op: DetectorCoupling, state: Any, is_state_batched: bool = False, debugger: Any = None, **_: Any
) -> Any:
    if not has_kernel(op) or qml.math.get_interface(state, op.data[0]) != "numpy":
        return _gate_by_gate(qubit.apply_operation, op, state, is_state_batched)
    observable = op.hyperparameters["observable"]
    count = state.ndim - is_state_batched
    flips, signs = (f if count <= _MAX_CACHED_WIRES else f.__wrapped__ for f in (_flips, _signs))

    def mask(wires: Any) -> int:
        return sum(1 << count - 1 - wire for wire in wires)

    strength = np.reshape(op.data[0], (-1, 1))
    terms = [((), observable.constant)] * bool(observable.constant)
    terms += zip(observable.words, observable.coefficients, strict=True)
    vectors = np.reshape(state, (-1, 2**count)) * np.ones(strength.shape, np.result_type(state, 1j))
    detector = 0 if op.detector is None else mask([op.detector])
    for word, coefficient in terms[:: -1 if op.hyperparameters["reverse"] else 1]:
        x, z = word_bits(word, mask)
        half = strength * np.reshape(coefficient, (-1, 1)) / 2
        # The word is (-i)^(number of Ys) Z^z X^x.
        turned = vectors.take(flips(x, count), axis=1)
        turned *= signs(z | detector, count)
        turned *= (1j, 1, -1j, -1)[(x & z).bit_count() % 4] * np.sin(half)
        vectors *= np.cos(half)
        vectors += turned
    batched = is_state_batched or op.batch_size is not None
    return vectors.reshape((-1,) * batched + (2,) * count)


@lru_cache(maxsize=512)
def _flips(mask: int, wires: int) -> np.ndarray:
    return np.arange(2**wires) ^ mask


@lru_cache(maxsize=2048)
def _signs(mask: int, wires: int) -> np.ndarray:
    return 1 - 2 * (np.bitwise_count(np.arange(2**wires) & mask) & 1).astype(np.int8)


@qubit_mixed.apply_operation.register
def _apply_to_density_matrix(
    op: DetectorCoupling, state: Any, is_state_batched: bool = False, debugger: Any = None, **_: Any
) -> Any:
    return _gate_by_gate(qubit_mixed.apply_operation, op, state, is_state_batched)


@qml.QueuingManager.stop_recording()
def _gate_by_gate(apply: Any, op: DetectorCoupling, state: Any, batched: bool) -> Any:
    for gate in op.decomposition():
        state = apply(gate, state, is_state_batched=batched)
        batched = batched or gate.batch_size is not None
    return state
