"""What the protocol needs of a single gate: its frequencies, a shifted copy, and its inverse."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operation, Operator, StatePrepBase

from ..compat import declared_frequencies
from ..errors import UnsupportedError
from .shift_rules import Frequencies

# Past this width a generator's norm stands in for its eigenvalues.
_MAX_DIAGONALISED_WIRES = 6
_MAX_CHECKED_WIRES = 10


class PauliEvolution(Operation):
    """exp(-i Σ aₖPₖ) for Pauli words that need not commute, with one parameter for each word.

    An expectation value holds no frequency above 2 in any aₖ, so a band rule differentiates it to
    every order.
    """

    grad_method = None

    def __init__(self, *angles: object, words: tuple[str, ...], wires: object) -> None:
        self.hyperparameters["words"] = words
        super().__init__(*angles, wires=wires)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (0,) * len(self.data)

    @staticmethod
    def compute_decomposition(
        *angles: object, wires: object, words: tuple[str, ...]
    ) -> list[Operator]:
        order = range(len(words[0]))
        exponent = sum(
            np.multiply.outer(angle, qml.pauli.PauliWord(dict(enumerate(word))).to_mat(order))
            for angle, word in zip(qml.math.unwrap(angles), words, strict=True)
        )
        return [qml.QubitUnitary(qml.math.expm(-1j * exponent), wires=wires)]


def frequencies(op: Operator, slot: int) -> Frequencies | None:
    """The frequencies of one parameter of a gate, or None if it has no shift rule."""
    if isinstance(op, qml.ops.Conditional | qml.ops.Adjoint):
        return frequencies(op.base, slot)
    if isinstance(op, qml.GlobalPhase):
        return Frequencies(())
    if isinstance(_innermost(op), PauliEvolution):
        return Frequencies((2.0,), fill_band=True)
    if not _has_real_scalar_parameters(op):
        return None
    # PennyLane finds an evolution's frequencies from a dense matrix of any size.
    evolves = isinstance(_innermost(op), qml.ops.Evolution)
    declared = None if evolves else declared_frequencies(op)
    # Frequencies that PennyLane computes are rounded to 8 decimals, which only these survive.
    if declared is not None and (all(4 * f % 1 == 0 for f in declared[slot]) or len(op.data) > 1):
        return Frequencies(tuple(sorted(float(f) for f in declared[slot] if f > 0)))
    if evolves or (len(op.data) == 1 and op.has_generator):
        return _generator_frequencies(op)
    return None if declared is None else Frequencies(tuple(sorted(map(float, declared[slot]))))


def _innermost(op: Operator) -> Operator:
    while isinstance(op, qml.ops.Conditional | qml.ops.Adjoint | qml.ops.Controlled):
        op = op.base
    return op


def _has_real_scalar_parameters(op: Operator) -> bool:
    base = _innermost(op)
    if isinstance(base, qml.ops.Evolution):
        return "complex" not in qml.math.get_dtype_name(qml.math.asarray(base.data[0]))
    if isinstance(base, Channel | qml.ops.SymbolicOp) or not isinstance(base, Operation):
        return False
    return base.grad_method is not None and not any(base.ndim_params)


@qml.QueuingManager.stop_recording()
def _generator_frequencies(op: Operator) -> Frequencies | None:
    generator = qml.generator(op, format="observable")
    sentence = generator.pauli_rep
    if sentence is not None:
        norms = [abs(complex(c)) for word, c in sentence.items() if word and c != 0]
        if len(norms) <= 1:
            return Frequencies(tuple(2 * norm for norm in norms))
        if len(op.wires) > _MAX_DIAGONALISED_WIRES:
            return Frequencies((2 * sum(norms),), fill_band=True)
    if len(op.wires) > _MAX_CHECKED_WIRES:
        return None
    eigenvalues = np.linalg.eigvalsh(np.asarray(qml.matrix(generator), dtype=complex))
    gaps = np.sort(np.abs(np.subtract.outer(eigenvalues, eigenvalues)), axis=None)
    distinct = gaps[1:][np.diff(gaps) > 1e-12 * np.max(np.abs(eigenvalues))]
    return Frequencies(tuple(distinct.tolist()))


def shifted(op: Operator, shifts: Mapping[int, float]) -> Operator:
    """A copy of the gate with some parameters moved."""
    return with_data(op, [x + shifts[i] if i in shifts else x for i, x in enumerate(op.data)])


def with_data(op: Operator, data: list[object]) -> Operator:
    if isinstance(op, qml.ops.Conditional):  # rebinding would copy the measurement it depends on
        return qml.ops.Conditional(op.meas_val, with_data(op.base, data))
    return qml.ops.functions.bind_new_parameters(op, data)


def replacement(old: Operator, new: Operator) -> list[Operator]:
    """Gates that turn ``old``, just applied, into ``new``: the same gate at other parameters."""
    if len(old.data) == 1 and _innermost(old).has_generator:
        return [with_data(old, [new.data[0] - old.data[0]])]
    return [inverse(old), new]


def can_undo(op: Operator) -> bool:
    """Whether the operation is a unitary, possibly conditioned on an earlier measurement."""
    if isinstance(op, qml.ops.Conditional):
        return can_undo(op.base)
    irreversible = Channel | StatePrepBase | qml.QubitDensityMatrix
    return not isinstance(op, irreversible | qml.ops.MidMeasure | qml.ops.PauliMeasure)


def inverse(op: Operator) -> Operator:
    if isinstance(op, qml.ops.Conditional):
        return qml.ops.Conditional(op.meas_val, inverse(op.base))
    if isinstance(op, qml.ops.Evolution):
        return with_data(op, [-op.data[0]])
    return op.adjoint() if op.has_adjoint else qml.adjoint(op)


def flatten(op: Operator) -> Iterator[Operator]:
    """Expand a constant template, once, so that light cones see through it.

    A random decomposition such as QDrift's is then also undone by its own inverse.
    """
    is_template = type(_innermost(op)).__module__.startswith("pennylane.templates")
    composite = is_template or isinstance(op, qml.ops.Prod) or not op.has_matrix
    if isinstance(op, qml.GlobalPhase):
        return
    if composite and op.has_decomposition and not isinstance(op, qml.ops.Conditional):
        for part in op.decomposition():
            yield from flatten(part)
    else:
        yield op


def check_physical(op: Operator) -> None:
    """Refuse operators that simulators apply although they are not unitary, and NaN angles."""
    if any(isinstance(x, float) and not np.isfinite(x) for x in op.data):
        raise UnsupportedError(f"{op.name} has a NaN or infinite parameter. Check the inputs.")
    base = _innermost(op)
    if isinstance(base, qml.ops.Evolution):
        unitary = qml.is_hermitian(base.base)
    elif isinstance(base, qml.QubitUnitary | qml.ops.Exp) or not isinstance(base, Operation):
        if not (can_undo(base) and base.has_matrix and len(base.wires) <= _MAX_CHECKED_WIRES):
            return
        matrix = np.asarray(base.matrix())
        unitary = np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), atol=1e-5)
    else:
        return
    if not unitary:
        raise UnsupportedError(
            f"The operation {op.name} is not unitary, so no quantum device can run it. Remove it, "
            "or use diff_method='backprop'."
        )
