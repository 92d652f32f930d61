import json
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from streamfilter.errors import ConfigError, StreamfilterError
from streamfilter.monitor import serve_workers
from streamfilter.monitor.day import Days
from streamfilter.monitor.followed import MOST_WATCHED
from tests.monitor.rig import AWKWARD_IDS, SENSORS, Client, configure, on_a_loop, simulate, timed, worker


@pytest.fixture
def w():
    with worker() as running:
        yield running


def test_the_latest_posterior_and_forecast_of_any_id(w):
    last = {name: w.feed(name, simulate(50, seed))[-1] for seed, name in enumerate(AWKWARD_IDS)}
    for name, posterior in last.items():
        answer = w.get("/api/v1/stream", id=name, steps=3).json
        assert (answer["stream"], answer["step"], answer["sensors"]) == (name, 50, SENSORS)
        (mean,), (variance,) = posterior["state"]["mean"], posterior["state"]["var"]
        assert answer["state"] == {"mean": [pytest.approx(mean)], "var": [pytest.approx(variance)]}
        assert [ahead["horizon"] for ahead in answer["forecasts"]] == [1, 2, 3]
        assert answer["forecasts"][2]["forecast"] == {
            "mean": pytest.approx([mean] * 4),
            "var": pytest.approx([variance + 3 * 0.01 + 0.25] * 4),
        }


def test_what_is_undefined_is_null(w):
    w.feed("s", [[None] * 4])
    answer = w.get("/api/v1/stream", id="s").json
    assert answer["state"]["var"] == [None]
    assert answer["diagnostics"]["sensors"][0]["bias"] is None
    assert w.get("/api/v1/status").json["totals"]["streams"] == 1


@pytest.mark.parametrize(
    ("query", "status", "words"),
    [
        ({}, 400, "?id="),
        ({"id": "other"}, 404, "no such stream"),
        ({"id": b"\xff\x00"}, 404, "no such stream"),
        *[({"id": "s", "steps": steps}, 400, "0 to 1000") for steps in (-1, 1001, "x", "²", "9" * 5000)],
    ],
)
def test_a_bad_request_is_refused_in_words(w, query, status, words):
    w.feed("s", simulate(3))
    response = w.get("/api/v1/stream", **query)
    assert response.status == status
    assert words in response.json["error"]


def test_a_forecast_of_a_large_group_is_bounded():
    with worker(configure({"sensors": 512})) as w:
        w.feed("s", simulate(3, sensors=512))
        assert len(w.get("/api/v1/stream", id="s", steps=64).json["forecasts"]) == 64
        assert "at most 64" in w.get("/api/v1/stream", id="s", steps=65).json["error"]


def test_a_stream_is_not_called_unknown_during_a_restore(w):
    w.activity.restoring(1)
    assert w.get("/api/v1/stream", id="s").status == 503


def test_reading_changes_no_state_and_writing_is_refused(w):
    w.feed("s", simulate(5))
    w.call(w.engine().take_states)
    for route in (
        "/",
        "/metrics",
        "/healthz",
        "/readyz",
        "/api/v1/status",
        "/api/v1/stream",
        "/api/v1/recent",
        "/api/v1/rows",
        "/api/v1/day",
        "/api/v1/streams",
    ):
        assert w.get(route, id="s", steps=5).status == 200
        assert {w.get(route, method, id="s").status for method in ("POST", "PUT", "DELETE")} == {405}
    assert w.call(w.engine().take_states) == []
    assert w.get("/page/../server.py").status == 404


def recent(w, name, **query):
    return w.get("/api/v1/recent", id=name, **query).json["posteriors"]


@pytest.mark.parametrize("output", [{}, {"horizons": [1, 3], "covariance": "full"}, {"layout": "rows"}])
def test_a_small_fleet_has_history_before_anyone_asks(output):
    with worker(configure(output=output)) as w:
        w.feed("other", simulate(7))
        published = w.feed("s", simulate(400))
        route, key = ("rows", "rows") if "layout" in output else ("recent", "posteriors")
        assert w.get(f"/api/v1/{route}", id="s").json[key] == [p for p in published if p["step"] > 100]
        assert [p["step"] for p in recent(w, "s", after=398)] == ([] if "layout" in output else [399, 400])
        w.feed("s", simulate(1))
        assert None not in recent(w, "s", after=400)[0]["state"]["mean"], "whole, once they are asked for"
        assert len(w.get("/api/v1/rows", id="other").json["rows"]) == 4 * 7


def test_a_large_fleet_keeps_history_for_a_few_streams_from_the_first_request():
    names = [f"s{i}" for i in range(MOST_WATCHED + 1)]
    with worker(configure(metrics={"levels": 0, "streams": ["named"]})) as w:
        for name in names:
            w.feed(name, simulate(1))
            assert recent(w, name) == []
        published = [w.feed(name, simulate(5)) for name in [*names, "named"]]
        assert recent(w, names[1]) == published[1]
        assert recent(w, "named") == published[-1]
        assert recent(w, names[0]) == []


@pytest.mark.parametrize(
    ("fault", "reason", "detail"),
    [
        (lambda y: y + 6, "outlier", "above the others"),
        (lambda y: -127, "range", "reads outside the range from -40 to 85"),
        (lambda y: 70, "stuck", "keeps reading 70"),
        (lambda y: np.nan, "silent", "has stopped reporting; its last value was"),
    ],
)
def test_an_alarm_says_since_when_and_what_is_wrong_after_a_restart_too(fault, reason, detail):
    rows, config = simulate(260), configure({"robust": True, "range": [-40, 85]})
    rows[200:, 1] = fault(rows[200:, 1])
    with worker(config) as w:
        w.feed("s", rows)
        (alarm,) = w.get("/api/v1/status").json["alarms"]
        assert (alarm["stream"], alarm["sensor"], alarm["reason"]) == ("s", "south", reason)
        assert alarm["since"] == pytest.approx(1.7e9 + 200, abs=1)
        assert detail in alarm["detail"]
        states = w.call(w.engine().take_states)
    with worker(config) as w:
        w.assign(1, states)
        assert w.get("/api/v1/stream", id="s").json["alarms"] == [alarm]


def day(w, name):
    return {one["sensor"]: one for one in w.get("/api/v1/day", id=name).json["sensors"]}


@pytest.mark.parametrize("batch", [7, 5000])
def test_a_day_keeps_the_extremes_of_every_ten_minutes_for_25_hours(batch):
    rows, start = simulate(30 * 60), 1_700_000_400
    rows[1000, 0] = -127
    readings = timed("s", rows, start, 60)
    with worker(configure({"robust": True, "range": [-40, 85]}, output={"layout": "rows"})) as w:
        published = [row for k in range(0, len(rows), batch) for row in w.rows(readings[k : k + batch])]
        north = day(w, "s")["north"]
    own = [row for row in published if row["sensor"] == "north"][5 * 60 :]
    periods = [own[k : k + 10] for k in range(0, len(own), 10)]
    extremes = [pick(period, key=lambda row: row["value"]) for period in periods for pick in (min, max)]
    assert north["readings"] == sorted([row["t"], row["value"], row["status"]] for row in extremes)
    assert [start + 60_000, -127, "range"] in north["readings"]
    levels = [[period[0][key] for key in ("t", "level", "level_lower", "level_upper")] for period in periods]
    np.testing.assert_allclose(north["levels"], levels, rtol=1e-12)


def test_days_are_bounded_and_go_to_the_streams_that_are_alarmed_or_asked_for():
    broken = simulate(100)
    broken[50:, 0] = 70
    with worker(configure({"robust": True})) as w:
        days = w.activity.followed.days = Days(most_sensors=8)

        def kept():
            (streams,) = w.engine().models
            return {name for name, slot in streams.slots.items() if days.of(streams, slot, SENSORS)}

        for name in "abc":
            w.feed(name, simulate(5))
        assert kept() == {"a", "b"}
        w.feed("broken", broken)
        assert kept() == {"b", "broken"}
        assert day(w, "c") == {}
        w.feed("c", simulate(5))
        assert kept() == {"c", "broken"}
        assert day(w, "a") == {}
        w.feed("a", simulate(5))
        assert kept() == {"c", "broken"}


def test_a_new_stream_does_not_inherit_the_day_of_the_slot_that_it_takes(w):
    w.process(timed("old", simulate(30) + 100, 1.7e9, 60))
    w.call(lambda: w.engine().models[0].remove("old"))
    w.process(timed("new", simulate(30), 1.7e9 + 3600, 60))
    values = [value for _, value, _ in day(w, "new")["north"]["readings"]]
    assert values and max(values) < 50


def test_the_overview_searches_every_worker_and_puts_the_troubled_first():
    config, broken = configure({"robust": True}), simulate(100)
    broken[50:, 0] = 70
    with (
        tempfile.TemporaryDirectory() as folder,
        worker(config, f"{folder}/0") as first,
        worker(config, f"{folder}/1") as second,
        on_a_loop(serve_workers(lambda: [first.url, second.url], config)) as (url, _),
    ):
        level = first.feed("Attic", simulate(100))[-1]["state"]["mean"][0]
        first.feed("Kitchen/2", simulate(100))
        second.feed("Kitchen/9", broken)

        def listed(**query):
            return Client(url).get("/api/v1/streams", **query).json

        assert listed(limit=2)["counts"] == {"alarm": 1, "kept_out": 0, "poor_fit": 0, "ok": 2}
        alarmed, attic = listed(limit=2)["streams"]
        assert (alarmed["stream"], alarmed["state"], attic["stream"]) == ("Kitchen/9", "alarm", "Attic")
        assert attic["level"] == pytest.approx(level, abs=0.01)
        assert [one["stream"] for one in listed(q="kitch")["streams"]] == ["Kitchen/9", "Kitchen/2"]
        assert [(s["stream"], s["sensors"]) for s in listed(q="ROO att")["streams"]] == [("Attic", ["roof"])]
        assert listed(q="cellar")["streams"] == []
        assert list(day(Client(url), "Kitchen/9")) == SENSORS


def test_port_zero_is_logged_and_a_taken_port_is_a_clear_error(caplog):
    with caplog.at_level(logging.INFO, "streamfilter"), worker() as first:
        assert f"{first.url}/metrics" in caplog.text
        address = first.url.removeprefix("http://")
        with (
            pytest.raises(StreamfilterError, match=f"{address}: address already in use. Set http.listen"),
            worker(configure(http={"listen": address})),
        ):
            pass


@pytest.mark.parametrize("listen", ["9464", ":9464", "localhost", "http://a:1", "a:65536", "::1:80", ""])
def test_a_bad_address_is_a_config_error(listen):
    with pytest.raises(ConfigError, match="http: listen must be a host and a port"):
        configure(http={"listen": listen})


def test_the_default_is_loopback_and_ipv6_is_understood():
    assert configure(http={}).http.address() == ("127.0.0.1", 9464)
    assert configure(http={"listen": "[::1]:80"}).http.address() == ("::1", 80)


def logged(format):
    script = f"""
import logging
from streamfilter.supervisor.logs import configure_logging
configure_logging({format!r}, "info")
logging.getLogger("aiokafka").info("chatter")
logging.getLogger("streamfilter.x").info("stream %s", "a\\nb\\x1b[2J", extra={{"partition": 3}})
logging.getLogger("streamfilter.x").error("failed", exc_info=KeyError("k"))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=Path(__file__).parents[2])
    assert done.stdout == b""
    return done.stderr.decode().splitlines()


def test_json_logs_are_one_object_a_line():
    first, second = map(json.loads, logged("json"))
    assert first.pop("time").endswith("Z")
    assert first == {
        "level": "info",
        "logger": "streamfilter.x",
        "message": "stream a\nb\x1b[2J",
        "partition": 3,
    }
    assert second["exception"] == "KeyError: 'k'"


def test_an_id_cannot_forge_a_text_log_line():
    assert logged("text")[0].endswith(r"INFO    stream a\nb\x1b[2J")
