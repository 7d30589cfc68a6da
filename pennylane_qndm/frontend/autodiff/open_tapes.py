"""The tapes behind a request, as a function of their traced parameters."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ...circuits.structure import Derivative
from ...compiler.plans import Plan
from ...compiler.tapes.expansion import check_exposed
from ...compiler.tapes.measurements import batch_shape, output_shapes
from ...compiler.tapes.parameters import plain, selected, squeeze, with_own_data
from ...frameworks import derivative_order, is_active, is_torch, is_traced
from ...internals import jax_key
from .backend import Backend

Answers = dict[tuple[int, Derivative], np.ndarray]
"""The flattened results that are known so far, by the tape's number and the derivative."""


class OpenTapes:
    """Tapes as a function of their trainable parameters, with a cache of results.

    ``parameters`` lists the trainable values of all the tapes, and ``origins`` holds the tape's
    number and the parameter's index for each. A tape's results are flattened into one row, whose
    length is in ``widths``. ``answers`` caches the rows at the present values of the parameters.
    """

    def __init__(
        self, tapes: Sequence[QuantumScript], backend: Backend, metric: bool = False
    ) -> None:
        for tape in tapes:
            check_exposed(tape, is_active)
        self.tapes, self.backend, self.metric = list(map(with_own_data, tapes)), backend, metric
        # A simulator that was made inside a traced function holds only the tracer of its key.
        self.key = key if is_traced(key := jax_key(backend.device)) else None
        trainable = [
            (number, index, value)
            for number, tape in enumerate(tapes)
            for index, value in enumerate(tape.get_parameters(trainable_only=False))
            if is_active(value)
        ]
        self.origins = [(number, index) for number, index, _ in trainable]
        self.parameters = [value for _, _, value in trainable]
        self.shapes = [
            [
                batch_shape(tape) + shape
                for shape in ([()] if metric else output_shapes(tape, backend.info.wires))
            ]
            for tape in tapes
        ]
        self.widths = [
            (tape.shots.num_copies or 1) * sum(map(math.prod, shapes))
            for tape, shapes in zip(tapes, self.shapes, strict=True)
        ]
        # For each parameter, the highest derivative that is known to be coming.
        self.orders = [
            max(order, backend.selection.highest_order) if (order := derivative_order(x)) else 0
            for x in self.parameters
        ]
        self.answers: Answers = {}
        self.plans: list[list[tuple[Plan, Any]]] = [[] for _ in tapes]
        self.gave_python_floats = False
        self._is_compiled = any(map(qml.math.is_abstract, self.parameters))
        self._last_order = -1

    def note(self, number: int, plan: Plan, rows: Any = slice(None)) -> None:
        """Keep a plan for its errors, if they are wanted. It measures these ``rows`` of a tape."""
        if self.backend.selection.watch:
            self.plans[number].append((plan, rows))

    def begin(self, order: int) -> None:
        """Note that derivatives of this order are about to run, and clear the journal if due.

        A compiled function reuses this object for every call. The only sign of a new call is that
        the order does not increase, and the journal of the previous call is then cleared.
        """
        if self._is_compiled and order <= self._last_order:
            self.backend.submitter.journal.clear()
        self._last_order = order

    @qml.QueuingManager.stop_recording()
    def bind(self, values: Sequence[Any], numbers: Sequence[int]) -> dict[int, QuantumScript]:
        """Return the tapes with these ``numbers``, with ``values`` bound as NumPy parameters."""
        changes: dict[int, dict[int, Any]] = {number: {} for number in numbers}
        for (number, index), value in zip(self.origins, values, strict=True):
            if number in changes:
                changes[number][index] = np.asarray(value)[()]
        return {
            number: plain(self.tapes[number].bind_new_parameters(list(new.values()), list(new)))
            for number, new in changes.items()
        }

    def allowed(self, live: Sequence[int]) -> set[tuple[int, int]] | None:
        """Return the ``origins`` that ``argnum`` selects, or None if it is not set.

        ``argnum`` counts the trainable parameters as parameter shift does. ``live`` holds the
        positions in ``parameters`` of those that are being differentiated.
        """
        if (argnum := self.backend.options.argnum) is None:
            return None
        chosen = set()
        for number, tape in enumerate(self.tapes):
            values = tape.get_parameters(trainable_only=False)
            trainable = sorted(qml.math.get_trainable_indices(values))
            # In JAX a traced value need not be trainable, so only the differentiated ones count.
            if qml.math.get_interface(*values) == "jax":
                trainable = [self.origins[k][1] for k in live if self.origins[k][0] == number]
            chosen |= {(number, index) for index in selected(trainable, argnum)}
        return chosen

    def unpack(self, number: int, row: Any) -> Any:
        """Reshape a tape's flat row into its results, nested by shot copy and then measurement."""
        shapes = self.shapes[number] * (self.tapes[number].shots.num_copies or 1)
        sizes = list(map(math.prod, shapes))
        # Split once. Differentiating a separate slice for each part would take quadratic time.
        ends = list(accumulate(sizes[:-1]))
        parts = row.split(sizes) if is_torch(row) else qml.math.split(row, ends)
        arrays = [
            x.reshape(shape) if shape else x[0] for x, shape in zip(parts, shapes, strict=True)
        ]
        per_copy = len(self.shapes[number])
        return squeeze([squeeze(arrays[k : k + per_copy]) for k in range(0, len(arrays), per_copy)])
