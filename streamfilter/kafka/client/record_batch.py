"""Records in Kafka's batch format, version 2, framed many at a time.

aiokafka's builder takes a call for each record and works out the checksum in software. Together they cost
more than decoding a reading.
"""

import struct
import time
from collections.abc import Sequence
from functools import reduce
from typing import Any

import google_crc32c
import numpy as np
from aiokafka.record.util import encode_varint

from streamfilter.jit import Bytes, inline, kernel
from streamfilter.wire.packed import Packed, Spans, buffer, copy, pack

Headers = list[tuple[str, bytes | None]]

_BEFORE_CHECKSUM = struct.Struct(">qiibI")
"""First offset, length of what follows, leader's epoch, version, checksum."""
_CHECKED = struct.Struct(">hiqqqhii")
"""Attributes, last offset, first and last time, the producer's id, epoch and sequence number, records."""
_TRANSACTIONAL = 0x10
_FRAME_BYTES = 36
"""The most that a record takes beyond its key, value and headers."""
_NO_HEADERS = pack([]).spans


class Records:
    """Records on their way into batches, stamped with `timestamp` or else the present time."""

    def __init__(
        self,
        keys: Sequence[bytes | None],
        values: Sequence[bytes | None],
        headers: Sequence[Headers] | Packed | None,
        timestamp: int | None = None,
    ) -> None:
        self.parts = (
            pack(keys).spans,
            pack(values).spans,
            _pack_headers(headers).spans if headers else _NO_HEADERS,
        )
        self.count, self.taken = len(keys), 0
        self.time = int(time.time() * 1000) if timestamp is None else timestamp


class RecordBatch:
    """Grows up to `limit` bytes, but takes its first record whatever the size."""

    def __init__(self, limit: int) -> None:
        self.count = 0
        self.size = _BEFORE_CHECKSUM.size + _CHECKED.size
        self._limit = limit
        self._chunks: list[Any] = []
        self._first_time = self._last_time = 0

    def take(self, records: Records) -> None:
        """Add as many of the records not yet taken as fit."""
        if not self.count:
            self._first_time = self._last_time = records.time
        first, room = records.taken, self._limit - self.size
        sizes = np.cumsum(
            sum(part.lengths[first:] for part in records.parts if len(part.starts)) + _FRAME_BYTES
        )
        out = buffer(int(min(sizes[-1], max(room, sizes[0]))))
        delay = records.time - self._first_time
        count, size = _frame(*records.parts, first, self.count, delay, room, out)
        if count:
            self._chunks.append(out[:size])
            self._last_time = max(self._last_time, records.time)
            self.count += count
            self.size += size
            records.taken += count

    def encode(self, producer_id: int, epoch: int, sequence: int) -> list[Any]:
        """Return buffers that make the batch when joined."""
        times = (self._first_time, self._last_time)
        head = _CHECKED.pack(_TRANSACTIONAL, self.count - 1, *times, producer_id, epoch, sequence, self.count)
        checksum = reduce(google_crc32c.extend, self._chunks, google_crc32c.value(head))
        return [_BEFORE_CHECKSUM.pack(0, self.size - 12, -1, 2, checksum), head, *self._chunks]


def _pack_headers(headers: Sequence[Headers] | Packed) -> Packed:
    return headers if isinstance(headers, Packed) else pack(list(map(_encode_headers, headers)))


def pack_with_last_header(
    headers: Sequence[Sequence[tuple[str, bytes | None]]], name: str, contents: Sequence[bytes]
) -> Packed:
    """Encode records' headers, with one more for each, in the form that `Records` takes as it is."""
    before = {
        size: _encode_headers([(name, bytes(size))])[: -size or None] for size in set(map(len, contents))
    }
    return pack(
        [
            _encode_headers([*own, (name, content)]) if own else before[len(content)] + content
            for own, content in zip(headers, contents, strict=True)
        ]
    )


def _encode_headers(headers: Headers) -> bytes:
    out = bytearray()
    encode_varint(len(headers), out.append)
    for name, value in headers:
        for field in (name.encode(), value):
            encode_varint(-1 if field is None else len(field), out.append)
            out += field or b""
    return bytes(out)


@inline
def _varint_size(number: int) -> int:
    bits, size = (number << 1) ^ (number >> 63), 1
    while bits > 127:
        bits, size = bits >> 7, size + 1
    return size


@inline
def _put_varint(out: Bytes, at: int, number: int) -> int:
    bits = (number << 1) ^ (number >> 63)
    while bits > 127:
        out[at] = bits & 127 | 128
        bits, at = bits >> 7, at + 1
    out[at] = bits
    return at + 1


@kernel
def _frame(
    keys: Spans, values: Spans, headers: Spans, first: int, offset: int, delay: int, room: int, out: Bytes
) -> tuple[int, int]:
    """Write records from `first` on, which gets `offset` in its batch. Returns their number and size."""
    at = 0
    for k in range(first, len(keys.starts)):
        size = 1 + _varint_size(delay) + _varint_size(offset)
        for part in (keys, values):
            size += _varint_size(part.lengths[k]) + max(part.lengths[k], 0)
        size += headers.lengths[k] if len(headers.starts) else 1
        if offset and at + _varint_size(size) + size > room:
            return k - first, at
        at = _put_varint(out, at, size)
        out[at] = 0  # Attributes.
        at = _put_varint(out, _put_varint(out, at + 1, delay), offset)
        for part in (keys, values):
            at = _put_varint(out, at, part.lengths[k])
            at = copy(out, at, part.data, part.starts[k], max(part.lengths[k], 0))
        if len(headers.starts):
            at = copy(out, at, headers.data, headers.starts[k], headers.lengths[k])
        else:
            at = _put_varint(out, at, 0)
        offset += 1
    return len(keys.starts) - first, at
