"""`fit`, `forecast` and `smooth` as commands."""

import json
import subprocess
import sys
import tomllib

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from streamfilter.errors import UsageError
from tests.learning.series import local_level, noisy_level

TWO_MODELS = """\
# Rivers first.
[models.river]
streams = ["river/*"]
kind = "structural"
V = 1  # a guess
level_variance = 1
estimate = ["V", "level_variance"]

# Then the rest.
[models.room]
kind = "exchangeable"
sensors = { limit = 4 }
sensor_variance = 1
level_variance = 1
estimate = ["spread_variance"]
"""
REGRESSION = '[models.m]\nkind = "regression"\nregressors = ["a", "b"]\nV = 1\n'


def mixed_feed(nile):
    for k, value in enumerate(nile):
        yield {"stream": "river/nile", "y": value}
        yield {"stream": f"room/{k % 2}", "y": {"abc"[k % (2 + k % 2)]: value / 10}}


def part(lines, field, name):
    return np.array([line[field][name] for line in lines], dtype=float)


def test_fit_prints_the_users_own_config_and_it_runs(cli, nile):
    result = cli("fit", TWO_MODELS, mixed_feed(nile))
    models = tomllib.loads(result.stdout)["models"]
    assert models["river"]["V"] == pytest.approx(15099, rel=2e-4)
    assert models["room"]["spread_variance"] > 10
    assert all(comment in result.stdout for comment in ("# Rivers first.", "  # a guess", "# Then the rest."))
    assert all(words in result.stderr for words in ("standard error", "3145.6", "AIC 1269.09", "2 streams"))
    assert len(cli.lines("replay", result.stdout, mixed_feed(nile))) == 200


def test_fit_one_model(cli, nile):
    models = tomllib.loads(cli("fit", TWO_MODELS, mixed_feed(nile), "--model", "room").stdout)["models"]
    assert models["river"]["V"] == 1
    assert "spread_variance" in models["room"]


def test_fit_uses_what_readings_carry_and_restarts_expired_streams(cli):
    rng = np.random.default_rng(0)
    noise = rng.choice([1.0, 100.0], 40)
    y = noisy_level(rng, 40, noise, 25) + 1e4 * (np.arange(40) >= 20)
    readings = [
        {"y": y[k], "t": 1.7e9 + k + 1e5 * (k >= 20)} | ({"matrices": {"V": 100}} if noise[k] > 1 else {})
        for k in range(40)
    ]
    result = cli(
        "fit", local_level(more='per_reading = ["V"]\nexpire_after = 1000\nestimate = ["W"]'), readings
    )
    total = sum(line["loglik"] or 0 for line in cli.lines("replay", result.stdout, readings))
    assert f"log-likelihood {total:.4f}, AIC" in result.stderr


@pytest.mark.parametrize(
    ("config", "options", "cause"),
    [
        (local_level(), [], r'estimate = \["V", "W"\]'),
        (TWO_MODELS, ["--model", "rivers"], "did you mean 'river'"),
        (
            TWO_MODELS.replace("{ limit = 4 }", "1"),
            ["--model", "river"],
            "no stream of .* belongs to models.river",
        ),
        (TWO_MODELS, ["--posteriors", "out"], "goes with --bayes"),
        (TWO_MODELS, ["--bayes", "--posteriors", "no/such/folder"], "no such folder"),
        (
            '[models.m]\nkind = "arma"\nvariance = 1\nestimate = ["ar"]',
            [],
            "models.m.ar: give starting values",
        ),
    ],
)
def test_fit_explains_a_mistake(cli, nile, config, options, cause):
    with pytest.raises(UsageError, match=cause):
        cli("fit", config, nile, *options)


def test_a_constant_series_exits_with_2_and_no_traceback(cli):
    (cli.folder / "c.toml").write_text(local_level(more='estimate = ["V"]'))
    command = [sys.executable, "-m", "streamfilter", "fit", "-c", cli.folder / "c.toml", "-"]
    done = subprocess.run(command, input='{"y": 5}\n' * 30, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.splitlines()[-1].startswith("error: models.m: the series is constant")


def test_forecast_and_smooth_equal_statsmodels(cli, nile):
    y = np.where(np.arange(100) % 7 == 3, np.nan, nile)
    config = '[models.m]\nkind = "structural"\ntrend = "linear"\n'
    config += "V = 15000\nlevel_variance = 1500\nslope_variance = 9\n"
    oracle = sm.tsa.UnobservedComponents(y, "lltrend", use_exact_diffuse=True).smooth([15000, 1500, 9])
    smoothed, ahead = cli.lines("smooth", config, y), cli.lines("forecast", config, y, "--steps", 6)
    assert_allclose(part(smoothed, "state", "mean"), oracle.smoothed_state.T, rtol=1e-8)
    assert_allclose(part(smoothed, "signal", "var")[:, 0], oracle.smoothed_state_cov[0, 0], rtol=1e-8)
    assert [(line["stream"], line["horizon"]) for line in ahead] == [("default", k) for k in range(1, 7)]
    assert_allclose(part(ahead, "forecast", "mean")[:, 0], oracle.get_forecast(6).predicted_mean, rtol=1e-9)
    assert_allclose(part(ahead, "forecast", "var")[:, 0], oracle.get_forecast(6).var_pred_mean, rtol=1e-9)


def test_smooth_keeps_the_fields_and_order_of_replay(cli, nile):
    config = TWO_MODELS + 'robust = true\n[output]\ncovariance = "full"\nhorizons = [2]\nformat = "msgpack"\n'
    feed = [*mixed_feed(nile), {"stream": "river/nile", "y": [1, 2]}] * 45
    result, filtered = cli("smooth", config, feed), cli.lines("replay", config, feed)
    smoothed = [json.loads(line) for line in result.stdout.splitlines()]
    assert "line 201: wrong_length" in result.stderr
    assert smoothed[-2:] == filtered[-2:] and smoothed[0] != filtered[0]
    for ours, theirs in zip(smoothed, filtered, strict=True):
        assert [name for name in ours if name != "flags"] == [name for name in theirs if name != "flags"]
        assert (ours["stream"], ours["step"]) == (theirs["stream"], theirs["step"])
    # Hindsight may take an outlier for the start of a shift. In a stream where it has not, all else agrees.
    revised, compared = set(), 0
    for ours, theirs in zip(smoothed, filtered, strict=True):
        revised |= {ours["stream"]} if "shift" in ours.get("flags", ()) else set()
        if ours["stream"] not in revised:
            assert ours | {"state": 0, "signal": 0} == theirs | {"state": 0, "signal": 0}
            compared += 1
    assert compared > 100


def test_forecast_of_many_streams_and_admitted_sensors(cli, nile):
    lines = cli.lines("forecast", TWO_MODELS, mixed_feed(nile), "--steps", 2)
    assert [(line["stream"], line["horizon"], len(line["forecast"]["mean"])) for line in lines] == [
        (stream, horizon, size)
        for stream, size in (("river/nile", 1), ("room/0", 1), ("room/1", 3))
        for horizon in (1, 2)
    ]
    assert lines[-1]["sensors"] == ["b", "a", "c"]


def test_forecast_times_follow_the_latest_reading_not_a_late_one(cli):
    readings = [{"y": 1, "t": 1.7e9 + t} for t in (0, 60, 120, 90)]
    lines = cli.lines("forecast", local_level(more="interval = 60"), readings, "--steps", 2)
    assert [line["t"] - 1.7e9 for line in lines] == [180, 240]


def test_forecast_with_future_regressors(cli):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(30, 2)), rng.normal(size=30)
    readings = [{"stream": "s", "y": value, "x": row} for value, row in zip(y, x.tolist(), strict=True)]
    future = cli.folder / "future.csv"
    future.write_text("y,a,b\n,1,2\n,3,-4\n")
    result = cli("forecast", REGRESSION, readings, "--steps", 3, "--future", future)
    means = part(map(json.loads, result.stdout.splitlines()), "forecast", "mean")[:, 0]
    assert_allclose(means, [*np.array([[1, 2], [3, -4]]) @ np.linalg.lstsq(x, y)[0], np.nan])
    assert "regressors are unknown" in result.stderr
    future.write_text("y,a,b\n,1,2\n,inf,-4\n")
    with pytest.raises(UsageError, match="line 3: a regressor is infinite"):
        cli("forecast", REGRESSION, readings, "--future", future)
    with pytest.raises(UsageError, match="line 2: x has 1 values, expected 2"):
        cli(
            "forecast",
            REGRESSION,
            readings,
            "--future",
            cli.write("f.jsonl", [{"y": None, "x": x} for x in ([1, 2], [1])]),
        )


@pytest.mark.parametrize("command", ["forecast", "smooth", "check"])
def test_an_explosive_model_is_named(cli, nile, command):
    assert (
        "explosive: G multiplies the state by 1.5"
        in cli(command, local_level().replace("G = 1", "G = 1.5"), nile).output
    )
