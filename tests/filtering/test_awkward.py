"""Inputs that real sensors give and that a textbook filter gets wrong."""

import numpy as np
import pytest

from streamfilter import Filter


def apart(angles, expected, period=360):
    return np.abs((np.asarray(angles) - expected + period / 2) % period - period / 2)


@pytest.mark.parametrize("more", [{}, {"robust": True, "trend": "linear", "slope_variance": 0.01}])
def test_vanes_are_followed_round_north(more):
    truth = 340 + 0.5 * np.arange(1500)
    y = (truth[:, None] + np.random.default_rng(0).normal(0, 5, (1500, 3))) % 360
    posterior = Filter(
        "exchangeable", sensors=3, sensor_variance=25, level_variance=1, circular=360, **more
    ).run(y)
    level = posterior.state.mean[:, 0]
    assert apart(level, truth).max() < 9 and 0 <= level.min() < level.max() < 360
    assert sum(map(len, posterior.flags)) <= 1


@pytest.mark.parametrize("gap", [400, 450, 5000])
def test_a_nonlinear_angle_is_found_again_after_any_gap(gap):
    settings = {"V": 0.0076, "W": 0.0076, "m0": [0], "C0": 1, "angles": [0], "state_angles": [0]}
    vane = Filter("nonlinear", h=lambda state: state, interval=1, **settings)
    posterior = vane.run([0.1] * 30 + [2.3], t=[*range(30), 30 + gap])
    assert apart(posterior.state.mean[-1, 0], 2.3, 2 * np.pi) < 0.03


def test_an_idle_regressor_under_a_discount_becomes_diffuse():
    x = np.random.default_rng(0).normal(size=(3000, 2))
    x[5:-5, 1] = 0
    posterior = Filter("regression", regressors=2, V=0.01, discount=0.6).run(x @ [2, 3], x=x)
    np.testing.assert_allclose(posterior.state.mean[-1], [2, 3])


def test_a_counter_that_goes_quiet_has_a_rate_near_zero():
    posterior = Filter("structural", family="poisson", discount=0.9).run([5, 7, 4, 6] * 10 + [0] * 400)
    assert posterior.rate["mean"][240:].max() < 0.1 and posterior.forecast.mean[240:].max() < 0.1


def test_a_count_that_shifts_to_zero_is_not_forecast_to_explode():
    counts = np.append(np.random.default_rng(0).poisson(200, 100), [0, 0, 0, 200])
    posterior = Filter("structural", family="poisson", level_variance=0.003, robust=True).run(counts)
    assert "shift" in posterior.flags[102] and posterior.forecast.mean[103, 0] < 200


def test_nothing_is_an_outlier_while_the_scale_is_unknown():
    rng = np.random.default_rng(0)
    y = 1000 * (0.1 * rng.normal(size=(300, 1)).cumsum(axis=0) + rng.normal(size=(300, 3)))
    settings = {"sensors": 3, "sensor_variance": 1, "level_variance": 0.01, "robust": True, "scale": {}}
    assert sum(map(len, Filter("exchangeable", **settings).run(y).flags)) <= 1


def test_smoothing_forgets_a_wild_start_and_puts_a_shift_where_it_began():
    truth = np.repeat([20.0, 30.0], 30)
    y = truth + np.random.default_rng(0).normal(0, 0.2, 60)
    y[0] = 85
    smoothed = Filter("structural", V=0.04, level_variance=0.001, robust=True).smooth(y)
    assert np.abs(smoothed.state.mean[:, 0] - truth)[1:].max() < 0.3
