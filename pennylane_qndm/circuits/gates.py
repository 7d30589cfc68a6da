"""What the protocol needs of a single gate: its frequencies, a shifted copy, and its inverse."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from cachetools import LRUCache, cached
from pennylane.exceptions import OperatorPropertyUndefined, ParameterFrequenciesUndefinedError
from pennylane.operation import Channel, Operation, Operator, StatePrepBase
from pennylane.pauli import PauliSentence, PauliWord
from scipy.sparse import issparse

from ..errors import SizeLimitError, UnsupportedError
from .evolution import MAX_DIAGONALISED_WIRES, MAX_MATRIX_WIRES, PauliEvolution
from .paulis.cliffords import as_clifford, conjugated_word
from .paulis.observables import PauliSum, pauli_sentence, pauli_sum
from .paulis.words import Word
from .shift_rules import Frequencies
from .skeletons import NoSkeletonError, skeleton

_FERMIONIC = qml.FermionicSingleExcitation | qml.FermionicDoubleExcitation
# Gates whose generator this package knows, although PennyLane does not.
WITH_OWN_GENERATOR = PauliEvolution | _FERMIONIC
# What a template raises if it has no decomposition, or one that cannot take traced data.
DECOMPOSITION_ERRORS = (
    OperatorPropertyUndefined,
    TypeError,
    ValueError,
    RuntimeError,
    AttributeError,
)


class SmoothnessCheck(Operation):
    """A marker that applies no gate, but makes differentiation fail when its parameter is zero.

    It is placed beside gates whose angles are singular at that point. The check has to travel with
    the circuit, because under ``jax.jit`` no earlier step knows the value.
    """

    num_params = 1
    ndim_params = (0,)

    def __init__(self, margin: Any, wires: Any, cause: str, owner: str = "") -> None:
        self.hyperparameters.update(cause=cause, owner=owner)
        super().__init__(margin, wires=wires)

    @staticmethod
    def compute_decomposition(*_: Any, **__: Any) -> list[Operator]:
        return []


def check_width(op: Operator, limit: int) -> None:
    """Refuse a gate that acts on more than ``limit`` wires, not counting its controls."""
    if (width := len(innermost(op).wires)) > limit:
        raise SizeLimitError(
            f"This {op.name} acts on {width} wires; the limit for differentiating it is {limit}. "
            "Build it from rotations (for an evolution, qml.TrotterProduct), or use fewer wires."
        )


def frequencies(op: Operator, place: int) -> Frequencies | None:
    """Return the frequencies of one parameter of a gate, or None if it has no shift rule."""
    if isinstance(op, qml.ops.Conditional | qml.ops.Adjoint):
        return frequencies(op.base, place)
    if isinstance(op, qml.GlobalPhase | SmoothnessCheck):
        return Frequencies(())
    base = innermost(op)
    if isinstance(op, qml.ops.Controlled) and isinstance(base, qml.PauliRot | qml.MultiRZ):
        return Frequencies((0.5, 1.0))
    if isinstance(base, PauliEvolution):
        return base.frequencies(place) if op is base else base.controlled_frequencies(place)
    without_rule = Channel | qml.ops.SymbolicOp | qml.pulse.ParametrizedEvolution
    if isinstance(base, without_rule) or not isinstance(base, Operation):
        return None
    if base.grad_method is None or any(base.ndim_params):
        return None
    declared = _declared_frequencies(op)
    # PennyLane rounds the frequencies that it computes to 8 decimals. Only multiples of 1/4 are
    # trusted to be exact, and others are recomputed from the generator where that is possible.
    exact = declared is not None and all(4 * f % 1 == 0 for f in declared[place])
    if not exact and len(op.data) == 1 and op.has_generator and len(op.wires) <= MAX_MATRIX_WIRES:
        with qml.QueuingManager.stop_recording():
            return Frequencies.of(qml.matrix(qml.generator(op, format="observable")))
    if declared is None:
        recipe = None if op.has_decomposition else (op.grad_recipe or [None] * len(op.data))[place]
        if recipe is None or any(factor != 1 for _, factor, _ in recipe):
            return None
        return Frequencies((), recipe=tuple((float(c), float(s)) for c, _, s in recipe))
    return Frequencies(tuple(sorted(float(f) for f in declared[place] if f > 0)))


def _declared_frequencies(op: Operator) -> list[tuple[float, ...]] | None:
    """The frequencies that PennyLane knows for each parameter of a gate."""
    try:
        return op.parameter_frequencies
    # The TypeError comes from a controlled gate whose base has no fixed number of wires.
    except (ParameterFrequenciesUndefinedError, TypeError):
        return None


def generator(op: Operator) -> PauliSum | None:
    """Return the G of a gate exp(iθG), or None if it is unknown or on too many wires to expand."""
    try:
        return _known_generator(op)
    except NoSkeletonError:
        return _known_generator.__wrapped__(op)


@cached(LRUCache(4096), key=skeleton)
@qml.QueuingManager.stop_recording()
def _known_generator(op: Operator) -> PauliSum | None:
    if len(op.data) != 1 or isinstance(op, qml.ops.Conditional):
        return None
    if isinstance(op, PauliEvolution):
        terms = op.hyperparameters["generators"][0]
        words = {PauliWord(dict(zip(op.wires, word, strict=True))): -c for word, c in terms}
        return pauli_sum(PauliSentence(words))
    if isinstance(op, _FERMIONIC):
        first_wires = len(op.hyperparameters.get("wires1", ()))
        return _fermionic_generator(len(op.wires), first_wires).map_wires(dict(enumerate(op.wires)))
    is_rotation = isinstance(
        op.base if isinstance(op, qml.ops.Adjoint) else op, qml.PauliRot | qml.MultiRZ
    )
    if not op.has_generator or not (is_rotation or len(op.wires) <= MAX_DIAGONALISED_WIRES):
        return None
    return pauli_sum(pauli_sentence(op.generator()))


@lru_cache(maxsize=256)
def _fermionic_generator(width: int, first_wires: int) -> PauliSum:
    """Return the generator of a fermionic excitation on the wires 0, 1, 2, …

    ``first_wires`` is the length of a double excitation's ``wires1``, or 0 for a single one. The
    template consists of RZ gates, each between Clifford gates that cancel. Conjugating each Z by
    the Clifford gates before it gives one word of the generator.
    """
    wires = list(range(width))
    template = (
        qml.FermionicDoubleExcitation(1.0, wires[:first_wires], wires[first_wires:])
        if first_wires
        else qml.FermionicSingleExcitation(1.0, wires)
    )
    inverse_so_far: list[tuple[Word, int]] = []
    terms = {}
    for gate in template.decomposition():
        if (clifford := as_clifford(gate)) is None:
            word, sign = conjugated_word(Word.of(gate.wires, "Z"), inverse_so_far)
            terms[word] = -sign * gate.data[0] / 2
        else:
            inverse_so_far[:0] = [(axis, -count % 4) for axis, count in reversed(clifford)]
    return PauliSum.of(terms)


def innermost(op: Operator) -> Operator:
    """The gate beneath any conditions, adjoints and controls."""
    while isinstance(op, qml.ops.Conditional | qml.ops.Adjoint | qml.ops.Controlled):
        op = op.base
    return op


def shifted(op: Operator, shifts: Mapping[int, float]) -> Operator:
    """A copy of the gate with some parameters moved."""
    return with_data(op, [x + shifts[i] if i in shifts else x for i, x in enumerate(op.data)])


def with_data(op: Operator, data: list[object]) -> Operator:
    """Return a copy of the gate with new parameters."""
    if isinstance(op, qml.ops.Conditional):  # rebinding would copy the measurement it depends on
        return qml.ops.Conditional(op.meas_val, with_data(op.base, data))
    return qml.ops.functions.bind_new_parameters(op, data)


def replacement(old: Operator, new: Operator) -> list[Operator]:
    """Return gates that, applied after ``old``, give ``new``: the same gate at other parameters."""
    base = innermost(old)
    if len(old.data) == 1 and (base.has_generator or isinstance(base, WITH_OWN_GENERATOR)):
        return [with_data(old, [new.data[0] - old.data[0]])]
    return [inverse(old), new]


def can_undo(op: Operator) -> bool:
    """Whether the operation is a unitary, possibly conditioned on an earlier measurement."""
    if isinstance(op, qml.ops.Conditional):
        return can_undo(op.base)
    irreversible = Channel | StatePrepBase | qml.QubitDensityMatrix | qml.allocation.Allocate
    return not isinstance(op, irreversible | qml.ops.MidMeasure | qml.ops.PauliMeasure)


def inverse(op: Operator) -> Operator:
    if isinstance(op, qml.ops.Conditional):
        return qml.ops.Conditional(op.meas_val, inverse(op.base))
    if isinstance(op, qml.ops.Evolution):
        return qml.ops.Evolution(op.base, -op.data[0])
    return op.adjoint() if op.has_adjoint else qml.adjoint(op)


def flatten(op: Operator, keep_excitations: bool = False) -> Iterator[Operator]:
    """Yield the gates of a constant template, so that light cones can follow each of them.

    Expanding it only once also means that a random decomposition, such as QDrift's, is undone by
    the inverse of the same gates.
    """
    is_template = type(innermost(op)).__module__.startswith("pennylane.templates")
    composite = is_template or isinstance(op, qml.ops.Prod) or not op.has_matrix
    is_kept = keep_excitations and isinstance(innermost(op), _FERMIONIC)
    if composite and op.has_decomposition and not (is_kept or isinstance(op, qml.ops.Conditional)):
        for part in op.decomposition():
            yield from flatten(part, keep_excitations)
    else:
        yield op


def check_finite(op: Operator) -> None:
    """Refuse a NaN or an infinity anywhere in a gate's data, which must not be traced."""
    for datum in op.data:
        values = np.asarray(datum.tocoo().data if issparse(datum) else datum)
        if values.dtype.kind in "fc" and not np.isfinite(values).all():
            raise UnsupportedError(f"{op.name} has a NaN or infinite parameter. Check the inputs.")


def check_physical(op: Operator) -> None:
    """Refuse non-unitary operators that simulators would apply, and non-finite data.

    This is also where a ``SmoothnessCheck`` raises its error.
    """
    check_finite(op)
    base = innermost(op)
    if isinstance(base, SmoothnessCheck) and not base.data[0] > 1e-12:
        message = "{owner} has no derivative where {cause}. Move its data away from that point."
        raise UnsupportedError(message.format(**base.hyperparameters))
    if isinstance(base, qml.ops.Evolution):
        unitary = qml.is_hermitian(base.base)
    elif isinstance(base, qml.QubitUnitary | qml.ops.Exp) or not isinstance(base, Operation):
        if not (can_undo(base) and base.has_matrix and len(base.wires) <= MAX_MATRIX_WIRES):
            return
        matrix = np.asarray(base.matrix())
        unitary = np.allclose(matrix @ matrix.conj().mT, np.eye(matrix.shape[-1]), atol=1e-5)
    else:
        return
    if not unitary:
        raise UnsupportedError(
            f"The operation {op.name} is not unitary, so no quantum device can run it. Remove it, "
            "or use diff_method='backprop'. If it is an observable, build it outside the QNode."
        )
