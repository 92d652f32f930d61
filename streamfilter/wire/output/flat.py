"""CSV, Influx line protocol and Avro: the formats for flat records, such as rows and events."""

import re
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson

from streamfilter.jit import Bytes, Floats, Ints
from streamfilter.wire.output import splice
from streamfilter.wire.output.splice import NOTHING, WHOLE, Filling
from streamfilter.wire.output.template import Document, Format, Token
from streamfilter.wire.packed import STRIDE, Packed, pack


class Csv(Format):
    """RFC 4180, with an empty cell for what is undefined."""

    _FORMULA = re.compile(r"\s*[-=+@＝＋－＠]|[\t\r\n]")
    _SPECIAL = re.compile(r'[",;\t\r\n]|^\s|\s$')

    def header(self, fields: list[str]) -> bytes:
        return b",".join(self.text("", field) for field in fields) + b"\n"

    def tokens(self, document: Document, narrow: set[str]) -> Iterator[Token]:
        for i, (name, part) in enumerate(document.items()):
            yield b"," * (i > 0)
            yield self._gap_or_text(name, part, name in narrow)

    def text(self, field: str, value: str | None) -> bytes:
        """Quote a cell if need be. An apostrophe keeps a spreadsheet from running a name as a formula."""
        cell = "'" + value if value and self._FORMULA.match(value) else value or ""
        return ('"{}"'.format(cell.replace('"', '""')) if self._SPECIAL.search(cell) else cell).encode()

    def splice(self, filling: Filling, out: Bytes, ends: Ints) -> None:
        splice.as_text(filling, splice.LEAVE_EMPTY, out, ends)


class Influx(Format):
    """Line protocol. Names are tags, `t` is the timestamp, and an undefined number has no field."""

    _TAGS = ("model", "reason", "sensor", "stream")
    _COUNTS = ("step", "horizon")
    _UNWRITABLE = re.compile(r"[\x00-\x1f\x7f]|\\(?=[\\,= ]|\Z)|%(?=[01][0-9A-F]|7F|5C|25)")
    """What parsers refuse in a tag or disagree on, and a % that would read as the escape for one."""

    def __init__(self, measurement: str) -> None:
        self._measurement = measurement

    def arrange(self, document: Document) -> Document:
        """Put the tags first and the time last. The count leads the fields, as the first must be defined."""
        first = {name: document[name] for name in (*self._TAGS, *self._COUNTS) if name in document}
        rest = {name: part for name, part in document.items() if name not in ("t", "t_ms")}
        return first | rest | {"t": _nanoseconds(document["t"])}

    def tokens(self, document: Document, narrow: set[str]) -> Iterator[Token]:
        yield self._measurement.encode()
        for name, part in document.items():
            if name not in (*self._TAGS, "t"):
                yield b"%b%b=" % (b" " if name in self._COUNTS else b",", name.encode())
            yield (token := self._gap_or_text(name, part, name in narrow))
            if token == WHOLE:
                yield from (b"i", NOTHING)  # A gap of its own, so that it outlasts a dropped field.

    def text(self, field: str, value: str | None) -> bytes:
        if field not in self._TAGS:
            return b'"%b"' % re.sub(r'["\\]', r"\\\g<0>", re.sub(r"[\r\n]", " ", value or "")).encode()
        writable = self._UNWRITABLE.sub(lambda found: f"%{ord(found[0]):02X}", value or "")
        return ",{}={}".format(field, re.sub("[,= ]", r"\\\g<0>", writable)).encode() if value else b""

    def texts(self, field: str, values: Packed) -> Packed:
        if field == "t":
            return values
        if field in self._TAGS and _are_plain(values, rb"[\x00-\x20\x7f\\,=%]"):
            return splice.prefixed(pack([f",{field}=".encode()])[np.zeros(len(values), np.int64)], values)
        return super().texts(field, values)

    def splice(self, filling: Filling, out: Bytes, ends: Ints) -> None:
        splice.as_text(filling, splice.DROP_FIELD, out, ends)


def _are_plain(values: Packed, special: bytes) -> bool:
    """Say whether no text is empty or needs escaping. Other texts in the same buffer count too."""
    return bool(values.spans.lengths.all()) and not re.search(special, values.spans.data[:-STRIDE].data)


def _nanoseconds(t: Floats) -> Packed:
    """Write a space and each time, to the microsecond. A time that InfluxDB cannot hold is left out."""
    known = abs(t) < 9.2e9
    whole = np.rint(np.where(known, t, 0) * 1e6).astype(np.int64) * 1000
    text = orjson.dumps(whole, option=orjson.OPT_SERIALIZE_NUMPY).translate(bytes.maketrans(b"[,]", b"   "))
    data = np.frombuffer(bytearray(text + bytes(STRIDE)), dtype=np.uint8)
    spaces = np.flatnonzero(data == ord(" "))
    return Packed(data, spaces[:-1], np.diff(spaces) * known)


class Avro(Format):
    """Avro after Confluent's frame: a zero byte and the id under which `avro_schema` is registered."""

    def __init__(self, schema_id: int) -> None:
        self._frame = struct.pack(">bI", 0, schema_id)

    def tokens(self, document: Document, narrow: set[str]) -> Iterator[Token]:
        yield self._frame
        for name, part in document.items():
            yield self._gap_or_text(name, part, name in narrow)

    def text(self, field: str, value: str | None) -> bytes:
        if value is None:
            return b"\0"
        encoded, head = value.encode(), bytearray(b"\2" if field in _OPTIONAL_TEXTS else b"")
        size = 2 * len(encoded)
        while size > 127:
            head.append(size & 127 | 128)
            size >>= 7
        return bytes([*head, size]) + encoded

    def texts(self, field: str, values: Packed) -> Packed:
        lengths, which = np.unique(values.spans.lengths, return_inverse=True)
        heads = [self.text(field, "x" * length).removesuffix(b"x" * length) for length in lengths.tolist()]
        return splice.prefixed(pack(heads)[which], values)

    def splice(self, filling: Filling, out: Bytes, ends: Ints) -> None:
        splice.as_avro(filling, out, ends)


_OPTIONAL_TEXTS = {"sensor"}


def avro_schema(name: str, fields: dict[str, type], narrow: set[str]) -> dict[str, Any]:
    """Describe the records that `Avro` writes for fields of the types `str`, `int` and `float`."""

    def field(name: str, kind: type) -> dict[str, Any]:
        plain = {str: "string", int: "long", float: "float" if name in narrow else "double"}[kind]
        if kind is float or name in (*_OPTIONAL_TEXTS, "t_ms"):
            return {"name": name, "type": ["null", plain], "default": None}
        # With a default, a registry takes a schema that gains the field as compatible with the one before.
        return {"name": name, "type": plain} | ({"default": "ok"} if name == "status" else {})

    described = [field(*item) for item in fields.items()]
    return {"type": "record", "name": name, "namespace": "streamfilter", "fields": described}
