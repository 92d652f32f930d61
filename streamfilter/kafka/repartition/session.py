"""The repartition step: copies each input record, exactly once, to the partition where its stream lives.

There is one router in a group, beside partition 0, because merging needs all of the input in one place.
Its state topic holds a position for each input partition, and the home of each stream that had a state
before repartitioning was switched on.
"""

import asyncio
import logging
import time
import zlib
from collections import defaultdict
from collections.abc import Awaitable, Sequence
from contextlib import AsyncExitStack

import msgspec

from streamfilter.engine import Counters
from streamfilter.kafka.changelog import CHECKPOINT_KEY, Checkpoint, StateLog, decode_checkpoint, seek_start
from streamfilter.kafka.client.connection import LONGEST_POLL, TryAgain
from streamfilter.kafka.client.fetcher import Fetched, Reader, open_reader
from streamfilter.kafka.client.record_batch import Headers
from streamfilter.kafka.client.transaction import Transaction, max_record_bytes, open_writer, record_bytes
from streamfilter.kafka.dead_letters import DeadLetterRecord, add_letters
from streamfilter.kafka.repartition.envelope import wrap
from streamfilter.kafka.repartition.merge import HOLD_SECONDS, Merger, Order
from streamfilter.kafka.session import Session
from streamfilter.kafka.worker import Worker

log = logging.getLogger(__name__)

ROUTER = "router"
"""Stands for a partition number in the router's transactional id."""

_Item = tuple[int, Fetched, list[str]]
"""An input partition, its record, and the streams of the record's readings."""


def home_partition(stream: bytes, partitions: int) -> int:
    return zlib.crc32(stream) % partitions


def checkpoint_key(partition: int) -> bytes:
    return CHECKPOINT_KEY + b":%d" % partition


async def read_router_state(worker: Worker) -> dict[bytes, bytes]:
    settings = worker.config.kafka
    stored: dict[bytes, bytes | None] = {}
    async for pairs in StateLog(settings, worker.topics[settings.router_states], 0):
        stored.update(pairs)
    return {key: value for key, value in stored.items() if value is not None}


async def require_router(worker: Worker) -> None:
    """A position on the input topic may only be overwritten once the router has taken it over."""
    if not await read_router_state(worker):
        raise TryAgain("the repartition step has yet to take over the input")


class RouterSession(Session):
    def __init__(self, worker: Worker) -> None:
        super().__init__(worker)
        self._readers: list[Reader] = []
        self._polls: dict[int, asyncio.Task[list[Fetched]]] = {}
        self._flowing = False
        self._taken = 0
        self._counters = Counters()

    async def open(self, stack: AsyncExitStack) -> None:
        settings, topics = self.settings, self.worker.topics
        await self.refresh_topics()
        self._writer = await stack.enter_async_context(open_writer(settings, ROUTER))
        stored = await read_router_state(self.worker) or await self._take_over()
        self._homes = {key: int(value) for key, value in stored.items() if not key.startswith(CHECKPOINT_KEY)}
        source = topics[settings.input_topic]
        for partition in range(source.partitions):
            reader = await stack.enter_async_context(open_reader(settings, source, partition))
            position = stored.get(checkpoint_key(partition))
            await seek_start(settings, reader, decode_checkpoint(position) if position else None)
            self._readers.append(reader)
        self._merger = Merger[_Item](source.partitions)
        log.info("repartitioning %s into %s", source.name, settings.repartitioned)

    async def _take_over(self) -> dict[bytes, bytes]:
        """Go on from where the filters stopped, and leave their streams where they are."""
        settings = self.settings
        states = self.worker.topics[settings.states]
        stored: dict[bytes, bytes] = {}
        for partition in range(states.partitions):
            streams, position = await self._read_states(partition)
            if position and position.topic != settings.repartitioned:
                async with open_writer(settings, partition):  # A worker may still be reading it directly.
                    streams, position = await self._read_states(partition)
                stored[checkpoint_key(partition)] = msgspec.json.encode(position)
            away = (stream for stream in streams if home_partition(stream, states.partitions) != partition)
            stored.update(dict.fromkeys(away, b"%d" % partition))
        self.transaction.add(
            self.worker.topics[settings.router_states], 0, list(stored), list(stored.values())
        )
        return stored

    async def _read_states(self, partition: int) -> tuple[list[bytes], Checkpoint | None]:
        states = StateLog(self.settings, self.worker.topics[self.settings.states], partition)
        alive: dict[bytes, bool] = {}
        async for pairs in states:
            alive.update((stream, state is not None) for stream, state in pairs)
        return [stream for stream, kept in alive.items() if kept], states.checkpoint

    def abandon(self) -> None:
        super().abandon()
        self.worker.router_lag = 0
        for poll in self._polls.values():
            if not poll.cancel() and not poll.cancelled():
                poll.exception()

    @property
    def behind(self) -> bool:
        return self._flowing

    @property
    def offsets(self) -> dict[tuple[str, int], int]:
        return {
            (reader.topic.name, reader.partition): queue[0][1][1].offset if queue else reader.position
            for reader, queue in zip(self._readers, self._merger.queues, strict=True)
        }

    async def advance(self, wait: float) -> None:
        if self.worker.topics[self.settings.input_topic].partitions > len(self._readers):
            raise TryAgain("the input topic has more partitions")
        await self._poll(wait)
        await self.worker.turn()
        started, size = time.perf_counter(), self.transaction.size
        items = self._merger.take(
            self.batch_size, [reader.behind for reader in self._readers], time.monotonic()
        )
        self._forward(items)
        self.resize_batch(len(items), time.perf_counter() - started, self.transaction.size - size)
        self.worker.router_lag = sum(reader.lag for reader in self._readers)
        self._taken = len(items)
        self._flowing = len(items) >= self.batch_size // 2 or (bool(items) and self.worker.router_lag > 0)

    async def _poll(self, wait: float) -> None:
        """Keep a fetch under way for each partition whose queue is short, and take in those that are back."""
        queues = self._merger.queues
        for partition, reader in enumerate(self._readers):
            if partition not in self._polls and len(queues[partition]) < self.batch_size:
                self._polls[partition] = asyncio.create_task(reader.peek(self.batch_size, LONGEST_POLL))
        timeout = 0 if self._taken else HOLD_SECONDS / 4 if any(queues) else wait or HOLD_SECONDS
        if self._polls:
            await asyncio.wait(self._polls.values(), timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
        for partition in [partition for partition, poll in self._polls.items() if poll.done()]:
            if records := self._polls[partition].result():
                await self.fetch_schemas(records)
                await self.worker.turn()
                self._merger.add(partition, self._ordered(partition, records), time.monotonic())
                self._readers[partition].consume(len(records))
            del self._polls[partition]

    def _ordered(self, partition: int, records: Sequence[Fetched]) -> list[tuple[Order, _Item]]:
        decoded = self.decoder.decode(records)
        streams: list[list[str]] = [[] for _ in records]
        times = [0.0] * len(records)
        for reading, position in zip(decoded.readings, decoded.record_index, strict=True):
            streams[position].append(reading.stream)
            times[position] = reading.t or 0.0
        # A timestamp in the future would hold back all that follows it, so that record goes at once.
        latest = 1000 * (time.time() + 60)
        return [
            ((record.timestamp if record.timestamp <= latest else 0, t), (partition, record, own))
            for record, t, own in zip(records, times, streams, strict=True)
        ]

    def _forward(self, items: list[_Item]) -> None:
        settings, topics = self.settings, self.worker.topics
        target = topics[settings.repartitioned]
        copies: defaultdict[int, list[tuple[Fetched, Headers]]] = defaultdict(list)
        letters = []
        for partition, record, streams in items:
            # A record without a reading goes along too: the filters count and dead-letter it.
            shares = self._shares(streams, target.partitions) or {partition % target.partitions: []}
            wrapped = {
                home: wrap(record, partition, own if len(shares) > 1 else None)
                for home, own in shares.items()
            }
            if all(
                record_bytes(record.key, record.value, headers) <= max_record_bytes(target)
                for headers in wrapped.values()
            ):
                for home, headers in wrapped.items():
                    copies[home].append((record, headers))
            else:
                detail = f"larger than the max.message.bytes of {target.name!r}"
                letters.append(DeadLetterRecord(record, partition, record.offset, "too_large", detail))
                self._counters.dead_letters["", "too_large"] += 1
        for home, own in copies.items():
            keys, values = [record.key for record, _ in own], [record.value for record, _ in own]
            self.transaction.add(target, home, keys, values, [headers for _, headers in own])
        add_letters(self.transaction, topics[settings.dead_letters], settings.input_topic, letters)

    def _shares(self, streams: list[str], partitions: int) -> dict[int, list[str]]:
        shares: dict[int, list[str]] = {}
        for stream in dict.fromkeys(streams):
            key = stream.encode(errors="replace")
            home = self._homes[key] if key in self._homes else home_partition(key, partitions)
            shares.setdefault(home, []).append(stream)
        return shares

    def prepare_commit(self, transaction: Transaction) -> Awaitable[None]:
        topics, offsets = self.worker.topics, self.offsets
        topic_id = topics[self.settings.input_topic].id
        keys = [checkpoint_key(partition) for _, partition in offsets]
        positions = [
            Checkpoint(topic=name, topic_id=topic_id, offset=at) for (name, _), at in offsets.items()
        ]
        transaction.add(
            topics[self.settings.router_states], 0, keys, list(map(msgspec.json.encode, positions))
        )
        counters, self._counters = self._counters, Counters()

        async def commit() -> None:
            await self._writer.commit(transaction)
            self.worker.activity.counters.add(counters)

        return commit()
