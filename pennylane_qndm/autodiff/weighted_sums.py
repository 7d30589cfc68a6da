"""The gradient of a loss over many outputs, from one coupling to their weighted sum.

The weights are the cotangent, so the circuits do not grow with the outputs. If a second cotangent
follows, a Jacobian is being built, and the outputs are measured one by one. The heaviest is taken
from the sum instead, wherever that costs no precision.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.tape import QuantumScript

from ..paulis.observables import parse_observable
from ..planning.plans import Plan
from ..tapes.parameters import count_gate_parameters
from .backend import EVERYTHING, Backend
from .requests import Request

Weights = dict[int, np.ndarray]
"""For some of the tapes, an array over shot copies, outputs and the samples of a batch."""


class WeightedSums:
    """Answers the first derivatives of a forward request, at one set of parameter values."""

    def __init__(self, forward: Request, live: tuple[int, ...], remember: bool = True) -> None:
        self._forward, self._request = forward, forward.jacobian(live).request
        self._opened = forward.opened
        self._answers = self._opened.answers if remember else {}
        self._weights: Weights = {}
        self._sums: dict[int, np.ndarray] = {}

    def derivatives(self, values: Sequence[Any], cotangent: np.ndarray) -> np.ndarray:
        """The request's value, or a stand-in that has the same product with the cotangent."""
        if self._weights:
            self._complete(values)
            return self._request.evaluate(values, self._answers)
        self._weights = self._normalised(cotangent)
        (self._sums,) = self._measure(values, [self._weights])
        stand_ins = {
            key: row.ravel()
            for number, weights in self._weights.items()
            for key, row in zip(
                self._keys(number), self._sums[number] * _pivots(weights), strict=True
            )
        }
        answers = {**self._answers, **stand_ins}
        value = self._request.evaluate(values, answers)
        self._answers.update({key: row for key, row in answers.items() if key not in stand_ins})
        return value

    def _keys(self, number: int) -> list[tuple[int, tuple[int, ...]]]:
        return [(number, derivative) for derivative in self._request.derivatives[number]]

    def _normalised(self, cotangent: np.ndarray) -> Weights:
        """The weights of the tapes that gain from a sum, with the heaviest of each sample at 1."""
        found, starts = {}, self._forward.starts
        for number, tape in enumerate(self._opened.tapes):
            keys, part = self._keys(number), cotangent[starts[number] : starts[number + 1]]
            if not (keys and np.isfinite(part).all() and _can_sum(tape, max(keys)[1][0])):
                continue
            part = np.array(part, float).reshape(
                tape.shots.num_copies or 1, len(tape.measurements), -1
            )
            part[:, 0] += ~part.any(axis=1)
            if any(key not in self._answers for key in keys):
                found[number] = part / (part * _pivots(part)).sum(axis=1, keepdims=True)
        return found

    def _complete(self, values: Sequence[Any]) -> None:
        unknown = [n for n in self._weights if self._keys(n)[0] not in self._answers]
        tapes, backend = self._opened.bind(values, unknown), self._opened.backend
        pending = {
            n: self._weights[n]
            for n in unknown
            if _is_separable(tapes[n], self._weights[n], backend)
        }
        turns = [
            {n: np.roll(_pivots(w), turn, axis=1) for n, w in pending.items() if turn < w.shape[1]}
            for turn in range(1, max((w.shape[1] for w in pending.values()), default=0))
        ]
        measured = self._measure(values, turns)
        for number, weights in pending.items():
            others = sum(
                m[number] * t[number] for m, t in zip(measured, turns, strict=True) if number in t
            )
            heaviest = self._sums[number] - (others * weights).sum(axis=2, keepdims=True)
            rows = others + heaviest * _pivots(weights)
            self._answers.update(zip(self._keys(number), map(np.ravel, rows), strict=True))

    def _measure(self, values: Sequence[Any], asked: list[Weights]) -> list[dict[int, np.ndarray]]:
        """Each sum's derivatives, over parameters, shot copies, one output, and samples."""
        backend = self._opened.backend
        tapes = self._opened.bind(values, list({number for weights in asked for number in weights}))
        sums: list[dict[int, np.ndarray]] = [{} for _ in asked]
        plans = []
        for results, weights in zip(sums, asked, strict=True):
            for number, table in weights.items():
                tape, wanted = tapes[number], self._request.derivatives[number]
                results[number] = np.zeros((len(wanted), len(table), 1, table.shape[2]))
                distinct, owners = np.unique(table, axis=0, return_inverse=True)
                for k, mix in enumerate(distinct):
                    copies, shots = np.flatnonzero(owners == k), list(tape.shots)
                    part = tape.copy(shots=[shots[c] for c in copies] if shots else None)
                    plan = Plan(part, wanted, backend.options, backend.info, weights=mix.T)
                    plans.append((plan, wanted, results[number], copies))
        backend.run(*(plan for plan, *_ in plans))
        for plan, wanted, result, copies in plans:
            result[:, copies, 0] = [plan.row(d).reshape(len(copies), -1) for d in wanted]
        return sums


def worth_summing(request: Request) -> bool:
    """A transform's own selection means that it wants whole Jacobians.

    At a fixed strength the reading of a sum is not the sum of its readings, so one row of a
    Jacobian would depend on the others.
    """
    backend = request.opened.backend
    if backend.options.coupling != "auto":
        return False
    forward = all(list(listed) == [()] for listed in request.derivatives)
    several = any(len(tape.measurements) > 1 for tape in request.opened.tapes)
    return forward and several and backend.selection is EVERYTHING


def _can_sum(tape: QuantumScript, last_parameter: int) -> bool:
    """A projector stays apart, since it has a cheaper coupling than its Pauli words have."""
    means = all(
        isinstance(m, ExpectationMP)
        and m.obs is not None
        and not (isinstance(m.obs, qml.Projector) and len(m.wires) > 1)
        for m in tape.measurements
    )
    gates_only = last_parameter < count_gate_parameters(tape)
    return len(tape.measurements) > 1 and means and gates_only


def _is_separable(tape: QuantumScript, weights: np.ndarray, backend: Backend) -> bool:
    """An output that is taken from a sum by subtraction inherits the errors of all the others."""
    if np.all(np.count_nonzero(weights, axis=1) == 1):
        return True
    sizes = [parse_observable(m.obs).sizes.sum() for m in tape.measurements]
    exact = not (tape.shots or backend.options.budget or backend.info.noisy)
    return exact and max(sizes) < 100 * min(sizes)


def _pivots(weights: np.ndarray) -> np.ndarray:
    """One at the heaviest output of each copy and sample, and zero elsewhere."""
    heaviest = np.abs(weights).argmax(axis=1)[:, None]
    return 1.0 * (np.arange(weights.shape[1])[:, None] == heaviest)
