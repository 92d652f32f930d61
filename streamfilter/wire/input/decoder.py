"""From a batch of records to readings and dead letters."""

import codecs
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamfilter.config import Config
from streamfilter.errors import ReadingError
from streamfilter.jit import Floats
from streamfilter.wire.columns import Columns
from streamfilter.wire.input.batch_scanner import scan
from streamfilter.wire.input.field_mapping import Mapper
from streamfilter.wire.input.flat_decoder import best_for, flat_fields, typed_decoders
from streamfilter.wire.input.formats import senml
from streamfilter.wire.input.formats.influx import parse_influx
from streamfilter.wire.input.formats.json_msgpack import parse_json, parse_msgpack
from streamfilter.wire.input.formats.schema_registry import Registry
from streamfilter.wire.input.paths import ABSENT
from streamfilter.wire.input.scalars import set_time, shown
from streamfilter.wire.packed import pack
from streamfilter.wire.reading import DeadLetter, Decoded, Reading, Record

_MSGPACK_CONTAINERS = frozenset([*range(0x80, 0xA0), *range(0xDC, 0xE0)])
_PROBES = 16
_WORTH_SCANNING = 64


class Decoder:
    """Reads records as `[input]` directs. What a record gives depends on that record alone.

    There are three ways, each quicker than the next and taking only what the next would read the same:
    a batch that is all alike, a flat message, and anything.
    """

    def __init__(self, config: Config, default_stream: str | None = None) -> None:
        self._settings = config.input
        self._limits = config.limits
        self._mapper = Mapper(config, default_stream)
        self._fields = flat_fields(config) or {}
        self._typed = typed_decoders(config)
        address = config.input.schema_registry
        self._registry = Registry(address, config.limits.nesting) if address else None

    async def prepare(self, records: Sequence[Record]) -> None:
        """Fetch the schemas that `decode` will need.

        A `UsageError` is fatal. Any other `StreamfilterError` means: try again later.
        """
        if self._registry:
            await self._registry.fetch(record.value for record in records)

    def decode(self, records: Sequence[Record]) -> Decoded:
        if len(records) >= _WORTH_SCANNING and (columns := self._decode_alike(records)):
            return Decoded(columns, range(len(records)))
        quick = self._decode_typed(records)
        if all(quick):
            return Decoded(quick, range(len(records)))
        readings: list[Reading] = []
        record_index: list[int] = []
        dead_letters: list[DeadLetter] = []
        skipped = 0
        for position, reading in enumerate(quick):
            found, error = ([reading], None) if reading else self._decode_any(records[position])
            readings += found
            record_index += [position] * len(found)
            if error:
                dead_letters.append(DeadLetter(position, error.reason, str(error)))
            elif not found:
                skipped += 1
        return Decoded(readings, record_index, dead_letters, skipped)

    def _decode_alike(self, records: Sequence[Record]) -> Columns | None:
        """Messages of one shape, with no part but a stream, a time, a sensor and values."""
        first = self._decode_typed(records[:1])[0]
        if first is None:
            return None
        values = pack([record.value for record in records])
        if values.spans.lengths.max() > self._limits.record_bytes or (found := scan(values)) is None:
            return None
        parts: dict[str, Any] = {part: found[name] for part, name in self._fields.items() if name in found}
        stream, y, t, sensor = (parts.pop(part, None) for part in ("stream", "y", "t", "sensor"))
        named = all(names is None or (type(names) is list and all(names)) for names in (stream, sensor))
        if parts or y is None or not named:
            return None
        stamps = np.fromiter([record.timestamp for record in records], dtype=float, count=len(records))
        received = np.where(stamps >= 0, stamps / 1e3, np.nan)
        try:
            stream = stream or [self._mapper.stream(None, record) for record in records]
            t, fold = (received, None) if t is None else self._seconds(t)
        except ReadingError:
            return None
        y = y if type(first.y) is list else y[:, 0]
        return Columns(
            stream, np.ascontiguousarray(y), np.where(np.isnan(t), received, t), received, sensor, fold
        )

    def _seconds(self, times: Floats | list[str]) -> tuple[Floats, Floats | None]:
        clock = self._mapper.clock
        if not isinstance(times, list) and (abs(times) < clock.plain_below).all():
            return times[:, 0], None
        seconds = list(map(clock.seconds, times if isinstance(times, list) else times[:, 0].tolist()))
        return np.array(seconds, dtype=float), np.array([getattr(t, "fold", 0.0) for t in seconds])

    def _decode_typed(self, records: Sequence[Record]) -> list[Any]:
        """For each record its reading, or None to leave it to `_decode_any`."""
        candidates = (best_for(record.value, self._typed) for record in records[:_PROBES])
        decode = next(filter(None, candidates), None)
        if decode is None:
            return [None] * len(records)
        largest, plain_below = self._limits.record_bytes, self._mapper.clock.plain_below
        by_sensor = self._settings.sensor is not None
        readings: list[Any] = []
        for record in records:
            value, stamp = record.value, record.timestamp
            try:
                reading = decode(value) if value and len(value) <= largest else None
                if reading is None or reading.y is ABSENT:
                    raise ValueError
                if type(reading.stream) is not str or not reading.stream:
                    reading.stream = self._typed_stream(reading.stream, record)
                if by_sensor:
                    if reading.sensor is None or reading.sensor == "":
                        raise ValueError
                    reading.sensor = str(reading.sensor)
                if stamp is not None and stamp >= 0:
                    reading.received = stamp / 1e3
                t = reading.t
                if type(t) is not float or not -plain_below < t < plain_below:
                    set_time(reading, None if t is None else self._mapper.clock.seconds(t))
            except (ValueError, RecursionError, MemoryError):
                reading = None
            readings.append(reading)
        return readings

    def _typed_stream(self, field: str | int, record: Record) -> str:
        if field == "" and self._settings.stream:
            raise ValueError
        return self._mapper.stream(field, record)

    def _decode_any(self, record: Record) -> tuple[list[Reading], ReadingError | None]:
        """The record's good readings, and the first thing wrong with it."""
        stamp = record.timestamp
        received = stamp / 1e3 if stamp is not None and stamp >= 0 else None
        try:
            documents = self.documents(record, received)
        except ReadingError as error:
            return [], error
        readings: list[Reading] = []
        problem = None
        for number, document in enumerate(documents, start=1):
            try:
                if isinstance(document, ReadingError):
                    raise document
                if type(document) is not dict:
                    raise ReadingError("malformed", f"expected a map of fields, not {shown(document)}")
                if reading := self._mapper.reading(document, record, received):
                    readings.append(reading)
            except ReadingError as error:
                place = f"item {number} of {len(documents)}: " if len(documents) > 1 else ""
                problem = problem or ReadingError(error.reason, f"{place}{error}")
        return readings, problem

    def documents(self, record: Record, received: float | None = None) -> Sequence[Any]:
        """The messages in a record, out of any envelope: maps of fields, if the record is sound."""
        value, form = record.value, self._settings.format
        if not value or value.isspace():
            raise ReadingError("empty", "the value is empty")
        if len(value) > self._limits.record_bytes:
            raise ReadingError("too_large", f"larger than limits.record_bytes, {self._limits.record_bytes}")
        if form == "influx" or (form == "auto" and _looks_like_influx(value)):
            return parse_influx(value)
        parsed = self._parse(value)
        if form == "senml" or (form == "auto" and type(parsed) is list and senml.is_pack(parsed)):
            return senml.resolve(parsed, received)
        if type(parsed) is list and parsed:
            return parsed
        if type(parsed) is dict and ("metrics" in parsed or "payload" in parsed):
            return [parsed] if self._mapper.has_values(parsed, record) else self._unwrap(parsed)
        return [parsed]

    def _parse(self, value: bytes) -> Any:
        form, nesting = self._settings.format, self._limits.nesting
        if self._registry and (value[0] == 0 or form == "avro"):
            return self._registry.parse(value)
        if value[0] == 0 and form != "msgpack":
            if value[5:6] == b"{":
                return parse_json(value[5:], nesting)
            raise ReadingError(
                "malformed", "the value begins with a zero byte; for Avro, set input.schema_registry"
            )
        if form == "msgpack" or (form != "json" and value[0] in _MSGPACK_CONTAINERS):
            return parse_msgpack(value, nesting)
        return parse_json(value, nesting)

    def _unwrap(self, message: dict[Any, Any]) -> Sequence[Any]:
        """Telegraf's batch of metrics, or the payload of Kafka Connect's envelope."""
        metrics, payload = message.get("metrics"), message.get("payload")
        if type(metrics) is list:
            return metrics
        if "schema" in message and type(payload) is str and payload.startswith("{"):
            payload = parse_json(payload.encode(errors="surrogatepass"), self._limits.nesting)
        if "schema" in message and type(payload) is dict:
            return [{"payload": payload, **payload}]
        return [message]


def _looks_like_influx(value: bytes) -> bool:
    if value[0] == 0 or value[0] in _MSGPACK_CONTAINERS or value[0] == ord("{"):
        return False
    return b"=" in value and not value.removeprefix(codecs.BOM_UTF8).lstrip().startswith((b"{", b"["))
