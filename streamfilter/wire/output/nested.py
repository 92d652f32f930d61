"""JSON and MessagePack, the formats that can hold lists and maps."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np
import orjson

from streamfilter.jit import Bytes, Ints
from streamfilter.wire.output import splice
from streamfilter.wire.output.splice import Filling
from streamfilter.wire.output.template import Document, Format, Token, gap
from streamfilter.wire.packed import Packed, list_header


class NestedFormat(Format):
    comma = colon = map_end = list_end = b""

    @abstractmethod
    def encode(self, value: Any) -> bytes: ...

    @abstractmethod
    def map_start(self, size: int, top: bool) -> bytes: ...

    @abstractmethod
    def list_start(self, size: int) -> bytes: ...

    @abstractmethod
    def extend(self, encoded: bytes, fields: dict[str, Any]) -> bytes:
        """Add a few fields to the end of a document that a template has written."""

    def text(self, field: str, value: str | None) -> bytes:
        return self.encode(value)

    def tokens(self, document: Document, narrow: set[str]) -> Iterator[Token]:
        return self._map(document, narrow, top=True)

    def _map(self, fields: Document, narrow: set[str], top: bool = False) -> Iterator[Token]:
        yield self.map_start(len(fields), top)
        for i, (name, value) in enumerate(fields.items()):
            yield self.comma * (i > 0) + self.encode(name) + self.colon
            yield from self._value(value, name in narrow)
        yield self.map_end

    def _value(self, part: Any, narrow: bool) -> Iterator[Token]:
        if (kind := gap(part, narrow)) is not None:
            yield kind
        elif isinstance(part, dict):
            yield from self._map(part, set(part) if narrow else set())
        elif isinstance(part, list | np.ndarray):
            items = part if isinstance(part, list) else list(part.swapaxes(0, 1))
            yield self.list_start(len(items))
            for i, item in enumerate(items):
                yield self.comma * (i > 0)
                yield from self._value(item, narrow)
            yield self.list_end
        else:
            yield self.encode(part)


class Json(NestedFormat):
    comma, colon, map_end, list_end = b",", b":", b"}", b"]"

    def encode(self, value: Any) -> bytes:
        return orjson.dumps(value)

    def map_start(self, size: int, top: bool) -> bytes:
        return b"{"

    def list_start(self, size: int) -> bytes:
        return b"["

    def extend(self, encoded: bytes, fields: dict[str, Any]) -> bytes:
        return b"%b,%b" % (encoded[:-1], orjson.dumps(fields)[1:])

    def texts(self, field: str, values: Packed) -> Packed:
        return splice.json_strings(values)

    def splice(self, filling: Filling, out: Bytes, ends: Ints) -> None:
        splice.as_text(filling, splice.WRITE_NULL, out, ends)


class MessagePack(NestedFormat):
    def encode(self, value: Any) -> bytes:
        return msgspec.msgpack.encode(value)

    def map_start(self, size: int, top: bool) -> bytes:
        """Give the outermost map a 16-bit size, so that `extend` can raise it in place."""
        return b"\xde" + size.to_bytes(2) if top else bytes([0x80 + size])

    def list_start(self, size: int) -> bytes:
        return list_header(size)

    def extend(self, encoded: bytes, fields: dict[str, Any]) -> bytes:
        start = self.map_start(int.from_bytes(encoded[1:3]) + len(fields), top=True)
        return b"%b%b%b" % (start, encoded[3:], self.encode(fields)[1:])

    def texts(self, field: str, values: Packed) -> Packed:
        return splice.msgpack_strings(values)

    def splice(self, filling: Filling, out: Bytes, ends: Ints) -> None:
        splice.as_msgpack(filling, out, ends)


JSON = Json()
NESTED_FORMATS: dict[str, NestedFormat] = {"json": JSON, "msgpack": MessagePack()}
