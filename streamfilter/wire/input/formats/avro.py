"""Avro records as the plain values that JSON would have, with times as datetimes."""

import io
import json
import re
from collections.abc import Callable
from datetime import date, datetime, time
from decimal import Decimal
from typing import Any
from uuid import UUID

from streamfilter.errors import ReadingError
from streamfilter.extras import require
from streamfilter.wire.input.formats.connect import logical_value
from streamfilter.wire.input.formats.json_msgpack import check_nesting

_CONNECT = "streamfilter-connect"


def parse_schema(texts: list[str]) -> tuple[Any, dict[str, Any]]:
    """Parse the last schema, which may refer to the others. Also returns the named types."""
    fastavro = require("fastavro", "fastavro", "reading Avro")
    for base in ("int", "long", "bytes", "record"):
        fastavro.read.LOGICAL_READERS[f"{base}-{_CONNECT}"] = _read_connect
    named: dict[str, Any] = {}
    try:
        schema = [fastavro.parse_schema(json.loads(text, object_hook=_marked), named) for text in texts][-1]
    except Exception as error:  # fastavro raises a dozen unrelated types.
        raise ValueError(f"is not valid Avro: {error}") from None
    return schema, named


def avro_parser(texts: list[str], nesting: int) -> Callable[[bytes], Any]:
    """Make a parser for the last schema. Raises `ValueError` for a bad one."""
    schema, named = parse_schema(texts)
    whole, read = "".join(texts), require("fastavro", "fastavro", "reading Avro").schemaless_reader
    needs_converting = re.search(r'"(decimal|uuid|date|time-\w+)"', whole) is not None
    may_nest = len(texts) > 1 or _depth(json.loads(texts[-1]), named) > nesting

    def parse(body: bytes) -> Any:
        stream = io.BytesIO(body)
        try:
            parsed = read(stream, schema, None)
        except Exception as error:
            cause = "" if isinstance(error, EOFError) else str(error)[:200]
            raise ReadingError("malformed", f"not valid Avro: {cause or 'cut short'}") from None
        if stream.tell() != len(body):
            raise ReadingError("malformed", "not valid Avro: bytes follow the record")
        if may_nest:
            check_nesting(parsed, nesting)
        return _plain(parsed) if needs_converting else parsed

    return parse


def _marked(schema: dict[str, Any]) -> dict[str, Any]:
    """Mark a type that only Kafka Connect gives a meaning to, so that fastavro calls `_read_connect`.

    Defaults are dropped. Reading never uses them, and a registry may hold some that fastavro would refuse.
    """
    schema.pop("default", None)
    special = str(schema.get("connect.name")).startswith(("io.debezium.", "org.apache.kafka.connect.data."))
    return {"logicalType": _CONNECT} | schema if special else schema


def _read_connect(value: Any, schema: dict[str, Any], _: Any) -> Any:
    return logical_value(schema.get("connect.name"), schema.get("connect.parameters"), value)


def _depth(schema: Any, named: dict[str, Any]) -> float:
    """Bound how deep a schema's values can nest. One that refers to a named type has no bound."""
    if type(schema) is list:
        return max((_depth(one, named) for one in schema), default=0)
    if type(schema) is dict:
        return 1 + _depth([schema.get(key) for key in ("type", "fields", "items", "values")], named)
    return float("inf") if schema and any(name.endswith(schema) for name in named) else 0


def _plain(node: Any) -> Any:
    kind = type(node)
    if kind is dict:
        return {key: _plain(child) for key, child in node.items()}
    if kind is list:
        return [_plain(child) for child in node]
    if kind is date:
        return datetime.combine(node, time())
    return float(node) if kind is Decimal else str(node) if kind is UUID or kind is time else node
