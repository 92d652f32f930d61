"""A record on the repartition topic: unchanged but for one last header, which says where it came from."""

from collections.abc import Sequence

import msgspec

from streamfilter.errors import StateError
from streamfilter.kafka.client.fetcher import Fetched
from streamfilter.kafka.client.record_batch import Headers
from streamfilter.wire.reading import Decoded

_HEADER = "streamfilter.origin.1"


class _Origin(msgspec.Struct, array_like=True, gc=False):
    partition: int
    offset: int
    timestamp: int
    """Kept here: as the copy's own, an old one would expire it and one in the future be refused."""
    streams: list[str] | None = None
    """Set where the record holds readings for several partitions: those that this copy is for."""


class Routed(msgspec.Struct, gc=False):
    """The record as it was on the input topic."""

    key: bytes | None
    value: bytes | None
    timestamp: int
    headers: Sequence[tuple[str, bytes | None]]
    offset: int
    partition: int
    streams: list[str] | None


_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder(_Origin).decode


def wrap(record: Fetched, partition: int, streams: list[str] | None = None) -> Headers:
    return [*record.headers, (_HEADER, _encode(_Origin(partition, record.offset, record.timestamp, streams)))]


def unwrap(record: Fetched) -> Routed:
    headers = record.headers
    if not headers or headers[-1][0] != _HEADER:
        raise StateError(
            f"the record at offset {record.offset} of the repartition topic is from a newer streamfilter "
            "or another program; upgrade, or pass over it with `streamfilter state rewind`"
        )
    origin = _decode(headers[-1][1] or b"")
    return Routed(
        record.key,
        record.value,
        origin.timestamp,
        headers[:-1],
        origin.offset,
        origin.partition,
        origin.streams,
    )


def own_share(decoded: Decoded, records: Sequence[Routed]) -> Decoded:
    """Without the readings that other partitions have a copy for."""
    if all(record.streams is None for record in records):
        return decoded
    kept = [
        (reading, position)
        for reading, position in zip(decoded.readings, decoded.record_index, strict=True)
        if (streams := records[position].streams) is None or reading.stream in streams
    ]
    # The copy with the record's first reading answers for what could not be decoded.
    first = dict(zip(reversed(decoded.record_index), reversed(decoded.readings), strict=True))
    letters = [
        letter
        for letter in decoded.dead_letters
        if (streams := records[letter.position].streams) is None or first[letter.position].stream in streams
    ]
    return Decoded(
        [reading for reading, _ in kept], [position for _, position in kept], letters, decoded.skipped
    )
