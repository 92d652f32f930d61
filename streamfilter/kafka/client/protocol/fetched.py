"""From the bytes of a fetch to committed records, in pieces of bounded size however they were compressed.

aiokafka's consumer would copy each record into a Python object, stall at an empty control batch, expand a
whole batch at once, and fail on a header name that is not UTF-8.
"""

import gzip
import struct
from collections.abc import Iterator, Sequence
from io import BytesIO
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

import google_crc32c
import zstandard
from aiokafka.codec import lz4_decode, snappy_decode
from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import DefaultRecordBatch
from aiokafka.record.legacy_records import LegacyRecordBatch

from streamfilter.wire.reading import Record

PIECE_BYTES = 4 * 2**20
LARGEST_RECORD = 32 * 2**20
"""A record that expands to more is cut here, and loses its headers."""

_PREFIX = struct.Struct(">qiib")
"""In every format: an offset, the length of what follows, (in format 2) the leader's epoch, the format."""
_HEADER = struct.Struct(">qiibIhiqqqhii")
"""Format 2 goes on: checksum, attributes, last offset, two times, producer, its epoch, sequence, records."""
_LENGTH_ENDS, _CHECKED_FROM = 12, 21
_CODEC, _APPEND_TIME, _TRANSACTIONAL, _CONTROL = 0x07, 0x08, 0x10, 0x20
_ABORT = b"\0\0"
_STREAMS: dict[int, Any] = {
    1: lambda data: gzip.GzipFile(fileobj=BytesIO(data)),
    2: lambda data: BytesIO(snappy_decode(data)),  # These two expand at most 22 and 255 times.
    3: lambda data: BytesIO(lz4_decode(data)),
    4: lambda data: zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True),
}
_timestamp = attrgetter("timestamp")


class Fetched(Record, Protocol):
    @property
    def timestamp(self) -> int:
        """Milliseconds since the epoch, or -1 for a record that has none."""

    @property
    def offset(self) -> int: ...


class _Record(NamedTuple):
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]]


Batch = tuple[int, int, bytes]
"""The offset that follows it, its leader's epoch, and its bytes: none for a marker or an aborted batch."""


def committed_batches(data: bytes, aborted: Sequence[tuple[int, int]]) -> Iterator[Batch]:
    """Split one partition's fetched bytes into batches. The last may be cut short, and is left out."""
    starts = sorted(aborted, key=lambda transaction: -transaction[1])
    aborting: set[int] = set()
    at = 0
    while at + _PREFIX.size <= len(data):
        offset, length, epoch, version = _PREFIX.unpack_from(data, at)
        start, at = at, at + _LENGTH_ENDS + length
        if at > len(data):
            return
        batch = data[start:at]
        if version < 2:
            if not LegacyRecordBatch(batch, version).validate_crc():
                raise CorruptRecordException("a fetched batch fails its checksum")
            yield offset + 1, -1, batch
            continue
        if len(batch) < _HEADER.size:
            raise CorruptRecordException("a fetched batch is shorter than its header")
        _, _, _, _, checksum, attributes, last, _, _, producer, *_ = _HEADER.unpack_from(batch)
        if checksum != google_crc32c.value(batch[_CHECKED_FROM:]):
            raise CorruptRecordException("a fetched batch fails its checksum")
        after = offset + last + 1
        while starts and starts[-1][1] < after:
            aborting.add(starts.pop()[0])
        if attributes & _CONTROL:
            # Compaction can leave the batch without its marker.
            if producer in aborting and any(marker.key[2:] == _ABORT for marker in DefaultRecordBatch(batch)):
                aborting.discard(producer)
            batch = b""
        elif attributes & _TRANSACTIONAL and producer in aborting:
            batch = b""
        yield after, epoch, batch


def unpack(batch: bytes, after: int) -> Iterator[tuple[list[Fetched], int, int]]:
    """Yield a batch's records piece by piece, each with its size in bytes and the offset that follows it."""
    if not batch:
        yield [], 0, after
    elif (version := batch[_PREFIX.size - 1]) < 2:
        records = _stamped(list(LegacyRecordBatch(batch, version)))
        yield records, sum(len(record.value or b"") for record in records), after
    elif batch[_CHECKED_FROM + 1] & _CODEC:
        yield from _expand(batch, after)
    else:
        yield _parse(batch), len(batch), after


def _expand(batch: bytes, after: int) -> Iterator[tuple[list[Fetched], int, int]]:
    """Decompress a batch as a stream, and cut it between records into plain batches."""
    *before, attributes, last, first_time, last_time, producer, epoch, sequence, left = _HEADER.unpack_from(
        batch
    )

    def plain(body: bytes, count: int) -> bytes:
        before[1] = _HEADER.size - _LENGTH_ENDS + len(body)
        rest = (last, first_time, last_time, producer, epoch, sequence, count)
        return _HEADER.pack(*before, attributes & ~_CODEC, *rest) + body

    stream, body = _STREAMS[attributes & _CODEC](batch[_HEADER.size :]), b""
    while len(body := body + stream.read(PIECE_BYTES - len(body))) == PIECE_BYTES:
        count, end = _whole_records(body)
        if count:
            records, body = _parse(plain(body[:end], count)), body[end:]
        else:
            length, start = _read_varint(body, 0)
            count, end = 1, min(start + length, LARGEST_RECORD)
            records, body = _parse_leniently(plain(body + stream.read(end - len(body)), 1)), b""
            for skipped in range(end, start + length, PIECE_BYTES):
                stream.read(min(PIECE_BYTES, start + length - skipped))
        left -= count
        yield records, end, records[-1].offset + 1
    yield _parse(plain(body, left)) if left else [], len(body), after


def _whole_records(body: bytes) -> tuple[int, int]:
    """Count the records that end within `body`, and find where the last of them ends."""
    count = end = 0
    while end + 5 <= len(body):  # A length takes up to five bytes.
        length, start = _read_varint(body, end)
        if start + length > len(body):
            break
        count, end = count + 1, start + length
    return count, end


def _parse(batch: bytes) -> list[Fetched]:
    try:
        return _stamped(list(DefaultRecordBatch(batch)))
    except UnicodeDecodeError:
        return _parse_leniently(batch)


def _stamped(records: list[Any]) -> list[Fetched]:
    """Give -1 to the records whose timestamp aiokafka reads as None."""
    if None not in map(_timestamp, records):
        return records
    return [_Record(r.offset, -1, r.key, r.value, r.headers) if r.timestamp is None else r for r in records]


def _parse_leniently(batch: bytes) -> list[Fetched]:
    """Parse a plain batch in Python, mending header names and allowing its last record to be cut short."""
    offset, *_, attributes, _, first_time, last_time, _, _, _, count = _HEADER.unpack_from(batch)
    at = _HEADER.size

    def number() -> int:
        nonlocal at
        value, at = _read_varint(batch, at) if at < len(batch) else (0, at)
        return value

    def field() -> bytes | None:
        nonlocal at
        if (size := number()) < 0:
            return None
        at += size
        return batch[at - size : at]

    records: list[Fetched] = []
    for _ in range(count):
        number()  # The record's length.
        at += 1  # Its attributes.
        delay, delta, key, value = number(), number(), field(), field()
        headers = [((field() or b"").decode(errors="replace"), field()) for _ in range(number())]
        timestamp = last_time if attributes & _APPEND_TIME else first_time + delay
        records.append(_Record(offset + delta, timestamp, key, value, headers))
    return records


def _read_varint(data: bytes, at: int) -> tuple[int, int]:
    """Read a zigzag varint. Returns it and the index that follows it."""
    bits = shift = 0
    while data[at : at + 1] >= b"\x80":
        bits, shift, at = bits | (data[at] & 127) << shift, shift + 7, at + 1
    bits |= int.from_bytes(data[at : at + 1]) << shift
    return (bits >> 1) ^ -(bits & 1), at + 1
