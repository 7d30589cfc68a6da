"""The estimators on closed-form G(λ), with no circuits."""

import itertools

import numpy as np
import pytest

from pennylane_qndm import UnsupportedError
from pennylane_qndm.devices.description import DeviceInfo
from pennylane_qndm.options import Options
from pennylane_qndm.protocols.estimation.bands import Band
from pennylane_qndm.protocols.estimation.estimates import Apparatus
from pennylane_qndm.protocols.estimation.estimators import estimate_slope

WIDE = Band(bandwidth=10.0, typical=1.0)


def core(strength):
    """A normal distribution of mean 0.15 and spread 0.8."""
    return np.exp(0.15j * strength - 0.32 * strength**2)


def standard_error(estimate):
    return np.sqrt(estimate.noise**2 + estimate.further_noise**2 + estimate.bias**2)


def with_jump(share, place):
    def curve(strength):
        far = np.cos(place * strength) + 0.7j * np.sin(place * strength)
        return (1 - share) * core(strength) + share * far

    return curve, (1 - share) * 0.15 + share * 0.7 * place


def as_run(readings, asked):
    """Each reading with its shots, which no device has rounded here."""
    return readings and [(r, reading.shots) for r, reading in zip(readings, asked, strict=True)]


def run(curve, band, shots, seed=0, device=None, visibility=1, offset=0, **options):
    rng = np.random.default_rng(seed)
    steps, readings, batches = (
        estimate_slope(band, shots, Options.parse(options), device or DeviceInfo()),
        None,
        [],
    )
    try:
        while True:
            batches.append(steps.send(as_run(readings, batches[-1] if batches else ())))
            values = [visibility * curve(p.strength) for p in batches[-1]]
            readings = [
                v.real + offset if p.real else v.imag - offset
                for p, v in zip(batches[-1], values, strict=True)
            ]
            if shots:
                counts = np.array([p.shots for p in batches[-1]])
                readings = list(2 * rng.binomial(counts, (1 + np.array(readings)) / 2) / counts - 1)
    except StopIteration as finished:
        return finished.value, batches


@pytest.mark.parametrize("estimator", ["auto", "single", "bounded"])
@pytest.mark.parametrize("band", [WIDE, Band(1, 1, 2), Band(1, 1, 5), Band(1.5, 1)])
def test_budget_circuits_and_batches(estimator, band):
    devices = [DeviceInfo(), DeviceInfo(adaptive=False)]
    budgets = [1, 2, 3, 5, 49, 50, 51, 300, 10**4, 10**7]
    for shots, device, calibrate in itertools.product(budgets, devices, [False, True]):
        estimate, batches = run(
            core, band, shots, 0, device, estimator=estimator, calibrate=calibrate
        )
        spent = [reading.shots for batch in batches for reading in batch]
        assert np.isfinite(estimate.value)
        assert 0 < standard_error(estimate) < np.inf
        assert min(spent) >= 1
        assert sum(spent) <= shots
        assert len(batches) <= (2 if estimator == "auto" and device.adaptive else 1)
        if estimator != "bounded":
            assert len(spent) <= (1 if estimator == "single" and not calibrate else 5)


@pytest.mark.parametrize("shots", [10**3, 10**4, 10**6])
def test_intervals_cover_the_truth(shots):
    estimates = [run(core, WIDE, shots, seed)[0] for seed in range(200)]
    assert np.mean([abs(e.value - 0.15) < 1.96 * standard_error(e) for e in estimates]) >= 0.9
    # They are not wide out of caution either.
    actual = np.sqrt(np.mean([(e.value - 0.15) ** 2 for e in estimates]))
    assert np.mean([standard_error(e) for e in estimates]) < 2 * actual
    assert not any(e.suspect for e in estimates)


def bias_and_noise(curve, slope, band, shots, device=None, pilots=1, **options):
    """From the exact means, with no sampling."""
    settings = Options.parse(options), device or DeviceInfo(), Apparatus(pilots=pilots)
    steps, readings = estimate_slope(band, shots, *settings), None
    try:
        while True:
            asked = steps.send(readings)
            values = [getattr(curve(p.strength), "real" if p.real else "imag") for p in asked]
            readings = as_run(values, asked)
    except StopIteration as finished:
        return abs(finished.value.value - slope), finished.value.noise


@pytest.mark.parametrize("shots", [10**3, 10**4, 10**6])
@pytest.mark.parametrize(
    "settings", [{}, {"calibrate": True}, {"device": DeviceInfo(adaptive=False)}]
)
@pytest.mark.parametrize("frequency", [0.3, 0.7, 1.0])
def test_bias_stays_below_the_noise_of_thirty_derivatives(frequency, settings, shots):
    def curve(strength):  # a flat Re G, which must not embolden the rule
        return 0.9999 + 0.3j * np.sin(frequency * strength)

    bias, noise = bias_and_noise(curve, 0.3 * frequency, WIDE, shots, **settings)
    assert 30 * bias < 1.3 * np.sqrt(30) * noise


@pytest.mark.parametrize("shots", [5, 20, 49, 50])
@pytest.mark.parametrize("frequency", [0.3, 1.0, 2.0])
def test_few_shots_keep_the_slope(frequency, shots):
    def curve(strength):
        return np.exp(1j * frequency * strength)

    assert bias_and_noise(curve, frequency, WIDE, shots)[0] < 0.2 * frequency


@pytest.mark.parametrize("shots", [1, 2, 4])
@pytest.mark.parametrize("frequency", [0.3, 4.0, 10.0])
def test_drawn_strengths_keep_the_slope_on_average(frequency, shots):
    def value(coin):
        steps = estimate_slope(WIDE, shots, Options(), DeviceInfo(), coin=lambda: coin)
        with pytest.raises(StopIteration) as end:
            steps.send([(np.sin(frequency * p.strength), p.shots) for p in next(steps)])
        return end.value.value.value

    coins = (np.arange(1000) + 0.5) / 1000
    assert np.mean(list(map(value, coins))) == pytest.approx(frequency, rel=0.03)


@pytest.mark.parametrize("share", [0.003, 0.03, 0.3, 0.9])
@pytest.mark.parametrize("place", [1.5, 2.2, 3])
def test_no_jump_in_a_narrow_band_fools_it(share, place):
    bias, noise = bias_and_noise(*with_jump(share, place), Band(3.0, 1.0), 10**6)
    assert bias < noise


@pytest.mark.parametrize("place", [2, 4, 2 * np.pi / 1.5, 7, 10])
def test_pilot_widens_the_rule_for_a_wide_state(place):
    bias, noise = bias_and_noise(*with_jump(0.9, place), WIDE, 10**6)
    assert bias < noise


@pytest.mark.parametrize("share", [1e-3, 1e-2, 0.3])
def test_bounded_is_right_for_any_jump(share):
    curve, truth = with_jump(share, 10)
    estimate, _ = run(curve, WIDE, 10**8, estimator="bounded")
    assert abs(estimate.value - truth) < 4.5 * standard_error(estimate)


def test_term_turned_by_the_others_is_read_in_a_narrow_band():
    def curve(strength):  # one term, turned by others that come before it in the coupling
        size = 0.8 * strength * np.cos(5 * strength)
        return np.sqrt(1 - min(size**2, 1)) + 0.6j * np.clip(size, -1, 1)

    estimate, _ = run(curve, Band(10.0, 3.0), 10**6)
    assert estimate.value == pytest.approx(0.48, rel=0.1)


def test_one_batch_cannot_adapt_and_says_so():
    curve, _ = with_jump(0.5, 9)
    estimate, _ = run(curve, WIDE, 10**6, device=DeviceInfo(adaptive=False))
    assert estimate.suspect
    assert abs(estimate.value - with_jump(0.5, 9)[1]) < 1.96 * standard_error(estimate)


@pytest.mark.parametrize("place", [4, 7, 10])
@pytest.mark.parametrize(
    ("shots", "pilots", "device"),
    [
        (40, 1, DeviceInfo()),
        (1000, 1, DeviceInfo(shots_range=(400, 10**6))),
        (10**6, 0, DeviceInfo()),
    ],
)
def test_rule_without_a_pilot_covers_the_whole_band(shots, pilots, device, place):
    bias, noise = bias_and_noise(*with_jump(0.9, place), WIDE, shots, device, pilots)
    assert bias < noise


@pytest.mark.parametrize("shots", [10**3, 10**6])
def test_damping_does_not_hide_a_wide_state(shots):
    curve, truth = with_jump(0.9, 8)
    estimates = [
        run(curve, WIDE, shots, seed, visibility=0.5, calibrate=True)[0] for seed in range(100)
    ]
    assert np.mean([abs(e.value - truth) < 1.96 * standard_error(e) for e in estimates]) >= 0.85


@pytest.mark.parametrize("shots", [None, 10**7])
@pytest.mark.parametrize("band", [WIDE, Band(3.0, 1.0)])
def test_calibration_removes_damping_and_offset(shots, band):
    estimate, _ = run(core, band, shots, visibility=0.6, offset=0.04, calibrate=True)
    assert abs(estimate.value - 0.15) < max(4.5 * standard_error(estimate), 1e-6)
    assert standard_error(estimate) < 0.01
    assert estimate.highest_visibility == pytest.approx(0.6, abs=0.01)


def test_offset_without_shots_is_cancelled_or_refused():
    assert run(core, WIDE, None, offset=0.01)[0].value == pytest.approx(0.15, abs=1e-8)
    with pytest.raises(UnsupportedError, match="not exact"):
        run(core, WIDE, None, offset=0.01, device=DeviceInfo(adaptive=False))


@pytest.mark.parametrize("seed", range(5))
def test_no_finite_reading_crashes_an_estimator(seed):
    rng = np.random.default_rng(seed)
    values = [0, 1, -1, 1.01, -1.01, 3, -40, 1e-320, 1e308, -1e308]
    for _ in range(300):
        options = Options.parse(
            {
                "estimator": str(rng.choice(["auto", "single", "bounded"])),
                "calibrate": bool(rng.integers(2)),
            }
        )
        device = DeviceInfo(adaptive=bool(rng.integers(2)))
        band, shots = (
            [WIDE, Band(1, 1, 2), Band(1.5, 1)][rng.integers(3)],
            int(rng.choice([1, 60, 10**4])),
        )
        steps, readings = (
            estimate_slope(band, shots, options, device, watch=bool(rng.integers(2))),
            None,
        )
        with (
            np.errstate(over="raise", invalid="raise", divide="raise"),
            pytest.raises(StopIteration) as end,
        ):
            while True:
                asked = steps.send(readings)
                readings = as_run(list(rng.choice(values, len(asked))), asked)
        assert np.isfinite([end.value.value.value, standard_error(end.value.value)]).all()
