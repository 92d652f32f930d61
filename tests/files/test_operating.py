"""`sensors list` and `backtest`, on a room whose sensors have known faults."""

import csv
import json

import numpy as np
import pytest
import tomlkit

from tests.files.commands import call

START = 1_700_000_000
ROOM = {
    "kind": "exchangeable",
    "sensors": ["a", "b", "c", "d", "e"],
    "sensor_variance": 0.01,
    "level_variance": 0.001,
    "interval": 60,
    "robust": True,
    "calibration": {"offset": 0.5, "distance": 0.5, "readings": 300},
}


def room():
    """b reads 0.4 high, c jumps by 5 at step 500, and e stops at step 550."""
    rng = np.random.default_rng(1)
    y = 20 + rng.normal(0, 0.03, (600, 1)).cumsum(axis=0) + rng.normal(0, 0.1, (600, 5))
    y[:, 1] += 0.4
    y[500:, 2] += 5
    return [
        {"stream": "s0", "t": START + 60 * k, "y": [*row[:4], row[4] if k < 550 else None]}
        for k, row in enumerate(y.round(3).tolist())
    ]


def config_in(folder, name="room.toml", **changes):
    (folder / name).write_text(tomlkit.dumps({"models": {"room": ROOM | changes}}))
    return folder / name


@pytest.fixture
def feed(tmp_path):
    (tmp_path / "room.jsonl").write_text("".join(json.dumps(reading) + "\n" for reading in room()))
    return tmp_path / "room.jsonl"


def test_sensors_are_listed_worst_first_with_what_was_learned(tmp_path, feed):
    options = ["-c", config_in(tmp_path), "--state", tmp_path / "states.db"]
    assert call("replay", feed, *options).code == 0
    listed = call("sensors", "list", *options).posteriors
    assert [one["sensor"] for one in listed[:2]] == ["c", "e"]
    a, b, c, _, e = sorted(listed, key=lambda one: one["sensor"])
    assert (a["status"], a["since"], a["last_seen"]) == ("ok", None, START + 60 * 599)
    assert a["value"] == room()[-1]["y"][0] and a["kept_out"] < 0.02
    assert a["noise"] == pytest.approx(0.1, rel=0.3)
    assert b["offset"] - a["offset"] == pytest.approx(0.4, abs=0.1)
    assert c["status"] in ("drift", "outlier") and c["since"] == START + 60 * 500
    assert c["kept_out"] == pytest.approx(1 / 6, abs=0.02) and c["distance"] > 2
    assert (e["status"], e["since"], e["last_seen"]) == ("silent", *[START + 60 * 549] * 2)

    table = csv.DictReader(call("sensors", "list", *options, "--format", "csv").out.splitlines())
    assert list(table) == [{k: "" if v is None else str(v) for k, v in one.items()} for one in listed]
    nothing = call("sensors", "list", *options, "--match", "x*")
    assert nothing.out == "" and "no stream has a state and matches 'x*'" in nothing.err


def test_a_model_that_learns_nothing_still_lists_the_sensors_that_it_has_admitted(tmp_path):
    model = {"kind": "exchangeable", "sensors": 8, "sensor_variance": 1.0, "level_variance": 1.0}
    config, feed = tmp_path / "plain.toml", tmp_path / "feed.jsonl"
    config.write_text(tomlkit.dumps({"input": {"sensor": "id"}, "models": {"m": model}}))
    feed.write_text("".join(json.dumps({"stream": "s", "id": n, "y": 1}) + "\n" for n in ("007", 'a,"b')))
    call("replay", "-c", config, feed, "--state", tmp_path / "db")
    listed = call("sensors", "list", "-c", config, "--state", tmp_path / "db").posteriors
    assert [(one["sensor"], one["status"], one["gain"]) for one in listed] == [
        ("007", "ok", None),
        ('a,"b', "ok", None),
    ]


def test_a_backtest_counts_what_replay_raises(tmp_path, feed):
    config = config_in(tmp_path)
    call("replay", "-c", config, feed, "--events", tmp_path / "events")
    events = map(json.loads, (tmp_path / "events").read_text().splitlines())
    raised = [(e["reason"], e["sensor"], e["t"]) for e in events if e["event"] == "raised"]
    (found,) = call("backtest", "-c", config, feed, "--json").posteriors
    assert (found["alarms"], found["readings"], len(raised)) == (2, 600, 2)
    assert [(one["reason"], one["sensor"], one["first"]) for one in found["by_sensor"]] == raised
    assert found["by_sensor"][0]["seconds"] == START + 60 * 599 - raised[0][2]
    shown = call("backtest", "-c", config, feed)
    assert "2 alarms" in shown.out and shown.out.count("still open") == 2 and "so far" in shown.err


def test_against_shows_only_what_differs(tmp_path, feed):
    config, patient = config_in(tmp_path), config_in(tmp_path, "patient.toml", silent_after=86_400)
    (found,) = call("backtest", "-c", config, "--against", patient, feed, "--json").posteriors
    assert (found["alarms"], found["against"]["alarms"]) == (2, 1)
    assert [(d["sensor"], d["alarms"], d["against_alarms"]) for d in found["differences"]] == [("e", 1, 0)]
    last = call("backtest", "-c", config, "--against", patient, feed).out.splitlines()[-1].split()
    assert last[:4] == ["silent", "s0", "e", "1"] and last[-1] == "0"
    assert "as many alarms" in call("backtest", "-c", config, "--against", config, feed).out


def test_a_backtest_that_could_only_mislead_is_refused(tmp_path, feed):
    config = config_in(tmp_path)
    for arguments, words in [
        ([config_in(tmp_path, "other.toml", streams=["x"]), feed], "no model's `streams` matches 's0'"),
        ([config, feed, "--since", "7d"], "--since is for the topic"),
        ([config, "--since", "week"], "expected a span such as"),
        ([config, "-", "--against", config], "cannot be a pipe"),
    ]:
        refused = call("backtest", "-c", *arguments)
        assert refused.code == 2 and words in refused.err
