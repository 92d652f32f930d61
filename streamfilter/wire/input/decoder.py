"""From a batch of records to readings and dead letters."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from streamfilter.config import Config
from streamfilter.config.input import as_list
from streamfilter.config.limits import Limits
from streamfilter.errors import ReadingError
from streamfilter.wire import columns
from streamfilter.wire.input.cells import Cells, Problem, Problems
from streamfilter.wire.input.documents import Parser
from streamfilter.wire.input.formats.influx import POINT, default_values
from streamfilter.wire.input.formats.schema_registry import Registry
from streamfilter.wire.input.mapper import Mapper, apply_all
from streamfilter.wire.input.parsed import Parsed, ParsedCells
from streamfilter.wire.input.paths import ABSENT, Document, getter, is_field, item_finder
from streamfilter.wire.input.scanning.scanner import FORMATS, Scanner, load_kernel
from streamfilter.wire.input.scanning.table import ScannedCells
from streamfilter.wire.reading import DeadLetter, Decoded, Record

log = logging.getLogger(__name__)

_WORTH_SCANNING = 16
_LONGEST_PATH = 9


class _Format:
    """The mappings that read records in one format, and so share the parsing of each."""

    def __init__(self, config: Config, mappers: list[Mapper]) -> None:
        self.mappers = mappers
        self.parser = Parser(mappers[0].settings, config.limits, self._has_values)
        self.reads_keys = self.parser.registry is not None and any(
            not mapper.settings.stream or any(path.startswith("@key") for path in mapper.paths())
            for mapper in mappers
        )

    def cells(self, messages: list[Parsed], topic: str | None) -> list[tuple[Mapper, Cells]]:
        """Give each mapping its table. Those that run over the same list share one."""
        shared = {within: ParsedCells(messages, within, topic) for within in {m.within for m in self.mappers}}
        has_points = any(POINT in message.document for message in messages)
        return [
            (mapper, ParsedCells(_with_point_values(messages, mapper), "", topic))
            if has_points and not mapper.settings.values
            else (mapper, shared[mapper.within])
            for mapper in self.mappers
        ]

    def _has_values(self, document: Document, record: Record) -> bool:
        return any(
            getter(path)(document, record, item) is not ABSENT
            for mapper in self.mappers
            for item in item_finder(mapper.within)(document)
            for path in as_list(mapper.values)
        )


def _with_point_values(messages: list[Parsed], mapper: Mapper) -> list[Parsed]:
    """Make `y` of the numeric fields of each Influx point that the mapping has no other use for."""
    taken = {path.removeprefix("fields.") for path in mapper.paths(of_numbers=False)}

    def completed(document: Document) -> Document:
        numbers = {name: number for name, number in document[POINT][1].items() if name not in taken}
        return document | {"y": default_values(numbers) if numbers else ABSENT}

    return [
        own._replace(document=completed(own.document)) if POINT in own.document else own for own in messages
    ]


def _scanner_for(mappers: list[Mapper], limits: Limits, registry: Registry | None) -> Scanner | None:
    """Make a scanner for the mappings, unless one of them needs more than nested keys."""
    for mapper in mappers:
        time = as_list(mapper.settings.time)
        fields = [*as_list(mapper.values), *time, *mapper.extras.values()]
        if len(time) > 1 or not all(type(path) is str and is_field(path) for path in fields):
            return None
    paths = [path for mapper in mappers for path in mapper.paths() if is_field(path)]
    form = mappers[0].settings.format
    if mappers[0].settings.protobuf_schema or any("[" in p or p.count(".") >= _LONGEST_PATH for p in paths):
        return None
    formats = [own for own in FORMATS if form in ("auto", own) and (own != "avro" or registry)]
    return Scanner(paths, formats, limits, registry)


class Decoder:
    """Reads records as `[input]` directs. What a record gives depends on that record alone.

    A batch is scanned into cells where its format and paths allow. That takes only the records that it
    would read as the general parser does, and the rest are parsed.
    """

    def __init__(self, config: Config, default_stream: str | None = None, topic: str | None = None) -> None:
        """`topic` is that of records that do not state their own."""
        self._topic = topic
        self.parsed = 0
        """How many messages have needed the general parser."""
        self._mappers = [Mapper(config, settings, default_stream, topic) for settings in config.inputs]
        by_format: dict[object, list[Mapper]] = {}
        for mapper in self._mappers:
            by_format.setdefault(mapper.settings.parsing(), []).append(mapper)
        self._formats = [_Format(config, mappers) for mappers in by_format.values()]
        registry = self._formats[0].parser.registry
        self._scanner = _scanner_for(self._mappers, config.limits, registry) if len(by_format) == 1 else None
        self._loaded: set[str | None] = {None}
        self._untimed = [mapper for mapper in self._mappers if not mapper.has_seen_time]

    async def prepare(self, records: Sequence[Record]) -> None:
        """Fetch the schemas that `decode` will need, and compile its kernel without holding up the loop.

        A `UsageError` is fatal. Any other `StreamfilterError` means: try again later.
        """
        if self._scanner and len(records) >= _WORTH_SCANNING:
            probes = records[:: len(records) // _WORTH_SCANNING]
            if (kind := self._scanner.format_of([record.value for record in probes])) not in self._loaded:
                await asyncio.to_thread(load_kernel, kind)
                self._loaded.add(kind)
        for form in self._formats:
            if registry := form.parser.registry:
                own = records
                if all(mapper.settings.topic for mapper in form.mappers):
                    own = [record for record in own if any(mapper.takes(record) for mapper in form.mappers)]
                keys = [record.key for record in own] if form.reads_keys else []
                await registry.fetch([record.value for record in own] + keys)

    def decode(self, records: Sequence[Record]) -> Decoded:
        decoded = self._decode(records)
        if self._untimed and decoded.readings:
            self._warn_of_absent_times()
        return decoded

    def _decode(self, records: Sequence[Record]) -> Decoded:
        if self._scanner and len(records) >= _WORTH_SCANNING:
            with suppress(ReadingError):  # A key that cannot be decoded.
                form = self._formats[0]
                keyed = list(map(form.parser.with_decoded_key, records)) if form.reads_keys else records
                if cells := self._scanner.scan(keyed, self._topic):
                    return self._scanned(cells, records)
        return self._parsed(records, range(len(records)))

    def _scanned(self, cells: ScannedCells, records: Sequence[Record]) -> Decoded:
        """Map the cells. A record with a problem is parsed after all, so that it is described in one way."""
        readings, index, problems = apply_all([(mapper, cells) for mapper in self._mappers])
        cells.unusual[list(problems)] = True
        rest = Decoded([], [], [])
        if len(left := np.flatnonzero(cells.unusual)):
            kept, rest = np.flatnonzero(~cells.unusual[index]), self._parsed(records, left.tolist())
            readings, index = columns.take(readings, kept), index[kept]
        skipped = len(records) - len(left) - int(np.count_nonzero(np.bincount(index))) + rest.skipped
        if rest.readings:
            index = np.concatenate([index, rest.record_index])
            order = np.argsort(index, kind="stable")
            readings, index = columns.interleaved([readings, rest.readings], order), index[order]
        return Decoded(readings, index.tolist(), rest.dead_letters, skipped)

    def _parsed(self, records: Sequence[Record], positions: Sequence[int]) -> Decoded:
        places: list[tuple[int, int, int]] = []
        """For each message: its record's position, its number there, and how many that record has."""
        messages: dict[_Format, list[Parsed]] = {form: [] for form in self._formats}
        refused = Problems()
        for position in positions:
            for form, own in messages.items():
                if not any(mapper.takes(records[position]) for mapper in form.mappers):
                    continue
                record, documents = form.parser.messages(records[position], form.reads_keys)
                for number, document in enumerate(documents, start=1):
                    if isinstance(document, Problem):
                        refused[len(places)] = document
                    else:
                        own.append(Parsed(len(places), document, record))
                    places.append((position, number, len(documents)))
        self.parsed += len(places)
        work = [pair for form, own in messages.items() if own for pair in form.cells(own, self._topic)]
        readings, index, problems = apply_all(work)
        letters: dict[int, DeadLetter] = {}
        for message, (reason, detail, stream) in sorted((problems | refused).items()):
            position, number, count = places[message]
            detail = f"item {number} of {count}: {detail}" if count > 1 else detail
            letters.setdefault(position, DeadLetter(position, reason, detail, stream))
        record_index = [places[message][0] for message in index.tolist()]
        skipped = len(positions) - len({*record_index, *letters})
        return Decoded(readings, record_index, list(letters.values()), skipped)

    def _warn_of_absent_times(self) -> None:
        for mapper in [mapper for mapper in self._untimed if mapper.has_read]:
            self._untimed.remove(mapper)
            if not mapper.has_seen_time:
                log.warning(
                    "input.time: no message so far has %s, so the Kafka timestamp is used where there is one",
                    " or ".join(as_list(mapper.settings.time)),
                )
