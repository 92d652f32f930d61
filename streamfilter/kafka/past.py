"""Reading the input's past as a bystander, in the order in which the daemon would take it."""

from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack

import numpy as np

from streamfilter.config import Config
from streamfilter.kafka.client.browse import TopicRecord, existing_topics, explaining_failure, open_readers
from streamfilter.kafka.client.fetcher import Fetched, Reader
from streamfilter.kafka.repartition.merge import Merger, Orders
from streamfilter.kafka.repartition.routing import route
from streamfilter.wire.input.decoder import Decoder

_CHUNK = 4096


async def read_past(config: Config, since: float | None) -> AsyncIterator[tuple[list[TopicRecord], float]]:
    """Yield the committed records from the time `since` up to now, with the share of them read so far."""
    settings = config.kafka
    async with explaining_failure(settings), AsyncExitStack() as stack:
        readers: list[Reader] = []
        for topic in (await existing_topics(settings, settings.input_topics)).values():
            readers += await open_readers(stack, settings, topic)
        ends = [await _seek(reader, since) for reader in readers]
        decoders = {name: Decoder(config, topic=name) for name in settings.input_topics}
        merger: Merger[TopicRecord] = Merger(len(readers))

        def unread() -> list[int]:
            return [max(end - reader.position, 0) for reader, end in zip(readers, ends, strict=True)]

        total = max(sum(unread()), 1)
        while any(unread()) or any(merger.queues):
            for k, reader in enumerate(readers):
                if reader.position < ends[k] and len(merger.queues[k]) < _CHUNK:
                    fetched = await reader.peek(_CHUNK, wait=0.1)
                    reader.consume(len(fetched))
                    if records := [record for record in fetched if record.offset < ends[k]]:
                        decoder = decoders[reader.topic.name] if settings.repartition else None
                        merger.add(k, _located(reader, records), await _orders(records, decoder, k), 0.0)
            if ready := merger.take(_CHUNK, [left > 0 for left in unread()], np.inf):
                yield ready, 1 - (sum(unread()) + sum(map(len, merger.queues))) / total


async def _seek(reader: Reader, since: float | None) -> int:
    """Go to the first record that is wanted, and return the offset after the last."""
    end = await reader.stable_end()
    start = (await reader.bounds())[0] if since is None else await reader.offset_at(max(int(1000 * since), 0))
    reader.seek(end if start < 0 else start)
    return end


async def _orders(records: Sequence[Fetched], decoder: Decoder | None, rank: int) -> Orders:
    """Order records by timestamp, or with a decoder, just as a copier does."""
    if decoder is None:
        return np.array([max(record.timestamp, 0) for record in records], dtype=complex)
    await decoder.prepare(records)
    return route(records, decoder.decode(records), rank, rank, lambda names: np.zeros(len(names), int))[1]


def _located(reader: Reader, records: Sequence[Fetched]) -> list[TopicRecord]:
    place = reader.topic.name, reader.partition
    return [
        TopicRecord(*place, r.offset, r.key, r.value, None if r.timestamp < 0 else r.timestamp, r.headers)
        for r in records
    ]
