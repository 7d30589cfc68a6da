"""Descends on noisy gradients, and chooses its own steps and budgets. It builds no circuit.

It is Nesterov's momentum, with a step that follows the steepest curvature seen. The *gain* is how
far a steady slope moves it in one step, in units of the slope over that curvature. *Effort* is a
sum of budgets. The benchmark "minimize-tuning" set every constant here.
"""

from __future__ import annotations

import math

import numpy as np

# Budgets. They lie between an even spread of the effort over the most steps and over the fewest.
FEWEST_STEPS, _MOST_STEPS = 8, 200
# The start is measured again, each time more finely, until its squared slope is this many times
# its noise, or until one measurement takes this share of the effort.
_CLEAR_START, _START_GROWTH, _START_SHARE = 2.3, 4, 1 / 16
# The budget grows while the squared mean of the later slopes is below this share of its noise.
_SETTLED, _GROWTH, _FALL = 0.7, 1.17, 0.95
# With a tolerance the total may be lavish, so the even spread is approached from below.
_THRIFTY_BUDGET, _THRIFTY_GROWTH = 100, 1.05

# Moves, in radians: the length of the first, and the most for one angle in any.
_FIRST_MOVE, _LONGEST_MOVE = 0.5, 1.0
# The gain without momentum, what each move adds to it, and the most.
_PLAIN_GAIN, _RAMP, _MOST_GAIN = 0.9, 0.45, 32
# Noise may shake the steepest angle by about half this variance. That and the most gain fall to
# zero over this last share of the effort.
_HEAT, _COOLING = 0.0135, 0.6

# Noise passes for curvature with a chance below exp(-_SURPRISE). A curvature that was seen this
# many steps ago counts half.
_SURPRISE, _MEMORY = 6, 55
# Where the error bars leave noise out, one step in so many stands still to measure it.
_STILL_EVERY = 10

# How much more an average's noise counts than its lag, and the variances that a move must exceed.
_NOISE_OVER_LAG, _SHRINKAGE = 15, 2.2
# No angle's own curvature is taken to be further below the steepest.
_SOFTEST = 10
# The likely gain is this many times the estimate.
_CAUTION = 3


class Descent:
    """Call ``next_budget``, measure the gradient at ``point`` with it, and ``tell`` the result.

    Args:
        start: The first point.
        scales: The radians by which a unit of each argument turns the gates.
        least_budget: No budget is smaller.
        has_full_bars: Whether the errors that it is told hold all the noise.
    """

    def __init__(
        self, start: np.ndarray, scales: np.ndarray, least_budget: int, has_full_bars: bool
    ) -> None:
        self._start, self._scales = start, scales
        self._least, self._has_full_bars = least_budget, has_full_bars
        # Points are in radians from the start. The base is the last one before momentum.
        self._trial = self._base = np.zeros(len(start))
        self._points, self._slopes, self._claimed, self._variances = np.zeros((4, 0, len(start)))
        self._budgets = np.zeros(0)
        self._moves = self._pending = 0
        self._wanted = self._effort = self._curvature = 0.0

    @property
    def point(self) -> np.ndarray:
        return self._start + self._trial / self._scales

    def next_budget(self, left: float, tolerance: float = 0) -> int:
        """Return a budget, or 0 if the effort that is ``left`` pays for none.

        A step that was never told keeps its budget, so that its finished circuits can be reused.
        """
        if 0 < self._pending <= left:
            return self._pending
        count, self._effort = len(self._budgets), left + self._budgets.sum()
        even = left / max(_MOST_STEPS - count, 1)
        if tolerance:
            even = min(even, _THRIFTY_BUDGET * _THRIFTY_GROWTH**count)
        budget = max(min(self._wanted, self._effort / FEWEST_STEPS), even, self._least)
        is_last = left - budget < max(budget / 2, self._least)
        self._pending = 0 if left < self._least else int(left if is_last else budget)
        return self._pending

    def tell(self, gradient: np.ndarray, noise: np.ndarray) -> None:
        budget, self._pending = self._pending, 0
        self._points = np.vstack([self._points, self._trial])
        self._slopes = np.vstack([self._slopes, gradient / self._scales])
        self._claimed = np.vstack([self._claimed, (noise / self._scales) ** 2])
        self._budgets = np.append(self._budgets, budget)
        variances = self._claimed + self._unclaimed() / self._budgets[:, None]
        # No slope is better than its rounding, and a step without noise has a finite weight.
        self._variances = variances + np.spacing(np.abs(self._slopes).max() or 1) ** 2
        if not self._moves:
            self._set_out(budget)
            return
        count, self._curvature = len(self._budgets), self._steepest()
        _, slope, variance = self._mean(count // 2)
        self._wanted = budget * (_GROWTH if slope @ slope < _SETTLED * variance.sum() else _FALL)
        if self._has_full_bars or (count - 3) % _STILL_EVERY:
            self._move(share_left=1 - self._budgets[:-1].sum() / self._effort)

    def _unclaimed(self) -> np.ndarray | float:
        """Return the variances that the bars leave out, at a budget of one."""
        stood_still = ~np.diff(self._points, axis=0).any(axis=1)
        if self._has_full_bars or not stood_still.any():
            return 0.0
        excess = np.diff(self._slopes, axis=0) ** 2 - self._claimed[1:] - self._claimed[:-1]
        excess /= (1 / self._budgets[1:] + 1 / self._budgets[:-1])[:, None]
        return excess[stood_still].mean(axis=0).clip(0)

    def _weights(self, first: int, end: int | None = None) -> np.ndarray:
        precisions = 1 / self._variances[first:end].sum(axis=1)
        return precisions / precisions.sum()

    def _mean(self, first: int, end: int | None = None) -> tuple[np.ndarray, ...]:
        """Return the mean point of these steps, their mean slope, and its variances."""
        weights, own = self._weights(first, end), slice(first, end)
        variances = weights**2 @ self._variances[own]
        return weights @ self._points[own], weights @ self._slopes[own], variances

    def _set_out(self, budget: int) -> None:
        """Make the first move, unless noise would choose it and so throw the start away."""
        _, slope, variance = self._mean(0)
        most = int(_START_SHARE * self._effort)
        if slope @ slope < _CLEAR_START * variance.sum() and budget < most:
            self._wanted = min(_START_GROWTH * budget, most)
        elif slope.any():
            self._wanted, self._moves = budget, 1
            self._trial = self._base = -_FIRST_MOVE * slope / np.linalg.norm(slope)

    def _steepest(self) -> float:
        """Return the steepest curvature that has stood above the noise, or else a bound on it.

        A step that is too long makes the steepest direction swing, until it shows here.
        """
        lengths = np.linalg.norm(np.diff(self._points, axis=0), axis=1)
        (moved,) = np.nonzero(lengths)
        changes = np.sum((self._slopes[moved + 1] - self._slopes[moved]) ** 2, axis=1)
        variances = self._variances[moved + 1] + self._variances[moved]
        noise = variances.sum(axis=1)
        # This is Laurent and Massart's bound on a sum of squared normal numbers.
        margin = np.sqrt(_SURPRISE * np.sum(variances**2, axis=1))
        margin += _SURPRISE * variances.max(axis=1)
        if not (is_clear := changes > noise + 2 * margin).any():
            return np.min(np.sqrt(np.maximum(changes, noise)) / lengths[moved])
        fading = 1 + (len(lengths) - 1 - moved) / _MEMORY
        return np.max(np.sqrt(is_clear * (changes - noise)) / lengths[moved] / fading)

    def _move(self, share_left: float) -> None:
        bearable = min(_MOST_GAIN, _HEAT * self._curvature**2 / self._variances[-1].mean())
        gain = min(
            _PLAIN_GAIN + _RAMP * (self._moves - 1), bearable * min(share_left / _COOLING, 1)
        )
        plain = min(gain, _PLAIN_GAIN)
        step = -plain / self._curvature * self._slopes[-1]
        move = step + (1 - plain / gain) * (self._trial + step - self._base)
        cut = _LONGEST_MOVE / max(np.abs(move).max(), _LONGEST_MOVE)
        self._base, self._trial = self._trial + cut * step, self._trial + cut * move
        self._moves += 1

    def _first_averaged(self) -> int:
        """Return where the average starts. A longer one has less noise, and lags further behind."""
        precisions = 1 / self._variances[::-1].sum(axis=1)
        noise = 1 / np.cumsum(precisions)
        slopes = np.cumsum(precisions[:, None] * self._slopes[::-1], axis=0) * noise[:, None]
        lag = np.sum(slopes**2, axis=1) * np.arange(1, len(noise) + 1)
        return len(noise) - 1 - int(np.argmin(lag + _NOISE_OVER_LAG * noise))

    def _own_curvatures(self, first: int) -> np.ndarray:
        """Fit each slope to its own angle. One that has hardly moved is given the steepest."""
        weights, steepest = self._weights(first), self._curvature
        point, _, variance = self._mean(first)
        offsets, prior = self._points[first:] - point, variance / steepest**2
        products = weights @ (offsets * self._slopes[first:]) + prior * steepest
        return (products / (weights @ offsets**2 + prior)).clip(steepest / _SOFTEST, steepest)

    def answer(self) -> np.ndarray:
        """Return an average of the last points, shrunk towards the start by its noise."""
        if not self._curvature:
            return self._start
        point, slope, variance = self._mean(first := self._first_averaged())
        moved = point - (_PLAIN_GAIN * slope / self._curvature).clip(-_FIRST_MOVE, _FIRST_MOVE)
        doubt = _SHRINKAGE * variance / self._own_curvatures(first) ** 2
        return self._start + moved * (1 - doubt / np.maximum(moved**2, doubt)) / self._scales

    def likely_gain(self) -> float:
        """Return what the noise still costs, plus as much as the last steps have gained."""
        if self._moves < FEWEST_STEPS:
            return math.inf
        count, first = len(self._budgets), self._first_averaged()
        noise = np.sum(self._mean(first)[2] / self._own_curvatures(first)) / 2
        before, slope_before, _ = self._mean(count // 2, 3 * count // 4)
        after, slope_after, _ = self._mean(3 * count // 4)
        return _CAUTION * (noise + abs((slope_before + slope_after) @ (after - before)) / 2)
