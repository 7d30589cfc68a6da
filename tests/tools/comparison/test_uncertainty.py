import numpy as np
import pytest

from pennylane_qndm.tools.comparison.uncertainty import Ratio, of_expected_squares, of_samples

TRIALS = 1000
LEAST_COVERAGE = 0.9 - 3 * np.sqrt(0.1 * 0.9 / TRIALS)


def holds(square, truth):
    interval = Ratio.of(square.mean, square.uncertainty)
    return interval.low <= truth <= interval.high


@pytest.mark.parametrize("runs", [2, 5])
@pytest.mark.parametrize("kind", ["equal", "one large", "correlated"])
def test_sampled_interval_holds_the_true_square(kind, runs):
    rng, count = np.random.default_rng(0), 12
    mixing = {
        "equal": np.eye(count),
        "one large": np.diag([10.0] + [1] * (count - 1)),
        "correlated": np.eye(count) + 0.15,
    }[kind]
    truth = np.sum(mixing**2) / count
    hits = [
        holds(of_samples(rng.normal(size=(runs, count)) @ mixing), truth) for _ in range(TRIALS)
    ]
    assert np.mean(hits) > LEAST_COVERAGE


def test_interval_allows_for_the_derivatives_that_were_not_measured():
    rng = np.random.default_rng(0)
    squares = rng.lognormal(0, 0.6, 90)
    chosen = (rng.permutation(squares)[None, :12] for _ in range(TRIALS))
    hits = [holds(of_expected_squares(table, 90), squares.sum()) for table in chosen]
    assert LEAST_COVERAGE < np.mean(hits) < 1
    assert of_expected_squares(squares[None], 90) == pytest.approx((squares.sum(), 0))
