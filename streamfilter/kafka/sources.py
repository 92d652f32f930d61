"""Where a filter's records come from: a partition of the input, or one of the repartition topic."""

import time
from collections.abc import Sequence
from operator import attrgetter
from typing import Any

from msgspec.structs import replace

from streamfilter.kafka.catch_up import CatchUp
from streamfilter.kafka.client.fetcher import Fetched, Reader
from streamfilter.kafka.repartition.copiers import input_partitions
from streamfilter.kafka.repartition.envelope import Routed, own_share, unwrap
from streamfilter.kafka.repartition.watermarks import ReorderBuffer
from streamfilter.kafka.worker import Worker
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.reading import DeadLetter, Decoded


class InputSource:
    """A partition of the input topic, read directly."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self._catch_up = CatchUp()

    async def peek(self, most: int, wait: float) -> Sequence[Fetched]:
        return await self.reader.peek(most, wait)

    def consume(self, records: Sequence[Fetched]) -> None:
        self.reader.consume(len(records))

    def decode(self, decoder: Decoder, records: Sequence[Any]) -> Decoded:
        return decoder.decode(records)

    def origin(self, record: Any) -> tuple[str, int]:
        """Return the topic and partition that a record was sent to."""
        return self.reader.topic.name, self.reader.partition

    @property
    def behind(self) -> bool:
        return self.reader.behind

    @property
    def lag(self) -> int:
        return self.reader.lag

    @property
    def position(self) -> tuple[int, int]:
        """The checkpoint's `offset` and `skip`."""
        return self.reader.position, 0

    def complete_until(self) -> float:
        """Return the time, by the daemon's clock, up to which every record has been consumed, or 0."""
        if not self.reader.awaits_producers:
            self._catch_up.advance(self.reader.position, *self.reader.end)
        return self._catch_up.time

    @property
    def expiry_time(self) -> float:
        """The time to hold the streams' last Kafka timestamps against."""
        return self._catch_up.time


class RepartitionSource(InputSource):
    """A partition of the repartition topic: the input's own records again, in time order."""

    def __init__(self, reader: Reader, worker: Worker, skip: int) -> None:
        super().__init__(reader)
        self._worker = worker
        self._buffer = ReorderBuffer[Routed](skip)
        self._latest = self._copied_until = 0.0
        self._copiers_word = (0.0, 0.0)
        """Up to when the copiers say that they have copied, and when that was heard."""

    async def peek(self, most: int, wait: float) -> Sequence[Fetched]:
        buffer, reader = self._buffer, self.reader
        if not buffer.ready:
            first_topic = self._worker.config.kafka.input_topics[0]
            records = await super().peek(most, wait)
            offsets = [record.offset for record in records]
            found: list[Any] = unwrap(records, first_topic, reader.partition)
            if set(map(type, found)) == {Routed} and not any(map(attrgetter("order"), found)):
                buffer.add_in_order(offsets, found)
            else:
                for offset, copy in zip(offsets, found, strict=True):
                    if isinstance(copy, Routed):
                        buffer.add(offset, copy.order, copy)
                    else:
                        buffer.advance(copy)
            reader.consume(len(records))
        return buffer.ready[:most]

    def consume(self, records: Sequence[Fetched]) -> None:
        self._buffer.consume(len(records))
        self._latest = records[-1].timestamp / 1000

    def decode(self, decoder: Decoder, records: Sequence[Any]) -> Decoded:
        if all(map(attrgetter("topic"), records)):
            return own_share(decoder.decode(records), records)
        foreign = [at for at, record in enumerate(records) if not record.topic]
        blanked = [record if record.topic else replace(record, value=None) for record in records]
        decoded = own_share(decoder.decode(blanked), blanked)
        detail = "another program wrote this record to the repartition topic; send it to the input topic"
        letters = [DeadLetter(at, "wrong_topic", detail) for at in foreign]
        letters += [letter for letter in decoded.dead_letters if letter.position not in foreign]
        return decoded._replace(dead_letters=letters)

    def origin(self, record: Any) -> tuple[str, int]:
        return record.topic or self.reader.topic.name, record.partition

    @property
    def behind(self) -> bool:
        return bool(self._buffer.ready) or self.reader.behind

    @property
    def lag(self) -> int:
        return self.reader.lag + len(self._buffer)

    @property
    def position(self) -> tuple[int, int]:
        first = self._buffer.first_offset
        return self.reader.position if first is None else first, self._buffer.skip

    def complete_until(self) -> float:
        """As for the input, but the backlog may be a copier's. Its word counts once a later fetch is back."""
        end, as_of = self.reader.end
        if as_of >= self._copiers_word[1]:
            self._copied_until = self._copiers_word[0]
            self._copiers_word = (self._copiers_caught_up_at(), time.time())
        self._catch_up.advance(self.position[0], end, self._copied_until)
        return self._catch_up.time

    @property
    def expiry_time(self) -> float:
        """That of the newest record here: copies come in time order."""
        return min(self.reader.end[1], self._latest)

    def _copiers_caught_up_at(self) -> float:
        worker = self._worker
        assert worker.copied
        stored = map(worker.copied.checkpoints.get, input_partitions(worker.config.kafka, worker.topics))
        return min((checkpoint and checkpoint.caught_up_at) or 0.0 for checkpoint in stored)
