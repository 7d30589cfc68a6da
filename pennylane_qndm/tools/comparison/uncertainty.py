"""Mean squared errors with their own uncertainty, and 95% intervals for their ratios."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

NORMAL_95 = 1.96
# A derivative with a large variance may have shown small errors by luck, so only this share of the
# degrees of freedom is trusted. It is a judgement, whose coverage the tests check.
_TRUSTED_FREEDOM = 0.5


class Errors(NamedTuple):
    """The errors of one method, for each entry. ``total`` is what adds them up."""

    table: np.ndarray
    """The signed error of each value, with a row for each run."""
    entries: int = 0
    """If given, the table instead has the expected squared errors of some of this many entries."""

    @classmethod
    def exactly(cls, square: float) -> Errors:
        return cls(np.array([[square]]), entries=1)

    def total(self, values: int) -> SquaredError:
        """The mean squared error of this many values."""
        if not self.entries:
            return of_samples(self.table)
        total = of_expected_squares(self.table, self.entries)
        return SquaredError(total.mean / values, total.uncertainty)


class SquaredError(NamedTuple):
    mean: float
    """The squared error of one derivative, on average over all of them."""
    uncertainty: float = 0.0
    """The standard deviation of the logarithm of that mean. It is zero if the mean is exact."""


class Ratio(NamedTuple):
    """A ratio, and the ends of its 95% interval."""

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, value: float, uncertainty: float) -> Ratio:
        factor = math.exp(NORMAL_95 * uncertainty)
        return cls(value, value / factor, value * factor)

    def __repr__(self) -> str:
        value, low, high = map(_three_digits, self)
        return value if low == high else f"{value} ({low} to {high})"


def _three_digits(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def of_samples(errors: np.ndarray) -> SquaredError:
    """From sampled errors, with a row for each run and a column for each derivative.

    The sum of their squares is about chi-squared. It has fewer degrees of freedom than terms if a
    few derivatives hold most of the error, or if the errors within a run are correlated.
    """
    squares, runs = errors**2, len(errors)
    if not (mean := float(squares.mean())):
        return SquaredError(0.0)
    relative = squares / mean
    freedom = min(3 * relative.size / np.mean(relative**2) - 2, relative.size)
    if runs > 1 and (scatter := relative.mean(axis=1).var(ddof=1)):
        freedom = min(freedom, 2 * runs / scatter)
    freedom = max(_TRUSTED_FREEDOM * freedom, runs)
    # The logarithm has its longer tail on the low side, so that side sets the uncertainty.
    lowest = chdtri(freedom, 0.975) / freedom
    return SquaredError(mean, -math.log(lowest) / NORMAL_95)


def of_expected_squares(table: np.ndarray, size: int) -> SquaredError:
    """The sum of exact squared errors, each of which depends on how the pilots fell.

    The table has a row for each draw of the pilots. Its columns are a random choice from a larger
    set of entries, whose number is ``size``.
    """
    unit = table.max() or 1.0  # so that no variance overflows
    scaled, unseen = size * table / unit, 1 - table.shape[1] / size
    between_draws, between_entries = (_variance_of_mean(scaled.mean(axis)) for axis in (1, 0))
    deviation = math.sqrt(between_draws + unseen * between_entries)
    return SquaredError(float(unit * scaled.mean()), deviation / (scaled.mean() or 1))


def _variance_of_mean(values: np.ndarray) -> float:
    """It is widened by Student's t, since there may be only a few values."""
    if len(values) < 2:
        return 0.0
    widening = stdtrit(len(values) - 1, 0.975) / NORMAL_95
    return float(widening**2 * values.var(ddof=1) / len(values))
