"""Many streams, long backlogs and long files; and what it costs to do nothing."""

import json
import os
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import datetime
from http.client import HTTPConnection
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from benchmarks.processes import ROOT, Process, Run, Sample, best_rate, started
from benchmarks.report import BenchmarkError, Rate, Row, bounded, faster, smaller
from benchmarks.rig import STREAMFILTER, Job, Rig, daemon, write_config
from benchmarks.throughput import python_peer
from benchmarks.work import Feed, Work

_MB = 1e6
_TENFOLD = 11
"""Ten times the work may take a tenth more than ten times as long, for the noise in timing."""


def million(rig: Rig) -> Iterator[Row]:
    """A million streams: rate, memory, restore and scrapes."""
    streams = rig.size(1_000_000)
    title = f"{streams:,} streams"
    with rig.source(Work(streams), streams) as source, rig.job(source) as job:
        with job.start(daemon(job)) as worker:
            starting = Run(worker.watch(job.progress, streams), streams // 10, streams)
        with job.start(daemon(job)) as worker:
            seconds, cpu = _restore(job, worker)
            stall = max(_stall(job) for _ in range(3))
        records, bare = _bare_read(job)
        source.add(streams * 3 // 2)
        with job.start(daemon(job)) as worker:
            steady = Run(worker.watch(job.progress, source.feed.count), streams * 5 // 4, source.feed.count)
        job.check("daemon", source.feed.count)
    standard = rig.standard()
    each = (max(starting.memory, steady.memory) - standard.memory) / streams
    yield faster(f"{title}, against the standard work", steady.rate, standard.rate, 0.5)
    yield bounded(f"{title}, peak memory for each", each, "B", 1000)
    restore = Rate(records / seconds, records / cpu)
    yield faster(f"{title}, restore, against a bare aiokafka read", restore, bare, 1 / 3)
    yield bounded(f"{title}, longest stall during a scrape", 1000 * stall, "ms", 50)


@contextmanager
def _http(job: Job) -> Iterator[Callable[[str], bool]]:
    """Gets paths over one connection, and says whether each answered 200."""

    def get(path: str) -> bool:
        connection.request("GET", path)
        response = connection.getresponse()
        response.read()
        return response.status == 200

    with closing(HTTPConnection("127.0.0.1", job.port, timeout=60)) as connection:
        yield get


def _assigned(worker: Process) -> Sample:
    """Wait for the end of start-up, when the worker is given its partitions."""

    def assignments() -> list[str]:
        return [line for line in worker.log.read_text().splitlines() if '"partitions"' in line]

    worker.wait_for(assignments)
    logged = datetime.fromisoformat(json.loads(assignments()[0])["time"])
    return worker.sample()._replace(time=logged.timestamp())


def _restore(job: Job, worker: Process) -> tuple[float, float]:
    """Seconds and CPU-seconds until it is ready."""
    assigned = _assigned(worker)
    with _http(job) as get:
        worker.wait_for(lambda: get("/readyz"))
    ready = worker.sample()
    return ready.time - assigned.time, ready.cpu - assigned.cpu


def _bare_read(job: Job) -> tuple[int, Rate]:
    command = python_peer("reading", job.source.topics.servers, f"{job.name}-state")
    records, seconds, cpu = json.loads(subprocess.check_output(command, cwd=ROOT))
    return records, Rate(records / seconds, records / cpu)


def _stall(job: Job) -> float:
    """The longest wait for /healthz, which the filter's own event loop answers, while /metrics is read."""
    waits: list[float] = []
    with _http(job) as scraper, _http(job) as get, ThreadPoolExecutor() as pool:
        get("/healthz")
        scrape = pool.submit(scraper, "/metrics")
        while not (waits and scrape.done()):
            began = time.perf_counter()
            get("/healthz")
            waits.append(time.perf_counter() - began)
    if not scrape.result():
        raise BenchmarkError("the scrape failed")
    return max(waits)


class _Cost(NamedTuple):
    seconds: float
    megabytes: float


def _growth(rig: Rig, what: str, run: Callable[[Rig, int], Run]) -> Iterator[Row]:
    def cost(count: int, times: int) -> _Cost:
        runs = [run(rig, rig.size(count)) for _ in range(times)]
        return _Cost(fmean(map(_seconds, runs)), fmean(each.memory for each in runs) / _MB)

    # One short run would catch the machine at one speed, where the long one averages over several.
    long, short = rig.in_turns(
        lambda: cost(2_000_000, 1), lambda: cost(200_000, rig.size(5)), lambda found: found.seconds
    )
    yield smaller(f"Ten times the {what}: time", long.seconds, short.seconds, "s", _TENFOLD)
    yield smaller(f"Ten times the {what}: peak memory", long.megabytes, short.megabytes, "MB", 10)


def _seconds(run: Run) -> float:
    first, last = run.samples[0], run.samples[-1]
    return (last.time - first.time) * run.backlog / (last.done - first.done)


def backlog(rig: Rig) -> Iterator[Row]:
    """Time and memory at ten times the backlog."""
    yield from _growth(rig, "backlog", _clear)


def _clear(rig: Rig, count: int) -> Run:
    with rig.source(Work(), count) as source, rig.job(source) as job, job.start(daemon(job)) as worker:
        return Run([_assigned(worker), *worker.watch(job.progress, count)], 0, count)


def replay(rig: Rig) -> Iterator[Row]:
    """`replay`, and its time and memory at ten times the file."""
    rates = rig.compare(lambda: _replay(rig, rig.size(1_000_000)), rig.standard)
    yield faster("`replay`, against the standard work", *rates, 1)
    yield from _growth(rig, "file", _replay_to_pipe)


@contextmanager
def _replaying(rig: Rig, feed: Feed, count: int) -> Iterator[tuple[list[str], Path]]:
    """The command that replays a file of so many readings, and a folder."""
    with rig.folder() as folder:
        readings = folder / "readings.jsonl"
        with readings.open("wb") as file:
            file.writelines(value + b"\n" for _, _, value in feed.take(count))
        config = write_config(folder, feed.work.settings())
        yield [*STREAMFILTER, "replay", "-c", config, str(readings)], folder


def _replay(rig: Rig, count: int) -> Run:
    feed = Feed(Work())
    with _replaying(rig, feed, count) as (command, folder):
        posteriors = folder / "posteriors.jsonl"
        with posteriors.open("wb") as file, started(command, folder / "log", file) as worker:
            samples = worker.watch(lambda: posteriors.stat().st_size)
        with posteriors.open("rb") as lines:
            feed.check("replay", ((line.split(b'"', 4)[3], line) for line in lines), count)
    # Progress was seen in bytes, and the lines are all much the same length.
    samples = [sample._replace(done=sample.done * count // samples[-1].done) for sample in samples]
    return Run(samples, count // 10, count)


def _replay_to_pipe(rig: Rig, count: int) -> Run:
    """Into a file, the operating system takes twice as long for each byte once it has cached 500 MB."""
    lines, (read_end, write_end) = 0, os.pipe()

    def count_lines() -> None:
        nonlocal lines
        with open(read_end, "rb", 0) as pipe:
            while chunk := pipe.read(2**16):
                lines += chunk.count(b"\n")

    with _replaying(rig, Feed(Work()), count) as (command, folder), ThreadPoolExecutor() as pool:
        pool.submit(count_lines)
        with open(write_end, "wb") as pipe, started(command, folder / "log", pipe) as worker:
            samples = worker.watch(lambda: lines, count)
    return Run(samples, count // 10, count)


def idle(rig: Rig) -> Iterator[Row]:
    """The CPU that a worker uses when no readings come."""
    with rig.source(Work(), 10_000) as source, rig.job(source) as job, job.start(daemon(job)) as worker:
        worker.watch(job.progress, source.feed.count)
        time.sleep(2)
        first = worker.sample()
        time.sleep(rig.size(15))
        last = worker.sample()
    yield bounded("Idle worker", 100 * (last.cpu - first.cpu) / (last.time - first.time), "% of a core", 2)


def usage(rig: Rig) -> Iterator[Row]:
    """How long `--help` takes, against importing numba."""

    def milliseconds(command: list[str]) -> float:
        return 1000 / best_rate(lambda: subprocess.check_output(command, cwd=ROOT), 1, 1.5).per_second

    ours, numba = (
        milliseconds([*STREAMFILTER, "--help"]),
        milliseconds([STREAMFILTER[0], "-c", "import numba"]),
    )
    yield smaller("`--help`, against importing numba", ours, numba, "ms", 1)
