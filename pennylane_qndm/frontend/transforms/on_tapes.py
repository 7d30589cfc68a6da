"""Implements the public transforms for a tape, which return detector circuits in one batch."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ...compiler.plans import Plan
from ...compiler.running import batches, drawing_again
from ...compiler.tapes.expansion import (
    expand_unbatched,
    has_active_data,
    has_trainable_batch,
    replace_evolutions,
)
from ...compiler.tapes.parameters import check_scalars, gate_parameters, plain, squeeze
from ...compiler.warnings import warn_after_running, warn_before_running
from ...errors import BiasWarning, OptionError, QNDMWarning, UnsupportedError
from ...frameworks import is_traced
from ...protocols.tasks import drive

# Small readings in double precision fit a float32 by a chance of 2^-bits, which must be this rare.
_TELLING_BITS = 10

Transformed = tuple[list[QuantumScript], Callable[[Sequence[Any]], Any]]


@qml.QueuingManager.stop_recording()
def prepare(tape: QuantumScript) -> QuantumScript:
    """Return the tape with NumPy parameters, and with its trainable templates decomposed."""
    if has_active_data(tape, is_traced):
        raise UnsupportedError(
            "The circuits that QNDM makes of a tape cannot be traced or differentiated. "
            "Apply the transform to a QNode, or use diff_method='qndm'."
        )
    tape = plain(replace_evolutions(tape))
    # requires_grad survives the arithmetic of a decomposition, so it shows which of the new
    # parameters are trainable. PennyLane's own transforms rely on this too.
    marked = [qml.numpy.array(x, requires_grad=True) for x in tape.get_parameters()]
    count = len(marked) if any(x.ndim for x in marked) else len(gate_parameters(tape))
    original = tape.bind_new_parameters(marked[:count], tape.trainable_params[:count])
    if has_trainable_batch(original, _is_marked):
        raise UnsupportedError(
            "A transform cannot differentiate a broadcast parameter of a tape. Use "
            "diff_method='qndm', or apply qml.transforms.broadcast_expand first."
        )
    expanded = expand_unbatched(original, _is_marked)
    if expanded is not original:
        shift = len(expanded.par_info) - len(tape.par_info)
        coefficients = [i + shift for i in tape.trainable_params[count:]]
        expanded.trainable_params = [*expanded.trainable_params, *coefficients]
        tape = plain(expanded)
    check_scalars(tape, tape.trainable_params)
    return tape


def _is_marked(value: Any) -> bool:
    return isinstance(value, qml.numpy.tensor) and value.requires_grad


def transformed(plan: Plan, nest: Callable[[Callable], Any]) -> Transformed:
    """Return the plan's circuits, and their post-processing function.

    ``nest`` arranges the derivatives of one output. It is passed a function that returns the value
    of a given derivative.
    """
    if plan.options.journal:
        raise OptionError("A transform of a tape runs nothing. Give journal to a QNode instead.")
    warn_before_running([plan])
    random_state = np.random.get_state()
    circuits = next(batches([plan]), [])

    def post_process(results: Sequence[Any]) -> Any:
        if len(results) != len(circuits):
            raise UnsupportedError(f"Expected {len(circuits)} results, not {len(results)}.")
        with drawing_again(random_state):
            drive(batches([plan]), lambda _: results)
        warn_after_running([plan])
        if plan.budgets == [None] and plan.options.coupling == "auto":
            _warn_of_single_precision(results)
        return plan.nested(lambda m, c: nest(partial(plan.value, output=m, copy=c)))

    return circuits, post_process


def _warn_of_single_precision(results: Sequence[Any]) -> None:
    """Warn if the results seem to come from a device that computes in single precision.

    Without shots, the tiny strength is chosen for double precision. Small readings that all fit
    exactly in a float32 show that the device had less.
    """
    readings = [float(r) for r in results if np.ndim(r) == 0 and 0 < abs(r) < 1e-2]
    # A reading in double precision is good to 2⁻⁵³, and a float32 holds 24 bits.
    unused_bits = sum(max(math.log2(abs(r)) + 53 - 24, 0) for r in readings)
    if unused_bits > _TELLING_BITS and all(float(np.float32(r)) == r for r in readings):
        warnings.warn(
            "These results look like single precision, which drowns the tiny strength that was "
            "chosen for double. Set coupling to about 0.01 over the observable's norm, or apply "
            "the transform to a QNode, which knows its device.",
            BiasWarning,
            stacklevel=3,
        )


def nothing_trainable(tape: QuantumScript) -> Transformed:
    """Warn, and return no circuits and empty results, for a tape with nothing to differentiate."""
    warn_nothing_trainable()
    empty = squeeze([np.zeros(0) for _ in tape.measurements])
    return [], lambda _: squeeze([empty] * (tape.shots.num_copies or 1))


def warn_nothing_trainable() -> None:
    warnings.warn(
        "The circuit has no trainable parameters. Mark them with requires_grad=True, or list "
        "them in tape.trainable_params.",
        QNDMWarning,
        stacklevel=2,
    )
