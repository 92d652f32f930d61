"""The things that `init` samples: a table, a file of messages, and a topic."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

from streamfilter.autoconfig.discovery.messages import message_samples
from streamfilter.autoconfig.sample import Sample, table_sample
from streamfilter.config import Config
from streamfilter.files.csv.binding import expected_names
from streamfilter.files.csv.reader import RowDecoder
from streamfilter.files.csv.rows import Rows
from streamfilter.files.csv.sniffer import Table
from streamfilter.files.reader import as_text, is_table, line_decoder, message_blocks, with_positions
from streamfilter.files.source import Block, LineSource
from streamfilter.files.spool import Spool
from streamfilter.kafka.client.browse import TopicRecord
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.input.documents import Parser
from streamfilter.wire.reading import Decoded

_BLOCK_RECORDS, _BLOCK_BYTES = 4096, 2**20


class Chunk(NamedTuple):
    positions: Sequence[int]
    records: list[Any]
    """Rows of cells, or records."""


class Feed(ABC):
    """Its blocks cost little to pass over, and can be read any number of times."""

    name: str
    unit = "line"
    """What a position in it is called."""
    most_bytes = 30 * 2**20
    """Of the records that a sample holds."""
    parsed = 0
    """How many messages its decoders have had to parse, which is slow."""

    @abstractmethod
    def blocks(self) -> Iterator[Block]: ...

    @abstractmethod
    def chunks(self, blocks: Iterable[Block]) -> Iterator[Chunk]: ...

    @abstractmethod
    def samples(self, chunks: Iterable[Chunk], config: Config) -> list[Sample]: ...

    @abstractmethod
    def decoder(self, config: Config) -> Callable[[Chunk], Decoded]:
        """Make a function that reads a chunk as this config would, and gives positions in the feed."""

    def texts(self, records: list[Any]) -> list[bytes]:
        """Return the bytes of each of a block's lines, or of a chunk's records."""
        return [record if type(record) is bytes else record.value or b"" for record in records]

    def _decoding(self, decoder: Decoder) -> Callable[[Chunk], Decoded]:
        def decode(chunk: Chunk) -> Decoded:
            before, decoded = decoder.parsed, decoder.decode(chunk.records)
            self.parsed += decoder.parsed - before
            return with_positions(decoded, chunk.positions)

        return decode


def file_feed(source: LineSource, config: Config) -> Feed:
    source.keep_start()
    return _TableFeed(source, config) if is_table(source) else _LineFeed(source)


class _LineFeed(Feed):
    def __init__(self, source: LineSource) -> None:
        self._source, self.name = source, source.name

    def blocks(self) -> Iterator[Block]:
        return self._source.blocks()

    def chunks(self, blocks: Iterable[Block]) -> Iterator[Chunk]:
        return map(Chunk._make, message_blocks(blocks))

    def samples(self, chunks: Iterable[Chunk], config: Config) -> list[Sample]:
        parser = Parser(as_text(config.input), config.limits, lambda *_: False)
        return message_samples(self.name, map(attrgetter("records"), chunks), parser, config)

    def decoder(self, config: Config) -> Callable[[Chunk], Decoded]:
        return self._decoding(line_decoder(config))


class _TableFeed(_LineFeed):
    most_bytes = 10 * 2**20

    def __init__(self, source: LineSource, config: Config) -> None:
        super().__init__(source)
        self._table = Table(source, config.input, expected_names(config))

    def chunks(self, blocks: Iterable[Block]) -> Iterator[Chunk]:
        return map(Chunk._make, self._table.rows(blocks))

    def samples(self, chunks: Iterable[Chunk], config: Config) -> list[Sample]:
        return [table_sample(self._table, map(Rows._make, chunks), config)]

    def decoder(self, config: Config) -> Callable[[Chunk], Decoded]:
        decoder = RowDecoder(self._table, config)
        return lambda chunk: decoder.decode(Rows(*chunk))

    def texts(self, records: list[Any]) -> list[bytes]:
        if not records or type(records[0]) is bytes:
            return records
        whole = "\r".join(map(",".join, records))  # No cell has a carriage return, since that ends a line.
        return whole.encode(errors="surrogateescape").split(b"\r")


class TopicFeed(Feed):
    """Is given its records with `add`."""

    unit = "sampled record"

    def __init__(self, topic: str) -> None:
        self.name, self.count = f"the topic {topic}", 0
        self.spool = Spool(list[TopicRecord])

    def add(self, records: list[TopicRecord]) -> None:
        size = sum(map(len, self.texts(records)))
        step = min(_BLOCK_RECORDS, _BLOCK_BYTES * len(records) // (size + 1) + 1)
        for start in range(0, len(records), step):
            self.spool.append(records[start : start + step])
        self.count += len(records)

    def blocks(self) -> Iterator[Block]:
        first = 0
        for records in self.spool:
            yield Block(first, records)  # type: ignore[arg-type]
            first += len(records)

    def chunks(self, blocks: Iterable[Block]) -> Iterator[Chunk]:
        return (Chunk(range(first, first + len(records)), records) for first, records in blocks)

    def samples(self, chunks: Iterable[Chunk], config: Config) -> list[Sample]:
        parser = Parser(config.input, config.limits, lambda *_: False)

        def with_schemas(chunk: Chunk) -> list[TopicRecord]:
            if parser.registry:
                asyncio.run(
                    parser.registry.fetch(part for one in chunk.records for part in (one.key, one.value))
                )
            return chunk.records

        return message_samples(self.name, map(with_schemas, chunks), parser, config)

    def decoder(self, config: Config) -> Callable[[Chunk], Decoded]:
        decoder = Decoder(config)
        decode = self._decoding(decoder)

        def with_schemas(chunk: Chunk) -> Decoded:
            if config.input.schema_registry:
                asyncio.run(decoder.prepare(chunk.records))
            return decode(chunk)

        return with_schemas
