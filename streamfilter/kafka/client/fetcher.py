"""Reading one partition, committed records only, from an offset that the caller keeps."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, Protocol, TypeVar

from aiokafka import TopicPartition, errors
from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.offset import OffsetRequest

from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.client.aiokafka_patches import check, committed_batches
from streamfilter.kafka.client.connection import TryAgain, open_client, raise_if_fatal
from streamfilter.kafka.client.topics import Topic, check_unchanged, describe
from streamfilter.wire.reading import Record

T = TypeVar("T")

_FETCH_BYTES = 2**20
_READ_UNCOMMITTED, _READ_COMMITTED = 0, 1
_LATEST, _EARLIEST = -1, -2


class Fetched(Record, Protocol):
    @property
    def timestamp(self) -> int: ...
    @property
    def offset(self) -> int: ...


class Reader:
    """Holds at most two fetches, so memory does not grow with the backlog. Safe to cancel at any point."""

    def __init__(self, client: AIOKafkaClient, topic: Topic, partition: int, patience: float) -> None:
        self.client = client
        self.topic = topic
        self.partition = partition
        self._patience = patience
        self._identified_at = -float("inf")
        self.seek(0)

    def seek(self, offset: int) -> None:
        self._records: list[Fetched] = []
        self._batches: deque[tuple[Any, int]] = deque()
        self._ahead: asyncio.Task[Any] | None = None
        self._next = offset
        self._end: int | None = None

    @property
    def position(self) -> int:
        """The offset to start from, to read everything that `consume` has not passed."""
        return self._records[0].offset if self._records else self._next

    @property
    def lag(self) -> int:
        return max((self._end or 0) - self.position, 0)

    @property
    def behind(self) -> bool:
        """False only when the broker's last word was that there is no more."""
        return self._end is None or self._end > self.position

    async def peek(self, most: int, wait: float = 0.0) -> list[Fetched]:
        """The next records. When caught up, the broker may take `wait` seconds to find one."""
        self._unpack(most)
        if not self._records:
            await self._retrying(lambda leader: self._fetch(leader, wait))
            self._unpack(most)
        return self._records[:most]

    def consume(self, count: int) -> None:
        del self._records[:count]

    async def to_end(self, most: int = 4096) -> AsyncIterator[list[Fetched]]:
        """Everything written so far, waiting for open transactions to end.

        The last offset may be a marker, aborted or compacted away, so it is the position that says when.
        """
        start, end = await self.bounds()
        if self.position < start:
            self.seek(start)
        advanced_at = time.monotonic()
        while (before := self.position) < end:
            records = await self.peek(most, wait=0.1)
            if records or self.position > before:
                yield records
                self.consume(len(records))
                advanced_at = time.monotonic()
            elif time.monotonic() - advanced_at > self._patience:
                raise TryAgain(
                    f"a transaction at offset {before} of {self.topic.name!r} partition {self.partition} "
                    "does not end. If this repeats, look for it with `kafka-transactions.sh find-hanging`"
                )

    async def bounds(self) -> tuple[int, int]:
        """The first offset, and the one after the last, open transactions included."""
        return await self.offset_at(_EARLIEST), await self.offset_at(_LATEST)

    async def stable_end(self) -> int:
        """The offset at which the first open transaction begins, or else the end."""
        return await self.offset_at(_LATEST, _READ_COMMITTED)

    async def offset_at(self, timestamp_ms: int, isolation: int = _READ_UNCOMMITTED) -> int:
        """The first offset stamped at or after that time, or -1."""

        async def ask(leader: int) -> int:
            request = OffsetRequest(-1, isolation, [(self.topic.name, [(self.partition, timestamp_ms)])])
            _, error_code, _, offset = (await self.client.send(leader, request)).topics[0][1][0]
            check(error_code, self.topic.name)
            return int(offset)

        return await self._retrying(ask)

    def _unpack(self, most: int) -> None:
        while self._batches and len(self._records) < most:
            batch, after = self._batches.popleft()
            if after > self._next:
                records = self._parse(batch, after)
                if records and records[0].offset < self._next:
                    records = [record for record in records if record.offset >= self._next]
                self._records += records
                self._next = after

    def _parse(self, batch: Any, after: int) -> list[Fetched]:
        try:
            return list(batch)
        except UnicodeDecodeError:
            raise StreamfilterError(
                f"a record among offsets {self._next} to {after - 1} of {self.topic.name!r} partition "
                f"{self.partition} has a header name that is not UTF-8, as Kafka's format requires; correct "
                "its producer, and pass over it with `streamfilter state rewind`"
            ) from None

    async def _fetch(self, leader: int, wait: float) -> None:
        ahead, self._ahead = self._ahead, None
        response = await (ahead or self._request(leader, self._next, wait))
        check(response.error_code, self.topic.name)
        _, error_code, _, stable_end, _, aborted, _, data = response.topics[0][1][0]
        if error_code == errors.OffsetOutOfRangeError.errno:
            await self._identify(leader)
            await self.check_in_range()
        check(error_code, self.topic.name)
        if data and time.monotonic() - self._identified_at > 1:
            await self._identify(leader)
        self._end, self._batches = stable_end, deque(committed_batches(data, aborted) if data else ())
        if self._batches and (after := self._batches[-1][1]) < stable_end:
            self._ahead = asyncio.create_task(self._request(leader, max(after, self._next), 0))

    async def _request(self, leader: int, offset: int, wait: float) -> Any:
        wanted = [(self.topic.name, [(self.partition, offset, _FETCH_BYTES)])]
        request = FetchRequest(int(1000 * wait), 1, _FETCH_BYTES, _READ_COMMITTED, wanted)
        return await self.client.send(leader, request)

    async def _identify(self, leader: int) -> None:
        """A fetch names its topic, so it would as readily read a new one of the same name."""
        found = await describe(self.client, [self.topic.name], leader)
        check_unchanged(self.topic, found.get(self.topic.name))
        self._identified_at = time.monotonic()

    async def check_in_range(self) -> None:
        start, end = await self.bounds()
        if not start <= self._next <= end:
            what = "were deleted before they were read" if self._next < start else "have gone from the log"
            first, last = (self._next, start - 1) if self._next < start else (end, self._next - 1)
            raise StreamfilterError(
                f"offsets {first} to {last} of {self.topic.name!r} partition {self.partition} {what}; "
                "to go on without them, choose a position with `streamfilter state rewind`"
            )

    async def _retrying(self, ask: Callable[[int], Awaitable[T]]) -> T:
        """Ask the partition's leader, following it when it moves."""
        deadline = time.monotonic() + self._patience
        while True:
            leader = self.client.cluster.leader_for_partition(TopicPartition(self.topic.name, self.partition))
            try:
                if leader is None or leader < 0:
                    raise errors.LeaderNotAvailableError(self.topic.name)
                return await ask(leader)
            except errors.KafkaError as error:
                raise_if_fatal(error)
                self._end, self._identified_at = None, -float("inf")
                if time.monotonic() > deadline:
                    raise
            await asyncio.sleep(0.1)
            await self.client.force_metadata_update()


@asynccontextmanager
async def open_reader(settings: KafkaSettings, topic: Topic, partition: int) -> AsyncIterator[Reader]:
    """A reader with a connection of its own, so that its waiting holds up no other."""
    async with open_client(settings, [topic.name]) as client:
        yield Reader(client, topic, partition, settings.transaction_timeout_ms / 1000)
