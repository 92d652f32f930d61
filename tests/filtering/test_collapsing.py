"""Readings with many more sensors than states, which are boiled down before they are taken in."""

import numpy as np
import pytest

from streamfilter import Filter
from streamfilter.filtering.kernel import collapse
from tests.filtering.oracles import Joint, check_against, close, exact_filter, random_covariance, with_gaps


@pytest.fixture
def one_at_a_time(monkeypatch):
    def build(*arguments, **settings):
        with monkeypatch.context() as patch:
            patch.setattr(collapse, "_FEWEST", 10**9)
            return Filter(*arguments, **settings)

    return build


def many_sensors(rng, n, r):
    settings = {"F": rng.normal(size=(n, r)), "V": rng.uniform(0.1, 2, n), "G": rng.normal(size=(r, r)) * 0.6}
    return settings | {
        "W": random_covariance(rng, r),
        "m0": rng.normal(size=r),
        "C0": random_covariance(rng, r),
    }


@pytest.mark.parametrize("seed", range(12))
def test_both_levels_equal_brute_force(seed):
    rng, joint, steps = np.random.default_rng(seed), Joint(), []
    n, r = rng.integers(16, 22), 1 + seed % 4
    s = many_sensors(rng, n, r)
    gains, V2 = rng.normal(size=n), rng.uniform(0.1, 2, n)
    state = joint.normal(s["C0"], s["m0"])
    for _ in range(4):
        state = s["G"] @ state + joint.normal(s["W"])
        signal = s["F"] @ state + joint.normal(np.diag(V2))
        steps.append(
            {"state": state, "signal": signal, "y": np.diag(gains) @ signal + joint.normal(np.diag(s["V"]))}
        )
    s |= {"F1": np.diag(gains), "F2": s.pop("F"), "V1": s.pop("V"), "V2": V2}
    check_against(
        Filter("hierarchical", covariance="full", **s), steps, with_gaps(rng, 4, n, [0.2, 0.9][seed % 3 == 0])
    )


def test_it_is_used_and_differs_only_by_rounding(one_at_a_time):
    rng = np.random.default_rng(0)
    settings, y = many_sensors(rng, 1500, 3) | {"v_mean": rng.normal(size=1500)}, with_gaps(rng, 9, 1500)
    found, expected = Filter("dlm", **settings).run(y), one_at_a_time("dlm", **settings).run(y)
    assert not np.array_equal(found.state.mean, expected.state.mean)
    close(found.state.mean, expected.state.mean, 1e-12)
    close(found.loglik, expected.loglik, 1e-12)


@pytest.mark.parametrize(
    "change",
    [
        {"C0": None, "m0": None},
        {"scale": {"alpha": 2.0, "beta": 3.0}},
        {"per_reading": ["variance"]},
        {"V": [0.0] + [1.0] * 19},
        {"F": np.tile([0.0, 1.0], (20, 1))},
        {"F": np.tile([1.0, 0.3], (20, 1))},
    ],
    ids=["diffuse", "scale", "own variance", "noiseless", "unseen state", "one direction"],
)
def test_special_readings_and_cuts_between_batches(one_at_a_time, change):
    rng = np.random.default_rng(1)
    settings = {key: value for key, value in (many_sensors(rng, 20, 2) | change).items() if value is not None}
    y, inputs = with_gaps(rng, 8, 20), {}
    if "per_reading" in change:
        inputs["variance"] = np.where(rng.random(y.shape) < 0.03, 5.0, np.nan)
    found, expected = (build("dlm", **settings).run(y, **inputs) for build in (Filter, one_at_a_time))
    close([found.state.mean, found.state.var], [expected.state.mean, expected.state.var])
    close([found.nis, found.loglik], [expected.nis, expected.loglik])
    filter_ = Filter("dlm", **settings)
    singly = [filter_.update(y[t], **{k: own[t] for k, own in inputs.items()}).state.mean for t in range(8)]
    np.testing.assert_array_equal(singly, found.state.mean)


@pytest.mark.parametrize("apart", [1.0, 1e-3, 1e-4, 1e-7])
@pytest.mark.parametrize("sharpest", [1e-8, 1e-14, 1e-22])
def test_nearly_equal_sensors_of_unequal_precision_equal_exact_fractions(apart, sharpest):
    rng = np.random.default_rng(2)
    F, V = np.column_stack([np.ones(16), 1 + apart * rng.normal(size=16)]), np.full(16, 1e-8)
    V[5] = sharpest
    y = F @ [3.0, -2.0] + rng.normal(size=(2, 16)) * np.sqrt(V)
    settings = {"F": F, "G": np.eye(2), "V": V, "W": np.eye(2), "m0": np.zeros(2), "C0": 1e8 * np.eye(2)}
    means, covs = exact_filter(y=y, **settings)
    state = Filter("dlm", **settings).run(y).state
    np.testing.assert_allclose(state.var, covs.diagonal(axis1=1, axis2=2), rtol=1e-7)
    assert (abs(state.mean - means) < 1e-7 * np.sqrt(state.var)).all()


@pytest.mark.parametrize("unit", [1e-60, 1e-8, 1e8, 1e60])
def test_units_only_scale_the_result(unit):
    rng = np.random.default_rng(3)
    settings, y = many_sensors(rng, 24, 2), with_gaps(rng, 6, 24)
    scaled = {key: settings[key] * unit**2 for key in ("V", "W", "C0")} | {"m0": settings["m0"] * unit}
    found, expected = Filter("dlm", **settings | scaled).run(y * unit), Filter("dlm", **settings).run(y)
    close([found.state.mean / unit, found.state.var / unit**2], [expected.state.mean, expected.state.var])
    close(found.nis, expected.nis)
