"""What the measures share: one broker, and jobs that take a worker through a topic."""

import socket
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import tomlkit

from benchmarks.processes import Process, Run, started
from benchmarks.report import Rate
from benchmarks.topics import Topics
from benchmarks.work import Feed, Work
from streamfilter.sandbox.cluster import start_cluster

T = TypeVar("T")

STREAMFILTER = [sys.executable, "-m", "streamfilter"]

_STANDARD_READINGS = 3_000_000
_BROKER = {
    # Deleted topics leave the disk at once, and compaction does not run in the middle of a measure.
    "log.segment.delete.delay.ms": 0,
    "log.initial.task.delay.ms": 0,
    "log.cleaner.backoff.ms": 3_600_000,
}
_BROKER_JVM = ["-Xms1g"]
"""As in Kafka's own start script. A heap that is left to size itself is collected every two seconds."""


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@dataclass
class Source:
    """An input topic."""

    topics: Topics
    name: str
    feed: Feed

    def add(self, count: int) -> None:
        self.topics.fill(self.name, self.feed.take(count))


@dataclass
class Job:
    """A consumer group with an output topic of the same name."""

    source: Source
    name: str
    folder: Path
    port: int = field(default_factory=_free_port)

    @property
    def arguments(self) -> list[str]:
        """What every peer is told."""
        return [self.source.topics.servers, self.source.name, self.name, str(self.folder)]

    def start(self, command: list[str]) -> AbstractContextManager[Process]:
        return started(command, self.folder / "log")

    def progress(self) -> int:
        return sum(self.source.topics.committed(self.name))

    def check(self, name: str, progress: int) -> None:
        """The posteriors are right, and markers or aborted records are under 1% of what was counted."""
        self.source.feed.check(name, self.source.topics.read(self.name), int(0.99 * progress))


def write_config(folder: Path, settings: dict[str, Any]) -> str:
    path = folder / "streamfilter.toml"
    path.write_text(tomlkit.dumps(settings))
    return str(path)


def daemon(job: Job) -> list[str]:
    """`streamfilter run`, with no setting tuned."""
    kafka = {"bootstrap_servers": job.source.topics.servers, "group_id": job.name}
    kafka |= {"input_topic": job.source.name, "output_topic": job.name}
    settings = job.source.feed.work.settings()
    settings |= {"kafka": kafka | settings.get("kafka", {}), "http": {"listen": f"127.0.0.1:{job.port}"}}
    return [*STREAMFILTER, "run", "-c", write_config(job.folder, settings), "--log-format", "json"]


class Rig(ExitStack):
    """Makes each part when a measure first needs it."""

    def __init__(self, quick: bool, rounds: int) -> None:
        super().__init__()
        self.quick, self.rounds = quick, rounds

    def size(self, readings: int) -> int:
        return readings // 5 if self.quick else readings

    @contextmanager
    def folder(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="streamfilter-bench-") as name:
            yield Path(name)

    @cached_property
    def topics(self) -> Topics:
        cluster = self.enter_context(start_cluster(properties=_BROKER, jvm_options=_BROKER_JVM))
        self.topics = Topics(cluster.bootstrap_servers)
        if not self.quick:
            # Or the first side to run would pay for the broker's JIT compiler and, on a virtual machine,
            # for the first use of the memory that caches the log.
            self.drain(self.standard_source, daemon)
        return self.topics

    @contextmanager
    def _topic(self) -> Iterator[str]:
        name = uuid.uuid4().hex[:12]
        self.topics.create(name)
        try:
            yield name
        finally:
            self.topics.delete(containing=name)

    @contextmanager
    def source(self, work: Work, readings: int) -> Iterator[Source]:
        with self._topic() as name:
            source = Source(self.topics, name, Feed(work))
            source.add(readings)
            yield source

    @contextmanager
    def job(self, source: Source) -> Iterator[Job]:
        with self._topic() as name, self.folder() as folder:
            yield Job(source, name, folder)

    def drain(
        self,
        source: Source,
        command: Callable[[Job], list[str]],
        *,
        warm_up: int | None = None,
        until: int | None = None,
    ) -> Run:
        """Time a worker on the backlog, then check its posteriors. By default a tenth is warm-up."""
        until = until or source.feed.count
        with self.job(source) as job:
            with job.start(command(job)) as worker:
                samples = worker.watch(job.progress, until)
            job.check(command.__name__, samples[-1].done)
        return Run(samples, until // 10 if warm_up is None else warm_up, source.feed.count)

    @cached_property
    def standard_source(self) -> Source:
        return self.enter_context(self.source(Work(), self.size(_STANDARD_READINGS)))

    def standard(self) -> Run:
        return self.drain(self.standard_source, daemon, until=self.size(_STANDARD_READINGS // 3))

    def compare(self, ours: Callable[[], Run], theirs: Callable[[], Run]) -> tuple[Rate, Rate]:
        return self.in_turns(lambda: ours().rate, lambda: theirs().rate, lambda rate: rate.per_second)

    def in_turns(
        self, ours: Callable[[], T], theirs: Callable[[], T], size: Callable[[T], float]
    ) -> tuple[T, T]:
        """The sides take turns, since a shared machine's speed drifts. Gives the round of median ratio."""
        return median_round([(ours(), theirs()) for _ in range(self.rounds)], size)


def median_round(rounds: list[tuple[T, T]], size: Callable[[T], float]) -> tuple[T, T]:
    """Return the pair whose ratio is the median."""
    rounds = sorted(rounds, key=lambda pair: size(pair[0]) / size(pair[1]))
    ratios = (f"{size(one) / size(other):.3g}" for one, other in rounds)
    print("ratios by round:", *ratios, file=sys.stderr)
    return rounds[len(rounds) // 2]
