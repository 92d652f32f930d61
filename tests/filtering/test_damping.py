"""Damped slopes, the sensors' passing deviations, and their gains, against independent answers."""

import numpy as np
import pytest
from scipy import linalg

from streamfilter import Filter
from tests.filtering.oracles import Joint, check_against, close, with_gaps

DAMPED = {"trend": "linear", "level_variance": 0.1, "slope_variance": 0.05, "slope_damping": 0.7}
DEVIATIONS = {"deviation_variance": 0.2, "deviation_damping": 0.6}
PRIOR = {"m0": [1.0, 0.3], "C0": [2.0, 0.5]}


def van_loan(drift, diffusion, steps):
    """The transition and the noise of a linear stochastic differential equation, by matrix exponential."""
    size = len(drift)
    whole = linalg.expm(steps * np.block([[-drift, diffusion], [np.zeros((size, size)), drift.T]]))
    return whole[size:, size:].T, whole[size:, size:].T @ whole[:size, size:]


def simulate(joint, gaps, n):
    """Yield the level and slope, and n deviations, after each gap."""
    rate, kept = -np.log(DAMPED["slope_damping"]), DEVIATIONS["deviation_damping"]
    lasting = DEVIATIONS["deviation_variance"] / (1 - kept**2)
    trend, own = joint.normal(np.diag(PRIOR["C0"]), PRIOR["m0"]), joint.normal(lasting * np.eye(n))
    for gap in gaps:
        G, W = van_loan(np.array([[0, 1], [0, -rate]]), np.diag([0.1, 0.05]), gap)
        trend = G @ trend + joint.normal(W)
        own = kept**gap * own + joint.normal(lasting * (1 - kept ** (2 * gap)) * np.eye(n))
        yield trend, own


def gaps_for(rng, timed):
    return np.append(1, rng.choice([0.001, 0.4, 1, 6.5], 7)) if timed else np.ones(8)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_one_series(seed, timed):
    rng, joint = np.random.default_rng(seed), Joint()
    gaps = gaps_for(rng, timed)
    steps = [
        {"signal": trend[:1] + own, "y": trend[:1] + own + joint.normal(0.3)}
        for trend, own in simulate(joint, gaps, 1)
    ]
    settings = DAMPED | DEVIATIONS | PRIOR | ({"interval": 60} if timed else {})
    filter_ = Filter("structural", V=0.3, covariance="full", **settings)
    check_against(filter_, steps, with_gaps(rng, 8, 1), t=60 * gaps.cumsum())


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_group_reports_its_level_with_the_mean_deviation(seed, timed):
    rng, joint, steps = np.random.default_rng(seed), Joint(), []
    gaps, y = gaps_for(rng, timed), with_gaps(rng, 8, 3)
    y[0] = rng.normal(size=3)
    for trend, own in simulate(joint, gaps, 3):
        signal = trend[:1] + own + joint.normal(0.05 * np.eye(3))
        state = np.vstack([trend[0] + own.mean(axis=0), trend[1]])
        steps.append({"state": state, "signal": signal, "y": signal + joint.normal(0.3 * np.eye(3))})
    settings = DAMPED | DEVIATIONS | PRIOR | ({"interval": 60} if timed else {})
    noise = {"sensors": 3, "sensor_variance": 0.3, "spread_variance": 0.05}
    check_against(
        Filter("exchangeable", covariance="full", **noise | settings), steps, y, t=60 * gaps.cumsum()
    )


def test_a_damped_forecast_levels_off():
    filter_ = Filter("structural", V=0.3, **DAMPED)
    level, slope = filter_.run(np.arange(20.0)).state.mean[-1]
    close(filter_.forecast(200).forecast.mean[-1], level - slope / np.log(0.7))


def unlike_sensors(seed, steps=3000):
    rng = np.random.default_rng(seed)
    truth = 50 + 20 * np.sin(np.arange(steps) / 40)
    clean = truth[:, None] * [0.7, 1.0, 1.3] + [4, 0, -1]
    return clean, clean + rng.normal(0, 0.3, clean.shape)


CALIBRATED = {"sensors": 3, "sensor_variance": 0.09, "level_variance": 0.15}
CALIBRATED["calibration"] = {"offset": 15, "gain": 0.3, "distance": 2}


@pytest.mark.parametrize("seed", range(3))
def test_gains_and_offsets_are_those_of_least_squares(seed):
    clean, y = unlike_sensors(seed)
    signal = Filter("exchangeable", **CALIBRATED).run(y).signal.mean[1000:]
    for i in range(3):
        learned = np.polyfit(signal.mean(axis=1), signal[:, i], 1)
        expected = np.polyfit(y.mean(axis=1), y[:, i], 1)
        assert learned[0] == pytest.approx(expected[0], abs=0.005)
    assert np.sqrt(np.mean((signal - clean[1000:]) ** 2)) < 0.2


def test_the_level_does_not_jump_when_a_sensor_of_another_gain_goes():
    clean, y = unlike_sensors(0)
    y[2000:, 2] = np.nan
    level = (
        Filter("exchangeable", robust=True, **CALIBRATED).run(y).to_frame().groupby("step")["level"].first()
    )
    assert np.abs(level.to_numpy() - clean.mean(axis=1))[1000:].max() < 1.2


@pytest.mark.parametrize("size", [0.01, 1, 100])
def test_adaptive_bounds_hold_95_percent_of_heavy_tailed_errors_whatever_their_size(size):
    rng = np.random.default_rng(0)
    loudness = np.repeat(rng.choice([1, 4], 40), 200)
    y = size * (loudness * rng.standard_t(4, 8000) + 0.1 * rng.normal(size=8000).cumsum())
    rows = Filter("structural", V=1, level_variance=0.003, adaptive=True).run(y).to_frame()[500:]
    inside = (rows.expected_lower <= rows.value) & (rows.value <= rows.expected_upper)
    assert inside.mean() == pytest.approx(0.95, abs=0.005)
    assert all(0.92 < inside[loudness[500:] == own].mean() < 0.975 for own in (1, 4))
