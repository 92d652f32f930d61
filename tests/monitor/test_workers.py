"""Several workers behind one address."""

import subprocess
import tempfile
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from streamfilter.monitor import serve_workers
from tests.monitor.rig import AWKWARD_IDS, Client, configure, on_a_loop, simulate, tool, worker


@pytest.fixture
def team():
    config = configure({"silent_after": 60}, metrics={"worst": 6, "streams": ["named"]})
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())  # tmp_path is too long for a socket
        paths = [f"{folder}/{number}" for number in range(2)]
        workers = [stack.enter_context(worker(config, path)) for path in paths]
        url, _ = stack.enter_context(on_a_loop(serve_workers(lambda: paths, config)))
        for number, name in enumerate(AWKWARD_IDS):
            workers[number % 2].feed(name, simulate(100, number) + (2 + number) * np.eye(4)[0])
        yield SimpleNamespace(front=Client(url), workers=workers, paths=paths, config=config)


def test_series_are_kept_apart_by_worker_and_pass_promtool(team):
    scrape = team.front.scrape()
    assert scrape.by("worker", "readings_total") == {"0": 300, "1": 300}
    assert scrape.by("worker", "worker_up") == {"0": 1, "1": 1}
    assert scrape.by("worker", "standardised_innovation_count").keys() == {"0", "1"}
    assert set(scrape.by("stream", "stream_score")) == set(AWKWARD_IDS)
    subprocess.run([tool("promtool"), "check", "metrics"], input=scrape.text.encode(), check=True)


def test_a_restart_resets_only_that_workers_counters(team):
    with worker(team.config, team.paths[1] + "-again") as restarted:
        team.paths[1] = restarted.url
        restarted.feed("s", simulate(5))
        assert team.front.scrape().by("worker", "readings_total") == {"0": 300, "1": 5}


def test_the_api_finds_the_worker_that_holds_a_stream(team):
    for name in AWKWARD_IDS:
        assert team.front.get("/api/v1/stream", id=name, steps=2).json["stream"] == name
        assert len(team.front.get("/api/v1/recent", id=name).json["posteriors"]) == 100
        assert len(team.front.get("/api/v1/rows", id=name, after=98).json["rows"]) == 8
    assert team.front.get("/api/v1/stream", id="unknown").status == 404
    assert "<title>streamfilter" in team.front.get("/").text


def test_the_status_sums_totals_and_ranks_across_workers(team):
    team.workers[0].feed("named", simulate(1))
    team.workers[1].feed("quiet", simulate(100))
    status = team.front.get("/api/v1/status").json
    assert (status["totals"]["streams"], status["totals"]["readings"]) == (8, 701)
    assert [stream["stream"] for stream in status["streams"]] == [*reversed(AWKWARD_IDS), "named"]


def test_alarms_and_levels_come_from_every_worker(team):
    def go_quiet(w):
        w.engine().check_silence(0.0)
        w.engine().check_silence(61.0)

    for w in team.workers:
        w.call(partial(go_quiet, w))
    scrape, status = team.front.scrape(), team.front.get("/api/v1/status").json
    assert set(scrape.by("stream", "alarm", reason="silent")) == set(AWKWARD_IDS)
    assert set(scrape.by("stream", "stream_level")) == set(AWKWARD_IDS)
    assert len(status["alarms"]) == status["totals"]["alarms"] == len(scrape.find("alarm"))


def test_readiness_is_every_workers(team):
    assert team.front.get("/readyz").status == team.front.get("/healthz").status == 200
    team.workers[1].activity.restoring(3)
    assert team.front.get("/readyz")[::2] == (503, "worker 1: partition 3 is restoring\n")


@pytest.mark.parametrize("down", [lambda path: None, lambda path: path + "-gone"])
def test_a_worker_that_is_down_fails_health_but_not_the_rest(team, down):
    team.paths[1] = down(team.paths[1])
    assert team.front.get("/healthz")[::2] == (503, "worker 1: does not answer\n")
    scrape = team.front.scrape()
    assert scrape.by("worker", "worker_up") == {"0": 1, "1": 0}
    assert scrape.by("worker", "readings_total") == {"0": 300}
    assert [team.front.get("/api/v1/stream", id=name).status for name in AWKWARD_IDS[:2]] == [200, 503]
    assert team.front.get("/api/v1/status").json["unhealthy"] == ["worker 1: does not answer"]
