"""With `interval`, elapsed time drives the evolution, and a wrong clock does no lasting harm."""

import numpy as np
import pytest

from streamfilter import Filter, ReadingError
from tests.filtering.oracles import close, random_covariance

NOW, YEAR_2099, YEAR = 1_766_300_000.0, 4_080_000_000.0, 365 * 86400.0
TREND = {"trend": "linear", "level_variance": 0.1, "slope_variance": 0.02}
SEASON = {"seasons": [{"period": 7.5, "harmonics": 2}], "seasonal_variance": 0.01}
CONTINUOUS = {
    "level": {"kind": "exchangeable", "sensors": 1, "sensor_variance": 1, "level_variance": 0.1},
    "offsets": {"kind": "exchangeable", "sensors": 1, "sensor_variance": 1, "offset_variance": 0.1, **TREND},
    "seasons": {"kind": "structural", "V": 1, **TREND, **SEASON},
    "smooth trend": {"kind": "structural", "V": 1, **TREND, "level_variance": 0},
    "tracking": {"kind": "tracking", "V": 1, "acceleration_variance": 0.3},
    "discount": {"kind": "structural", "V": 1, "trend": "linear", "discount": 0.9},
    "regression": {"kind": "regression", "regressors": 1, "intercept": True, "V": 1, "W": [[2, 1], [1, 1]]},
}
RAW = {"kind": "dlm", "F": [1, 0], "G": [[1, 1], [0, 0.9]], "V": 1, "W": [0.1, 0.02], "w_mean": [0, 0.1]}


def run(settings, times, y=None, smooth=False):
    y = np.sin(np.array(times) / 100) if y is None else y
    filter_ = Filter(covariance="full", **{"interval": 60} | settings)
    return (filter_.smooth if smooth else filter_.run)(y, t=times, x=np.cos(times))


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("gaps", [(0.3, 0.7), (0.01, 17.4), (1000.5, 3.25)])
def test_two_gaps_equal_their_sum(name, gaps):
    times = NOW + 60 * np.cumsum([0] + [1] * 10 + list(gaps))
    y = np.append(np.sin(np.arange(11.0)), [np.nan, 0.5])
    split = run(CONTINUOUS[name] | {"C0": 5}, times, y)
    whole = run(CONTINUOUS[name] | {"C0": 5}, np.delete(times, -2), np.delete(y, -2))
    close(split.forecast.var[-1], whole.forecast.var[-1])
    close(split.state.mean[-1], whole.state.mean[-1], 1e-7)
    close(split.state.cov[-1], whole.state.cov[-1], 1e-7)


@pytest.mark.parametrize("name", ["level", "offsets", "seasons", "discount", "regression"])
def test_regular_readings_give_the_same_with_and_without_an_interval(name):
    times = NOW + 60 * np.arange(30)
    timed, untimed = run(CONTINUOUS[name], times), run(CONTINUOUS[name] | {"interval": None}, times)
    close(timed.state.mean, untimed.state.mean)
    close(timed.state.cov, untimed.state.cov)


def test_timed_tracking_integrates_white_acceleration():
    settings = CONTINUOUS["tracking"] | {"C0": 0, "prior_at": "first_reading"}
    cov = run(settings, [0, 150], [np.nan, np.nan]).state.cov[-1]
    close(cov, 0.3 * np.array([[2.5**3 / 3, 2.5**2 / 2], [2.5**2 / 2, 2.5]]))


@pytest.mark.parametrize("gap", [2, 3, 8, 37])
@pytest.mark.parametrize("smooth", [False, True])
def test_raw_matrices_take_whole_steps(gap, smooth):
    both = random_covariance(np.random.default_rng(0), 3)
    settings = RAW | {"W": both[:2, :2], "V": both[2, 2], "cross_covariance": both[:2, 2]}
    steps = np.array([0, 1, 2, 2 + gap, 3 + gap])
    filled = np.full(4 + gap, np.nan)
    filled[steps] = [1.0, 2.0, 2.5, 4.0, 3.0]
    skipping = run(settings, NOW + 60 * steps + [0, 9, -11, 20, 0], filled[steps], smooth)
    stepping = run(settings | {"interval": None}, np.arange(4.0 + gap), filled, smooth)
    close(skipping.state.mean, stepping.state.mean[steps])
    close(skipping.state.cov, stepping.state.cov[steps])


def test_rounding_to_whole_steps_loses_no_time():
    posterior = run(
        {"kind": "dlm", "F": 1, "G": 1, "V": 1, "W": 1, "C0": 0}, 24.0 * np.arange(101), [np.nan] * 101
    )
    assert posterior.state.var[-1] == 1 + 40


@pytest.mark.parametrize("settings", [*CONTINUOUS.values(), RAW])
def test_a_stream_carries_on_after_a_years_gap(settings):
    times = np.concatenate([NOW + 60 * np.arange(10), NOW + YEAR + 60 * np.arange(30)])
    posterior = run(settings, times, np.repeat([5.0, 50.0], [10, 30]))
    assert posterior.signal.mean[-1, 0] == pytest.approx(50, abs=2)
    assert not any(posterior.flags)


def test_an_explosive_model_starts_afresh_after_a_gap_that_it_cannot_cross():
    explosive = {"kind": "dlm", "F": 1, "G": 1.5, "V": 2, "W": 1}
    posterior = run(explosive, [NOW, NOW + 60, NOW + YEAR], [1.0, 2.0, 7.0])
    close([posterior.state.mean[-1, 0], posterior.state.var[-1, 0]], [7, 2])


@pytest.mark.parametrize("settings", [CONTINUOUS["level"], {"kind": "dlm", "F": 1, "G": 1, "V": 1, "W": 0.1}])
def test_equal_times_take_no_step_and_a_late_value_counts_for_less(settings):
    posterior = run(settings, [NOW, NOW, NOW - 1200, NOW + 60], [1.0, 2.0, 6.0, np.nan])
    late = 1 / (1 + 20 * 0.1)
    close(posterior.state.mean[:, 0], [1, 1.5, *[(3 + 6 * late) / (2 + late)] * 2])
    close(posterior.state.var[:, 0], [1, 1 / 2, 1 / (2 + late), 1 / (2 + late) + 0.1])
    assert posterior.flags == [(), (), ("late",), ()]


@pytest.mark.parametrize(
    ("tolerance", "t"), [({}, NOW - 1201), ({"late_tolerance": 10}, NOW - 11), ({}, 0.0)]
)
def test_a_reading_past_the_tolerance_is_refused(tolerance, t):
    filter_, undisturbed = (Filter(interval=60, **CONTINUOUS["level"], **tolerance) for _ in range(2))
    for one in filter_, undisturbed:
        one.run([1.0, 2.0], t=[NOW - 120, NOW])
    with pytest.raises(ReadingError) as refusal:
        filter_.update(3.0, t=t)
    assert refusal.value.reason == "too_late"
    after, expected = (one.update(4.0, t=NOW + 60) for one in (filter_, undisturbed))
    assert (after.step, after.state.mean, after.state.var) == (3, expected.state.mean, expected.state.var)


def test_a_timed_model_needs_a_time():
    with pytest.raises(ReadingError, match="no time"):
        Filter(interval=60, **CONTINUOUS["level"]).update(1.0)


@pytest.mark.parametrize("settings", [CONTINUOUS["seasons"], RAW])
@pytest.mark.parametrize(
    "wrong", [[YEAR_2099], [NOW + 86400], [YEAR_2099, YEAR_2099 * 2], YEAR_2099 + np.arange(9)]
)
@pytest.mark.parametrize("at", [1, 2, 20])
@pytest.mark.parametrize("smooth", [False, True])
def test_dates_in_the_future_leave_no_trace(settings, wrong, at, smooth):
    times = NOW + 60 * np.arange(40)
    clean, disturbed = (
        run(settings, times, smooth=smooth),
        run(settings, np.insert(times, at, wrong), smooth=smooth),
    )
    close(np.delete(disturbed.state.mean, at + np.arange(len(wrong)), axis=0), clean.state.mean)
    assert disturbed.flags[at + len(wrong)] == ("clock",)


@pytest.mark.parametrize("first", [0.0, YEAR_2099])
def test_a_wrong_date_on_the_first_reading_does_not_freeze_the_stream(first):
    times = NOW + 60 * np.arange(40)
    clean, disturbed = run(CONTINUOUS["level"], times), run(CONTINUOUS["level"], np.insert(times, 0, first))
    close(disturbed.state.mean[1:], clean.state.mean, 1e-5)


def test_a_clock_that_falls_back_to_1970_again_does_not_bring_back_the_old_estimate():
    times = np.insert(NOW + 60 * np.arange(40), 0, [0, 60])
    y, filter_ = np.sin(times / 100), Filter(interval=60, **CONTINUOUS["level"])
    filter_.run(y[:30], t=times[:30])
    with pytest.raises(ReadingError, match="late_tolerance"):
        filter_.update(0.0, t=10.0)
    close(filter_.run(y[30:], t=times[30:]).state.mean, run(CONTINUOUS["level"], times).state.mean[30:])


def test_a_straggler_from_before_a_real_gap_is_only_too_late():
    filter_ = Filter(interval=60, **CONTINUOUS["level"])
    filter_.run(np.ones(10), t=NOW + 60 * np.arange(10) + np.repeat([0, 86400], 5))
    with pytest.raises(ReadingError, match="late_tolerance"):
        filter_.update(1.0, t=NOW + 300)
