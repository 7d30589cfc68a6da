"""Traces a call's arguments to the parameters of its circuits, for a QNode and a cost alike."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml

from .jacobians import Call, flat


class Tracer:
    """Differentiates one vector: a value, followed by the trainable parameters of some circuits.

    A subclass says how the circuits are found. With ``graph``, rows can be differentiated again.
    """

    call: Call

    def follow(self, values: tuple[Any, ...], zero: Any) -> tuple[Any, Sequence[Any]]:
        """Return the value and the parameters. Adding ``zero`` makes a constant traced."""
        raise NotImplementedError

    def trace(self, values: tuple[Any, ...], graph: bool = False) -> None:
        self.vector, self._pullback = self.call.framework.vjp(self._stacked, values, graph)

    def _stacked(self, values: tuple[Any, ...]) -> Any:
        zero = 0 * qml.math.real(qml.math.sum(values[0]))
        value, parameters = self.follow(values, zero)
        return qml.math.stack([value + zero, *parameters])

    def pulled_back(self, cotangent: np.ndarray) -> Any:
        return flat(self._pullback(self.call.framework.constant(cotangent, self.vector)))

    @cached_property
    def jacobians(self) -> list[Any]:
        """For each argument, an array of its framework, of shape (parameters, *its shape)."""
        return [rows[1:] for rows in self.call.framework.rows(self.vector, self._pullback)]

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The same in NumPy, with a column for each element of the arguments.

        Usually each element feeds one parameter. Two pullbacks then tell which and how strongly,
        and a third confirms it. Otherwise it takes one for each parameter.
        """
        places = np.arange(qml.math.shape(self.vector)[0])
        probes = (
            places > 0,
            places,
            np.random.default_rng(0).uniform(1, 2, len(places)) * (places > 0),
        )
        slopes, weighted, check = (in_numpy(self.pulled_back(1.0 * probe)) for probe in probes)
        fed = np.nan_to_num(weighted / np.where(slopes, slopes, 1)).round().clip(0, places[-1])
        rows = (places[:, None] == fed) * slopes
        if not np.allclose(probes[2] @ rows, check, rtol=1e-6, atol=0):
            units = (1.0 * (places == place) for place in places[1:])
            return np.reshape([in_numpy(self.pulled_back(u)) for u in units], rows[1:].shape)
        return rows[1:]

    def by_argument(self) -> list[np.ndarray]:
        return np.split(self.jacobian, np.cumsum([*map(math.prod, self.call.shapes)])[:-1], axis=1)

    def curvatures(self) -> list[Any]:
        """Return the same as ``jacobians`` for the second derivatives, with each shape twice."""
        # Tracing again overwrites what was found, so it is done on a copy.
        call, stacked = self.call, copy.copy(self)._stacked

        def of_argument(k: int, shape: tuple[int, ...]) -> Any:
            def slopes(values: tuple[Any, ...]) -> Any:
                return flat([call.framework.jacobian(stacked, values, graph=True)[k]])

            rows = call.framework.jacobian(slopes, call.values)[k]
            return qml.math.reshape(rows, (-1, *shape, *shape))[1:]

        return [of_argument(k, shape) for k, shape in enumerate(call.shapes)]

    def is_linear(self) -> bool:
        """Whether the vector's second derivatives vanish here, along one random direction."""
        framework, rng = self.call.framework, np.random.default_rng(0)

        def slope(function: Callable, values: tuple[Any, ...]) -> Any:
            value, pullback = framework.vjp(function, values, graph=True)
            cotangent = framework.constant(rng.uniform(1, 2, qml.math.shape(value)), value)
            return flat(pullback(cotangent))

        stacked = copy.copy(self)._stacked
        curvature = slope(lambda values: slope(stacked, values), self.call.values)
        return not qml.math.is_abstract(curvature) and not np.any(qml.math.to_numpy(curvature))


def in_numpy(array: Any) -> np.ndarray:
    return np.asarray(qml.math.to_numpy(array), float)
