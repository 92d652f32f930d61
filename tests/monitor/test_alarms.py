"""The alarm and level metrics. The published rows and events are the reference."""

import numpy as np
import pytest

from streamfilter.monitor import followed
from streamfilter.wire.reading import Reading
from tests.monitor.rig import SENSORS, configure, readings, simulate, worker

ROWS = {"layout": "rows"}
LEVELS = ("level", "level_lower", "level_upper")


def alarms(scrape):
    return {(s.labels["stream"], s.labels["sensor"], s.labels["reason"]) for s in scrape.find("alarm")}


def stuck(steps, seed=0):
    rows = simulate(steps, seed)
    rows[60:, 1] = rows[60, 1]
    return rows


def test_the_open_alarms_are_those_that_the_events_have_raised_and_not_cleared():
    random, still_open, seen = np.random.default_rng(0), set(), set()
    data = {f"s{seed}": simulate(400, seed) for seed in range(6)}
    for rows in data.values():
        start, sensors = random.integers(60, 200), random.permutation(4)
        rows[start : start + 100, sensors[0]] = rows[start, sensors[0]]
        rows[start + 30 : start + 120, sensors[1]] = random.choice([np.nan, 500])
    with worker(configure({"robust": True, "range": [0, 50]}, metrics={"worst": 0})) as w:
        for start in range(0, 400, 25):
            batch = [one for name, rows in data.items() for one in readings(name, rows)[start : start + 25]]
            for event in w.process(batch).events:
                still_open ^= {(event.stream, event.sensor or "", event.reason)}
            scrape = w.scrape()
            assert alarms(scrape) == still_open
            assert sum(scrape.by("reason", "alarms").values()) == len(still_open)
            seen |= {reason for *_, reason in still_open}
    assert seen >= {"stuck", "range", "silent"}


def test_a_silent_stream_is_named_whatever_its_rank_and_after_a_restart():
    with worker(configure({"silent_after": 60}, metrics={"worst": 1, "levels": 0})) as w:
        w.feed("quiet", simulate(50))
        w.call(lambda: w.engine().check_silence(0.0))
        w.feed("worst", simulate(100) + np.eye(4)[0])
        w.call(lambda: w.engine().check_silence(61.0))
        w.assign(0, w.call(w.engine().take_states))
        assert set(w.scrape().by("stream", "stream_score")) == {"worst"}
        assert alarms(w.scrape()) == {("quiet", "", "silent")}
        w.feed("quiet", simulate(1))
        assert alarms(w.scrape()) == set()


def test_alarms_beyond_the_bound_are_counted():
    with worker(configure({"robust": True}, metrics={"alarms": 3})) as w:
        for seed in range(5):
            w.feed(f"s{seed}", stuck(100, seed))
        scrape, status = w.scrape(), w.get("/api/v1/status").json
    assert (len(alarms(scrape)), scrape.value("alarms", reason="stuck")) == (3, 5)
    assert (len(status["alarms"]), status["totals"]["alarms"]) == (3, 5)


@pytest.mark.parametrize(
    "model",
    [{}, {"robust": True, "transform": "log"}, {"sensors": {"limit": 4}, "robust": True, "adaptive": True}],
)
def test_levels_and_values_are_the_latest_rows(model, monkeypatch):
    monkeypatch.setattr(followed, "_BUDGET", 20_000)  # A few readings of each stream.
    random, latest = np.random.default_rng(1), {}
    with worker(configure(model, output=ROWS)) as w:
        for _ in range(5):
            # The last sensor is rare, so its latest value is older than the history.
            sensors = random.choice(SENSORS, 300, p=[0.33, 0.33, 0.33, 0.01]).tolist()
            batch = [Reading(f"s{random.integers(4)}", random.normal(20, 0.5), sensor=s) for s in sensors]
            for row in w.rows(batch):
                latest[row["stream"]] = latest[row["stream"], row["sensor"]] = row
            scrape = w.scrape()
            for key, row in latest.items():
                if isinstance(key, tuple):
                    found = scrape.value("sensor_value", stream=key[0], sensor=key[1])
                    assert found == pytest.approx(row["value"], rel=1e-12)
                else:
                    assert [scrape.value(f"stream_{n}", stream=key) for n in LEVELS] == [
                        row[n] for n in LEVELS
                    ]


def test_levels_are_there_at_once_after_a_restart():
    with worker(configure({"robust": True}, output=ROWS)) as w:
        rows = w.feed("s", simulate(50))[-4:]
        w.assign(0, w.call(w.engine().take_states))
        scrape = w.scrape()
    assert [scrape.value(f"stream_{name}") for name in LEVELS] == pytest.approx([rows[0][n] for n in LEVELS])
    assert scrape.by("sensor", "sensor_value") == {row["sensor"]: row["value"] for row in rows}


def test_a_large_fleet_keeps_its_levels_and_has_history_for_the_alarmed(caplog):
    with worker(configure({"robust": True}, metrics={"levels": 3, "streams": ["b", "z"], "worst": 0})) as w:
        for name in "abc":
            w.feed(name, simulate(5))
        assert set(w.scrape().by("stream", "stream_level")) == set("abc")
        w.feed("d", stuck(100))
        assert set(w.scrape().by("stream", "stream_level")) == set("abc")
        assert w.scrape().value("levels_left_out") == 1 and caplog.text.count("metrics.levels") == 1
        w.feed("z", simulate(5))
        assert set(w.scrape().by("stream", "stream_level")) == set("abz")
        assert w.get("/api/v1/rows", id="d").json["rows"][-3]["status"] == "stuck"


def test_a_stream_that_takes_over_a_slot_has_none_of_its_history():
    with worker(configure({"expire_after": 60})) as w:
        for name, steps in (("old", 9), ("new", 3), ("new", 20)):
            w.call(lambda: w.engine().expire(2e9))
            published = w.feed(name, simulate(steps, seed=steps))
            assert w.get("/api/v1/recent", id=name).json["posteriors"] == published


def test_a_lone_series_is_called_by_its_field():
    model = {"kind": "structural", "V": 1, "level_variance": 1, "robust": True, "range": [0, 9]}
    with worker(configure(models={"m": model}, input={"values": "fields.flow"})) as w:
        w.feed("s", [3.0, 4.0] + [99.0] * 9)
        scrape = w.scrape()
    assert (alarms(scrape), scrape.by("sensor", "sensor_value")) == ({("s", "flow", "range")}, {"flow": 99})
