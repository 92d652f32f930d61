"""Reading topics as a bystander: no group is joined, nothing is written and no topic is created."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from statistics import median_low
from typing import NamedTuple

from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import StreamfilterError, UsageError
from streamfilter.kafka.client.connection import (
    LONGEST_POLL,
    RETRIABLE,
    describe_error,
    open_client,
    raise_if_fatal,
    retrying,
)
from streamfilter.kafka.client.fetcher import Fetched, Reader, open_reader
from streamfilter.kafka.client.topics import Topic, Topics, describe

_CONNECT_SECONDS = 5.0
_CHUNK = 4096
_FEWEST_SAMPLED, _SAMPLE_BYTES = 40_000, 256 * 2**20
_MOST_STRETCHES, _STRETCH_RECORDS, _STRETCH_BYTES, _MOST_SEEKS = 56, 20_000, 16 * 2**20, 1024


class TopicRecord(NamedTuple):
    """A committed record, and where it is."""

    topic: str
    partition: int
    offset: int
    key: bytes | None
    value: bytes | None
    timestamp: int | None
    """Milliseconds since the epoch."""
    headers: Sequence[tuple[str, bytes | None]]


class TopicSample(NamedTuple):
    partitions: int
    share: float
    """Of the records in the time that was asked for, how many were read."""


@asynccontextmanager
async def explaining_failure(settings: KafkaSettings) -> AsyncIterator[None]:
    """Turn a failure that a daemon would wait out into a command's error message."""
    try:
        yield
    except RETRIABLE as error:
        raise_if_fatal(error)
        raise StreamfilterError(
            f"Kafka at {settings.bootstrap_servers} failed ({describe_error(error)}); "
            "start it, or correct the bootstrap servers"
        ) from None


async def existing_topics(settings: KafkaSettings, names: Sequence[str]) -> Topics:
    """Describe the topics. Raises `UsageError` if one does not exist."""

    async def ask() -> Topics:
        async with open_client(settings, names) as client:
            return await describe(client, names)

    topics = await retrying(ask, min(settings.startup_timeout_ms / 1000, _CONNECT_SECONDS))
    if missing := [name for name in names if name not in topics]:
        raise UsageError(f"there is no topic {missing[0]!r} at {settings.bootstrap_servers}")
    return topics


def sample_topic(
    settings: KafkaSettings,
    name: str,
    keep: Callable[[list[TopicRecord]], None],
    seconds: float,
    fewest: int = _FEWEST_SAMPLED,
    most: int = 1_200_000,
) -> TopicSample:
    """Read the committed records of a topic's last `seconds`, or its last `fewest` if that is more.

    If they are more than `most`, or 256 MiB, stretches are read that are spread evenly over them. `keep` is
    given each stretch, in order of timestamp as far as each partition's own order allows.
    """

    async def sample() -> TopicSample:
        async with explaining_failure(settings), AsyncExitStack() as stack:
            topic = (await existing_topics(settings, [name]))[name]
            readers = await open_readers(stack, settings, topic)
            spans, size = await _recent_spans(readers, seconds, fewest)
            total = sum(end - start for start, end in spans)
            count = min(total, most, _SAMPLE_BYTES // size)
            wanted = max(count // _STRETCH_RECORDS, count * size // _STRETCH_BYTES, 8 * (count < total), 1)
            stretches = min(wanted, _MOST_STRETCHES, max(_MOST_SEEKS // len(readers), 16))
            for k in range(stretches if total else 0):
                timed = []
                # The same fraction of each partition covers about the same time in all of them.
                for reader, (start, end) in zip(readers, spans, strict=True):
                    first, last = (start + (end - start) * step // stretches for step in (k, k + 1))
                    own, latest = max((last - first) * count // total, 1), 0
                    room = 2 * _SAMPLE_BYTES * (end - start) // (total * stretches) + 1
                    for record in await _newest(reader, first, last, own, room):
                        latest = max(latest, record.timestamp or 0)
                        timed.append((latest, record))
                timed.sort(key=lambda pair: pair[0])
                keep([record for _, record in timed])
            return TopicSample(topic.partitions, count / max(total, 1))

    return asyncio.run(sample())


async def _recent_spans(
    readers: list[Reader], seconds: float, fewest: int
) -> tuple[list[tuple[int, int]], int]:
    """Return each partition's range of recent offsets, and the usual size of a record."""
    bounds, stamps, sizes = [], [0], []
    for reader in readers:
        start = (await reader.bounds())[0]
        records = await _newest(reader, start, await reader.stable_end(), 15, _STRETCH_BYTES)
        bounds.append((start, records[-1].offset + 1 if records else start))
        if records:
            stamps.append(median_low(record.timestamp or 0 for record in records))  # One clock may be wrong.
            sizes += [len(record.value or b"") for record in records]
    since, total = max(max(stamps) - round(1000 * seconds), 0), sum(end - start for start, end in bounds)
    spans = []
    for reader, (start, end) in zip(readers, bounds, strict=True):
        by_time, by_count = await reader.offset_at(since), end - -(-(end - start) * fewest // max(total, 1))
        spans.append((max(start, min(by_count, end if by_time < 0 else by_time)), end))
    return spans, sum(sizes) // max(len(sizes), 1) + 1


async def _newest(reader: Reader, start: int, end: int, count: int, most_bytes: int) -> list[TopicRecord]:
    """Read the last `count` records before `end`, going further back past markers and aborted records."""
    found: list[TopicRecord] = []
    step = count
    while len(found) < count and end > start and most_bytes > 0:
        first, earlier = max(end - step, start), []
        reader.seek(first)
        while reader.position < end and most_bytes > 0:
            records = await reader.peek(_CHUNK, wait=0.1)
            reader.consume(len(records))
            earlier += [_located(reader, record) for record in records if record.offset < end]
            most_bytes -= sum(len(record.value or b"") for record in records)
        found, end, step = earlier + found, first, 2 * step
    return found[-count:]


async def follow_topics(
    settings: KafkaSettings, names: Sequence[str], last: int | None = 0
) -> AsyncGenerator[list[TopicRecord], None]:
    """Yield committed records as they arrive, a partition's in order, until closed.

    It starts `last` offsets before the end of each partition, or with None at the start. The first list is
    empty, and says that the starting points are fixed. Close it with `contextlib.aclosing`.
    """
    polls: dict[asyncio.Task[list[Fetched]], Reader] = {}

    def poll(reader: Reader) -> None:
        polls[asyncio.create_task(reader.peek(_CHUNK, LONGEST_POLL))] = reader

    async with explaining_failure(settings), AsyncExitStack() as stack:
        stack.callback(lambda: [task.cancel() or task.cancelled() or task.exception() for task in polls])
        for topic in (await existing_topics(settings, names)).values():
            for reader in await open_readers(stack, settings, topic):
                start, _ = await reader.bounds()
                reader.seek(start if last is None else max(await reader.stable_end() - last, start))
                poll(reader)
        yield []
        while True:
            done, _ = await asyncio.wait(polls, return_when=asyncio.FIRST_COMPLETED)
            arrived = []
            for task in done:
                reader, records = polls.pop(task), task.result()
                arrived += [_located(reader, record) for record in records]
                reader.consume(len(records))
                poll(reader)
            if arrived:
                yield arrived


async def open_readers(stack: AsyncExitStack, settings: KafkaSettings, topic: Topic) -> list[Reader]:
    """Open a reader for each partition of the topic."""
    return [await stack.enter_async_context(open_reader(settings, topic, n)) for n in range(topic.partitions)]


def _located(reader: Reader, record: Fetched) -> TopicRecord:
    timestamp = None if record.timestamp < 0 else record.timestamp
    place = (reader.topic.name, reader.partition, record.offset)
    return TopicRecord(*place, record.key, record.value, timestamp, record.headers)
