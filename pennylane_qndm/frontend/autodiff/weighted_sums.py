"""Measures the gradient of a loss over many outputs by coupling to their weighted sum.

The weights are the cotangent, so the number of circuits does not grow with the number of outputs.
A loss on ``probs`` of a few wires is such a sum too, of the projectors on its outcomes. If a second
cotangent follows, a Jacobian is being built, and the outputs themselves are measured.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.tape import QuantumScript

from ...compiler.plans import Plan
from ...compiler.sharing import shared_outputs
from ...compiler.tapes.measurements import is_mean, output_shapes
from ...compiler.tapes.parameters import count_gate_parameters
from .backend import Backend
from .open_tapes import Answers
from .requests import Request

# The probs of n wires are a sum of 2ⁿ words. On more wires than this, counting outcomes is cheaper.
_MOST_SUMMED_WIRES = 5

Weights = dict[int, np.ndarray]
"""For some of the tapes, an array over shot copies, the outputs' entries and a batch's samples."""


class WeightedSums:
    """Computes the first derivatives of a forward request, at one set of parameter values."""

    def __init__(self, forward: Request, live: tuple[int, ...], remember: bool = True) -> None:
        self._forward, self._request = forward, forward.jacobian(live).request
        self._opened = forward.opened
        self._answers = self._opened.answers if remember else {}
        self._has_summed = False
        self._weights: Weights = {}
        self._sums: dict[int, np.ndarray] = {}

    def derivatives(self, values: Sequence[Any], cotangent: np.ndarray) -> np.ndarray:
        """Return the first derivatives, or a stand-in with the same product with the cotangent.

        The first call measures the weighted sum, and assigns all of it to the heaviest output.
        Later calls return the true derivatives of each output.
        """
        if self._has_summed and not cotangent.any():
            return np.zeros(self._request.size)
        if self._has_summed:
            self._measure_the_others(values)
            return self._request.evaluate(values, self._answers)
        self._has_summed, tapes = True, self._opened.bind(values, range(len(self._opened.tapes)))
        for number, tape in tapes.items():
            keys, starts = self._keys(number), self._forward.starts
            if any(key not in self._answers for key in keys):
                own = cotangent[starts[number] : starts[number + 1]]
                weights = weights_for(tape, own, max(keys)[1][0], self._opened.backend)
                self._weights.update({} if weights is None else {number: weights})
        (self._sums,) = self._measure(values, [self._weights])
        stand_ins: Answers = {}
        for number, weights in self._weights.items():
            stand_ins |= self._as_answers(number, self._sums[number] * _heaviest_mask(weights))
        answers = {**self._answers, **stand_ins}
        value = self._request.evaluate(values, answers)
        self._answers.update({key: row for key, row in answers.items() if key not in stand_ins})
        return value

    def _keys(self, number: int) -> list[tuple[int, tuple[int, ...]]]:
        return [(number, derivative) for derivative in self._request.derivatives[number]]

    def _as_answers(self, number: int, table: np.ndarray) -> Answers:
        """``table`` has an axis over the parameters, followed by those of the weights."""
        order = np.argsort(_places(self._opened.tapes[number]), axis=None)
        return dict(zip(self._keys(number), table.reshape(len(table), -1)[:, order], strict=True))

    def _measure_the_others(self, values: Sequence[Any]) -> None:
        """Where the sum was one output alone, keep it, and measure the rest one by one."""
        unknown = [n for n in self._weights if self._keys(n)[0] not in self._answers]
        backend = self._opened.backend
        pending = {
            n: self._weights[n]
            for n, tape in self._opened.bind(values, unknown).items()
            if np.all(np.count_nonzero(self._weights[n], axis=1) == 1)
            and not _shares_circuits(tape, backend)
        }
        # Each mask selects one of the other outputs, by its offset from the heaviest.
        masks = [
            {
                n: np.roll(_heaviest_mask(w), offset, axis=1)
                for n, w in pending.items()
                if offset < w.shape[1]
            }
            for offset in range(1, max((w.shape[1] for w in pending.values()), default=0))
        ]
        measured = self._measure(values, masks)
        for number, weights in pending.items():
            others = sum(
                result[number] * mask[number]
                for result, mask in zip(measured, masks, strict=True)
                if number in mask
            )
            table = others + self._sums[number] * _heaviest_mask(weights)
            self._answers.update(self._as_answers(number, table))

    def _measure(self, values: Sequence[Any], asked: list[Weights]) -> list[dict[int, np.ndarray]]:
        """Return the derivatives of each weighted sum in ``asked``, by the number of the tape.

        Each array has the shape (parameters, shot copies, 1, samples).
        """
        backend = self._opened.backend
        tapes = self._opened.bind(values, list({number for weights in asked for number in weights}))
        sums: list[dict[int, np.ndarray]] = [{} for _ in asked]
        plans = []
        for results, weights in zip(sums, asked, strict=True):
            for number, table in weights.items():
                tape, wanted = tapes[number], self._request.derivatives[number]
                results[number] = np.zeros((len(wanted), len(table), 1, table.shape[2]))
                distinct, group_of_copy = np.unique(table, axis=0, return_inverse=True)
                for group, shared_weights in enumerate(distinct):
                    copies, shots = np.flatnonzero(group_of_copy == group), list(tape.shots)
                    part = tape.copy(shots=[shots[c] for c in copies] if shots else None)
                    plan = Plan(
                        part, wanted, backend.options, backend.info, weights=shared_weights.T
                    )
                    plans.append((plan, wanted, results[number], copies))
                    # The sum stands in for the heaviest output of each copy and sample.
                    rows = _places(tape) * _heaviest_mask(table)
                    self._opened.note(number, plan, rows.sum(axis=1)[copies].astype(int).ravel())
        backend.run(*(plan for plan, *_ in plans))
        for plan, wanted, result, copies in plans:
            result[:, copies, 0] = [plan.row(d).reshape(len(copies), -1) for d in wanted]
        return sums


def worth_summing(request: Request) -> bool:
    """Whether the gradient of this request should be measured as a weighted sum of its outputs.

    It must be a forward pass with several results. A transform that sets its own selection wants
    whole Jacobians, so it is excluded. So is a fixed ``coupling``: the reading of a sum is then not
    the sum of the readings, and one row of a Jacobian would depend on the others.
    """
    backend = request.opened.backend
    if backend.options.coupling != "auto":
        return False
    forward = all(list(listed) == [()] for listed in request.derivatives)
    several = any(_has_a_sum(tape, backend) for tape in request.opened.tapes)
    return forward and several and backend.selection.sums_outputs


def _has_a_sum(tape: QuantumScript, backend: Backend) -> bool:
    """A projector on several wires is not summed: it has a cheaper coupling than its words."""
    tables = [m for m in tape.measurements if isinstance(m, ProbabilityMP)]
    if tables and (backend.options.mode == "standard" or not all(map(_is_pure, tape.operations))):
        return False
    are_narrow = all(
        m.obs is None and m.mv is None and len(m.wires) <= _MOST_SUMMED_WIRES for m in tables
    )
    are_sums = all(
        is_mean(m) and not (isinstance(m.obs, qml.Projector) and len(m.wires) > 1)
        for m in tape.measurements
        if not isinstance(m, ProbabilityMP)
    )
    return are_narrow and are_sums and len(tape.measurements) + len(tables) > 1


def _is_pure(op: qml.operation.Operator) -> bool:
    return not isinstance(op, qml.operation.Channel | qml.ops.MidMeasure | qml.Projector)


def _shares_circuits(tape: QuantumScript, backend: Backend) -> bool:
    return bool(shared_outputs(tape, backend.options, backend.info.with_options(backend.options)))


def weights_for(
    tape: QuantumScript, cotangent: np.ndarray, last_parameter: int, backend: Backend
) -> np.ndarray | None:
    """Return a tape's weights, with the heaviest of each sample at 1, or None if it is not summed.

    A cotangent of one entry is how a Jacobian begins. Outputs that share their circuits then give
    the whole of it, for the one budget that the sum would take.
    """
    gates_only = last_parameter < count_gate_parameters(tape)
    if not (gates_only and _has_a_sum(tape, backend) and np.isfinite(cotangent).all()):
        return None
    if np.count_nonzero(cotangent) <= 1 and _shares_circuits(tape, backend):
        return None
    weights = np.array(cotangent, float)[_places(tape)]
    # Where all the weights are zero, set the first to 1 so as not to divide by zero.
    weights[:, 0] += ~weights.any(axis=1)
    return weights / (weights * _heaviest_mask(weights)).sum(axis=1, keepdims=True)


def _places(tape: QuantumScript) -> np.ndarray:
    """Return where each weight's result lies among the tape's flattened results."""
    samples, sizes = tape.batch_size or 1, list(map(math.prod, output_shapes(tape, None)))
    places = np.arange((tape.shots.num_copies or 1) * samples * sum(sizes))
    outputs = np.split(places.reshape(-1, samples * sum(sizes)), samples * np.cumsum(sizes)[:-1], 1)
    return np.concatenate([x.reshape(len(x), samples, -1).mT for x in outputs], axis=1)


def _heaviest_mask(weights: np.ndarray) -> np.ndarray:
    """Return 1 at the output of largest weight in each shot copy and sample, and 0 elsewhere."""
    heaviest = np.abs(weights).argmax(axis=1)[:, None]
    return 1.0 * (np.arange(weights.shape[1])[:, None] == heaviest)
