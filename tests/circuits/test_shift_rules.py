import numpy as np
import pytest

from pennylane_qndm.circuits.shift_rules import Frequencies, shift_rule


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("values", [(1,), (2.5,), (0.5, 1), (1, 3), (0.3, 0.31, 1.7), (1, 2, 3, 4)])
@pytest.mark.parametrize("shift", [np.pi / 2, 0.4])
def test_rule_differentiates_every_frequency(values, order, shift):
    weights, shifts = np.array(shift_rule(Frequencies(values), order, shift)).T
    for omega in (0, *values):
        error = weights @ np.exp(1j * omega * shifts) - (1j * omega) ** order
        assert abs(error) < 1e-10 * max(values) ** order


def test_band_rule_covers_frequencies_in_between():
    weights, shifts = np.array(shift_rule(Frequencies((2,), fill_band=True), 1, 1.0)).T
    omega = np.random.default_rng(0).uniform(0, 2, 50)
    np.testing.assert_allclose(
        np.exp(1j * np.outer(omega, shifts)) @ weights, 1j * omega, atol=1e-11
    )


def test_second_derivative_is_divided_by_four_sin_squared():
    weights, shifts = np.array(shift_rule(Frequencies((1,)), 2, 0.4)).T
    np.testing.assert_allclose(weights * 4 * np.sin(0.4) ** 2, [1, -2, 1])
    np.testing.assert_allclose(shifts, [-0.8, 0, 0.8])
