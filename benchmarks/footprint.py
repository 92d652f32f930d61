"""What a first start takes, what a stream's state weighs, and what a reading costs in a large group."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from benchmarks.report import BenchmarkError, Row, bounded, smaller
from benchmarks.rig import Rig, daemon
from benchmarks.telegraf import Telegraf
from benchmarks.work import Feed, Work
from streamfilter.config import parse_config
from streamfilter.engine import Engine
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.reading import Message

_BATCH = 2000
_SETTLING_ROUNDS = 30
"""Each sensor has reported this often before a group is timed."""


@dataclass(frozen=True)
class _Greenhouse(Work):
    """The README's model, but with the standard work's number of sensors."""

    def settings(self) -> dict[str, Any]:
        model = {"kind": "exchangeable", "sensors": 8, "sensor_variance": 0.25, "level_variance": 0.01}
        return {"models": {"greenhouse": model | {"robust": True}}}


def start(rig: Rig) -> Iterator[Row]:
    """From the command to the first committed posterior, without and with compiled kernels."""
    seconds = []
    with rig.source(_Greenhouse(), 1000) as source, rig.folder() as cache:
        for _ in range(2):
            with rig.job(source) as job:
                command, began = ["env", f"NUMBA_CACHE_DIR={cache}", *daemon(job)], time.monotonic()
                with job.start(command) as worker:
                    worker.wait_for(job.progress)
                    seconds.append(time.monotonic() - began)
    yield bounded("First start, to the first posterior", seconds[0], "s", 25)
    yield Row("Later starts", f"{seconds[1]:.1f} s")


def state(rig: Rig) -> Iterator[Row]:
    """The size of a stream's state, as it is stored and in memory."""
    whole = Telegraf(streams=1, whole=True)
    for title, work, most in (
        ("State of a group of 8, with the whole model", whole, 6000),
        ("The same without its daily season", replace(whole, seasonal=False), 6000),
        ("State of a group of 8, in the standard work", Work(streams=1), 1000),
    ):
        engine = Engine(parse_config(work.settings()))
        _filter(engine, Feed(work), 8 * _SETTLING_ROUNDS)
        ((_, stored),) = engine.take_states()
        in_memory = engine.models[0].bank.rows[0].nbytes
        yield bounded(f"{title}, as stored ({in_memory:,} B in memory)", len(stored or b""), "B", most)


def groups(rig: Rig) -> Iterator[Row]:
    """CPU time to filter one sensor's reading and encode its row, by the size of its group."""
    costs = {}
    for sensors in (8, 64, 500):
        feed = Feed(Telegraf(streams=max(512 // sensors, 1), sensors=sensors, whole=True))
        engine = Engine(parse_config(feed.work.settings()))
        _filter(engine, feed, _SETTLING_ROUNDS * sensors * feed.work.streams)
        costs[sensors] = 1e6 * min(_filter(engine, feed, _BATCH) for _ in range(rig.size(10))) / _BATCH
    yield smaller("A reading in a group of 64, against one in a group of 8", costs[64], costs[8], "µs", 10)
    yield smaller("A reading in a group of 500, against the same", costs[500], costs[8], "µs")


def _filter(engine: Engine, feed: Feed, count: int) -> float:
    """Give the engine the feed's next readings, and return the CPU-seconds that it took."""
    decoder, seconds = Decoder(parse_config(feed.work.settings())), 0.0
    for done in range(0, count, _BATCH):
        size = min(_BATCH, count - done)
        decoded = decoder.decode([Message(value, key) for _, key, value in feed.take(size)])
        began = time.process_time()
        result = engine.process(decoded)
        seconds += time.process_time() - began
        if len(result.keys) != size:
            raise BenchmarkError(f"readings were refused: {result.dead_letters[0].detail}")
    return seconds
