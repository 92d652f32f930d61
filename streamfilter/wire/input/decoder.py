"""From a batch of records to readings and dead letters."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamfilter.config import Config
from streamfilter.config.input import as_list
from streamfilter.errors import ReadingError
from streamfilter.wire import columns
from streamfilter.wire.columns import Columns
from streamfilter.wire.input.batch_scanner import scan
from streamfilter.wire.input.column_mapping import ColumnMapper, Share, received_times, seconds
from streamfilter.wire.input.documents import Parser
from streamfilter.wire.input.field_mapping import Mapper, StreamError
from streamfilter.wire.input.formats.schema_registry import is_framed
from streamfilter.wire.input.paths import Document, conditions, is_plain
from streamfilter.wire.input.scalars import shown
from streamfilter.wire.packed import pack
from streamfilter.wire.reading import DeadLetter, Decoded, Reading, Record

log = logging.getLogger(__name__)

_WORTH_COLUMNS = 16
_WORTH_SCANNING = 64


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

    There are three ways, each quicker than the next and taking only what the next would read the same:
    a batch of flat messages that are all alike, messages whose paths are nested keys, and anything.
    """

    def __init__(self, config: Config, default_stream: str | None = None, topic: str | None = None) -> None:
        """`topic` is that of records that do not state their own."""
        self._limits = config.limits
        self._mappers = [Mapper(config, settings, default_stream, topic) for settings in config.inputs]
        by_format: dict[object, list[Mapper]] = {}
        for mapper in self._mappers:
            by_format.setdefault(mapper.settings.parsing(), []).append(mapper)
        self._formats = [_Format(config, mappers) for mappers in by_format.values()]
        alone = self._formats[0] if len(self._formats) == 1 else None
        self._by_column = ColumnMapper(alone.mappers, alone.parser, config.limits) if alone else None
        self._flat_fields = _flat_fields(self._mappers[0]) if len(self._mappers) == 1 else None
        self._untimed = [mapper for mapper in self._mappers if not mapper.has_seen_time]

    async def prepare(self, records: Sequence[Record]) -> None:
        """Fetch the schemas that `decode` will need.

        A `UsageError` is fatal. Any other `StreamfilterError` means: try again later.
        """
        for form in self._formats:
            if registry := form.parser.registry:
                own = [record for record in records if any(mapper.takes(record) for mapper in form.mappers)]
                keys = [record.key for record in own if form.reads_keys]
                await registry.fetch([*(record.value for record in own), *keys])

    def decode(self, records: Sequence[Record]) -> Decoded:
        decoded = self._decode(records)
        if self._untimed and decoded.readings:
            self._warn_of_absent_times()
        return decoded

    def _decode(self, records: Sequence[Record]) -> Decoded:
        if len(records) < _WORTH_COLUMNS or not self._by_column:
            return self._one_by_one(records, range(len(records)))
        try:
            form = self._formats[0]
            keyed = list(map(form.parser.with_decoded_key, records)) if form.reads_keys else records
        except ReadingError:
            return self._one_by_one(records, range(len(records)))
        if len(records) >= _WORTH_SCANNING and (alike := self._scan(keyed)):
            return Decoded(alike, range(len(records)))
        if (share := self._by_column.decode(keyed)) is None:
            return self._one_by_one(records, range(len(records)))
        return _joined(share, self._one_by_one(records, share.left.tolist()), len(records))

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

    def _scan(self, records: Sequence[Record]) -> Columns | None:
        """Read messages of one shape, with no part but a stream, a time, a sensor and values."""
        if not (fields := self._flat_fields) or not (value := records[0].value) or is_framed(value):
            return None
        mapper, (first, problem) = self._mappers[0], self._read(records[0])
        if problem or len(first) != 1 or type(first[0].y) is dict:
            return None
        values = pack([record.value for record in records])
        if values.spans.lengths.max() > self._limits.record_bytes or (found := scan(values)) is None:
            return None
        parts: dict[str, Any] = {part: found[name] for part, name in fields.items() if name in found}
        stream, y, t, sensor = (parts.pop(part, None) for part in ("stream", "y", "t", "sensor"))
        named = all(names is None or (type(names) is list and all(names)) for names in (stream, sensor))
        if parts or type(y) is not np.ndarray or not named or not {"metrics", "payload"}.isdisjoint(found):
            return None
        try:
            stream = stream or [mapper.stream(None, record) for record in records]
        except ReadingError:
            return None
        received, fold = received_times(records), None
        if t is None:
            t = received
        elif type(t) is list or (plain := mapper.clock.of_numbers(t[:, 0])) is None:
            t, fold = seconds(mapper.clock, t if type(t) is list else t[:, 0].tolist())
        else:
            t = plain
        if np.isinf(t).any():
            return None
        y = y if type(first[0].y) is list else y[:, 0]
        return Columns(
            stream, np.ascontiguousarray(y), np.where(np.isnan(t), received, t), received, sensor, fold
        )

    def _warn_of_absent_times(self) -> None:
        for mapper in [mapper for mapper in self._untimed if mapper.has_read]:
            self._untimed.remove(mapper)
            if not mapper.has_seen_time:
                log.warning(
                    "input.time: no message so far has %s, so the Kafka timestamp is used where there is one",
                    " or ".join(as_list(mapper.settings.time)),
                )


def _flat_fields(mapper: Mapper) -> dict[str, Any] | None:
    """Return the field of each part of a reading, if each is a key of its own and nothing is passed over."""
    settings = mapper.settings
    fields = {"stream": settings.stream or "stream", "y": mapper.values, "t": settings.time or "t"}
    fields |= mapper.extras | ({"sensor": settings.sensor} if settings.sensor else {})
    flat = all(isinstance(path, str) and is_plain(path) for path in fields.values())
    selective = settings.where or settings.missing or settings.topic or settings.protobuf_schema
    return fields if flat and not selective and len(set(map(str, fields.values()))) == len(fields) else None


def _joined(share: Share, rest: Decoded, count: int) -> Decoded:
    """Put the readings made by column and those made one by one in the order of their records."""
    skipped = count - len(share.left) - int(np.count_nonzero(np.bincount(share.record_index))) + rest.skipped
    if not rest.readings:
        return Decoded(share.readings, share.record_index.tolist(), rest.dead_letters, skipped)
    index = np.concatenate([share.record_index, np.array(rest.record_index, dtype=np.int64)])
    order = np.argsort(index, kind="stable")
    readings = columns.interleaved([share.readings, rest.readings], order)
    return Decoded(readings, index[order].tolist(), rest.dead_letters, skipped)
