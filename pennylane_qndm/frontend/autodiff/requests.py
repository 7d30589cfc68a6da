"""Requests: "these derivatives of these tapes", as one vector-valued function of their parameters.

The derivative of a request is a request of the next order. Autodiff sees only requests, and never
a detector circuit, in which each angle may occur many times.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import Any
from weakref import WeakSet

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.tape import QuantumScript

from ...circuits.gates import check_finite
from ...circuits.structure import Derivative
from ...compiler.metric import Metric
from ...compiler.modes.limits import ORDINARY_BUDGETS, GateLimitError
from ...compiler.outputs import Outputs
from ...compiler.plans import Plan
from ...compiler.programs import Program
from ...compiler.running import batches
from ...compiler.tapes.idle import without_idle_gates
from ...compiler.tapes.measurements import is_mean
from ...compiler.tapes.parameters import check_scalars, count_gate_parameters
from ...devices.execution import check_accepted
from ...errors import UnsupportedError
from .containers import traced_results
from .forward import forward_results
from .open_tapes import Answers, OpenTapes

# The programs whose first batch is known to meet the limits of the device that they are for.
_accepted: WeakSet[Program] = WeakSet()


@dataclass(frozen=True)
class Jacobian:
    """The sparse Jacobian of a request, in terms of the request of the next order.

    The entry at ``(rows[k], columns[k])`` is element ``sources[k]`` of the value of ``request``,
    and every other entry is zero. There is a column for each differentiated parameter.
    """

    request: Request
    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    shape: tuple[int, int]

    @cached_property
    def by_row(self) -> tuple[np.ndarray, np.ndarray]:
        """``(columns, sources)`` such that the JVP is ``(tangent[columns] * d[sources]).sum(1)``.

        Here ``d`` is the value of ``request``.
        """
        return self._tables(self.rows, self.columns, self.shape[0])

    @cached_property
    def by_column(self) -> tuple[np.ndarray, np.ndarray]:
        """``(rows, sources)`` such that the VJP is ``(cotangent[rows] * d[sources]).sum(1)``."""
        return self._tables(self.columns, self.rows, self.shape[1])

    def _tables(
        self, keys: np.ndarray, others: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Group ``others`` and ``sources`` by key, as two tables with a row for each key."""
        order = np.argsort(keys, kind="stable")
        sizes = np.bincount(keys, minlength=count)
        group_starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
        places = keys[order], np.arange(len(keys)) - group_starts
        # Short rows are padded with the index of the zero that ends every request's value.
        factors = np.zeros((count, sizes.max(initial=0)), dtype=int)
        sources = np.full(factors.shape, self.request.size - 1)
        factors[places], sources[places] = others[order], self.sources[order]
        return factors, sources


class Request:
    """Some derivatives of some tapes, as one vector-valued function of their parameters.

    The vector holds the flattened result of each derivative of each tape in turn. It ends with one
    zero, which padding can point to.
    """

    def __init__(
        self,
        opened: OpenTapes,
        derivatives: Sequence[Sequence[Derivative]],
        allowed: set[tuple[int, int]] | None = None,
    ) -> None:
        """``allowed`` holds the (tape, parameter) pairs that ``argnum`` selects. None is all."""
        self.opened, self.derivatives, self._allowed = opened, derivatives, allowed
        sizes = (
            len(listed) * width for listed, width in zip(derivatives, opened.widths, strict=True)
        )
        self.starts = list(accumulate(sizes, initial=0))
        self.size = self.starts[-1] + 1
        self._jacobians: dict[tuple[int, ...], Jacobian] = {}

    def jacobian(self, live: tuple[int, ...]) -> Jacobian:
        """Return the Jacobian in the parameters at the positions ``live``. No circuit is run."""
        if self.opened.metric:
            raise UnsupportedError(
                "qndm_metric_tensor cannot be differentiated. Detach its result."
            )
        # Raising here means that under jax.jit the error comes before any circuit has run.
        if refusal := self.opened.backend.info.refusal:
            raise UnsupportedError(refusal)
        if live not in self._jacobians:
            self._jacobians[live] = self._differentiate(live)
        return self._jacobians[live]

    def _differentiate(self, live: tuple[int, ...]) -> Jacobian:
        """Build the request of the next order, and map its entries to those of the Jacobian."""
        opened = self.opened
        allowed = opened.allowed(live) if self._allowed is None else self._allowed
        numbering: list[dict[Derivative, int]] = [{} for _ in opened.tapes]
        links = []
        for column, parameter in enumerate(live):
            number, index = opened.origins[parameter]
            if allowed is None or (number, index) in allowed:
                check_scalars(opened.tapes[number], [index])
                known = numbering[number]
                next_order = (
                    tuple(sorted((*derivative, index))) for derivative in self.derivatives[number]
                )
                targets = [known.setdefault(higher, len(known)) for higher in next_order]
                links.append((number, column, targets))
        request = Request(opened, [list(known) for known in numbering], allowed)
        parts = [np.zeros((3, 0), dtype=int)]
        for number, column, targets in links:
            rows = np.arange(self.starts[number], self.starts[number + 1])
            width = opened.widths[number]
            sources = request.starts[number] + np.add.outer(
                width * np.array(targets, int), np.arange(width)
            )
            parts.append(np.stack([rows, np.full_like(rows, column), sources.ravel()]))
        rows, columns, sources = np.concatenate(parts, axis=1)
        return Jacobian(request, rows, columns, sources, (self.size, len(live)))

    def evaluate(self, values: Sequence[Any], answers: Answers | None = None) -> np.ndarray:
        """Return the request's value at ``values``, running only what ``answers`` lacks.

        New results are added to ``answers``, which by default is the cache of the open tapes.
        """
        opened, skips = self.opened, self.opened.backend.selection.skips
        answers = opened.answers if answers is None else answers
        asked = [
            (number, derivative)
            for number, listed in enumerate(self.derivatives)
            for derivative in listed
        ]
        missing: dict[int, list[Derivative]] = {}
        for number, derivative in asked:
            if (number, derivative) not in answers and not skips(derivative):
                missing.setdefault(number, []).append(derivative)
        if missing:
            order = len(asked[0][1])
            opened.begin(order)
            with opened.backend.submitter.journal.keeping_on_failure():
                tapes = opened.bind(values, list(missing))
                self._compile_ahead(tapes, order)
                run = self._run_derivatives if order else self._run_forward
                answers.update(run(tapes, missing))
        rows = [
            answers[key] if key in answers else np.zeros(opened.widths[key[0]]) for key in asked
        ]
        return np.concatenate([*rows, [0.0]])

    def _run_forward(self, tapes: dict[int, QuantumScript], _: Any) -> Answers:
        backend = self.opened.backend
        if backend.options.rewrites_gates:
            open_parameters = {n: [i for m, i in self.opened.origins if m == n] for n in tapes}
            tapes = {n: without_idle_gates(tape, open_parameters[n]) for n, tape in tapes.items()}
        results, plans = forward_results(list(tapes.values()), backend)
        for (number, tape), plan in zip(tapes.items(), plans, strict=True):
            if plan is not None:
                sizes = list(map(math.prod, self.opened.shapes[number]))
                means = np.repeat(list(map(is_mean, tape.measurements)), sizes)
                self.opened.note(number, plan, np.tile(means, len(plan.budgets)))
        leaves = [qml.pytrees.flatten(result)[0] for result in results]
        self.opened.gave_python_floats = all(type(x) is float for result in leaves for x in result)
        return {
            (number, ()): _real_row(result) for number, result in zip(tapes, leaves, strict=True)
        }

    def _compile_ahead(self, tapes: dict[int, QuantumScript], order: int) -> None:
        """Compile a higher derivative that is sure to follow, so that a refusal comes now.

        Otherwise the user would pay for the circuits of the lower orders before seeing the error.
        """
        opened, backend = self.opened, self.opened.backend
        options, highest_order = backend.options, max(opened.orders, default=0)
        if highest_order <= order or opened.metric:
            return
        if backend.info.refusal:
            raise UnsupportedError(backend.info.refusal)
        for op in (op for tape in tapes.values() for op in tape.operations):
            check_finite(op)
        is_service = backend.info.is_service
        least_shots = (options.shots_range or backend.info.shots_range)[0]
        budget = options.budget or ORDINARY_BUDGETS.start
        limited = options.max_gates is not None or least_shots > 1 or budget not in ORDINARY_BUDGETS
        # With argnum, the derivatives that will be asked for are not known yet.
        if not (limited or is_service) or options.argnum is not None:
            return
        refusals = []
        for number, tape in tapes.items():
            gate_parameter_count = count_gate_parameters(tape)
            places = zip(opened.origins, opened.orders, strict=True)
            indices = [
                i
                for (n, i), its_order in places
                if (n, its_order) == (number, highest_order) and i < gate_parameter_count
            ]
            wanted = combinations_with_replacement(indices, highest_order)
            try:
                check_scalars(tape, indices)
                kept = [
                    derivative for derivative in wanted if not backend.selection.skips(derivative)
                ]
                plan = Plan(tape, kept, options, backend.info)
                if not _accepted.issuperset(plan.programs):
                    first = next(batches([plan]), [])
                    if is_service:
                        check_accepted(backend.submitter, first)
                    _accepted.update(plan.programs)
            except GateLimitError as refusal:
                refusals.append(refusal)
            except UnsupportedError:
                if is_service:  # elsewhere it can wait until the derivative is really asked for
                    raise
        if refusals:
            raise max(refusals, key=lambda refusal: refusal.least)

    def _run_derivatives(
        self, tapes: dict[int, QuantumScript], missing: dict[int, list[Derivative]]
    ) -> Answers:
        backend = self.opened.backend
        kind = Metric if self.opened.metric else Outputs
        plans = {n: Plan(tapes[n], missing[n], backend.options, backend.info, kind) for n in tapes}
        backend.run(*plans.values())
        for number, plan in plans.items():
            self.opened.note(number, plan)
        return {(n, d): plan.row(d) for n, plan in plans.items() for d in missing[n]}

    def results(self, value: Any) -> list[Any]:
        """Split the request's value into the tapes' results. Each must have just one derivative."""
        rows = [value[a:b] for a, b in pairwise(self.starts)]
        nest = traced_results if isbox(value) else lambda row, unpack: unpack(row)
        return [nest(row, partial(self.opened.unpack, number)) for number, row in enumerate(rows)]


def _real_row(leaves: Sequence[Any]) -> np.ndarray:
    """Flatten a tape's results into one real vector, and raise if they are complex."""
    row = np.concatenate([np.ravel(leaf) for leaf in leaves])
    if np.any(np.abs(row.imag) > 1e-5 * np.maximum(np.abs(row.real), 1)):
        raise UnsupportedError(
            "An expectation value came out complex, so its observable is not Hermitian. Measure "
            "the Hermitian part, (M + M†)/2."
        )
    return row.real.astype(float)
