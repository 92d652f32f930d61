"""Where a filter's records come from: a partition of the input, or one of the repartition topic."""

import time
from collections.abc import Sequence
from typing import Any

from msgspec.structs import replace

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
        self._asked_at = self._latest = 0.0

    async def peek(self, most: int, wait: float) -> Sequence[Fetched]:
        self._asked_at = time.time()
        return await self.reader.peek(most, wait)

    def consume(self, records: Sequence[Fetched]) -> None:
        self.reader.consume(len(records))
        self._latest = records[-1].timestamp / 1000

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

    @property
    def complete_until(self) -> float | None:
        """The time up to which every record has been consumed, or None under a backlog.

        A stream counts as silent or idle only up to then, since its readings may be waiting unread.
        """
        if self.behind:
            return None
        return min(self._asked_at, self._latest) if self.reader.held_back else self._asked_at


class RepartitionSource(InputSource):
    """A partition of the repartition topic: the input's own records again, in time order."""

    def __init__(self, reader: Reader, worker: Worker, skip: int) -> None:
        super().__init__(reader)
        self._worker = worker
        self._buffer = ReorderBuffer[Routed](skip)
        self._copied_until = 0.0

    async def peek(self, most: int, wait: float) -> Sequence[Fetched]:
        buffer, reader = self._buffer, self.reader
        if not buffer.ready:
            copied_until, first_topic = (
                self._copiers_caught_up_at(),
                self._worker.config.kafka.input_topics[0],
            )
            records = await super().peek(most, wait)
            for record in records:
                if isinstance(copy := unwrap(record, first_topic, reader.partition), Routed):
                    buffer.add(record.offset, copy.order, copy)
                else:
                    buffer.advance(copy)
            reader.consume(len(records))
            if not records and not self.lag and not reader.behind:
                self._copied_until = copied_until
        return buffer.ready[:most]

    def consume(self, records: Sequence[Fetched]) -> None:
        self._buffer.consume(len(records))
        self._latest = records[-1].timestamp / 1000

    def decode(self, decoder: Decoder, records: Sequence[Any]) -> Decoded:
        if all(record.topic for record in records):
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

    @property
    def complete_until(self) -> float | None:
        """As for the input, but the backlog may be a copier's. Copies come in time order."""
        return None if self.behind else min(self._asked_at, max(self._latest, self._copied_until))

    def _copiers_caught_up_at(self) -> float:
        worker = self._worker
        if not worker.watches_silence or worker.copied is None:
            return 0.0
        stored = map(worker.copied.checkpoints.get, input_partitions(worker.config.kafka, worker.topics))
        return min((checkpoint and checkpoint.caught_up_at) or 0.0 for checkpoint in stored)
