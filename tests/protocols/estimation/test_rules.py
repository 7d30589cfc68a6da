import itertools

import numpy as np
import pytest

from pennylane_qndm.protocols.estimation import shot_splits
from pennylane_qndm.protocols.estimation.cautious_rule import Spectrum, cautious_rule
from pennylane_qndm.protocols.estimation.rules import bounded_rule, exact_rule, interpolating_rule

BAND = np.linspace(0, 1, 401)


@pytest.mark.parametrize("lines", range(1, 6))
def test_exact_rule_has_no_bias_and_the_least_noise(lines):
    rule = exact_rule(lines)
    np.testing.assert_allclose(rule.errors(np.arange(lines + 1) / lines), 0, atol=1e-14)
    assert rule.noise == pytest.approx(1)


@pytest.mark.parametrize("shots", [1, 2, 7, 100, 10**4, 10**6, 10**9])
def test_bounded_rule_keeps_its_bound(shots):
    rule = bounded_rule(shots)
    bound = rule.noise / np.sqrt(shots) / 2
    assert len(rule.weights) <= shots
    assert np.abs(rule.errors(BAND)).max() <= bound
    # Band-limited and at most 1 in size, but with amplitudes that sum to more than 1.
    for degree in 3, 5, 11:
        chebyshev = np.polynomial.Chebyshev.basis(degree)
        for stretch in 0.6, 0.9, 1:
            values = chebyshev(stretch * np.sin(rule.strengths / degree))
            assert abs(rule.weights @ values - chebyshev.deriv()(0) * stretch / degree) <= bound


@pytest.mark.parametrize("shots", [10**3, 10**6, 10**9])
def test_cautious_rule_never_shrinks_a_slow_wave(shots):
    for scale, count in itertools.product([0.03, 0.2, 1], range(1, 6)):
        rule = cautious_rule(Spectrum(scale, scale, scale, 1), shots, count)
        assert rule.weights @ rule.strengths == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("shots", [10**3, 10**6, 10**9])
def test_rule_for_the_whole_band_stays_below_its_noise(shots):
    rule = cautious_rule(Spectrum(1, 1, 1, 1), shots, 5)
    assert np.abs(rule.errors(BAND)).max() < rule.noise / np.sqrt(shots) / 2


def test_interpolating_rule_is_all_but_exact():
    assert np.abs(interpolating_rule(5).errors(BAND)).max() < 1e-8


def test_cautious_rule_survives_any_budget():
    for scale, count in itertools.product(2.0 ** np.arange(-8, 0.1, 0.5), range(1, 6)):
        assert np.isfinite(cautious_rule(Spectrum(scale, scale, scale, 1), 10**15, count).noise)


@pytest.mark.parametrize("shots", [3, 4, 1001])
def test_split_spends_the_budget_and_starves_no_circuit(shots):
    shares = shot_splits.split([0.9, -0.0999, 0.0001], shots)
    assert sum(shares) == shots
    assert min(shares) == 1
    assert shares[0] >= 0.9 * (shots - 3)
