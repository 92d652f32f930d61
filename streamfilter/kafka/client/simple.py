"""A plain producer and reader for the sandbox's simulated sensors."""

import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import aclosing, asynccontextmanager
from functools import cache

from streamfilter.config.kafka import KafkaSettings
from streamfilter.kafka.client.browse import existing_topics, explaining_failure, follow_topics
from streamfilter.kafka.client.connection import TryAgain, open_client, retrying
from streamfilter.kafka.client.partitioners import PARTITIONERS
from streamfilter.kafka.client.topics import create_topic, describe
from streamfilter.kafka.client.transaction import Transaction, open_writer

Send = Callable[[Iterable[tuple[bytes, bytes]]], Awaitable[None]]


async def create_input_topic(settings: KafkaSettings, partitions: int) -> None:
    """Create the input topic, unless it exists."""

    async def create() -> None:
        await create_topic(client, settings.input_topics[0], partitions, {}, 1)
        if not await describe(client, [settings.input_topics[0]]):
            raise TryAgain("the new topic has yet to appear")

    async with explaining_failure(settings), open_client(settings) as client:
        await retrying(create, settings.startup_timeout_ms / 1000)


@asynccontextmanager
async def open_feed(settings: KafkaSettings) -> AsyncIterator[Send]:
    """Yield a function that sends keys and values to the input topic, and waits until they are stored."""
    hashed = cache(PARTITIONERS["murmur2"])

    async def send(pairs: Iterable[tuple[bytes, bytes]]) -> None:
        shares: dict[int, list[tuple[bytes, bytes]]] = {}
        for key, value in pairs:
            shares.setdefault(hashed(key) % topic.partitions, []).append((key, value))
        transaction = Transaction()
        for partition, own in shares.items():
            transaction.add(topic, partition, [key for key, _ in own], [value for _, value in own])
        await writer.commit(transaction)

    async with explaining_failure(settings), open_writer(settings, f"feed-{uuid.uuid4().hex}") as writer:
        (topic,) = (await existing_topics(settings, [settings.input_topics[0]])).values()
        yield send


async def follow_output(settings: KafkaSettings, receive: Callable[[bytes], None]) -> None:
    """Hand over each committed result and event, from the first, until cancelled."""
    async with aclosing(
        follow_topics(settings, [*filter(None, (settings.output_topic, settings.events_topic))], last=None)
    ) as arrivals:
        async for records in arrivals:
            for record in records:
                receive(record.value or b"")
