"""Hands results to autograd in the container that PennyLane's own interface uses.

NumPy's functions do not notice traced numbers inside a plain tuple, so a tape's results must be one
traced tuple.
"""

from collections.abc import Callable
from typing import Any

import autograd.extend
import pennylane as qml
from autograd.builtins import SequenceBox, TupleVSpace
from autograd.tracer import getval


class _Results(tuple):
    """Marks the traced tuples that come from this package."""


SequenceBox.register(_Results)
TupleVSpace.register(_Results)


@autograd.extend.primitive
def traced_results(row: Any, unpack: Callable[[Any], Any]) -> Any:
    """Return ``unpack(row)`` as one autograd primitive, so that a tuple is traced as a whole."""
    results = unpack(row)
    return _Results(results) if isinstance(results, tuple) else results


def _flatten(tree: Any) -> Any:
    if isinstance(tree, tuple | SequenceBox):
        return autograd.numpy.concatenate([_flatten(branch) for branch in tree])
    return autograd.numpy.ravel(tree)


autograd.extend.defvjp(traced_results, lambda *_: _flatten)


def keeping_structure(restructure: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap the function with which PennyLane gives results the structure of the QNode's return.

    It cannot turn a traced tuple into a dict or nested outputs. In those cases the wrapper passes
    it a plain tuple of traced values.
    """

    def patched(results: Any, qfunc_output: Any, has_partitioned_shots: bool) -> Any:
        items = qfunc_output if type(qfunc_output) in (tuple, list) else [qfunc_output]
        is_flat = all(isinstance(m, qml.measurements.MeasurementProcess) for m in items)
        if isinstance(getval(results), _Results) and not is_flat:
            results = tuple(tuple(x) if isinstance(x, SequenceBox) else x for x in results)
        return restructure(results, qfunc_output, has_partitioned_shots)

    return patched
