"""From a record's bytes to the messages in it, whatever their format and envelope."""

import codecs
import re
from collections.abc import Callable, Sequence
from typing import Any

from streamfilter.config.input import InputSettings
from streamfilter.config.limits import Limits
from streamfilter.errors import ReadingError
from streamfilter.wire.input.cells import Problem
from streamfilter.wire.input.formats import senml
from streamfilter.wire.input.formats.connect import with_logical_types
from streamfilter.wire.input.formats.influx import parse_influx
from streamfilter.wire.input.formats.json_msgpack import parse_json, parse_msgpack
from streamfilter.wire.input.formats.protobuf import file_parser
from streamfilter.wire.input.formats.schema_registry import Registry, is_framed
from streamfilter.wire.input.paths import DecodedKey, Document, unquoted
from streamfilter.wire.input.scalars import shown, to_name
from streamfilter.wire.reading import Message, Record

_MSGPACK_CONTAINERS = frozenset([*range(0x80, 0xA0), *range(0xDC, 0xE0)])
_CBOR_PACK = re.compile(rb"(?:[\x81-\x97\x9f]|\x98.)[\xa1-\xb7\xbf][\x00-\x08\x20-\x25]", re.DOTALL)
# A tag for one of the first fields, and then a byte that text never has.
_PROTOBUF = re.compile(
    rb"[\x08-\x0a\x0d\x10-\x12\x15\x18-\x1a\x1d].*?[\x00-\x08\x0e-\x1f\x80-\xff]", re.DOTALL
)


class Parser:
    """Parses records in one format. `has_values` says whether a message is read as it is, unopened."""

    def __init__(
        self, settings: InputSettings, limits: Limits, has_values: Callable[[Document, Record], bool]
    ) -> None:
        self._format, self._limits, self._has_values = settings.format, limits, has_values
        address, schema = settings.schema_registry, settings.protobuf_schema
        self.registry = Registry(address, limits.nesting) if address else None
        self._protobuf = file_parser(schema, settings.protobuf_message, limits.nesting) if schema else None

    def messages(self, record: Record, decode_key: bool) -> tuple[Record, list[Document | Problem]]:
        """Return the record, and each message in it out of any envelope, or what is wrong with that one."""
        stamp = record.timestamp
        try:
            documents = self._documents(record, stamp / 1e3 if stamp is not None and stamp >= 0 else None)
            record = self.with_decoded_key(record) if decode_key else record
        except ReadingError as error:
            return record, [Problem(error.reason, str(error))]
        return record, [one if type(one) is dict else _not_a_message(one) for one in documents]

    def _documents(self, record: Record, received: float | None) -> Sequence[Any]:
        value, form = record.value, self._format
        if not value or (value.isspace() and not self._protobuf):
            raise ReadingError("empty", "the value is empty")
        if len(value) > self._limits.record_bytes:
            raise ReadingError("too_large", f"larger than limits.record_bytes, {self._limits.record_bytes}")
        if form == "influx" or (form == "auto" and not self._protobuf and _looks_like_influx(value)):
            return parse_influx(value)
        try:
            parsed = self._parse(value)
        except ReadingError as error:
            has_schema = self._protobuf or (self.registry and value[0] == 0)
            raise error if has_schema else _with_true_format(error, record, value) from None
        if form == "senml" or (form == "auto" and type(parsed) is list and senml.is_pack(parsed)):
            return senml.resolve(parsed, received)
        if type(parsed) is list and parsed:
            return parsed
        if type(parsed) is dict and ("metrics" in parsed or "payload" in parsed):
            return self._unwrap(parsed, record)
        return [_bare(parsed, record)]

    def with_decoded_key(self, record: Record) -> Record:
        """Replace a key in the registry's frame with its text: its fields' values, joined with `/`."""
        if not self.registry or not record.key or not is_framed(record.key):
            return record
        try:
            fields = self.registry.parse(record.key)
        except ReadingError as error:
            raise ReadingError(error.reason, f"the key: {error}") from None
        names = [to_name(part) for part in (fields.values() if type(fields) is dict else [fields])]
        key = DecodedKey("/".join(filter(None, names)).encode() if all(names) else record.key + b"\xff")
        key.fields = fields
        return Message(record.value, key, record.timestamp, record.headers, getattr(record, "topic", None))

    def _parse(self, value: bytes) -> Any:
        form, nesting = self._format, self._limits.nesting
        if self._protobuf and value[0] != 0:  # No Protobuf message begins with a zero byte.
            return self._protobuf(value)
        if self.registry and (value[0] == 0 or form in ("avro", "protobuf")):
            return self.registry.parse(value)
        if value[0] == 0 and form != "msgpack":
            if value[5:6] == b"{":
                return parse_json(value[5:], nesting)
            raise ReadingError(
                "malformed",
                "the value begins with a zero byte; for Avro or Protobuf, set input.schema_registry",
            )
        if form == "msgpack" or (form != "json" and value[0] in _MSGPACK_CONTAINERS):
            return parse_msgpack(value, nesting)
        return parse_json(value, nesting)

    def _unwrap(self, message: Document, record: Record) -> Sequence[Any]:
        """Open a list of `metrics`, Kafka Connect's envelope, or a `payload` of JSON text.

        The outer fields stay within reach, unless an inner one has the same name.
        """
        if "schema" in message and "payload" in message:
            message["payload"] = with_logical_types(message["schema"], message["payload"])
        if self._has_values(message, record):
            return [message]
        metrics, payload = message.get("metrics"), message.get("payload")
        if type(metrics) is list:
            outer = {key: value for key, value in message.items() if key != "metrics"}
            return [outer | item if outer and type(item) is dict else item for item in metrics]
        if isinstance(payload, str) and type(unquoted(payload)) is dict:
            payload = parse_json(payload.encode(errors="surrogatepass"), self._limits.nesting)
        elif "schema" not in message:
            return [message]
        if type(payload) is dict:
            outer = {key: value for key, value in message.items() if key != "schema"}
            return [outer | {"payload": payload} | payload]
        return [_bare(payload, record) if record.key and type(payload) in (int, float) else message]


def _not_a_message(found: object) -> Problem:
    if isinstance(found, ReadingError):
        return Problem(found.reason, str(found))
    return Problem("malformed", f"expected a map of fields, not {shown(found)}")


def _bare(parsed: Any, record: Record) -> Any:
    """Make a message of a lone number, if its record has a key to name it."""
    return {"y": parsed, "value": parsed} if record.key and type(parsed) in (int, float) else parsed


def _looks_like_influx(value: bytes) -> bool:
    if value[0] == 0 or value[0] in _MSGPACK_CONTAINERS or value[0] == ord("{"):
        return False
    return b"=" in value and not value.removeprefix(codecs.BOM_UTF8).lstrip().startswith((b"{", b"["))


def _with_true_format(error: ReadingError, record: Record, value: bytes) -> ReadingError:
    """Name the format of a value that could not be parsed, if it is one that shows."""
    if error.reason != "malformed":
        return error
    if "__value_schema_id" in dict(record.headers or ()):
        cause = "the schema id is in the header __value_schema_id; have the producer put it before the value"
    elif _CBOR_PACK.match(value):
        cause = "the value looks like SenML in CBOR, which is not read; send it as JSON"
    elif _PROTOBUF.match(value[:64]) and not value.lstrip().startswith((b"{", b"[")):
        cause = "the value looks like Protobuf; set input.protobuf_schema"
    else:
        return error
    return ReadingError("malformed", cause)
