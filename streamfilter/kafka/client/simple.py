"""A plain producer and reader for the sandbox's simulated sensors. They take no credentials."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import KafkaError, TopicAlreadyExistsError

from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.client import aiokafka_patches
from streamfilter.kafka.client.connection import describe_error

Send = Callable[[Iterable[tuple[bytes, bytes]]], Awaitable[None]]


@asynccontextmanager
async def _errors_in_words(settings: KafkaSettings) -> AsyncIterator[None]:
    aiokafka_patches.install()
    try:
        yield
    except KafkaError as error:
        raise StreamfilterError(f"Kafka at {settings.bootstrap_servers}: {describe_error(error)}") from None


async def create_input_topic(settings: KafkaSettings, partitions: int) -> None:
    """Unless it exists."""
    async with _errors_in_words(settings):
        admin = AIOKafkaAdminClient(bootstrap_servers=settings.bootstrap_servers)
        try:
            await admin.start()
            response = await admin.create_topics([NewTopic(settings.input_topic, partitions, 1)])
        finally:
            await admin.close()
        for name, error_code, *_ in response.topic_errors:
            if error_code != TopicAlreadyExistsError.errno:
                aiokafka_patches.check(error_code, name)


@asynccontextmanager
async def open_feed(settings: KafkaSettings) -> AsyncIterator[Send]:
    """Yields a function that sends keys and values to the input topic, and waits until they are stored."""

    async def send(pairs: Iterable[tuple[bytes, bytes]]) -> None:
        for stored in [await producer.send(settings.input_topic, value, key) for key, value in pairs]:
            await stored

    async with _errors_in_words(settings):
        producer = AIOKafkaProducer(bootstrap_servers=settings.bootstrap_servers, enable_idempotence=True)
        try:
            await producer.start()
            yield send
        finally:
            aiokafka_patches.abandon_producer(producer)


async def follow_output(settings: KafkaSettings, receive: Callable[[bytes], None]) -> None:
    """Hand over each committed posterior, from the first, until cancelled."""
    async with _errors_in_words(settings):
        consumer = AIOKafkaConsumer(
            settings.output_topic,
            bootstrap_servers=settings.bootstrap_servers,
            isolation_level="read_committed",
            auto_offset_reset="earliest",
        )
        try:
            await consumer.start()
            async for record in consumer:
                receive(record.value)
        finally:
            await consumer.stop()
