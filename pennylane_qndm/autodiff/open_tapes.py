"""The tapes behind a request, as a function of their traced parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..frameworks import derivative_order, is_active, is_torch, is_traced
from ..internals import jax_key
from ..tapes.expansion import check_exposed
from ..tapes.measurements import batch_shape, output_shapes
from ..tapes.parameters import Derivative, plain, selected, squeeze
from .backend import Backend

Answers = dict[tuple[int, Derivative], np.ndarray]
"""A row for each tape and derivative."""


class OpenTapes:
    """Tapes whose active parameters are left open, and the answers at their present values."""

    def __init__(
        self, tapes: Sequence[QuantumScript], backend: Backend, metric: bool = False
    ) -> None:
        self.tapes, self.backend, self.metric = tapes, backend, metric
        for tape in tapes:
            check_exposed(tape, is_active)
        # A simulator that was made inside a traced function holds only the tracer of its key.
        self.key = key if is_traced(key := jax_key(backend.device)) else None
        found = [
            (number, index, value)
            for number, tape in enumerate(tapes)
            for index, value in enumerate(tape.get_parameters(trainable_only=False))
            if is_active(value)
        ]
        self.places = [(number, index) for number, index, _ in found]
        self.parameters = [value for _, _, value in found]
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
        self.gave_python_floats = False
        self._is_compiled = any(map(qml.math.is_abstract, self.parameters))
        self._last_order = -1

    def begin(self, order: int) -> None:
        """A compiled function keeps its tapes, so a new call shows only by starting over."""
        if self._is_compiled and order <= self._last_order:
            self.backend.submitter.journal.clear()
        self._last_order = order

    @qml.QueuingManager.stop_recording()
    def bind(self, values: Sequence[Any], numbers: Sequence[int]) -> dict[int, QuantumScript]:
        """Some of the tapes, on plain numbers."""
        changes: dict[int, dict[int, Any]] = {number: {} for number in numbers}
        for (number, index), value in zip(self.places, values, strict=True):
            if number in changes:
                changes[number][index] = np.asarray(value)[()]
        return {
            number: plain(self.tapes[number].bind_new_parameters(list(new.values()), list(new)))
            for number, new in changes.items()
        }

    def allowed(self, live: Sequence[int]) -> set[tuple[int, int]] | None:
        """The places that the option ``argnum`` selects, counted as parameter shift counts them."""
        if (argnum := self.backend.options.argnum) is None:
            return None
        chosen = set()
        for number, tape in enumerate(self.tapes):
            values = tape.get_parameters(trainable_only=False)
            trainable = sorted(qml.math.get_trainable_indices(values))
            if qml.math.get_interface(*values) == "jax":  # where traced data are not all trainable
                trainable = [self.places[k][1] for k in live if self.places[k][0] == number]
            chosen |= {(number, index) for index in selected(trainable, argnum)}
        return chosen

    def unpack(self, number: int, row: Any) -> Any:
        """One row of a tape, nested as its results are: by shot copy, then by measurement."""
        shapes = self.shapes[number] * (self.tapes[number].shots.num_copies or 1)
        sizes = list(map(math.prod, shapes))
        # One split, since the derivatives of a slice for each part would cost their number squared.
        ends = list(accumulate(sizes[:-1]))
        parts = row.split(sizes) if is_torch(row) else qml.math.split(row, ends)
        arrays = [
            x.reshape(shape) if shape else x[0] for x, shape in zip(parts, shapes, strict=True)
        ]
        width = len(self.shapes[number])
        return squeeze([squeeze(arrays[k : k + width]) for k in range(0, len(arrays), width)])
