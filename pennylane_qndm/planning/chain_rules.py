"""Derivatives of outputs that are not linear in the state: variances and postselected means."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np

from ..errors import UnsupportedError
from ..tapes.parameters import Derivative

Differentiate = Callable[[Derivative], Any]
"""Returns any derivative of one quantity. The empty tuple gives its value."""


def splits(derivative: Derivative) -> Iterator[tuple[Derivative, Derivative]]:
    """Every way to share the derivatives between two factors, as in Leibniz's rule."""
    for sides in product((0, 1), repeat=len(derivative)):
        left = tuple(i for i, side in zip(derivative, sides, strict=True) if side == 0)
        right = tuple(i for i, side in zip(derivative, sides, strict=True) if side == 1)
        yield left, right


def variance(first: Differentiate, second: Differentiate, derivative: Derivative) -> Any:
    """Return a derivative of ⟨M²⟩ - ⟨M⟩², given those of ⟨M⟩ (first) and ⟨M²⟩ (second)."""
    total = second(derivative)
    for parts in splits(derivative):
        low, high = sorted(parts, key=len)
        # If one factor is known to be zero, the other is never read, and so is not measured.
        if factor := first(high):
            total -= factor * first(low)
    return total


def ratio(numerator: Differentiate, denominator: Differentiate, derivative: Derivative) -> Any:
    """A derivative of N / D, by solving Leibniz's rule for N = (N / D) D."""
    total = numerator(derivative)
    for left, right in splits(derivative):
        if right and (factor := denominator(right)):
            total -= factor * ratio(numerator, denominator, left)
    if total == 0:
        return 0.0
    probability = denominator(())
    if np.real(probability) < 1e-6:
        raise UnsupportedError(
            "The outcome of the postselection was read with a probability near zero, so its "
            "derivative is not reliable. Postselect a likelier outcome, or use more shots."
        )
    return total / probability
