"""Where the input has each stream. State follows the input's partitions, and producers hash differently."""

from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field

from streamfilter.config import Config
from streamfilter.errors import UsageError
from streamfilter.kafka.client.fetcher import Reader, open_reader
from streamfilter.kafka.client.partitioners import PARTITIONERS
from streamfilter.kafka.client.topics import Topic
from streamfilter.wire.input.decoder import Decoder

SAMPLE = 100_000
"""Offsets of each partition that are searched when the answer does not depend on finding every stream."""


@dataclass
class ObservedPartitions:
    partitions: dict[bytes, set[int]] = field(default_factory=dict)
    earliest: dict[bytes, float] = field(default_factory=dict)
    """Of each stream, the earliest time seen among the readings that the daemon has yet to read."""


async def search(
    config: Config, topic: Topic, starts: Mapping[int, int], streams: set[bytes], most: float
) -> ObservedPartitions:
    """Look for the streams from `starts` on, then for the rest before it, up to `most` offsets each way."""
    found, decoder = ObservedPartitions(), Decoder(config)

    async def read(reader: Reader, end: int, wanted: set[bytes], unread: bool) -> None:
        fetched = await reader.peek(4096, wait=0.1)
        reader.consume(len(fetched))
        records = [record for record in fetched if record.offset < end]
        await decoder.prepare(records)
        for reading in decoder.decode(records).readings:
            if (key := reading.stream.encode(errors="replace")) in wanted:
                found.partitions.setdefault(key, set()).add(reader.partition)
                if unread and reading.t is not None:
                    found.earliest[key] = min(reading.t, found.earliest.get(key, reading.t))

    async def sweep(spans: Sequence[tuple[Reader, int, int]], unread: bool) -> None:
        wanted = streams - found.partitions.keys()
        for reader, first, _ in spans:
            reader.seek(first)
        while spans and len(found.partitions) < len(streams):
            spans = [span for span in spans if span[0].position < span[2]]
            for reader, _, end in spans:
                await read(reader, end, wanted, unread)

    async with AsyncExitStack() as stack:
        ahead, behind = [], []
        for partition in range(topic.partitions):
            reader = await stack.enter_async_context(open_reader(config.kafka, topic, partition))
            first, end = await reader.bounds()
            start = min(max(starts.get(partition, first), first), end)
            ahead.append((reader, start, int(min(end, start + most))))
            behind.append((reader, int(max(first, start - most)), start))
        await sweep(ahead, unread=True)
        await sweep(behind, unread=False)
    return found


def place(
    streams: set[bytes],
    found: ObservedPartitions,
    topic: Topic,
    partitioner: str | None,
    known: dict[bytes, int],
) -> dict[bytes, int]:
    """Each stream's partition: where it was seen, else the `known` one, else the partitioner's."""
    seen = {}
    for key, partitions in found.partitions.items():
        if len(partitions) > 1:
            raise UsageError(
                f"the stream {key.decode()!r} is on partitions {sorted(partitions)} of {topic.name!r}, so no "
                "one partition can hold its state. Key the records by stream, or set kafka.repartition = true"
            )
        (seen[key],) = partitions

    def fits(name: str) -> bool:
        return all(PARTITIONERS[name](key) % topic.partitions == at for key, at in seen.items())

    def advice() -> str:
        fitting = " or ".join(filter(fits, PARTITIONERS)) or "none of them"
        return f". The {len(seen):,} found there agree with {fitting}" if seen else ""

    unseen = streams - seen.keys() - known.keys()
    if partitioner and not fits(partitioner):
        raise UsageError(f"{topic.name!r} does not have the streams where {partitioner} puts them{advice()}")
    if partitioner:
        return known | seen | {key: PARTITIONERS[partitioner](key) % topic.partitions for key in unseen}
    if unseen:
        raise UsageError(
            f"{topic.name!r} holds no reading of {len(unseen):,} of the streams, such as "
            f"{min(unseen).decode()!r}, so their partitions are unknown. Import when it does, or name the "
            "producers' --partitioner: murmur2 (Java, aiokafka), crc32 (librdkafka) or fnv1a (Sarama)"
            + advice()
        )
    return known | seen
