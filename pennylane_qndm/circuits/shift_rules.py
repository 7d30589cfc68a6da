"""Shift rules of any order for one gate parameter.

``qml.gradients.generate_shift_rule`` is not used: it treats any two frequencies, (1, 3) say, as
if they were (1, 2), and its rules for many frequencies are ill-conditioned.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

ShiftRule = tuple[tuple[float, float], ...]
"""Pairs of (weight, shift)."""

# This many pairs of stops reproduce a whole band of frequencies to rounding error.
_BAND_PAIRS = 16


@dataclass(frozen=True)
class Frequencies:
    """The positive frequencies at which an expectation value can vary with one parameter."""

    values: tuple[float, ...]
    fill_band: bool = False
    """Whether any frequency up to the largest value may occur."""
    recipe: ShiftRule = ()
    """For a gate that states no frequencies, the first-order rule that it gives instead."""

    @classmethod
    def of(cls, generator: np.ndarray) -> Frequencies:
        """Return the distinct positive gaps between the eigenvalues of a Hermitian matrix."""
        eigenvalues = np.linalg.eigvalsh(np.asarray(generator, dtype=complex))
        gaps = np.sort(np.abs(np.subtract.outer(eigenvalues, eigenvalues)), axis=None)
        is_distinct = np.diff(gaps) > 1e-12 * np.max(np.abs(eigenvalues))
        return cls(tuple(gaps[1:][is_distinct].tolist()))


@lru_cache(maxsize=1024)
def shift_rule(frequencies: Frequencies, order: int, shift: float) -> ShiftRule:
    """The stops whose weighted sum is the derivative of the given order, sorted by shift.

    ``shift`` is the paper's s, and places the stops of a parameter with a single frequency.
    """
    if frequencies.recipe:
        weights: dict[float, float] = defaultdict(float)
        for stops in itertools.product(frequencies.recipe, repeat=order):
            weights[round(sum(s for _, s in stops), 14)] += math.prod(c for c, _ in stops)
        return tuple((weights[s], s) for s in sorted(weights) if weights[s])
    if not frequencies.values:
        return ()
    highest = max(frequencies.values)
    if frequencies.fill_band:
        rule = _band_rule(order)
    elif len(frequencies.values) == 1:
        rule = _single_frequency_rule(order, shift)
    else:
        rule = _discrete_rule(np.array(frequencies.values) / highest, order) or _band_rule(order)
    return tuple(
        sorted(((c * highest**order, s / highest) for c, s in rule), key=lambda stop: stop[1])
    )


def _single_frequency_rule(order: int, shift: float) -> ShiftRule:
    sign = (-1) ** ((order - 1) // 2)
    if order % 2:
        weight = sign / (2 * math.sin(shift))
        return (-weight, -shift), (weight, shift)
    weight = sign / (4 * math.sin(shift) ** 2)
    if abs(math.cos(shift)) < 1e-12:  # the stops at ±2s are one period apart
        return (-2 * weight, 0.0), (2 * weight, 2 * shift)
    return (weight, -2 * shift), (-2 * weight, 0.0), (weight, 2 * shift)


def _discrete_rule(frequencies: np.ndarray, order: int) -> ShiftRule | None:
    """Return a rule with a pair of stops for each frequency, or None if it is ill-conditioned."""
    if len(frequencies) >= _BAND_PAIRS:
        return None
    rule, residual = _fit(frequencies, order, pairs=len(frequencies), spacing=math.pi)
    # The sizes of any rule's weights sum to at least 1, and those of the band rule to about 2 for
    # each order. A rule with larger weights is rejected in favour of the band rule.
    if residual > 1e-13 or sum(abs(c) for c, _ in rule) > 2:
        return None
    (first_weight, first), (last_weight, last) = rule[0], rule[-1]
    if order % 2 == 0 and np.allclose(np.sin(frequencies * (last - first) / 2), 0, atol=1e-13):
        # The outer stops are whole periods apart at every frequency, so they can be merged.
        return (*rule[1:-1], (first_weight + last_weight, last))
    return rule


def _band_rule(order: int) -> ShiftRule:
    """Return a rule that is accurate at every frequency from 0 to 1."""
    nodes = np.cos(np.linspace(0, math.pi / 2, 8 * _BAND_PAIRS))
    return _fit(nodes, order, pairs=_BAND_PAIRS, spacing=math.pi / 2)[0]


def _fit(
    frequencies: np.ndarray, order: int, pairs: int, spacing: float
) -> tuple[ShiftRule, float]:
    """Solve Σ c exp(iωs) = (iω)^order on evenly spaced stops; also return the largest residual."""
    odd = order % 2
    shifts = spacing * (np.arange(1, pairs + 1) - odd / 2)
    phases = np.outer(frequencies, shifts)
    system = 2 * np.sin(phases) if odd else 2 * (np.cos(phases) - 1)
    target = (-1) ** (order // 2) * frequencies**order
    weights = np.linalg.lstsq(system, target, rcond=1e-14)[0]
    right = [(float(c), float(s)) for c, s in zip(weights, shifts, strict=True) if abs(c) > 1e-15]
    left = [((-1) ** odd * c, -s) for c, s in reversed(right)]
    centre = [] if odd else [(-2 * sum(c for c, _ in right), 0.0)]
    return (*left, *centre, *right), float(np.max(np.abs(system @ weights - target)))
