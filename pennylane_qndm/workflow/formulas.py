"""Derivatives of outputs that are not linear in the state: variances and postselected means."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from ..errors import UnsupportedError
from ..estimation.probes import Estimate
from .entries import Entry
from .tasks import Task

Read = Callable[[Task], Any]
Derivative = Callable[[Entry], Any]
"""The derivatives of one quantity. The empty entry gives its value."""


class Formula:
    """A function of some tasks' values. A dry run, on NaN, finds out which."""

    def __init__(self, function: Callable[[Read], Any]) -> None:
        self._function = function
        found: dict[Task, float] = {}
        function(lambda task: found.setdefault(task, math.nan))
        self.tasks = list(found)

    def value(self, estimates: Mapping[Task, Estimate]) -> Any:
        return self._function(lambda task: estimates[task].value)

    def noise(self, estimates: Mapping[Task, Estimate]) -> Any:
        """The tasks' noises are independent, so their squares add."""
        return np.sqrt(sum(change**2 for change in self._changes(estimates, "noise")))

    def bias(self, estimates: Mapping[Task, Estimate]) -> Any:
        """Their biases may all point one way."""
        return sum(map(abs, self._changes(estimates, "bias")))

    def _changes(self, estimates: Mapping[Task, Estimate], error: str) -> Iterator[Any]:
        """How far each task's error moves the value, to first order."""

        def moved(chosen: Task) -> Any:
            step = 1e-3 * getattr(estimates[chosen], error)
            return self._function(lambda task: estimates[task].value + step * (task is chosen))

        value = self.value(estimates)
        return (1e3 * (moved(task) - value) for task in self.tasks)


def splits(entry: Entry) -> Iterator[tuple[Entry, Entry]]:
    """Every way to share the derivatives between two factors, as in Leibniz's rule."""
    for sides in product((0, 1), repeat=len(entry)):
        left, right = (
            tuple(i for i, s in zip(entry, sides, strict=True) if s == k) for k in (0, 1)
        )
        yield left, right


def variance(first: Derivative, second: Derivative, entry: Entry) -> Any:
    """A derivative of ⟨M²⟩ - ⟨M⟩²."""
    total = second(entry)
    for parts in splits(entry):
        low, high = sorted(parts, key=len)
        if factor := first(high):  # a derivative that is zero by structure needs no partner
            total -= factor * first(low)
    return total


def ratio(numerator: Derivative, denominator: Derivative, entry: Entry) -> Any:
    """A derivative of N / D, by solving Leibniz's rule for N = (N / D) D."""
    total = numerator(entry)
    for left, right in splits(entry):
        if right and (factor := denominator(right)):
            total -= factor * ratio(numerator, denominator, left)
    if total == 0:
        return 0.0
    probability = denominator(())
    if probability < 1e-6:
        raise UnsupportedError(
            "The outcome of the postselection was read with a probability near zero, so its "
            "derivative is not reliable. Postselect a likelier outcome, or use more shots."
        )
    return total / probability
