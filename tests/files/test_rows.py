"""Rows, events, CSV and plots from the file commands. Posteriors are the reference for the numbers."""

import csv
import io
import json
import math

import matplotlib.image
import numpy as np
import pandas as pd
import pytest

from streamfilter import Filter
from streamfilter.files import replay
from tests.files.commands import call

FIELDS = [
    *("stream", "model", "sensor", "step", "t", "value", "status", "z", "estimate", "lower", "upper"),
    *("expected", "expected_lower", "expected_upper", "level", "level_lower", "level_upper", "t_ms"),
]
SENSORS = ["a", "=b", "$\\c$", "_d"]
GROUP = f"""[models.room]
kind = "exchangeable"
sensors = {json.dumps(SENSORS)}
sensor_variance = 0.04
level_variance = 0.01
interval = 60
robust = true
"""
LONE = '[models.m]\nkind = "structural"\nV = 0.01\nlevel_variance = 0.01\nrobust = true\n'


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command on a room whose first sensor sticks from step 101 to step 160."""
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    y = 20 + np.cumsum(random.normal(0, 0.1, 240))[:, None] + random.normal(0, 0.2, (240, 4))
    y[100:160, 0], y[7, 1], y[9] = y[100, 0], np.nan, np.nan
    pd.DataFrame(y.round(3), columns=SENSORS).assign(t=1.7e9 + 60 * np.arange(240)).to_csv(
        "in.csv", index=False
    )

    def command(name, *options, config=GROUP, data=None):
        (tmp_path / "c.toml").write_text(config)
        if data is not None:
            (tmp_path / "in.csv").write_text(data)
        return call(name, "-c", "c.toml", "in.csv", *options)

    return command


@pytest.mark.parametrize("command", ["replay", "smooth"])
def test_there_is_a_row_for_each_value_and_it_agrees_with_the_posterior(run, command):
    posteriors, rows = (
        run(command).posteriors,
        run(command, config=GROUP + '[output]\nlayout = "rows"').posteriors,
    )
    table = pd.read_csv("in.csv")
    assert len(rows) == table[SENSORS].count().sum()
    for row in rows[4:]:
        posterior, i = posteriors[row["step"] - 1], SENSORS.index(row["sensor"])
        assert list(row) == FIELDS
        assert (row["t"], row["value"]) == (posterior["t"], table[row["sensor"]][row["step"] - 1])
        assert (row["status"] != "ok") == (f"{row['status']}:{row['sensor']}" in posterior.get("flags", ()))
        for name, upper, part, k in (
            ("level", "level_upper", "state", 0),
            ("estimate", "upper", "signal", i),
            ("expected", "expected_upper", "forecast", i),
        ):
            mean, sd = posterior[part]["mean"][k], math.sqrt(posterior[part]["var"][k])
            assert (row[name], row[upper]) == pytest.approx((mean, mean + 1.959964 * sd))


def test_events_are_raised_and_cleared_and_survive_a_resumed_replay(run, tmp_path):
    assert run("replay", "--events", "whole").code == 0
    events = list(map(json.loads, (tmp_path / "whole").read_text().splitlines()))
    assert [(e["sensor"], e["event"], e["reason"]) for e in events] == [
        ("a", "raised", "stuck"),
        ("a", "cleared", "stuck"),
    ]
    assert list(events[0]) == [*FIELDS[:5], "event", "reason", "detail", "since"]
    lines = (tmp_path / "in.csv").read_text().splitlines(keepends=True)
    for count, written in ((50, 0), (130, 1), (241, 2)):
        run("replay", "--events", "parts", "--state", "db", data="".join(lines[:count]))
        assert list(map(json.loads, (tmp_path / "parts").read_text().splitlines())) == events[:written]


@pytest.mark.parametrize("command", [["replay"], ["smooth"], ["forecast", "--steps", "3"]])
def test_csv_holds_the_rows_and_no_formula(run, command):
    rows = run(*command, "--layout", "rows").posteriors
    table = list(csv.DictReader(io.StringIO(run(*command, "--format", "csv").out)))
    assert {row["sensor"] for row in table} == {"a", "'=b", "$\\c$", "_d"}
    assert [float(row["level"]) for row in table] == [row["level"] for row in rows]
    assert list(table[0]) == list(rows[0])
    assert len(run(*command, "--format", "influx").out.splitlines()) == len(rows)


@pytest.mark.parametrize("method", ["run", "smooth", "forecast"])
def test_to_frame_has_the_same_rows(run, method):
    command = ["forecast", "--steps", "3"] if method == "forecast" else [method.replace("run", "replay")]
    expected = pd.DataFrame(run(*command, "--layout", "rows").posteriors)
    room, table = Filter.from_config("c.toml"), pd.read_csv("in.csv")
    result = room.smooth(table) if method == "smooth" else room.run(table)
    pd.testing.assert_frame_equal((room.forecast(3) if method == "forecast" else result).to_frame(), expected)


@pytest.mark.parametrize("settings", ["", '[input]\nvalues = "fields.flow"\n'])
def test_a_lone_series_is_called_by_its_column_and_keeps_its_units(run, tmp_path, settings):
    values = [100 + i % 7 for i in range(60)] + [999] * 10
    data = "time,flow\n" + "".join(f"{1.7e9 + 60 * i},{value}\n" for i, value in enumerate(values))
    options = {"config": LONE + 'transform = "log"\nrange = [0, 105.5]\n' + settings, "data": data}
    rows = run("replay", "--layout", "rows", "--events", "events", **options).posteriors
    assert [(row["sensor"], row["value"]) for row in rows] == [("flow", value) for value in values]
    assert all(100 <= row["level"] == row["estimate"] <= 106 for row in rows[1:])
    assert {json.loads(line)["sensor"] for line in (tmp_path / "events").open()} - {None} == {"flow"}
    assert run("smooth", "--layout", "rows", **options).posteriors[0]["sensor"] == "flow"


def test_lone_series_of_one_model_are_each_called_by_their_own_field(run):
    mappings = "".join(
        f'[[input]]\nstream = ["id", "={name}"]\nvalues = "{name}"\n' for name in ("co2", "rh")
    )
    rows = run(
        "replay", "--layout", "rows", config=LONE + mappings, data="id,co2,rh\nlab,400,50\n"
    ).posteriors
    assert [(row["stream"], row["sensor"]) for row in rows] == [("lab/co2", "co2"), ("lab/rh", "rh")]


def test_rows_of_several_models_and_admitted_sensors_keep_the_files_order(run):
    group = GROUP.replace(json.dumps(SENSORS), "{ limit = 3 }")
    config = group + 'streams = "x"\n' + group.replace("room", "hall") + '[input]\nsensor = "id"\n'
    given = [(stream, sensor) for _ in range(3) for sensor in "qp" for stream in "xy"]
    data = "t,stream,id,y\n" + "".join(f"{1.7e9 + k},{a},{b},{k}\n" for k, (a, b) in enumerate(given))
    for command in ("replay", "smooth"):
        rows = run(command, "--layout", "rows", config=config, data=data).posteriors
        assert [(row["stream"], row["sensor"]) for row in rows] == given


def test_large_posteriors_are_encoded_a_few_at_a_time(run, monkeypatch):
    whole = run("replay", config=GROUP + "[output]\nhorizons = [1, 2]")
    monkeypatch.setattr(replay, "_MOST_NUMBERS", 1000)
    assert run("replay", config=GROUP + "[output]\nhorizons = [1, 2]") == whole


def test_the_plot_shows_the_level_and_what_was_kept_out(run):
    outcome = run("replay", "--plot", "out.png")
    assert outcome.out == run("replay").out
    pixels = matplotlib.image.imread("out.png")[:, :1000, :3]
    for colour in ((0x12, 0x40, 0x8C), (0xD7, 0x19, 0x1C)):
        assert (abs(pixels * 255 - colour).max(axis=2) < 30).sum() > 100


@pytest.mark.parametrize(
    ("options", "output", "words"),
    [
        (["--events", "in.csv"], "", "is one of the inputs"),
        (["--plot", "none/out.png"], "", "no such folder"),
        (["--plot", "out.txt"], "", ".png, .svg or .pdf"),
        (["--plot", "out.png", "--plot-stream", "x*"], "", "no stream that matches 'x*'"),
        (["--format", "csv", "--layout", "posterior"], "", "is for rows"),
        ([], 'format = "influx"', 'set layout = "rows" too'),
        ([], 'layout = "rows"\nhorizons = [1]', "no place for horizons"),
        ([], 'layout = "rows"\nfields = ["state"]', "has no 'state'"),
        ([], f"horizons = {[1] * 10_001}", "10000"),
    ],
    ids=lambda part: str(part)[:30],
)
def test_a_mistake_is_named(run, options, output, words):
    outcome = run("replay", *options, config=f"{GROUP}[output]\n{output}")
    assert (outcome.code, words in outcome.err) == (2, True), outcome.err
