"""The records of the repartition topic: copies, and the watermarks between them.

A copy is the input's record unchanged but for one last header, which says where it came from.
"""

from collections.abc import Sequence

import msgspec
import numpy as np

from streamfilter.errors import StateError
from streamfilter.kafka.client.fetcher import Fetched
from streamfilter.kafka.client.record_batch import Headers
from streamfilter.kafka.repartition.merge import Order
from streamfilter.wire import columns
from streamfilter.wire.reading import Decoded

_ORIGIN = "streamfilter.origin.1"
_WATERMARK = "streamfilter.watermark.1"


class _Origin(msgspec.Struct, array_like=True, gc=False):
    partition: int
    offset: int
    timestamp: int
    """Kept here: as the copy's own, an old one would expire it and one in the future be refused."""
    streams: list[str] | None = None
    """Set where the record holds readings for several partitions: those that this copy is for."""
    topic: str | None = None
    order: Order | None = None


class Routed(msgspec.Struct, gc=False):
    """The record as it was on the input topic."""

    key: bytes | None
    value: bytes | None
    timestamp: int
    headers: Sequence[tuple[str, bytes | None]]
    offset: int
    partition: int
    topic: str
    streams: list[str] | None
    order: Order | None
    """Set if the copy must wait for a watermark."""


_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder(_Origin).decode


def wrap(
    record: Fetched, topic: str, partition: int, streams: list[str] | None, order: Order | None
) -> Headers:
    """Return the headers of a record's copy."""
    origin = _Origin(partition, record.offset, record.timestamp, streams, topic, order)
    return [*record.headers, (_ORIGIN, _encode(origin))]


def watermark_headers(watermark: Order) -> Headers:
    """Return the headers of a record that says: every copy up to this order has been written."""
    return [(_WATERMARK, _encode(watermark))]


def unwrap(record: Fetched, first_topic: str, partition: int) -> Routed | Order:
    """Return a copy's original record, or a watermark's order. A copy without a topic is from the first."""
    headers = record.headers
    name, content = headers[-1] if headers else ("", None)
    try:
        if name == _ORIGIN:
            origin = _decode(content or b"")
            return Routed(
                record.key,
                record.value,
                origin.timestamp,
                headers[:-1],
                origin.offset,
                origin.partition,
                origin.topic or first_topic,
                origin.streams,
                origin.order,
            )
        if name == _WATERMARK:
            return msgspec.json.decode(content or b"", type=tuple[int, float])
    except msgspec.DecodeError:
        pass
    if name.startswith("streamfilter.") and name not in (_ORIGIN, _WATERMARK):
        raise StateError(
            f"the record at offset {record.offset} of the repartition topic is from a newer streamfilter; "
            "upgrade this one"
        )
    return Routed(
        record.key, record.value, record.timestamp, headers, record.offset, partition, "", None, None
    )


def own_share(decoded: Decoded, records: Sequence[Routed]) -> Decoded:
    """Drop the readings and dead letters that other partitions have a copy for."""
    if all(record.streams is None for record in records):
        return decoded
    names = columns.parts(decoded.readings, "stream")
    kept = [
        k
        for k, (name, at) in enumerate(zip(names, decoded.record_index, strict=True))
        if (streams := records[at].streams) is None or name in streams
    ]
    # The copy with the record's first reading answers for what could not be decoded.
    first = dict(zip(reversed(decoded.record_index), reversed(names), strict=True))
    letters = [
        letter
        for letter in decoded.dead_letters
        if (streams := records[letter.position].streams) is None
        or first.get(letter.position, streams[0]) in streams
    ]
    return decoded._replace(
        readings=columns.take(decoded.readings, np.array(kept, dtype=np.int64)),
        record_index=[decoded.record_index[k] for k in kept],
        dead_letters=letters,
    )
