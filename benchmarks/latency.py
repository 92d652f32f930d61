"""Time from the producer to a `read_committed` reader, at a steady 1,000 readings a second."""

import gc
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import msgspec
import numpy as np
from confluent_kafka import Consumer

from benchmarks.report import BenchmarkError, Row, smaller
from benchmarks.rig import Job, Rig, Source, daemon
from benchmarks.throughput import java_peer
from benchmarks.work import Placed, Work

_RATE = 1000
_WARM_UP_SECONDS = 120
"""The broker compiles its code for small transactions during the first 15,000 or so, using half a core."""


class _Identity(msgspec.Struct):
    stream: str
    t: float


def latency(rig: Rig) -> Iterator[Row]:
    """Latency, against Kafka Streams with its exactly-once defaults."""

    def kafka_streams(job: Job) -> list[str]:
        return java_peer(job, "defaults")

    if not rig.quick:
        _percentiles(rig, kafka_streams)
        _percentiles(rig, daemon, _WARM_UP_SECONDS)
    ours, theirs = rig.in_turns(
        lambda: _percentiles(rig, daemon), lambda: _percentiles(rig, kafka_streams), lambda found: found[1]
    )
    title = "latency at 1,000 readings/s, against Kafka Streams' defaults"
    yield smaller(f"Median {title}", ours[0], theirs[0], "ms")
    yield smaller(f"p99 {title}", ours[1], theirs[1], "ms", 1 / 3)


def _percentiles(rig: Rig, command: Callable[[Job], list[str]], seconds: int = 25) -> list[float]:
    """A backlog warms the worker up, and the first quarter of the steady readings is left out too."""
    count = rig.size(seconds * _RATE)
    with rig.source(Work(), rig.size(300_000)) as source, rig.job(source) as job:
        with job.start(command(job)) as worker:
            worker.watch(job.progress, source.feed.count)
            consumer = rig.topics.consumer(job.name, rig.topics.committed(job.name))
            readings = list(source.feed.take(count))
            with closing(consumer), _no_collecting(), ThreadPoolExecutor() as pool:
                sending = pool.submit(_send, source, readings)
                arrived = _receive(consumer, readings[-source.feed.work.streams :])
        job.check(command.__name__, source.feed.count)
    delays = [
        arrived[_identity(value)] - sent
        for (_, _, value), sent in zip(readings, sending.result(), strict=True)
    ]
    return list(1000 * np.percentile(delays[count // 4 :], [50, 99]))


@contextmanager
def _no_collecting() -> Iterator[None]:
    """The harness's own pauses would count as latency."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _identity(record: bytes) -> tuple[str, float]:
    """What a reading and its posterior have in common."""
    found = msgspec.json.decode(record, type=_Identity)
    return found.stream, found.t


def _send(source: Source, readings: list[Placed]) -> list[float]:
    producer, sent, began = source.topics.producer(linger_ms=0), [], time.perf_counter()
    for number, (partition, key, value) in enumerate(readings):
        time.sleep(max(began + number / _RATE - time.perf_counter(), 0))
        sent.append(time.perf_counter())
        producer.produce(source.name, value, key, partition)
        producer.poll(0)
    producer.flush()
    return sent


def _receive(consumer: Consumer, last: list[Placed]) -> dict[tuple[str, float], float]:
    """When each posterior came, until those of every stream's last reading have."""
    arrived, waiting = {}, {_identity(value) for _, _, value in last}
    while waiting:
        message = consumer.poll(30)
        if message is None or message.error():
            raise BenchmarkError("the posteriors stopped coming")
        identity = _identity(message.value() or b"")
        arrived[identity] = time.perf_counter()
        waiting.discard(identity)
    return arrived
