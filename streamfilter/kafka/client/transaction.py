"""Transactions: records packed into whole batches, then written all or not at all."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import asynccontextmanager

from aiokafka import errors

from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.client.connection import Client, TryAgain, open_client
from streamfilter.kafka.client.producer import REQUEST_BYTES, Producer
from streamfilter.kafka.client.protocol.requests import Target
from streamfilter.kafka.client.record_batch import Headers, RecordBatch, Records
from streamfilter.kafka.client.topics import Topic, inspect
from streamfilter.wire.packed import Packed

OFFSET_METADATA = "streamfilter"
"""Marks the group offsets that we commit, as against those that an operator sets."""

_FRAMING_BYTES = 128


def max_record_bytes(topic: Topic) -> int:
    """Return the most bytes that the topic takes in one record, counted as `record_bytes` does."""
    return topic.message_bytes - _FRAMING_BYTES


def record_bytes(key: bytes | None, value: bytes | None, headers: Headers) -> int:
    in_headers = sum(len(name.encode()) + len(content or b"") + 10 for name, content in headers)
    return len(key or b"") + len(value or b"") + in_headers


class _Batches(list[RecordBatch]):
    """What one transaction sends to one partition."""

    def add(self, topic: Topic, records: Records) -> None:
        if self:
            self[-1].take(records)
        while records.taken < records.count:
            self.append(batch := RecordBatch(min(topic.message_bytes, REQUEST_BYTES)))
            batch.take(records)
            if batch.size > topic.message_bytes:
                raise StreamfilterError(
                    f"a record of {batch.size} bytes does not fit the topic {topic.name!r}; "
                    f"raise its max.message.bytes from {topic.message_bytes}"
                )


class Transaction:
    """Records gathered in memory, by default stamped with the time at which they were added."""

    def __init__(self) -> None:
        self.batches: dict[Target, _Batches] = {}
        self.group_offsets: dict[Target, int] = {}
        self.needed = False
        """Set to commit even without records: the state has changed."""

    def __bool__(self) -> bool:
        return bool(self.needed or self.batches or self.group_offsets)

    @property
    def size(self) -> int:
        return sum(batch.size for batches in self.batches.values() for batch in batches)

    def add(
        self,
        topic: Topic,
        partition: int,
        keys: Sequence[bytes | None],
        values: Sequence[bytes | None],
        headers: Sequence[Headers] | Packed | None = None,
        *,
        timestamp: int | None = None,
    ) -> None:
        if keys:
            batches = self.batches.setdefault((topic.name, partition), _Batches())
            batches.add(topic, Records(keys, values, headers, timestamp))


class Writer:
    """Commits one transactional id's transactions, one at a time."""

    def __init__(self, client: Client, producer: Producer) -> None:
        self._client, self._producer, self._settings = client, producer, client.settings
        self._settled = True

    @property
    def max_bytes(self) -> int:
        """The size at which to stop adding to a transaction, so that it is sent well within its time-out."""
        return self._client.window.share

    async def commit(
        self, transaction: Transaction, last_check: Callable[[], Awaitable[None]] | None = None
    ) -> None:
        """Write a transaction. After any failure the outcome is unknown, and the writer is of no more use.

        `last_check` runs while the transaction is open, and may raise to prevent the commit.
        """
        if not self._settled:
            raise TryAgain("the last transaction has failed")
        self._settled, producer = False, self._producer
        # The broker's clock starts with the first request, so all waiting for quota comes before it.
        async with self._client.window.admitted(transaction.size):
            await producer.await_quota(transaction.batches)
            async with asyncio.timeout(self._settings.transaction_timeout_ms / 1000):
                if transaction.batches:
                    await self._add_partitions(transaction.batches)
                    await self._send(transaction.batches)
                if offsets := transaction.group_offsets:
                    await producer.add_offsets(self._settings.group_id, offsets, OFFSET_METADATA)
                if last_check:
                    await last_check()
                if transaction.batches or offsets:
                    await producer.commit()
        self._settled = True

    async def _add_partitions(self, targets: Iterable[Target]) -> None:
        try:
            await self._producer.add_partitions(targets)
        except errors.TopicAuthorizationFailedError as error:
            # Elsewhere a denial of an input topic is taken for want of Read.
            if inputs := [name for name in error.args[0] if name in self._settings.input_topics]:
                raise StreamfilterError(
                    f"the broker denies access; the ACLs must allow Write on the topic {inputs[0]!r}"
                ) from None
            raise

    async def _send(self, batches: dict[Target, _Batches]) -> None:
        """Send the batches. One that is too large is worth a retry only if the topic's new limit shows."""
        try:
            await self._producer.send(batches)
        except errors.MessageSizeTooLargeError as error:
            name = error.args[0]
            size = max(batch.size for (topic, _), own in batches.items() if topic == name for batch in own)
            if (topic := (await inspect(self._client, [name])).get(name)) and size <= topic.message_bytes:
                raise StreamfilterError(
                    f"the topic {name!r} refuses a batch of {size} bytes, and does not show its limit; "
                    "let the ACLs allow DescribeConfigs on it, or raise its max.message.bytes"
                ) from None
            raise


@asynccontextmanager
async def open_writer(settings: KafkaSettings, partition: int | str) -> AsyncIterator[Writer]:
    """Become the only writer for a partition. The last one is fenced, and its transaction settled."""
    timeout_ms = settings.transaction_timeout_ms
    async with open_client(settings) as client:
        producer = Producer(client, settings.transactional_id(partition), timeout_ms)
        async with asyncio.timeout(timeout_ms / 1000):
            await producer.start()
        client.window.writers += 1
        try:
            yield Writer(client, producer)
        finally:
            client.window.writers -= 1
