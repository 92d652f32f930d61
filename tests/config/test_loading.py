"""`[defaults]`, and the limits on a config file."""

import tomllib

import pytest

from streamfilter.config import load_config, parse_config
from streamfilter.errors import ConfigError
from tests.files.commands import call

LONE = {"kind": "structural", "V": 1, "level_variance": 1}
GROUP = {"kind": "exchangeable", "sensors": 2, "level_variance": 1}


def test_defaults_serve_each_model_that_has_the_setting_and_does_not_state_it():
    defaults = {"robust": True, "interval": 60, "sensor_variance": 0.5}
    models = {"a": LONE | {"robust": False}, "b": GROUP}
    config = parse_config({"defaults": defaults, "models": models}, {"STREAMFILTER_DEFAULTS__INTERVAL": "5"})
    a, b = (model.settings for model in config.models.values())
    assert (bool(a.robust), a.interval) == (False, 5)
    assert (bool(b.robust), b.interval, b.sensor_variance) == (True, 5, 0.5)


@pytest.mark.parametrize(
    ("defaults", "message"),
    [
        ({"robst": True}, r"defaults\.robst: unknown setting; did you mean 'robust'"),
        ({"interval": "soon"}, r"defaults\.interval: expected a number"),
        ({"ar": 0.5}, r"defaults\.ar: no model here"),
    ],
)
def test_a_mistake_in_the_defaults_is_reported_there(defaults, message):
    with pytest.raises(ConfigError, match=message):
        parse_config({"defaults": defaults, "models": {"a": LONE}})


def test_fit_keeps_the_defaults_and_prints_estimates_in_the_model(tmp_path):
    config, readings = tmp_path / "c.toml", tmp_path / "r.csv"
    config.write_text(
        '[defaults]\nV = 1\nestimate = ["V"]\n[models.a]\nkind = "structural"\nlevel_variance = 1\n'
    )
    readings.write_text("y\n" + "".join(f"{k * 37 % 101}\n" for k in range(60)))
    printed = tomllib.loads(call("fit", "-c", config, readings).out)
    assert printed["defaults"] == {"V": 1, "estimate": ["V"]}
    assert printed["models"]["a"]["V"] > 100


@pytest.mark.parametrize("depth", [40, 5000])
def test_deep_nesting_is_refused_in_a_line(tmp_path, depth):
    (tmp_path / "c.toml").write_text("[models.a]\nm0 = " + "[" * depth + "]" * depth)
    with pytest.raises(ConfigError, match="nested more than 32 deep"):
        load_config(tmp_path / "c.toml")


@pytest.mark.parametrize(
    "secret",
    [
        '[input]\nschema_registry = "https://me:a/HIDDEN@127.0.0.1"',
        '[kafka.security]\nprotocol = "SASL_SSL"\nmechanism = "PLAIN"\npassword = "HIDDEN"',
    ],
)
def test_fit_warns_that_it_prints_a_secret_back(tmp_path, secret):
    config, readings = tmp_path / "c.toml", tmp_path / "r.csv"
    config.write_text(
        f'{secret}\n[models.a]\nkind = "structural"\nV = 1\nlevel_variance = 1\nestimate = ["V"]\n'
    )
    readings.write_text("y\n" + "".join(f"{k * 37 % 101}\n" for k in range(60)))
    outcome = call("fit", "-c", config, readings)
    assert "holds a secret" in outcome.err
    assert "HIDDEN" in outcome.out and "HIDDEN" not in outcome.err


def test_validate_escapes_names(tmp_path):
    model = (
        'kind = "exchangeable"\nsensor_variance = 1\nlevel_variance = 1\nsensors = ["a\\nb", "\\u001b[31m"]'
    )
    (tmp_path / "c.toml").write_text(f"[models.m]\n{model}")
    assert r"2: a\nb, \x1b[31m" in call("validate", "-c", tmp_path / "c.toml").out
