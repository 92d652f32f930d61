"""The two things that `init` samples: a file, and a topic."""

import asyncio
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Protocol

from streamfilter.autoconfig.discovery.messages import message_samples
from streamfilter.autoconfig.sample import Sample, table_sample
from streamfilter.config import Config
from streamfilter.files.csv.binding import expected_names
from streamfilter.files.csv.sniffer import Table
from streamfilter.files.reader import as_text, batches, is_table, message_blocks
from streamfilter.files.source import LineSource
from streamfilter.files.stderr import note
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.input.documents import Parser
from streamfilter.wire.reading import Decoded, Record

MOST_ROWS, MOST_RECORDS = 20_000, 40_000


class Feed(Protocol):
    name: str
    unit: str
    """What a position in it is called."""

    def samples(self, config: Config) -> list[Sample]: ...

    def batches(self, config: Config) -> Iterator[Decoded]:
        """Read what was sampled, as this config would."""


class FileFeed:
    unit = "line"

    def __init__(self, source: LineSource) -> None:
        source.keep_start(MOST_ROWS)
        self._source, self.name, self._rows = source, source.name, MOST_ROWS

    def samples(self, config: Config) -> list[Sample]:
        if is_table(self._source):
            table = Table(self._source, config.input, expected_names(config))
            sample = table_sample(table, islice(table.rows(), 5), config)
            self._rows = len(sample)
            return [sample]
        records = (own for _, own in islice(message_blocks(self._source), 6))
        parser = Parser(as_text(config.input), config.limits, lambda *_: False)
        return message_samples(self.name, records, parser, config)

    def batches(self, config: Config) -> Iterator[Decoded]:
        room = self._rows * len(config.inputs)
        for readings, lines, dead_letters, skipped, _ in batches(self._source, config):
            if len(readings) > room:
                dead_letters = [letter for letter in dead_letters if letter.position < lines[room]]
                yield Decoded(readings[:room], lines[:room], dead_letters, skipped)
                note(f"The sample is the start of {self.name}, up to line {lines[room]:,}.")
                return
            room -= len(readings)
            yield Decoded(readings, lines, dead_letters, skipped)


class TopicFeed:
    unit = "sampled record"

    def __init__(self, topic: str, records: Sequence[Record]) -> None:
        self.name, self._records = f"the topic {topic}", records

    def samples(self, config: Config) -> list[Sample]:
        parser = Parser(config.input, config.limits, lambda *_: False)
        if parser.registry:
            asyncio.run(
                parser.registry.fetch(part for record in self._records for part in (record.key, record.value))
            )
        return message_samples(self.name, [self._records], parser, config)

    def batches(self, config: Config) -> Iterator[Decoded]:
        decoder, room = Decoder(config), MOST_RECORDS * len(config.inputs)
        asyncio.run(decoder.prepare(self._records))
        for start in range(0, len(self._records), 1024):
            readings, index, letters, skipped, _ = decoder.decode(self._records[start : start + 1024])
            letters = [letter._replace(position=start + letter.position) for letter in letters]
            yield Decoded(readings, [start + k for k in index], letters, skipped)
            if (room := room - len(readings)) <= 0:
                return
