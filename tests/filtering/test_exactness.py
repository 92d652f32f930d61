"""The filter and the smoother against brute-force conditioning and against statsmodels."""

import itertools

import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from streamfilter import Filter
from tests.filtering.oracles import Joint, check_against, close, random_covariance, with_gaps

STEPS = 7


def random_hierarchy(rng, sizes):
    """Each matrix is dense or sparse by chance, to reach every way in which noise is handled."""
    r = sizes[-1]
    settings = {"G": rng.normal(size=(r, r)) * 0.6, "W": random_covariance(rng, r, rng.integers(1, r + 1))}
    settings |= {"m0": rng.normal(size=r), "C0": random_covariance(rng, r)}
    for k, (rows, columns) in enumerate(itertools.pairwise(sizes), start=1):
        mask = [np.ones((rows, columns)), np.eye(rows, columns), rng.random((rows, columns)) < 0.5]
        settings[f"F{k}"] = rng.normal(size=(rows, columns)) * mask[rng.integers(3)]
        V = random_covariance(rng, rows)
        settings[f"V{k}"] = (
            V if rng.random() < 0.5 else np.diag(np.diag(V) * (rng.random(rows) < 0.8 if k > 1 else 1))
        )
    return settings


def hierarchy_variables(settings, depth, first_reading=False):
    joint, steps = Joint(), []
    state = joint.normal(settings["C0"], settings["m0"])
    for t in range(STEPS):
        if t or not first_reading:
            state = settings["G"] @ state + joint.normal(settings["W"])
        step, above = {"state": state}, state
        for k in range(depth, 0, -1):
            above = settings[f"F{k}"] @ above + joint.normal(settings[f"V{k}"])
            step["y" if k == 1 else "signal" if k == 2 else k - 3] = above
        steps.append(step)
    return steps


@pytest.mark.parametrize("seed", range(60))
def test_hierarchies_of_any_depth_equal_brute_force(seed):
    rng = np.random.default_rng(seed)
    depth, first_reading = 2 + seed % 3, seed % 2 == 0
    sizes = rng.integers(1, 5, size=depth + 1)
    settings = random_hierarchy(rng, sizes)
    prior_at = "first_reading" if first_reading else "previous_step"
    filter_ = Filter("hierarchical", covariance="full", prior_at=prior_at, **settings)
    check_against(
        filter_, hierarchy_variables(settings, depth, first_reading), with_gaps(rng, STEPS, sizes[0])
    )


def statsmodels_on_both_levels(settings, y, diffuse=False):
    """The state is [θ1, θ2], and its prior is for the first reading."""
    F1, F2, G, W = (settings[key] for key in ("F1", "F2", "G", "W"))
    (n, p), r = F1.shape, len(G)
    lift = np.vstack([F2, np.eye(r)])
    own = linalg.block_diag(settings["V2"], np.zeros((r, r)))
    model = KalmanSmoother(n, p + r, tolerance=0)
    model.bind(y.copy())
    model["design"], model["obs_cov"] = np.hstack([F1, np.zeros((n, r))]), settings["V1"]
    model["transition"] = np.hstack([np.zeros((p + r, p)), lift @ G])
    model["selection"], model["state_cov"] = np.eye(p + r), lift @ W @ lift.T + own
    model.initialize_known(lift @ G @ settings["m0"], lift @ (G @ settings["C0"] @ G.T + W) @ lift.T + own)
    return model.smooth()


@pytest.mark.parametrize("seed", range(30))
def test_both_levels_equal_statsmodels(seed):
    rng = np.random.default_rng(1000 + seed)
    sizes = rng.integers(1, 6, size=3)
    settings, y = random_hierarchy(rng, sizes), with_gaps(rng, 60, sizes[0])
    settings["G"] /= max(1, np.abs(np.linalg.eigvals(settings["G"])).max())
    expected, filter_ = statsmodels_on_both_levels(settings, y), Filter("hierarchical", **settings)
    smoothed, filtered = filter_.smooth(y), filter_.run(y)
    for result, mean, cov in (
        (filtered, expected.filtered_state, expected.filtered_state_cov),
        (smoothed, expected.smoothed_state, expected.smoothed_state_cov),
    ):
        close(np.hstack([result.signal.mean, result.state.mean]), mean.T)
        close(np.hstack([result.signal.var, result.state.var]), np.diagonal(cov))
    close(np.nan_to_num(filtered.loglik), expected.llf_obs)


@pytest.mark.parametrize("seed", range(20))
def test_diffuse_start_equals_statsmodels(seed):
    rng = np.random.default_rng(seed)
    n, r = rng.integers(1, 4, size=2)
    F, G, V, W = (
        rng.normal(size=(n, r)),
        np.linalg.qr(rng.normal(size=(r, r)))[0],
        rng.random(n) + 0.1,
        random_covariance(rng, r),
    )
    y = with_gaps(rng, 30, n)
    model = KalmanSmoother(
        n, r, design=F, obs_cov=np.diag(V), transition=G, selection=np.eye(r), state_cov=W, tolerance=0
    )
    model.bind(y.copy())
    model.initialize_diffuse()
    expected, filter_ = model.smooth(), Filter("dlm", F=F, G=G, V=V, W=W)
    smoothed, filtered, proper = filter_.smooth(y), filter_.run(y), slice(expected.nobs_diffuse, None)
    assert np.isnan(filtered.loglik[: proper.start]).any()
    close(filtered.state.mean[proper], expected.filtered_state.T[proper], 1e-8)
    close(filtered.state.var[proper], np.diagonal(expected.filtered_state_cov)[proper], 1e-8)
    close(np.nan_to_num(filtered.loglik[proper]), expected.llf_obs[proper], 1e-8)
    close(smoothed.state.mean, expected.smoothed_state.T, 1e-7)


def test_what_a_diffuse_start_cannot_know_yet_is_undefined():
    filter_ = Filter(
        "exchangeable", sensors=2, trend="linear", sensor_variance=1, level_variance=0, slope_variance=0
    )
    first, second = filter_.update([3.0, 5.0]), filter_.update([6.0, None])
    close(first.state.mean, [4.0, np.nan])
    close(first.state.var, [0.5, np.nan])
    assert np.isnan([*first.forecast.mean, *first.innovation, first.nis, first.loglik]).all()
    close(second.state.mean, [6.0, 2.0])
    close(second.state.var, [1.0, 1.5])


@pytest.mark.parametrize("trend", ["level", "linear"])
def test_exchangeable_is_the_papers_hierarchy(trend):
    rng, r = np.random.default_rng(1), 1 + (trend == "linear")
    prior = {"m0": np.ones(r), "C0": random_covariance(rng, r)}
    matrices = {"F1": np.eye(3), "V1": np.diag([0.2, 0.3, 0.4]), "V2": 0.1 * np.eye(3)}
    matrices |= {
        "F2": np.tile(np.eye(1, r), (3, 1)),
        "G": np.triu(np.ones((r, r))),
        "W": np.diag([0.001, 0.05][:r]),
    }
    slope = {"slope_variance": 0.05} if r == 2 else {}
    filter_ = Filter(
        "exchangeable",
        covariance="full",
        sensors=3,
        trend=trend,
        sensor_variance=[0.2, 0.3, 0.4],
        spread_variance=0.1,
        level_variance=0.001,
        **slope,
        **prior,
    )
    check_against(filter_, hierarchy_variables(matrices | prior, 2), with_gaps(rng, STEPS, 3))


@pytest.mark.parametrize("seed", range(15))
def test_dlm_with_noise_means_and_correlated_noises(seed):
    rng = np.random.default_rng(seed)
    n, r = rng.integers(1, 4, size=2)
    F, G, both, C0 = (
        rng.normal(size=(n, r)),
        rng.normal(size=(r, r)),
        random_covariance(rng, n + r),
        random_covariance(rng, r),
    )
    means, joint, steps = rng.normal(size=r + n), Joint(), []
    state = joint.normal(C0)
    for _ in range(STEPS):
        noise = joint.normal(both, means)
        state = 0.5 * G @ state + noise[:r]
        steps.append({"state": state, "signal": F @ state, "y": F @ state + noise[r:]})
    filter_ = Filter(
        "dlm",
        covariance="full",
        F=F,
        G=0.5 * G,
        W=both[:r, :r],
        V=both[r:, r:],
        cross_covariance=both[:r, r:],
        w_mean=means[:r],
        v_mean=means[r:],
        C0=C0,
    )
    check_against(filter_, steps, with_gaps(rng, STEPS, n))


@pytest.mark.parametrize("seed", range(15))
def test_correlated_kind_sees_the_previous_state(seed):
    rng = np.random.default_rng(seed)
    n, r = rng.integers(1, 4, size=2)
    shapes = {
        "a1": r,
        "A1": (r, r),
        "B1": (r, r),
        "C1": (r, n),
        "a2": n,
        "A2": (n, r),
        "B2": (n, r),
        "C2": (n, n),
    }
    s, joint, steps = {key: rng.normal(size=shape) * 0.7 for key, shape in shapes.items()}, Joint(), []
    state = joint.normal(np.eye(r), 1.0)
    for _ in range(STEPS):
        first, second = joint.normal(np.eye(r)), joint.normal(np.eye(n))
        signal = joint.normal(np.zeros((n, n)), s["a2"]) + s["A2"] @ state
        state = joint.normal(np.zeros((r, r)), s["a1"]) + s["A1"] @ state + s["B1"] @ first + s["C1"] @ second
        steps.append({"state": state, "signal": signal, "y": signal + s["B2"] @ first + s["C2"] @ second})
    check_against(
        Filter("correlated", covariance="full", m0=1.0, C0=1.0, **s), steps, with_gaps(rng, STEPS, n)
    )


@pytest.mark.parametrize("own_coefficients", [False, True])
def test_regression_with_each_sensors_regressors(own_coefficients):
    rng = np.random.default_rng(3)
    x, W, V2 = rng.normal(size=(STEPS, 3, 2)), random_covariance(rng, 3), random_covariance(rng, 3)
    joint, steps = Joint(), []
    state = joint.normal(4 * np.eye(3))
    for rows in np.concatenate([np.ones((STEPS, 3, 1)), x], axis=2):
        state = state + joint.normal(W)
        own = [state + own_coefficients * joint.normal(V2) for _ in rows]
        line = np.array([row @ coefficients for row, coefficients in zip(rows, own, strict=True)])
        signal = np.vstack(own) if own_coefficients else line
        steps.append({"state": state, "signal": signal, "y": line + joint.normal(0.3 * np.eye(3))})
    spread = {"V2": V2} if own_coefficients else {}
    filter_ = Filter(
        "regression", covariance="full", sensors=3, regressors=2, intercept=True, V=0.3, W=W, C0=4, **spread
    )
    check_against(filter_, steps, with_gaps(rng, STEPS, 3), x=x)


def test_seasons_regressors_and_offsets_of_a_group():
    rng, joint, steps = np.random.default_rng(4), Joint(), []
    x, y = rng.normal(size=(STEPS, 1)), with_gaps(rng, STEPS, 3)
    y[0] = 1.0
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in (2 * np.pi / 5, 4 * np.pi / 5)]
    G, W = linalg.block_diag(1, *turns, 1), np.diag([0.1, 0.02, 0.02, 0.02, 0.02, 0.03])
    shared, offsets = joint.normal(2 * np.eye(6)), joint.normal(0.5 * np.eye(3))
    for t in range(STEPS):
        shared, offsets = G @ shared + joint.normal(W), 0.98**0.5 * offsets + joint.normal(0.01 * np.eye(3))
        signal = np.array([1, 1, 0, 1, 0, x[t, 0]]) @ shared + offsets + joint.normal(0.1 * np.eye(3))
        state = shared + np.outer(np.eye(6)[0], offsets.mean(axis=0))
        reading = signal + joint.normal(0.2 * np.eye(3))
        steps.append(
            {"state": state, "offset": offsets - offsets.mean(axis=0), "signal": signal, "y": reading}
        )
    filter_ = Filter(
        "exchangeable",
        covariance="full",
        sensors=3,
        sensor_variance=0.2,
        spread_variance=0.1,
        level_variance=0.1,
        seasons=[{"period": 5, "harmonics": 2}],
        seasonal_variance=0.02,
        regressors=1,
        regressor_variance=0.03,
        offset_variance=0.01,
        offset_spread_variance=0.5,
        C0=2,
    )
    check_against(filter_, steps, y, x=x)


def test_a_readings_own_variance():
    rng, joint, steps = np.random.default_rng(5), Joint(), []
    variance, state = rng.random((STEPS, 2)), joint.normal(1.0)
    variance[2, 0] = np.nan
    for own in np.nan_to_num(variance, nan=0.7):
        state = state + joint.normal(0.1)
        signal = state + joint.normal(0.2 * np.eye(2))
        steps.append({"state": state, "signal": signal, "y": signal + joint.normal(np.diag(own))})
    settings = {"sensor_variance": 0.7, "spread_variance": 0.2, "level_variance": 0.1, "C0": 1}
    filter_ = Filter("exchangeable", covariance="full", sensors=2, per_reading=["variance"], **settings)
    check_against(filter_, steps, with_gaps(rng, STEPS, 2), variance=variance)


def test_a_readings_own_matrices():
    rng = np.random.default_rng(6)
    filter_ = Filter("dlm", covariance="full", F=np.eye(2), G=1, V=1, W=1, C0=1, per_reading=["F", "G", "V"])
    joint, readings, y = Joint(), [], with_gaps(rng, STEPS, 2)
    state = joint.normal(np.eye(2))
    for t in range(STEPS):
        own = {"F": rng.normal(size=(2, 2)), "G": rng.normal(size=(2, 2)), "V": random_covariance(rng, 2)}
        used = own if t % 3 else dict.fromkeys(own, np.eye(2))
        state = used["G"] @ state + joint.normal(np.eye(2))
        readings.append(used["F"] @ state + joint.normal(used["V"]))
        posterior = filter_.update(y[t], matrices=own if t % 3 else None)
        mean, cov = Joint.given(state, readings, y[: t + 1])
        close(posterior.state.mean, mean)
        close(posterior.state.cov, cov)


@pytest.mark.parametrize("seed", range(8))
def test_an_unknown_scale_gives_the_multivariate_t(seed):
    rng = np.random.default_rng(seed)
    settings, y = random_hierarchy(rng, [3, 2, 2]), with_gaps(rng, STEPS, 3) * 5
    steps = hierarchy_variables(settings, 2)
    readings = [step["y"] for step in steps]
    filter_ = Filter("hierarchical", scale={"alpha": 1.5, "beta": 4.0}, **settings)
    smoothed, filtered = filter_.smooth(y), filter_.run(y)
    _, squares, Q, error = Joint.density(readings, y)
    alpha, beta = 1.5 + len(error) / 2, 4.0 + squares / 2
    close([filtered.scale["alpha"][-1], filtered.scale["beta"][-1]], [alpha, beta])
    close(np.nansum(filtered.loglik), stats.multivariate_t(shape=Q * 4.0 / 1.5, df=3.0).logpdf(error))
    for result, t in ((filtered, -1), (smoothed, 0)):
        for name in ("state", "signal"):
            mean, cov = Joint.given(steps[t][name], readings, y)
            close(getattr(result, name).mean[t], mean)
            close(getattr(result, name).var[t], np.diag(cov) * beta / (alpha - 1))
    close(filtered.forecast.var[0], np.diag(Joint.given(readings[0], [], y[:0])[1]) * 4.0 / 0.5)


def test_a_t_variance_is_undefined_until_alpha_passes_one():
    filter_ = Filter("dlm", F=1, G=1, V=1, W=1, C0=1, scale={"alpha": 0.25, "beta": 1.0})
    posterior = filter_.run([1.0, 2.0, 3.0])
    assert np.isnan(posterior.state.var[:, 0]).tolist() == [True, False, False]
    assert np.isfinite(posterior.state.mean).all() and np.isfinite(posterior.loglik).all()


def test_a_discounted_scale_follows_a_change_of_variance():
    y = np.random.default_rng(0).normal(size=2000) * np.repeat([1.0, 10.0], 1000)
    scale = Filter("dlm", F=1, G=1, V=1, W=0, scale={"discount": 0.98}).run(y).scale
    np.testing.assert_allclose((scale["beta"] / scale["alpha"])[[999, 1999]], [1, 100], rtol=0.35)


def test_a_discount_stands_in_for_w():
    rng = np.random.default_rng(7)
    G, F, y = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([1.0, 0.0]), rng.normal(size=20)
    filter_ = Filter("dlm", covariance="full", F=F, G=G, V=0.5, discount=0.9, C0=3)
    smoothed, filtered = filter_.smooth(y), filter_.run(y)
    m, C = np.zeros(2), 3 * np.eye(2)
    for t, value in enumerate(y):
        m, R = G @ m, G @ C @ G.T / 0.9
        gain = R @ F / (F @ R @ F + 0.5)
        m, C = m + gain * (value - F @ m), R - np.outer(gain, F @ R)
        close(filtered.state.mean[t], m)
        close(filtered.state.cov[t], C)
    for t in range(18, -1, -1):
        m = 0.1 * filtered.state.mean[t] + 0.9 * np.linalg.solve(G, m)
        close(smoothed.state.mean[t], m)


def test_forecasts_equal_brute_force():
    rng = np.random.default_rng(8)
    settings, y = random_hierarchy(rng, [3, 3, 2]), with_gaps(rng, 3, 3)
    steps, filter_ = hierarchy_variables(settings, 2), Filter("hierarchical", covariance="full", **settings)
    filter_.run(y)
    ahead = filter_.forecast(STEPS - 3)
    for h, step in enumerate(steps[3:]):
        for name, field in (("state", ahead.state), ("signal", ahead.signal), ("y", ahead.forecast)):
            mean, cov = Joint.given(step[name], [past["y"] for past in steps[:3]], y)
            close(field.mean[h], mean)
            close(field.cov[h], cov)


def test_a_long_series_is_smoothed_the_same_in_stretches(monkeypatch):
    y = with_gaps(np.random.default_rng(9), 50, 2)
    filter_ = Filter("tracking", axes=2, acceleration_variance=0.1, V=1)
    whole = filter_.smooth(y)
    monkeypatch.setattr("streamfilter.filtering.smoother.TAPE_BYTES", 4000)
    np.testing.assert_array_equal(filter_.smooth(y).state.mean, whole.state.mean)
