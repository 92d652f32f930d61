"""Which partition each stream lives on, so that one stream never gets two filters.

A partition claims a stream in a topic that all workers read, then reads that topic to its end, and only
then commits the stream's first posterior. Of two rivals, at least the later sees the other's claim.
"""

import asyncio
from collections import defaultdict
from collections.abc import Collection

from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import StateError, StreamfilterError
from streamfilter.kafka.client.fetcher import Reader
from streamfilter.kafka.client.topics import Topic
from streamfilter.kafka.client.transaction import Transaction, Writer

_FORMAT = b"1"
_MOST_AT_ONCE = 100_000
_RESTORE_GRACE = 3.0


class Claims:
    """One worker's copy of the claims topic. A record's key is `<partition>:<stream>`."""

    def __init__(self, settings: KafkaSettings, topic: Topic) -> None:
        self._settings = settings
        self._topic = topic
        self._held: defaultdict[int, set[bytes]] = defaultdict(set)
        self._offset = 0
        self._reading = asyncio.Lock()

    def unclaimed(self, partition: int, streams: Collection[bytes]) -> set[bytes]:
        return set(streams) - self._held[partition]

    async def reconcile(self, reader: Reader, writer: Writer, partition: int, streams: set[bytes]) -> None:
        """Make the claims those of a restored state, which a crash or an operator may have changed."""
        await self._catch_up(reader)
        await self.release(writer, partition, self._held[partition] - streams)
        await self.claim(reader, writer, partition, streams - self._held[partition])

    async def claim(self, reader: Reader, writer: Writer, partition: int, streams: set[bytes]) -> None:
        if not streams:
            return
        await self._refuse_rivals(reader, partition, streams)
        await self._write(writer, partition, streams, _FORMAT)
        await self._catch_up(reader)
        await self._refuse_rivals(reader, partition, streams)

    async def release(self, writer: Writer, partition: int, streams: set[bytes]) -> None:
        await self._write(writer, partition, streams, None)
        self._held[partition] -= streams

    async def _write(self, writer: Writer, partition: int, streams: set[bytes], value: bytes | None) -> None:
        prefix, names = b"%d:" % partition, list(streams)
        for start in range(0, len(names), _MOST_AT_ONCE):
            keys = [prefix + name for name in names[start : start + _MOST_AT_ONCE]]
            transaction = Transaction()
            transaction.add(self._topic, 0, keys, [value] * len(keys))
            await writer.commit(transaction)

    async def _catch_up(self, reader: Reader, afresh: bool = False) -> None:
        async with self._reading:
            held = defaultdict[int, set[bytes]](set) if afresh else self._held
            reader.seek(0 if afresh else self._offset)
            async for records in reader.to_end():
                for record in records:
                    number, _, stream = (record.key or b"").partition(b":")
                    if record.value not in (_FORMAT, None) or not number.isdigit():
                        raise StateError(
                            f"{self._topic.name!r} holds a record of an unknown format at offset "
                            f"{record.offset}; upgrade streamfilter, or stop the workers and delete it"
                        )
                    if record.value:
                        held[int(number)].add(stream)
                    else:
                        held[int(number)].discard(stream)
            self._held, self._offset = held, reader.position

    def _rival(self, partition: int, streams: set[bytes]) -> tuple[int, bytes] | None:
        shared = ((other, streams & held) for other, held in self._held.items() if other != partition)
        return next(((other, min(both)) for other, both in shared if both), None)

    async def _refuse_rivals(self, reader: Reader, partition: int, streams: set[bytes]) -> None:
        if not self._rival(partition, streams):
            return
        # The other claim may be left over: its owner drops it on restoring, or compaction hid the release.
        await asyncio.sleep(_RESTORE_GRACE)
        await self._catch_up(reader, afresh=True)
        if rival := self._rival(partition, streams):
            other, stream = rival
            first, second = sorted([other, partition])
            settings = self._settings
            remedy = "Key the records by stream, or set kafka.repartition = true"
            if settings.repartition:
                remedy = "Remove one of its two states with `streamfilter state reset`"
            raise StreamfilterError(
                f"the stream {stream.decode(errors='replace')!r} is on partitions {first} and {second} "
                f"of {settings.source!r}, and would get a filter on each. {remedy}"
            )
