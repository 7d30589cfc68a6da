"""Descends on noisy gradients, and chooses its own steps and budgets. It builds no circuit.

It is Nesterov's momentum, with a step that follows the steepest curvature seen. The *gain* is how
far a steady slope moves it in one step, in units of the slope over that curvature. *Effort* is a
sum of budgets. The benchmark "minimize-tuning" set the constants here. Those of a budget's growth
and of the answer were also set on the molecules of "minimize".
"""

import math
from typing import Any

import numpy as np
from scipy.special import chdtri

# Budgets. They lie between an even spread of the effort over the most steps and over the fewest.
FEWEST_STEPS, _MOST_STEPS = 8, 200
# The start is measured again, each time more finely, until its squared slope is this many times
# its noise, or until one measurement takes this share of the effort.
_CLEAR_START, _START_GROWTH, _START_SHARE = 2.3, 4, 1 / 16
# The budget grows while the squared mean of the later slopes is below this share of its noise.
_SETTLED, _GROWTH, _FALL = 0.7, 1.3, 0.95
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
# A loss's noise has heavy tails, which over a shorter move would pass for a huge curvature.
_SHORTEST_SECANT = 0.1
# Its gradient is cut to this many times the median length of the last few.
_CLIP = 3
# Where the error bars leave noise out, one step in so many stands still to measure it. What it
# shows counts less by a factor e for each such stretch of steps.
_STILL_EVERY, _STILL_WITH_BATCHES = 10, 5
# A gradient is measured again if it is this many times as long as each of so many before it.
OUTLIER, _RECENT = 8, 5
# A classical parameter is scaled so that its curvature is this share of the steepest.
_CLASSICAL_SHARE = 0.7

# How much more an average's noise counts than its lag, and the variances that a move must exceed.
_NOISE_OVER_LAG, _SHRINKAGE = 15, 0.5
# The last step takes each angle's curvature to be this far from the steepest towards its own.
_TRUST_IN_A_FIT = 0.7
# No angle's own curvature is taken to be further below the steepest.
_SOFTEST = 10
# Noise alone moves the whole answer from its start with about this chance. Fitted curvatures lean
# to the steepest, so a move's variance is taken to be this many times what they give.
_FALSE_MOVE, _SOFTER = 0.01, 2
# The likely gain is this many times the estimate.
_CAUTION = 3


class Descent:
    """Call ``next_budget``, measure the gradient at ``point`` with it, and ``tell`` the result.

    Args:
        start: The first point.
        scales: The radians by which a unit of each argument turns the gates.
        least_budget: No budget is smaller.
        has_full_bars: Whether the errors that it is told hold all the noise.
        has_batches: Whether each gradient is that of another mini-batch.
    """

    def __init__(
        self,
        start: np.ndarray,
        scales: np.ndarray,
        least_budget: int,
        has_full_bars: bool,
        has_batches: bool = False,
    ) -> None:
        self._start, self.scales, self.least_budget = start, scales, least_budget
        self._has_full_bars, self._has_batches = has_full_bars, has_batches
        self._still_every = _STILL_WITH_BATCHES if has_batches else _STILL_EVERY
        # Points are in radians from the start. The base is the last one before momentum.
        self._trial = self._base = self._stiffness = np.zeros(len(start))
        self._points, self._slopes, self._claimed, self._variances = np.zeros((4, 0, len(start)))
        self.budgets = np.zeros(0)
        self._moves = self._pending = 0
        self._comes_back = False
        self._wanted = self._asked = self._effort = self.curvature = self.next_check = 0.0

    @property
    def point(self) -> np.ndarray:
        return self._start + self._trial / self.scales

    def displace(self, move: np.ndarray) -> None:
        """Move the next point by some radians, off a point that no slope would let it leave."""
        self._trial, self._base = self._trial + move, self._base + move
        self._moves = self._moves and 1
        if not self._slopes.any():  # steps without noise would outweigh all later ones
            self._points = self._slopes = self._claimed = self._variances = self._slopes[:0]
            self.budgets = self.budgets[:0]

    def next_budget(self, left: float, tolerance: float = 0) -> int:
        """Return a budget, or 0 if the effort that is ``left`` pays for none.

        A step that was never told keeps its budget, so that its finished circuits can be reused.
        """
        if 0 < self._pending <= left:
            return self._pending
        count, self._effort = len(self.budgets), left + self.budgets.sum()
        even = left / max(_MOST_STEPS - count, 1)
        if tolerance:
            even = min(even, _THRIFTY_BUDGET * _THRIFTY_GROWTH**count)
        self._asked = max(min(self._wanted, self._effort / FEWEST_STEPS), even, self.least_budget)
        # Each new budget compiles a program, so budgets lie on a grid.
        budget = max(2 ** (round(2 * math.log2(self._asked)) / 2), self.least_budget)
        is_last = left - budget < max(budget / 2, self.least_budget)
        self._pending = 0 if left < self.least_budget else int(left if is_last else budget)
        return self._pending

    def tell(self, gradient: np.ndarray, noise: np.ndarray, stiffness: Any = 0.0) -> None:
        """``stiffness`` bounds the curvature along each classical parameter. It is 0 for angles."""
        budget, self._pending = self._pending, 0
        self._rescale(stiffness + 0 * gradient, gradient)
        if not self._has_full_bars and len(self.budgets) >= _RECENT:
            recent = np.median(np.linalg.norm(self._slopes[-_RECENT:], axis=1))
            cut = min(_CLIP * recent / (np.linalg.norm(gradient / self.scales) or 1), 1) or 1
            gradient, noise = cut * gradient, cut * noise
        self._points = np.vstack([self._points, self._trial])
        self._slopes = np.vstack([self._slopes, gradient / self.scales])
        self._claimed = np.vstack([self._claimed, (noise / self.scales) ** 2])
        self.budgets = np.append(self.budgets, budget)
        variances = self._claimed + self._unclaimed()
        # No slope is better than its rounding, and a step without noise has a finite weight.
        self._variances = variances + np.spacing(np.abs(self._slopes).max() or 1) ** 2
        count = len(self.budgets)
        if not self._moves:
            self._set_out(budget)
            return
        self.curvature, (_, slope, variance) = self._steepest(), self._mean(count // 2)
        self.curvature = max(self.curvature, self._least_curvature())
        # More shots do nothing against the scatter of mini-batches.
        by_shots = self._claimed[count // 2 :].sum() / self._variances[count // 2 :].sum()
        is_settled = slope @ slope < _SETTLED * variance.sum()
        grows = is_settled and (by_shots > 0.5 or not self._has_batches)
        self._wanted = self._asked * (_GROWTH if grows else _FALL)
        if self._comes_back:
            self._trial = self._base = self._points[-2]
            self._comes_back = False
        elif self._has_full_bars or count % self._still_every:
            self._move(share_left=1 - self.budgets[:-1].sum() / self._effort)

    def _rescale(self, stiffness: np.ndarray, gradient: np.ndarray) -> None:
        """Give the classical parameters units in which their curvature is like the angles'."""
        self._stiffness, is_angle = stiffness, stiffness == 0
        if is_angle.all():
            return
        steepest = np.linalg.norm((gradient / self.scales)[is_angle]) / _FIRST_MOVE
        steepest = self.curvature or steepest or gradient**2 @ (1 / (stiffness + is_angle)) or 1
        scales = np.where(is_angle, self.scales, np.sqrt(stiffness / _CLASSICAL_SHARE / steepest))
        factors, self.scales = scales / self.scales, scales
        self._trial, self._base = self._trial * factors, self._base * factors
        self._points, self._slopes = self._points * factors, self._slopes / factors
        self._claimed = self._claimed / factors**2

    def _unclaimed(self) -> np.ndarray | float:
        """Return each step's variances that its bars leave out, from nearby steps that stood."""
        (stood,) = np.nonzero(~np.diff(self._points, axis=0).any(axis=1))
        if self._has_full_bars or not len(stood):
            return 0.0
        sizes = np.ones(len(self.budgets)) if self._has_batches else 1 / self.budgets
        excess = np.diff(self._slopes, axis=0) ** 2 - self._claimed[1:] - self._claimed[:-1]
        excess = (excess / (sizes[1:] + sizes[:-1])[:, None])[stood]
        near = np.exp(-abs(np.arange(len(sizes))[:, None] - stood) / self._still_every)
        return (near @ excess).clip(0) * (sizes / near.sum(axis=1))[:, None]

    def is_outlier(self, gradient: np.ndarray) -> bool:
        """Whether a loss has a far longer gradient than any of the last few."""
        if self._has_full_bars or not self._slopes[-_RECENT:].any():
            return False
        lengths = np.linalg.norm([*self._slopes[-_RECENT:], gradient / self.scales], axis=1)
        return bool(lengths[-1] > OUTLIER * lengths[:-1].max())

    def set_aside(self, away: np.ndarray) -> None:
        """Drop this step, and try halfway to the last point. At the start, try this far away."""
        is_apart = len(self._points) and (self._trial != self._points[-1]).any()
        self._trial = (self._trial + self._points[-1]) / 2 if is_apart else self._trial + away
        self._base, self._pending = self._trial, 0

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
        # A point that was set aside, or left for its symmetry, says nothing about this one.
        here = int(np.argmax((self._points == self._trial).all(axis=1)))
        (_, slope, variance), most = self._mean(here), int(_START_SHARE * self._effort)
        repeats = len(self.budgets) - here
        is_unclear = slope @ slope < _CLEAR_START * variance.sum() and not self._has_batches
        if repeats < (1 if self._has_full_bars else 2):
            self._wanted = budget
        elif is_unclear and budget < most:
            self._wanted = min(_START_GROWTH * budget, most)
        elif slope.any():
            length = np.linalg.norm(slope[self._stiffness == 0]) / _FIRST_MOVE
            steepest = np.max(self._stiffness / self.scales**2) / _CLASSICAL_SHARE
            self._wanted, self._moves = 0 if self._has_batches else budget, 1
            # Where noise chose the direction, the move only measures a curvature.
            self._comes_back = is_unclear
            self._trial = self._base = self._trial - slope / max(length, steepest)

    def _steepest(self) -> float:
        """Return the steepest curvature that has stood above the noise, or else a bound on it.

        A step that is too long makes the steepest direction swing, until it shows here.
        """
        lengths = np.linalg.norm(np.diff(self._points, axis=0), axis=1)
        (moved,) = np.nonzero(lengths)
        lengths = lengths.clip(0 if self._has_full_bars else _SHORTEST_SECANT)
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

    def _least_curvature(self) -> float:
        """An angle's slope is periodic, so it changes within a radian by about its own size.

        A secant across an inflection hides that, and too low a curvature would freeze the steps.
        """
        slopes = self._slopes[:, self._stiffness == 0]
        if not self._has_full_bars:
            return float(np.median(np.linalg.norm(slopes[-_RECENT:], axis=1))) / _FIRST_MOVE
        clear = (np.abs(slopes) - 3 * np.sqrt(self._variances)).max(axis=1)
        return np.max(clear / (1 + np.arange(len(clear))[::-1] / _MEMORY))

    def _move(self, share_left: float) -> None:
        bearable = min(_MOST_GAIN, _HEAT * self.curvature**2 / self._variances[-1].mean())
        gain = min(
            _PLAIN_GAIN + _RAMP * (self._moves - 1), bearable * min(share_left / _COOLING, 1)
        )
        plain = min(gain, _PLAIN_GAIN)
        here = (self._points[-2:] == self._trial).all(axis=1)
        step = -plain / self.curvature * self._slopes[-2:][here].mean(axis=0)
        move = step + (1 - plain / gain) * (self._trial + step - self._base)
        cut = _LONGEST_MOVE / np.abs(move[self._stiffness == 0]).max(initial=_LONGEST_MOVE)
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
        weights, steepest = self._weights(first), self.curvature
        point, _, variance = self._mean(first)
        offsets, prior = self._points[first:] - point, variance / steepest**2
        products = weights @ (offsets * self._slopes[first:]) + prior * steepest
        return (products / (weights @ offsets**2 + prior)).clip(steepest / _SOFTEST, steepest)

    def answer(self) -> np.ndarray:
        """Return an average of the last points, shrunk towards the start by its noise."""
        if not self.curvature:
            return self._start
        point, slope, variance = self._mean(first := self._first_averaged())
        curvatures = self.curvature * (self._own_curvatures(0) / self.curvature) ** _TRUST_IN_A_FIT
        moved = point - (_PLAIN_GAIN * slope / curvatures).clip(-_FIRST_MOVE, _FIRST_MOVE)
        doubt = _SHRINKAGE * variance / self._own_curvatures(first) ** 2
        measured = self._slopes.any(axis=0)
        # A move is justified by its own size, or by a clear slope at the start.
        _, slope, variance = self._mean(0, max(int(self._points.any(axis=1).argmax()), 1))
        squares = _SHRINKAGE * moved**2 / doubt, slope**2 / variance
        evidence = max(own[measured].sum() for own in squares)
        by_chance = _SOFTER * chdtri(measured.sum(), _FALSE_MOVE)
        moved *= (1 - doubt / np.maximum(moved**2, doubt)) * (evidence > by_chance)
        return self._start + moved / self.scales

    def settled(self) -> tuple[np.ndarray, ...]:
        """Return the mean of the last points, their mean gradient, and that mean's variances."""
        point, slope, variance = self._mean(self._first_averaged())
        return self._start + point / self.scales, slope * self.scales, variance * self.scales**2

    def drift(self) -> np.ndarray:
        """Return how far the last quarter of the points lies from the one before, in radians."""
        count = len(self.budgets)
        return self._mean(3 * count // 4)[0] - self._mean(count // 2, 3 * count // 4)[0]

    def unclaimed(self, budget: int) -> np.ndarray:
        """Return the variances that the bars of a gradient would now leave out, in radians."""
        excess = self._variances[-1] - self._claimed[-1]
        return excess * (1 if self._has_batches else self.budgets[-1] / budget)

    def likely_gain(self) -> float:
        """Return what the noise still costs, plus as much as the last steps have gained."""
        if self._moves < FEWEST_STEPS:
            return math.inf
        count, first = len(self.budgets), self._first_averaged()
        noise = np.sum(self._mean(first)[2] / self._own_curvatures(first)) / 2
        slopes = self._mean(count // 2, 3 * count // 4)[1] + self._mean(3 * count // 4)[1]
        return _CAUTION * (noise + abs(slopes @ self.drift()) / 2)
