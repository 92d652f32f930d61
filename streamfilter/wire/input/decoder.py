"""From a batch of records to readings and dead letters."""

import asyncio
import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from operator import attrgetter

import numpy as np

from streamfilter.config import Config
from streamfilter.config.input import as_list
from streamfilter.errors import ReadingError
from streamfilter.wire import columns
from streamfilter.wire.input.column_mapping import Share, by_column, scanner_for
from streamfilter.wire.input.documents import Parser
from streamfilter.wire.input.field_mapping import Mapper, StreamError
from streamfilter.wire.input.paths import Document, conditions
from streamfilter.wire.input.scalars import shown
from streamfilter.wire.input.scanning.scanner import load_kernel
from streamfilter.wire.reading import DeadLetter, Decoded, Reading, Record

log = logging.getLogger(__name__)

_WORTH_SCANNING = 16


class _Format:
    """The mappings that read records in one format, and so share the parsing of each."""

    def __init__(self, config: Config, mappers: list[Mapper]) -> None:
        self.mappers = mappers
        self.parser = Parser(mappers[0].settings, config.limits, self._has_values)
        self.reads_keys = self.parser.registry is not None and any(map(_reads_keys, mappers))

    def outcomes(self, record: Record) -> Iterator[Reading | ReadingError]:
        """Yield the record's readings, and what is wrong with the rest of it."""
        mappers = [mapper for mapper in self.mappers if mapper.takes(record)]
        if not mappers:
            return
        stamp = record.timestamp
        received = stamp / 1e3 if stamp is not None and stamp >= 0 else None
        try:
            documents = self.parser.documents(record, received)
            record = self.parser.with_decoded_key(record) if self.reads_keys else record
        except ReadingError as error:
            yield error
            return
        for number, document in enumerate(documents, start=1):
            if type(document) is dict:
                found = [one for mapper in mappers for one in mapper.readings(document, record, received)]
            elif isinstance(document, ReadingError):
                found = [document]
            else:
                found = [ReadingError("malformed", f"expected a map of fields, not {shown(document)}")]
            # A message need not hold every quantity, so long as it holds one.
            present = [one for one in found if isinstance(one, Reading) or one.reason != "no_value"]
            for one in present or found:
                if isinstance(one, ReadingError) and len(documents) > 1:
                    one = StreamError(
                        one.reason, f"item {number} of {len(documents)}: {one}", getattr(one, "stream", None)
                    )
                yield one

    def _has_values(self, document: Document, record: Record) -> bool:
        return any(mapper.has_values(document, record) for mapper in self.mappers)


def _reads_keys(mapper: Mapper) -> bool:
    settings = mapper.settings
    paths = [*as_list(settings.stream or "@key"), *as_list(settings.sensor), *as_list(settings.time)]
    return any(path.startswith("@key") for path in [*paths, *dict(conditions(settings.where))])


class Decoder:
    """Reads records as `[input]` directs. What a record gives depends on that record alone.

    A batch is scanned into columns where its format and paths allow. That takes only the records that it
    would read as the general parser does, and the rest are read one by one.
    """

    def __init__(self, config: Config, default_stream: str | None = None, topic: str | None = None) -> None:
        """`topic` is that of records that do not state their own."""
        self._limits = config.limits
        self._mappers = [Mapper(config, settings, default_stream, topic) for settings in config.inputs]
        by_format: dict[object, list[Mapper]] = {}
        for mapper in self._mappers:
            by_format.setdefault(mapper.settings.parsing(), []).append(mapper)
        self._formats = [_Format(config, mappers) for mappers in by_format.values()]
        registry = self._formats[0].parser.registry
        self._scanner = scanner_for(self._mappers, config.limits, registry) if len(by_format) == 1 else None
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
                if all(mapper.topics for mapper in form.mappers):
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
                if table := self._scanner.scan(list(map(attrgetter("value"), records))):
                    share = by_column(self._mappers, table, keyed)
                    return _joined(share, self._one_by_one(records, share.left.tolist()), len(records))
        return self._one_by_one(records, range(len(records)))

    def _one_by_one(self, records: Sequence[Record], positions: Sequence[int]) -> Decoded:
        readings: list[Reading] = []
        record_index: list[int] = []
        dead_letters: list[DeadLetter] = []
        skipped = 0
        for position in positions:
            found, problem = self._read(records[position])
            readings += found
            record_index += [position] * len(found)
            if problem:
                dead_letters.append(
                    DeadLetter(position, problem.reason, str(problem), getattr(problem, "stream", None))
                )
            elif not found:
                skipped += 1
        return Decoded(readings, record_index, dead_letters, skipped)

    def _read(self, record: Record) -> tuple[list[Reading], ReadingError | None]:
        """Return the record's good readings, and the first thing wrong with it."""
        readings: list[Reading] = []
        problem = None
        for form in self._formats:
            for one in form.outcomes(record):
                if isinstance(one, Reading):
                    readings.append(one)
                else:
                    problem = problem or one
        return readings, problem

    def _warn_of_absent_times(self) -> None:
        for mapper in [mapper for mapper in self._untimed if mapper.has_read]:
            self._untimed.remove(mapper)
            if not mapper.has_seen_time:
                log.warning(
                    "input.time: no message so far has %s, so the Kafka timestamp is used where there is one",
                    " or ".join(as_list(mapper.settings.time)),
                )


def _joined(share: Share, rest: Decoded, count: int) -> Decoded:
    """Put the readings made by column and those made one by one in the order of their records."""
    skipped = count - len(share.left) - int(np.count_nonzero(np.bincount(share.record_index))) + rest.skipped
    if not rest.readings:
        return Decoded(share.readings, share.record_index.tolist(), rest.dead_letters, skipped)
    index = np.concatenate([share.record_index, np.array(rest.record_index, dtype=np.int64)])
    order = np.argsort(index, kind="stable")
    readings = columns.interleaved([share.readings, rest.readings], order)
    return Decoded(readings, index[order].tolist(), rest.dead_letters, skipped)
