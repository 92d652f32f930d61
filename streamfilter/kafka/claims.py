"""Which partition each stream lives on, so that one stream never gets two filters.

A partition claims a stream in a topic that all workers read, then reads that topic to its end, and only
then commits the stream's first posterior. Of two rivals, the one whose claim is earlier in the log wins.
"""

import asyncio
import shlex
import time
from collections import Counter
from collections.abc import Collection, Iterable

from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import StateError
from streamfilter.kafka.client.connection import TryAgain
from streamfilter.kafka.client.fetcher import open_reader
from streamfilter.kafka.client.topics import Topic
from streamfilter.kafka.client.transaction import Transaction, Writer

RESTORE_GRACE = 3.0
"""Seconds in which partitions that start together have dropped their left-over claims."""

_FORMAT = b"1"
_MOST_AT_ONCE = 100_000
_STALE_SECONDS = 3600.0
"""After so long unread, compaction may have removed a release, so the topic is read from its start."""


class Claims:
    """One worker's copy of the claims topic. A record's key is `<partition>:<stream>`."""

    def __init__(self, settings: KafkaSettings, topic: Topic) -> None:
        self._settings = settings
        self._topic = topic
        self._reading = asyncio.Lock()
        self._forget()

    def _forget(self) -> None:
        self._owners: dict[str, int] = {}
        self._rivals: dict[str, list[int]] = {}
        """Later claims on a stream, in order, until their partitions release them."""
        self._counts = Counter[int]()
        self._offset, self._read_at = 0, time.time()

    def __len__(self) -> int:
        return len(self._owners)

    def owner(self, stream: str) -> int | None:
        """Return the partition that a stream lives on, as of the last `refresh`."""
        return self._owners.get(stream)

    def unclaimed(self, partition: int, streams: Collection[str]) -> list[str]:
        """Return, once each, the streams that the partition does not own."""
        owner = self._owners.get
        if set(map(owner, streams)) <= {partition}:
            return []
        return list(dict.fromkeys(stream for stream in streams if owner(stream) != partition))

    async def refresh(self) -> None:
        """Read the topic to its end."""
        async with self._reading, open_reader(self._settings, self._topic, 0) as reader:
            if time.time() - self._read_at > _STALE_SECONDS:
                self._forget()
            reader.seek(self._offset)
            async for records in reader.to_end():
                for record in records:
                    number, _, stream = (record.key or b"").partition(b":")
                    if record.value not in (_FORMAT, None) or not number.isdigit():
                        raise StateError(
                            f"{self._topic.name!r} holds a record of an unknown format at offset "
                            f"{record.offset}; upgrade streamfilter, or stop the workers and delete it"
                        )
                    (self._add if record.value else self._drop)(int(number), stream.decode(errors="replace"))
                    self._offset = record.offset + 1
                await asyncio.sleep(0)
            self._offset, self._read_at = reader.position, time.time()

    async def reconcile(self, writer: Writer, partition: int, streams: Collection[str]) -> None:
        """Make the claims those of a restored state, which a crash or an operator may have changed."""
        await self.refresh()
        missing = self.unclaimed(partition, streams)
        if self._counts[partition] > len(streams) - len(missing):
            claimed = {stream for stream, owner in self._owners.items() if owner == partition}
            claimed.update(stream for stream, rivals in self._rivals.items() if partition in rivals)
            await self.release(writer, partition, claimed.difference(streams))
        if lost := await self._try_claim(writer, partition, missing):
            await asyncio.sleep(RESTORE_GRACE)
            await self.refresh()
            if lost := self.unclaimed(partition, lost):
                first, second = sorted([self._owners.get(lost[0], partition), partition])
                raise StateError(
                    f"the stream {lost[0]!r} is on partitions {first} and {second} of "
                    f"{self._settings.source!r}, and would get a filter on each. Remove one of its "
                    f"states with `streamfilter state reset --partition {partition} {shlex.quote(lost[0])}`"
                )

    async def claim(self, writer: Writer, partition: int, streams: Collection[str]) -> None:
        """Claim new streams. If another partition was quicker, raise: their posteriors must not go out."""
        if lost := await self._try_claim(writer, partition, streams):
            await self.release(writer, partition, lost)
            raise TryAgain(f"another partition has just claimed the stream {lost[0]!r}")

    async def release(self, writer: Writer, partition: int, streams: Collection[str]) -> None:
        await self._write(writer, partition, streams, None)
        for stream in streams:
            self._drop(partition, stream)

    async def _try_claim(self, writer: Writer, partition: int, streams: Collection[str]) -> list[str]:
        if not streams:
            return []
        await self._write(writer, partition, streams, _FORMAT)
        await self.refresh()
        return self.unclaimed(partition, streams)

    async def _write(
        self, writer: Writer, partition: int, streams: Iterable[str], value: bytes | None
    ) -> None:
        names = list(streams)
        for start in range(0, len(names), _MOST_AT_ONCE):
            keys = [f"{partition}:{name}".encode() for name in names[start : start + _MOST_AT_ONCE]]
            transaction = Transaction()
            transaction.add(self._topic, 0, keys, [value] * len(keys))
            await writer.commit(transaction)

    def _add(self, partition: int, stream: str) -> None:
        if stream not in self._owners:
            self._owners[stream] = partition
        elif partition == self._owners[stream] or partition in self._rivals.get(stream, ()):
            return
        else:
            self._rivals.setdefault(stream, []).append(partition)
        self._counts[partition] += 1

    def _drop(self, partition: int, stream: str) -> None:
        claimants = (
            [self._owners.pop(stream), *self._rivals.pop(stream, ())] if stream in self._owners else []
        )
        if partition in claimants:
            claimants.remove(partition)
            self._counts[partition] -= 1
        if claimants:
            self._owners[stream] = claimants[0]
        if claimants[1:]:
            self._rivals[stream] = claimants[1:]
