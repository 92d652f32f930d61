"""Results from R's KFAS, Stata and Durbin and Koopman's book, as shipped in statsmodels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_discrete_lyapunov
from statsmodels import datasets
from statsmodels.tsa.statespace.tests import results
from statsmodels.tsa.statespace.tests.results import results_sarimax

from streamfilter import Filter


@pytest.mark.parametrize(
    ("prior", "loglik"), [({}, -632.5456), ({"C0": 1e7, "prior_at": "first_reading"}, -641.5856)]
)
def test_nile_likelihood(prior, loglik):
    posterior = Filter("dlm", F=1, G=1, V=15099, W=1469.1, **prior).run(datasets.nile.load().data["volume"])
    assert np.nansum(posterior.loglik) == pytest.approx(loglik, abs=1e-4)


def test_statas_arma_likelihood():
    filter_ = Filter("arma", ar=0.8742288, ma=-0.4120458, mean=0.7498197, variance=0.7250436**2)
    assert filter_.run(np.diff(results_sarimax.wpi1_data)).loglik.sum() == pytest.approx(-135.35131, abs=1e-4)


def test_kfas_with_partly_missing_readings():
    kfas = pd.read_csv(Path(results.__file__).parent / "results_smoothing_R.csv")
    y = np.diff(datasets.macrodata.load().data[["realgdp", "realcons", "realinv"]], axis=0)
    y[:50, 0] = y[19:70, 1] = y[39:90, 2] = y[119:130, 0] = y[119:130, 2] = np.nan
    filter_ = Filter("dlm", covariance="full", F=np.eye(3), G=1, V=1, W=1, C0=1e6, prior_at="first_reading")
    smoothed, filtered = filter_.smooth(y), filter_.run(y)
    assert np.nansum(filtered.loglik) == pytest.approx(-205310.9767, abs=1e-4)
    for actual, columns in (
        (filtered.forecast.mean, ["m1", "m2", "m3"]),
        (filtered.innovation, ["v1", "v2", "v3"]),
        (filtered.state.mean, ["a1", "a2", "a3"]),
        (np.linalg.det(filtered.state.cov + np.eye(3)), "detP"),
        (smoothed.state.mean, ["alphahat1", "alphahat2", "alphahat3"]),
        (np.linalg.det(smoothed.state.cov), "detV"),
    ):
        np.testing.assert_allclose(actual, kfas[columns], rtol=1e-7, atol=1e-7)
    present = ~np.isnan(y)
    expected = kfas[["F1", "F2", "F3"]].to_numpy()
    np.testing.assert_allclose(filtered.forecast.var[present], expected[present], rtol=1e-7)


def test_statas_arma_likelihood_as_a_dlm_without_measurement_noise():
    ar, ma, mean, variance = 0.8742288, -0.4120458, 0.7498197, 0.7250436**2
    G, W = np.array([[ar, 1], [0, 0]]), variance * np.outer([1, ma], [1, ma])
    prior = {"m0": [0, 0], "C0": solve_discrete_lyapunov(G, W), "prior_at": "first_reading"}
    posterior = Filter("dlm", F=[[1, 0]], G=G, V=0, W=W, **prior).run(
        np.diff(results_sarimax.wpi1_data) - mean
    )
    assert posterior.loglik.sum() == pytest.approx(-135.35131, abs=1e-4)


@pytest.mark.parametrize("variant", ["", "_missing"])
def test_kfas_with_an_exact_diffuse_start(variant):
    kfas = pd.read_csv(
        Path(results.__file__).parent / f"results_exact_initial_local_linear_trend{variant}_R.csv"
    )
    y = [10.2394, np.nan if variant else 4.2039, 6.123123, *[1] * 7]
    filter_ = Filter("dlm", F=[[1, 0]], G=[[1, 1], [0, 1]], V=1.993, W=[8.253, 2.334])
    smoothed, filtered = filter_.smooth(y), filter_.run(y)
    np.testing.assert_allclose(smoothed.state.mean, kfas[["alphahat_1", "alphahat_2"]][:10], atol=1e-8)
    np.testing.assert_allclose(filtered.state.mean[2:], kfas[["att_1", "att_2"]][2:10], atol=1e-8)
