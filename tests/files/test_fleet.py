"""`init` and then `replay`, with no edits, on fleets and on feeds that are easy to get wrong."""

import tomllib

import numpy as np
import pytest

from tests.files import fleet
from tests.files.commands import call


@pytest.mark.parametrize("seed", range(3))
def test_a_fleet_of_unlike_sites_pages_for_its_faults_and_nothing_else(seed, tmp_path):
    found = fleet.score(fleet.build(seed), tmp_path)
    assert found.false == []
    assert [len(events) for events in found.named.values()] == [1] * len(fleet.FAULTS)
    assert found.covered > 0.9 and found.width < 4
    (model,) = tomllib.loads(found.config)["models"].values()
    assert (model["learn"], model["alarm_after"], "tolerance" in model) == (True, 7200, False)
    (suggested,) = tomllib.loads(found.config.replace("# tolerance =", "tolerance ="))["models"].values()
    assert suggested["tolerance"] == pytest.approx(2.5 * model["calibration"]["distance"], rel=0.06)


def write(folder, y, interval=300):
    lines = (f"{fleet.START + interval * k},{value}\n" for k, value in enumerate(y.tolist()))
    (path := folder / "feed.csv").write_text("time,value\n" + "".join(lines))
    return path


def init_and_replay(folder, y, interval=300):
    path, config = write(folder, y, interval), folder / "c.toml"
    config.write_text(call("init", path).out)
    rows = call("replay", "-c", config, path, "--layout", "rows").posteriors
    (model,) = tomllib.loads(config.read_text())["models"].values()
    return model, np.array([row["level"] for row in rows])


@pytest.mark.parametrize(("interval", "seconds"), [(1, 720), (60, 7200), (3600, 21_600)])
def test_alarm_after_suits_the_feeds_pace(interval, seconds, tmp_path):
    y = 20 + np.random.default_rng(0).normal(0, 0.1, 100).cumsum()
    assert init_and_replay(tmp_path, y.round(3), interval)[0]["alarm_after"] == seconds


def test_a_load_that_leaps_from_standby_is_followed(tmp_path):
    truth = np.where(np.arange(900) % 150 < 100, 5.0, 2000.0)
    _, level = init_and_replay(tmp_path, (truth * np.random.default_rng(0).normal(1, 0.01, 900)).round(2))
    assert np.mean(abs(level / truth - 1) < 0.1) > 0.95


def test_error_codes_in_the_sample_are_not_followed(tmp_path):
    y = (50 * np.sin(np.arange(800) / 12) + np.random.default_rng(0).normal(0, 1, 800)).round(1)
    y[400:415] = 7_777_777
    assert np.abs(init_and_replay(tmp_path, y)[1]).max() < 150


def test_fit_counts_a_sensors_resolution_as_noise(tmp_path):
    truth = 50 + np.random.default_rng(0).normal(0, 0.1, 1500).cumsum()
    config = tmp_path / "c.toml"
    settings = 'kind = "structural"\nV = 1\nlevel_variance = 1\nestimate = ["V", "level_variance"]'
    config.write_text(f"[models.soil]\n{settings}\n")
    fitted = tomllib.loads(call("fit", "-c", config, write(tmp_path, truth.round())).out)["models"]["soil"]
    assert fitted["V"] == pytest.approx(1 / 12, rel=1e-4)
    assert 0.003 < fitted["level_variance"] < 0.03


def test_a_long_fault_in_the_sample_does_not_hide_the_next_one(tmp_path):
    rng = np.random.default_rng(0)
    y = 6 + rng.normal(0, 0.03, (1100, 1)).cumsum(axis=0) + rng.normal(0, 0.015, (1100, 2))
    y[300:520, 1] -= np.linspace(0, 2, 220)
    y[850:, 1] += 0.8
    lines = [f"{fleet.START + 60 * k},{a:.3f},{b:.3f}\n" for k, (a, b) in enumerate(y.tolist())]
    for name, count in (("sample.csv", 800), ("all.csv", 1100)):
        (tmp_path / name).write_text("time,gauge_1,gauge_2\n" + "".join(lines[:count]))
    (tmp_path / "c.toml").write_text(call("init", "--group", tmp_path / "sample.csv").out)
    rows = call("replay", "-c", tmp_path / "c.toml", tmp_path / "all.csv", "--layout", "rows").posteriors
    assert {row["status"] for row in rows[2 * 860 + 1 :: 2]} == {"drift"}
    assert np.abs([row["level"] for row in rows[2 * 860 :: 2]] - y[860:, 0]).max() < 0.15
