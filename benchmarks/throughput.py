"""Readings per second through Kafka, exactly once."""

import functools
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

from benchmarks.processes import Run
from benchmarks.report import BenchmarkError, Rate, Row, faster
from benchmarks.rig import Job, Rig, Source, daemon, median_round
from benchmarks.telegraf import Telegraf, schema_registry
from benchmarks.work import Work

_JAVA_PROJECT = Path(__file__).parent / "peers" / "kafka-streams"


def python_peer(name: str, *arguments: str) -> list[str]:
    return [sys.executable, "-m", f"benchmarks.peers.{name}", *arguments]


def java_peer(job: Job, settings: str) -> list[str]:
    """`settings` is "tuned" or "defaults"."""
    options = ["-Xms1g", "-Xmx1g", "-XX:+UseParallelGC", "-cp", _build_java()]
    return ["java", *options, "StreamsFilter", *job.arguments, settings]


@functools.cache
def _build_java() -> str:
    if not shutil.which("mvn"):
        raise BenchmarkError("Maven (mvn), which builds the Kafka Streams peer, is not installed")
    command = ["mvn", "-q", "-B", "compile", "dependency:copy-dependencies"]
    built = subprocess.run(command, cwd=_JAVA_PROJECT, capture_output=True, text=True)
    if built.returncode:
        raise BenchmarkError(f"the Kafka Streams peer did not build:\n{built.stdout[-2000:]}")
    return f"{_JAVA_PROJECT}/target/classes:{_JAVA_PROJECT}/target/dependency/*"


def _against(rig: Rig, peer: Callable[[Job], list[str]], **span: int) -> tuple[Rate, Rate]:
    return rig.compare(rig.standard, lambda: rig.drain(rig.standard_source, peer, **span))


def _beside_standard(rig: Rig, work: Work, readings: int) -> tuple[Rate, Rate]:
    with rig.source(work, rig.size(readings)) as source:
        return rig.compare(lambda: rig.drain(source, daemon), rig.standard)


def telegraf(rig: Rig) -> Iterator[Row]:
    """The Telegraf work and its variants, against the standard work and against Quix Streams."""

    def quix_streams(job: Job) -> list[str]:
        return python_peer("quix", *job.arguments, "telegraf")

    with ExitStack() as stack:
        registry = stack.enter_context(schema_registry())
        variants = {
            "Keyed Telegraf JSON, against the standard work": (Telegraf(), 0.7),
            "The same as Influx line protocol": (Telegraf(format="influx"), 0.7),
            "The same unkeyed, through repartitioning": (Telegraf(keyed=False), 0.4),
            "Keyed JSON, with the whole model that `init` writes": (Telegraf(whole=True), 0.5),
            "Keyed Avro, through the registry": (Telegraf(format="avro", registry=registry), 0.5),
        }
        # Commits come up to a second apart, so each run is long, and ends before its backlog does.
        counts = [rig.size(int(1_800_000 * target)) for _, target in variants.values()]
        sources = [
            stack.enter_context(rig.source(work, count))
            for (work, _), count in zip(variants.values(), counts, strict=True)
        ]

        def rate(source: Source) -> Rate:
            count = source.feed.count
            return rig.drain(source, daemon, warm_up=count // 8, until=count * 7 // 8).rate

        rounds, slower = [], []
        for _ in range(rig.rounds):
            slower.append(
                rig.drain(sources[0], quix_streams, warm_up=rig.size(16_000), until=rig.size(60_000)).rate
            )
            ours = list(map(rate, sources[:2]))
            standard = rig.standard().rate  # In the middle, to be near them all in time.
            ours += map(rate, sources[2:])
            rounds.append([(own, standard) for own in ours])
    for (title, (_, target)), *pairs in zip(variants.items(), *rounds, strict=True):
        yield faster(title, *median_round(pairs, _per_second), target)
    pairs = [(own[0][0], theirs) for own, theirs in zip(rounds, slower, strict=True)]
    yield faster("Keyed Telegraf JSON, against Quix Streams + filterpy", *median_round(pairs, _per_second))


def _per_second(rate: Rate) -> float:
    return rate.per_second


def plain(rig: Rig) -> Iterator[Row]:
    """The standard work, against a plain aiokafka and filterpy loop."""

    def loop(job: Job) -> list[str]:
        return python_peer("plain", *job.arguments)

    rates = _against(rig, loop, until=rig.size(80_000))
    yield faster("Standard work, against a plain aiokafka + filterpy loop", *rates, 6)


def quix(rig: Rig) -> Iterator[Row]:
    """The standard work, against Quix Streams and filterpy."""

    def quix_streams(job: Job) -> list[str]:
        return python_peer("quix", *job.arguments, "standard")

    rates = _against(rig, quix_streams, until=rig.size(150_000))
    yield faster("Standard work, against Quix Streams + filterpy", *rates, 12)


def java(rig: Rig) -> Iterator[Row]:
    """The standard work, against Kafka Streams and a hand-written filter."""

    def kafka_streams(job: Job) -> list[str]:
        return java_peer(job, "tuned")

    rates = _against(rig, kafka_streams, warm_up=rig.standard_source.feed.count * 2 // 3)
    yield faster("Standard work, against Kafka Streams + a tuned Java filter", *rates, 2)


def msgpack(rig: Rig) -> Iterator[Row]:
    """MessagePack in and out, against aiokafka only copying records."""

    def copying() -> Run:
        count, size = source.feed.count, len(next(iter(source.feed.expected().values()))[-1])
        with rig.job(source) as job, job.start(python_peer("copying", *job.arguments, str(size))) as worker:
            return Run(worker.watch(job.progress, count), count // 10, count)

    with rig.source(Work(format="msgpack"), rig.size(2_000_000)) as source:
        rates = rig.compare(lambda: rig.drain(source, daemon), copying)
    yield faster("MessagePack, against aiokafka only copying records", *rates, 0.75)


def hot(rig: Rig) -> Iterator[Row]:
    """One stream that has all the readings."""
    rates = _beside_standard(rig, Work(streams=1), 2_000_000)
    yield faster("One hot stream, against the standard work", *rates, 1)


def workers(rig: Rig) -> Iterator[Row]:
    """`run --workers 2`."""

    def two_workers(job: Job) -> list[str]:
        return [*daemon(job), "--workers", "2"]

    source = rig.standard_source
    ours = rig.drain(source, two_workers, warm_up=source.feed.count // 3)
    yield faster("`run --workers 2`, against one worker", ours.rate, rig.standard().rate)
