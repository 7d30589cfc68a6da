"""Finds the circuits behind a cost function, and how much each output weighs in its gradient."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ...errors import SizeLimitError, UnsupportedError
from ...frameworks import is_active
from ...tapes.expansion import check_exposed, expand
from ...tapes.parameters import check_scalars, plain
from ...transforms.interception import intercepted_qnodes
from ...transforms.jacobians import Call, flat, leaves_of, map_leaves
from ...transforms.tracing import with_qndm

MAX_SIMULATED_WIRES = 26


@dataclass(frozen=True)
class WeightedTape:
    tape: QuantumScript
    weights: np.ndarray | None = None
    """The cost's slope by each output, with a row for each sample. None for a whole Jacobian."""
    options: dict[str, Any] = field(default_factory=dict)
    """The options of QNDM that its QNode has."""

    @property
    def outputs(self) -> int:
        """How many numbers are differentiated for each sample. A cost sums them into one."""
        return len(self.tape.measurements) if self.weights is None else 1


def weighted_tapes(cost: Callable, call: Call) -> list[WeightedTape]:
    """The circuits that a cost runs, each with the cost's derivative by its outputs.

    The cost runs on an exact local simulator. A zero is added to every output of every QNode, and
    the cost is differentiated by those zeros, here called nudges.
    """
    found: list[tuple[list[QuantumScript], int, dict[str, Any]]] = []
    sizes: list[int] = []

    def evaluate(values: tuple[Any, ...], nudges: Any = None) -> Any:
        found.clear()
        sizes.clear()

        def nudged(output: Any) -> Any:
            start, shape = sum(sizes), qml.math.shape(output)
            sizes.append(math.prod(shape))
            return (
                output
                if nudges is None
                else output + qml.math.reshape(nudges[start : sum(sizes)], shape)
            )

        def run(original: Callable, qnode: qml.QNode, *args: Any, **kwargs: Any) -> Any:
            options = with_qndm(qnode, {}).device.options
            local = qnode.update(
                device=qml.device("default.qubit"), diff_method="qndm", device_vjp=False
            )
            local = qml.set_shots(local, None)
            local.gradient_kwargs = {"mode": "reversed"}
            found.append((_tapes(local, args, kwargs), sum(sizes), options))
            if (width := len(found[-1][0][0].wires)) > MAX_SIMULATED_WIRES:
                raise SizeLimitError(
                    f"compare must run a cost function, and this one has a circuit of {width} "
                    f"wires; the limit is {MAX_SIMULATED_WIRES}. Pass the QNode itself, for which "
                    "the errors can be predicted."
                )
            return map_leaves(nudged, original(local, *args, **kwargs))

        with intercepted_qnodes(run):
            value = cost(*call.args_at(values), **call.kwargs)
        if not found or len(leaves_of(value)) != 1 or qml.math.shape(value) != ():
            raise UnsupportedError(
                "compare needs a QNode, or a function that calls one and returns a single number."
            )
        return flat([value])

    evaluate(call.values)
    nudges = call.framework.trainable(np.zeros(sum(sizes)))
    *_, slopes = call.framework.jacobian(
        lambda xs: evaluate(xs[:-1], xs[-1]), (*call.values, nudges)
    )
    slopes = np.ravel(qml.math.to_numpy(slopes))
    results: list[WeightedTape] = []
    for tapes, start, options in found:
        outputs, samples = len(tapes[0].measurements), len(tapes) * (tapes[0].batch_size or 1)
        weights = slopes[start : start + outputs * samples].reshape(outputs, samples).T
        results += map(partial(WeightedTape, options=options), tapes, np.split(weights, len(tapes)))
    return results


def tapes_of(qnode: qml.QNode, call: Call) -> list[QuantumScript]:
    """The circuit behind a call, or one for each sample of a trainable batch. It runs nothing."""
    found: list[QuantumScript] = []

    def construct(values: tuple[Any, ...]) -> Any:
        found.extend(_tapes(qnode, call.args_at(values), call.kwargs))
        return flat(values)

    call.framework.vjp(construct, call.values, graph=False)
    return found


@qml.QueuingManager.stop_recording()
def _tapes(qnode: qml.QNode, args: Any, kwargs: Any) -> list[QuantumScript]:
    """On plain numbers, with the traced ones marked. A traced batch is split into its samples."""
    tapes, _ = qml.workflow.construct_batch(qnode, level="user")(*args, **kwargs)
    if len(tapes) != 1:
        raise UnsupportedError(
            "compare needs QNodes that run one circuit for a call. Remove the transform."
        )
    results = []
    for tape in expand(tapes[0], is_active)[0]:
        check_exposed(tape, is_active)
        traced = {
            i: x for i, x in enumerate(tape.get_parameters(trainable_only=False)) if is_active(x)
        }
        tape = plain(
            tape.bind_new_parameters([qml.math.detach(x) for x in traced.values()], list(traced))
        )
        check_scalars(tape, traced)
        results.append(tape.copy(trainable_params=list(traced)))
    return results
