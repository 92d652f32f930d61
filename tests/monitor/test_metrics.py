import asyncio
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from streamfilter.engine import Engine
from streamfilter.monitor import Activity, worst_streams
from streamfilter.monitor.metrics import Metric
from streamfilter.wire.reading import Decoded, Reading
from tests.monitor.rig import AWKWARD_IDS, configure, readings, simulate, tool, worker


def test_every_metric_is_exported_and_passes_promtool():
    rows = simulate(120)
    rows[100:, 0] += 15
    with worker(configure({"robust": True})) as w:
        for name in AWKWARD_IDS:
            w.feed(name, rows)
        w.process([Reading("short", [1.0])])
        w.activity.lag(0, 7)
        scrape = w.scrape()
    assert set(scrape.by("stream", "stream_score")) == set(AWKWARD_IDS)
    exported = set(re.findall(r"^# TYPE (streamfilter_\w+)", scrape.text, re.MULTILINE))
    assert exported == {metric.full_name for metric in Metric if metric is not Metric.WORKER_UP}
    lint = subprocess.run(
        [tool("promtool"), "check", "metrics"], input=scrape.text.encode(), capture_output=True
    )
    assert (lint.returncode, lint.stdout + lint.stderr) == (0, b"")


def test_the_manual_lists_every_metric():
    manual = (Path(__file__).parents[2] / "docs/metrics.md").read_text()
    assert set(re.findall(r"^\| `(streamfilter_\w+)`", manual, re.MULTILINE)) == {m.full_name for m in Metric}


def test_counters_start_at_zero_and_follow_the_posteriors():
    with worker(configure({"m0": [20], "C0": 1})) as w:
        assert w.scrape().value("readings_total", model="room") == 0
        w.feed("s", simulate(100))
        before = w.scrape()
        posteriors = w.feed("s", simulate(50, seed=1))
        (letter,) = w.process([Reading("s", [1.0])]).dead_letters
        w.activity.lag(0, 7)
        w.activity.failed(0)
        w.activity.throttled("fetch", 0.5)
        scrape = w.scrape()
    assert scrape.value("readings_total") == 150
    nis = scrape.value("nis_total") - before.value("nis_total")
    assert nis == pytest.approx(sum(posterior["nis"] for posterior in posteriors))
    assert scrape.value("nis_degrees_of_freedom_total") - before.value("nis_degrees_of_freedom_total") == 200
    assert [s.value("dead_letters_total", reason=letter.reason) for s in (before, scrape)] == [0, 1]
    assert scrape.by("quota", "throttled_seconds_total") == {"fetch": 0.5, "produce": 0, "request": 0}
    assert scrape.value("lag_records", partition="0") == 7
    assert scrape.value("failures_total") == 1
    commits = scrape.by("le", "commit_duration_seconds_bucket")
    assert (commits["0.01"], commits["0.025"], commits["+Inf"]) == (0, 3, 3)
    assert scrape.value("latency_seconds_sum") == pytest.approx(0.12)
    assert scrape.value("restore_duration_seconds_sum") == 0.3


def test_a_hundred_thousand_streams_give_a_bounded_scrape():
    bad = simulate(100)
    bad[:, 2] += 1.5
    with worker(configure(metrics={"streams": ["s777", "never seen"]})) as w:
        w.process([Reading(f"s{i}", [20.0] * 4) for i in range(99_999)])
        w.feed("bad", bad)
        scrape = w.scrape()
    assert scrape.value("streams") == 100_000
    shown = scrape.by("stream", "stream_score")
    assert {"bad", "s777"} <= set(shown)
    assert len(shown) == 21
    levels = scrape.by("stream", "stream_level")
    assert len(levels) == 2000 and "s777" in levels and scrape.value("levels_left_out") == 98_000
    of_levels = [
        s for s in scrape.all if s.name.startswith(("streamfilter_stream_level", "streamfilter_sensor_value"))
    ]
    assert len(of_levels) <= 2000 * (3 + 4) and len(scrape.all) - len(of_levels) < 500


def test_large_groups_and_many_suspects_are_bounded_but_counted():
    rows = simulate(60, sensors=512)
    rows[50:, 400:440] += 20
    with worker(configure({"sensors": 512, "robust": True}, metrics={"suspects": 50})) as w:
        for name in "abc":
            w.feed(name, rows)
        scrape = w.scrape()
    assert scrape.value("suspect_sensors", reason="outlier") == 120
    assert len(scrape.find("sensor_suspect")) == 50
    shown = scrape.by("sensor", "stream_bias", stream="a")
    assert len(shown) == 16
    assert all(400 <= int(sensor) < 440 for sensor in shown)


def test_revoked_and_expired_streams_vanish_and_counters_stay():
    with worker(configure({"expire_after": 60})) as w:
        w.assign(1)
        for partition in (0, 1):
            w.feed(f"s{partition}", simulate(100), partition)
            w.activity.lag(partition, 1)
        assert set(w.scrape().by("stream", "stream_score")) == {"s0", "s1"}
        w.call(lambda: w.activity.released(1))
        scrape = w.scrape()
        assert {s.labels["stream"] for s in scrape.all if "stream" in s.labels} == {"s0"}
        assert set(scrape.by("partition", "lag_records")) == {"0"}
        assert scrape.value("readings_total") == 200
        w.call(lambda: w.engine().expire(2e9))
        assert not w.scrape().find("stream_score")


def test_a_stream_on_two_partitions_gives_no_duplicate_series():
    rows = simulate(120)
    rows[100:, 0] += 15
    with worker(configure({"robust": True})) as w:
        w.assign(1)
        w.feed("s", rows, 0)
        w.feed("s", rows, 1)
        series = [(s.name, *sorted(s.labels.items())) for s in w.scrape().all]
    assert len(series) == len(set(series))


@pytest.fixture
def fleet(monkeypatch):
    """Two partitions of streams with random biases, ranked eight streams to a slice."""
    monkeypatch.setattr(worst_streams, "_CHUNK_VALUES", 32)
    monkeypatch.setattr(worst_streams, "_SLICE_SECONDS", -1)
    activity = Activity(configure(metrics={"worst": 7}))
    for partition in (0, 1):
        engine = Engine(activity.config)
        for seed in range(100 * partition, 100 * partition + 100):
            batch = readings(f"s{seed}", simulate(80, seed) + np.random.default_rng(seed).normal(size=4))
            engine.process(Decoded(batch, range(len(batch))))
        activity.restored(partition, engine, 0)
    return activity


def survey_while(activity, meanwhile):
    async def main():
        task = asyncio.create_task(worst_streams.StreamRanker(activity).survey())
        turns = 0
        while not task.done():
            await asyncio.sleep(0)
            meanwhile(turns := turns + 1)
        return task.result(), turns

    return asyncio.run(main())


def test_ranking_in_chunks_yields_and_finds_the_true_worst(fleet):
    scores = {}
    for _, engine in fleet.engines():
        (streams,) = engine.models
        everything = streams.diagnostics(slice(None)).score
        scores |= {name: everything[slot] for name, slot in streams.slots.items()}
    found, turns = survey_while(fleet, lambda turn: None)
    assert [stream.stream for stream in found.streams] == sorted(scores, key=scores.get, reverse=True)[:7]
    assert turns >= 200 / 8


def test_a_partition_revoked_in_mid_scrape_is_left_out(fleet):
    found, _ = survey_while(fleet, lambda turn: turn == 5 and fleet.released(0))
    assert found.models["room"].streams == 100
    assert [int(stream.stream[1:]) >= 100 for stream in found.streams] == [True] * 7


def test_a_costly_ranking_is_reused_but_never_shows_a_revoked_stream(fleet, monkeypatch):
    monkeypatch.setattr(worst_streams, "_COSTLY_SECONDS", 0)
    monkeypatch.setattr(worst_streams, "_REUSE_FACTOR", 1e9)
    ranker = worst_streams.StreamRanker(fleet)

    def worst():
        return [stream.stream for stream in asyncio.run(ranker.survey()).streams]

    before = worst()
    batch = readings("new", simulate(80) + 50 * np.eye(4)[0])
    fleet.partitions[1].engine.process(Decoded(batch, range(len(batch))))
    assert worst() == before
    fleet.released(0)
    first, *others = worst()
    assert first == "new"
    assert [int(name[1:]) >= 100 for name in others] == [True] * 6
