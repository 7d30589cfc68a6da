"""Formulas, which give a derivative of an output from derivatives that tasks can measure.

For an expectation value the formula is one measured derivative. Variances and postselected means
are not linear in the state, so theirs have products and quotients.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from ..circuits.structure import Derivative
from ..errors import UnsupportedError

Input = tuple[Hashable, Derivative]
"""What is measured, such as an observable's ``Terms``, and which derivative of it."""
_Product = tuple[tuple[Input, int], ...]


class Formula:
    """A sum of products of inputs, where each factor has the power 1 or -1."""

    def __init__(self, coefficients: Mapping[_Product, Any]) -> None:
        self._coefficients = {key: c for key, c in coefficients.items() if np.any(c)}
        self.inputs = list(dict.fromkeys(x for key in self._coefficients for x, _ in key))
        self.is_linear = all(
            len(key) < 2 and all(p == 1 for _, p in key) for key in self._coefficients
        )

    @classmethod
    def constant(cls, value: Any) -> Formula:
        return cls({(): value})

    @classmethod
    def measured(cls, quantity: Hashable, derivative: Derivative) -> Formula:
        return cls({(((quantity, derivative), 1),): 1.0})

    @classmethod
    def sum(cls, parts: Iterable[Formula]) -> Formula:
        total: dict[_Product, Any] = {}
        for key, coefficient in (item for part in parts for item in part._coefficients.items()):
            total[key] = total.get(key, 0) + coefficient
        return cls(total)

    def __add__(self, other: Formula) -> Formula:
        return Formula.sum([self, other])

    def __sub__(self, other: Formula) -> Formula:
        return self + Formula.constant(-1) * other

    def __mul__(self, other: Formula) -> Formula:
        pairs = product(self._coefficients.items(), other._coefficients.items())
        return Formula.sum(Formula({a + b: x * y}) for (a, x), (b, y) in pairs)

    def __truediv__(self, probability: Formula) -> Formula:
        """Divide by a formula that is just one measured probability."""
        return self * Formula({((probability.inputs[0], -1),): 1.0})

    def value(self, values: Mapping[Input, Any]) -> Any:
        return sum(c * _evaluated(key, values) for key, c in self._coefficients.items())

    def slopes(self, values: Mapping[Input, Any]) -> dict[Input, float]:
        """Return the formula's derivative by each input, through which that input's error acts."""
        slopes = dict.fromkeys(self.inputs, 0.0)
        for key, coefficient in self._coefficients.items():
            for place, (moved, power) in enumerate(key):
                others = _evaluated(key[:place] + key[place + 1 :], values)
                slopes[moved] += (
                    coefficient * others * (1 if power == 1 else -(values[moved] ** -2))
                )
        return slopes


ZERO = Formula({})


def _evaluated(key: _Product, values: Mapping[Input, Any]) -> Any:
    if any(power < 0 and values[factor] < 1e-6 for factor, power in key):
        raise UnsupportedError(
            "The outcome of the postselection was read with a probability near zero, so its "
            "derivative is not reliable. Postselect a likelier outcome, or use more shots."
        )
    return math.prod(values[factor] if power == 1 else 1 / values[factor] for factor, power in key)


Differentiate = Callable[[Derivative], Formula]
"""Returns any derivative of one quantity. The empty tuple gives its value."""


def splits(derivative: Derivative) -> Iterator[tuple[Derivative, Derivative]]:
    """Every way to divide the derivatives between two factors, as in Leibniz's rule."""
    for sides in product((0, 1), repeat=len(derivative)):
        left = tuple(i for i, side in zip(derivative, sides, strict=True) if side == 0)
        right = tuple(i for i, side in zip(derivative, sides, strict=True) if side == 1)
        yield left, right


def variance(first: Differentiate, second: Differentiate, derivative: Derivative) -> Formula:
    """Return a derivative of ⟨M²⟩ - ⟨M⟩², given those of ⟨M⟩ (first) and ⟨M²⟩ (second)."""
    total = second(derivative)
    for parts in splits(derivative):
        low, high = sorted(parts, key=len)
        if (factor := first(high)).inputs or factor.value({}):
            total -= factor * first(low)
    return total


def ratio(numerator: Differentiate, denominator: Differentiate, derivative: Derivative) -> Formula:
    """Return a derivative of N / D, by solving Leibniz's rule for N = (N / D) D."""
    total = numerator(derivative)
    for left, right in splits(derivative):
        if right and (factor := denominator(right)).inputs:
            total -= factor * ratio(numerator, denominator, left)
    return total / denominator(())
