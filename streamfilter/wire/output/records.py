"""Rows and events, the two flat records: their fields, and their bytes in each format."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import msgspec
import numpy as np

from streamfilter.config.output import OutputSettings, RowField
from streamfilter.errors import ReadingError
from streamfilter.extras import require
from streamfilter.wire.input.formats.influx import parse_influx
from streamfilter.wire.output.flat import Avro, Csv, Influx, avro_schema
from streamfilter.wire.output.nested import NESTED_FORMATS
from streamfilter.wire.output.template import Document, Format, Template
from streamfilter.wire.packed import Packed, pack

_IDENTITY: dict[str, type] = {"stream": str, "model": str, "sensor": str, "step": int, "t": float}
_EXACT = ("step", "horizon", "t", "since", "t_ms")
"""The numbers that `output.precision` leaves alone."""


class RecordType(NamedTuple):
    name: str
    """In Avro."""
    measurement: str
    """In line protocol."""
    fields: dict[str, type]
    single: bool = False
    schema_id: int | None = None

    def avro_schema(self) -> dict[str, Any]:
        return avro_schema(
            self.name, self.fields, set(self.fields).difference(_EXACT) if self.single else set()
        )


def row_type(output: OutputSettings) -> RecordType:
    wanted = [name for name in get_args(RowField) if output.fields is None or name in output.fields]
    fields = _IDENTITY | {name: {"status": str, "t_ms": int}.get(name, float) for name in wanted}
    if output.fields is None and output.schema_id is not None:
        del fields["t_ms"]  # The schema that the user has registered may be older than it.
    return RecordType("Row", "streamfilter", fields, output.precision == "single", output.schema_id)


def forecast_type(output: OutputSettings) -> RecordType:
    """Describe the rows of a forecast, which have a horizon and no value."""
    row = row_type(output)
    kept = (item for item in row.fields.items() if item[0] not in ("value", "status", "z", "t_ms"))
    fields = {"horizon" if name == "step" else name: kind for name, kind in kept}
    return RecordType("Forecast", "streamfilter_forecast", fields, row.single)


def event_type(output: OutputSettings) -> RecordType:
    fields = _IDENTITY | dict.fromkeys(("event", "reason", "detail"), str) | {"since": float}
    return RecordType("Event", "streamfilter_event", fields, schema_id=output.events_schema_id)


class RecordEncoder:
    """Writes records of one type, as `output.format` names or as "csv"."""

    def __init__(self, record: RecordType, format: str) -> None:
        self._record, self._format = record, _format(record, format)
        self._templates: dict[str, Template] = {}

    def encode(self, columns: Document) -> Packed:
        """Encode records from a column for each field. The model may be one name for them all."""
        if not len(columns["t"]):
            return pack([])
        document = {name: columns[name] for name in self._record.fields}
        model = document["model"] if isinstance(document["model"], str) else ""
        if model not in self._templates:
            self._templates[model] = Template(
                document, self._format, single=self._record.single, exact=_EXACT
            )
        return self._templates[model].fill(document)

    def load_kernels(self) -> None:
        """Load the kernels that this format needs, or compile them if this is the first run."""
        example = {str: pack([b"x"]), int: np.ones(1, dtype=np.int64), float: np.ones(1)}
        self.encode({name: example[kind] for name, kind in self._record.fields.items()})

    def header(self) -> bytes:
        """Give what a file of these records starts with."""
        return self._format.header(list(self._record.fields)) if isinstance(self._format, Csv) else b""


def _format(record: RecordType, name: str) -> Format:
    match name:
        case "csv":
            return Csv()
        case "influx":
            return Influx(record.measurement)
        case "avro":
            return Avro(record.schema_id or 0)
    return NESTED_FORMATS[name]


def decode(value: bytes, format: str, record: RecordType) -> Sequence[dict[str, Any]]:
    """Read back what was published. Raises `ValueError` for anything else."""
    try:
        if format == "influx":
            return [_from_point(point, record) for point in parse_influx(value)]
        if format == "avro":
            return [_from_avro(value, record)]
        codec = msgspec.json if format == "json" else msgspec.msgpack
        return [codec.decode(value, type=dict[str, Any])]
    except (msgspec.DecodeError, EOFError, IndexError, OverflowError, RecursionError) as error:
        raise ValueError(str(error) or "it is cut short") from None


def _from_point(point: dict[str, Any] | ReadingError, record: RecordType) -> dict[str, Any]:
    if isinstance(point, ReadingError):
        raise point
    given = point["tags"] | point["fields"] | {"t": point["timestamp"] and point["timestamp"] / 10**9}
    given["t_ms"] = point["timestamp"] and round(1000 * given["t"])
    return {
        name: kind(given[name]) if given.get(name) is not None else None
        for name, kind in record.fields.items()
    }


def _from_avro(value: bytes, record: RecordType) -> dict[str, Any]:
    body = io.BytesIO(value[5:] + b"\0")  # An earlier release's record lacks the last field: make it null.
    found: dict[str, Any] = require("fastavro", "fastavro", "reading Avro").schemaless_reader(
        body, record.avro_schema()
    )
    if value[:1] != b"\0" or body.read() not in (b"", b"\0"):
        raise ValueError("it has another Avro schema")
    return found
