import numpy as np
import pytest

from pennylane_qndm.protocols.estimation.estimates import Estimate

DRAWS = 4000


@pytest.mark.parametrize("noise", [0.01, 0.3, 1, 3])
@pytest.mark.parametrize("kept", [0.2, 0.5, 0.9])
def test_a_damped_error_bar_holds_and_does_not_magnify_the_noise(kept, noise):
    rng = np.random.default_rng(0)
    truth = rng.normal(0, 0.7, DRAWS)
    read = rng.normal(kept * truth, noise)
    bars = Estimate(read, np.full(DRAWS, noise)).damped(1 - kept, norm=1).standard_error
    errors = read - truth
    assert np.mean(np.abs(errors) < 1.96 * bars) > 0.9 - 3 * np.sqrt(0.9 * 0.1 / DRAWS)
    assert np.linalg.norm(bars) < 2 * np.linalg.norm(errors)


def test_a_clear_value_far_above_the_norm_keeps_its_whole_loss():
    """Terms that all pull the same way add up to far more than their norm."""
    estimate = Estimate(np.array([6.0]), np.array([0.01])).damped(0.4, norm=1)
    assert estimate.value + estimate.loss == pytest.approx(10, abs=0.02)
