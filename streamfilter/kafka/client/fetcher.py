"""Reading one partition, committed records only, from an offset that the caller keeps."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager

from aiokafka import errors
from aiokafka.protocol.offset import OffsetRequest

from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.client.aiokafka_patches import check
from streamfilter.kafka.client.cluster import FAILURES, Client
from streamfilter.kafka.client.connection import TryAgain, open_client, raise_if_fatal
from streamfilter.kafka.client.fetch_loop import POLL_SECONDS, Cursor, request_fetch
from streamfilter.kafka.client.protocol.fetched import PIECE_BYTES, Fetched, unpack
from streamfilter.kafka.client.protocol.requests import READ_COMMITTED, READ_UNCOMMITTED
from streamfilter.kafka.client.topics import Topic, check_unchanged, describe

__all__ = ["Fetched", "Reader", "open_reader"]

_LATEST, _EARLIEST = -1, -2


class Reader:
    """Holds about 2 MiB as fetched and 8 MiB unpacked, whatever the backlog. Safe to cancel at any point."""

    def __init__(self, client: Client, topic: Topic, partition: int, patience: float) -> None:
        self.client = client
        self.topic = topic
        self.partition = partition
        self._patience = patience
        self._cursor = Cursor(topic, partition, 0, -1)
        self.seek(0)

    def seek(self, offset: int, epoch: int = -1) -> None:
        """Go to an offset. With the `epoch` that went with it, a log that was truncated since is noticed."""
        self.close()
        self._cursor = Cursor(self.topic, self.partition, offset, epoch)
        self._records: list[Fetched] = []
        self._pieces: deque[tuple[int, int, int]] = deque()
        """For each run of `_records`: the offset that follows it, its leader's epoch and its bytes."""
        self._held_bytes = 0
        self._unpacking: Iterator[tuple[list[Fetched], int, int]] = iter(())
        self._next, self._epoch = offset, epoch

    def close(self) -> None:
        self._cursor.closed = True

    @property
    def position(self) -> int:
        """The offset to start from, to read everything that `consume` has not passed."""
        return self._records[0].offset if self._records else self._next

    @property
    def epoch(self) -> int:
        """The leader epoch to store with `position`, or -1."""
        return self._pieces[0][1] if self._pieces else self._epoch

    @property
    def lag(self) -> int:
        """The offsets still to be read, with those behind an open transaction."""
        return max(self._cursor.high_watermark - self.position, 0)

    @property
    def behind(self) -> bool:
        """False only when the broker's last word was that nothing more can be read now."""
        return not self._cursor.current or self._cursor.stable_end > self.position

    @property
    def stalled(self) -> bool:
        """Whether the broker has records to give, and answered the last fetch without them."""
        return self._cursor.empty_answers > 0

    @property
    def awaits_producers(self) -> bool:
        """Whether an outage has just ended, so that the log's end is not yet the end of what was measured."""
        return self.client.outages.producers_may_lag(time.monotonic())

    @property
    def end(self) -> tuple[int, float]:
        """The offset after the last, open transactions included, and a time at which it was no higher."""
        return self._cursor.high_watermark, self._cursor.as_of

    async def peek(self, most: int, wait: float = 0.0) -> list[Fetched]:
        """Return the next records, waiting about `wait` seconds for one when caught up.

        The list may be empty although more are to come: after markers, or when the broker throttles.
        """
        self._cursor.following |= wait > 0
        return await self._peek(most, wait)

    def consume(self, count: int) -> None:
        """Pass over records that `peek` has returned."""
        del self._records[:count]
        position = self.position
        while self._pieces and self._pieces[0][0] <= position:
            self._held_bytes -= self._pieces.popleft()[2]

    async def to_end(self, most: int = 4096) -> AsyncIterator[list[Fetched]]:
        """Yield everything written so far, waiting for open transactions to end.

        The last offset may be a marker, aborted or compacted away, so it is the position that says when.
        """
        start, end = await self.bounds()
        if self.position < start:
            self.seek(start)
        advanced_at = time.monotonic()
        while (before := self.position) < end:
            records = await self._peek(most, wait=0.0)
            if records or self.position > before or self.behind:
                yield records
                self.consume(len(records))
                advanced_at = time.monotonic()
            elif time.monotonic() - advanced_at > self._patience:
                raise TryAgain(
                    f"a transaction at offset {before} of {self.topic.name!r} partition {self.partition} "
                    "does not end. If this repeats, look for it with `kafka-transactions.sh find-hanging`"
                )

    async def bounds(self) -> tuple[int, int]:
        """Return the first offset, and the one after the last, open transactions included."""
        return await self.offset_at(_EARLIEST), await self.offset_at(_LATEST)

    async def stable_end(self) -> int:
        """Return the offset at which the first open transaction begins, or else the end."""
        return await self.offset_at(_LATEST, READ_COMMITTED)

    async def offset_at(self, timestamp_ms: int, isolation: int = READ_UNCOMMITTED) -> int:
        """Find the first offset stamped at or after a time, or -1, following the leader if it moves."""
        request = OffsetRequest(-1, isolation, [(self.topic.name, [(self.partition, timestamp_ms)])])
        deadline = time.monotonic() + self._patience
        if self.client.leader(self._cursor.target).node < 0:
            await self.client.refresh()
        while True:
            try:
                if (leader := self.client.leader(self._cursor.target).node) < 0:
                    raise errors.LeaderNotAvailableError(self.topic.name)
                _, error_code, _, offset = (await self.client.send(leader, request)).topics[0][1][0]
                check(error_code, self.topic.name)
                return int(offset)
            except FAILURES as error:
                self._raise_unless_retriable(error, deadline)
            await asyncio.sleep(0.1)
            await self.client.refresh()

    async def check_in_range(self) -> None:
        """Raise if the log no longer holds the offset that is to be read next."""
        start, end = await self.bounds()
        if not start <= self._next <= end:
            what = "were deleted before they were read" if self._next < start else "have gone from the log"
            first, last = (self._next, start - 1) if self._next < start else (end, self._next - 1)
            raise StreamfilterError(
                f"offsets {first} to {last} of {self.topic.name!r} partition {self.partition} {what}; "
                "to go on without them, choose a position with `streamfilter state rewind`"
            )

    async def _peek(self, most: int, wait: float) -> list[Fetched]:
        before = self._next
        self._unpack(most)
        if not self._records and self._next == before:
            if wait or self.behind or not self._cursor.following:
                await self._wait_for_batches(wait)
            else:
                await asyncio.sleep(0)  # The poll under way would have brought any record.
            self._unpack(most)
        return self._records[:most]

    def _unpack(self, most: int) -> None:
        """Turn batches into records until there are `most`, or enough bytes."""
        cursor = self._cursor
        while len(self._records) < most and self._held_bytes < PIECE_BYTES:
            if (piece := next(self._unpacking, None)) is None:
                if not cursor.batches:
                    break
                after, self._epoch, data = cursor.batches.popleft()
                cursor.buffered -= len(data)
                piece = next(unpacking := unpack(data, after))
                self._unpacking = unpacking
            records, size, after = piece
            if records and records[0].offset < self._next:
                records = [record for record in records if record.offset >= self._next]
            self._next = max(self._next, after)
            if records:
                self._records += records
                self._pieces.append((after, self._epoch, size))
                self._held_bytes += size
        request_fetch(self.client, cursor)

    async def _wait_for_batches(self, wait: float) -> None:
        """Return only on the broker's word, so that a silent broker never looks like a quiet topic."""
        cursor, started = self._cursor, time.monotonic()
        while not cursor.batches:
            if not isinstance(cursor.failure, StreamfilterError):
                cursor.asked = True
                cursor.answered.clear()
                request_fetch(self.client, cursor)
                await cursor.answered.wait()
            if cursor.batches:
                return
            if isinstance(failure := cursor.failure, errors.OffsetOutOfRangeError):
                found = await describe(self.client, [self.topic.name], self.client.leader(cursor.target).node)
                check_unchanged(self.topic, found.get(self.topic.name))
                await self.check_in_range()
            if failure:
                self._raise_unless_retriable(failure, started + self._patience)
            elif cursor.throttled or time.monotonic() - started >= wait - POLL_SECONDS / 2:
                return

    @staticmethod
    def _raise_unless_retriable(error: Exception, deadline: float) -> None:
        raise_if_fatal(error)
        if not isinstance(error, FAILURES) or time.monotonic() > deadline:
            raise error


@asynccontextmanager
async def open_reader(settings: KafkaSettings, topic: Topic, partition: int) -> AsyncIterator[Reader]:
    """Open a reader at offset 0. It shares the process's connections."""
    async with open_client(settings) as client:
        reader = Reader(client, topic, partition, settings.transaction_timeout_ms / 1000)
        try:
            yield reader
        finally:
            reader.close()
