"""The records of the repartition topic: copies, and the watermarks between them.

A copy is the input's record unchanged but for one last header, which says where it came from.
"""

from collections.abc import Sequence
from itertools import repeat
from operator import attrgetter

import msgspec
import numpy as np

from streamfilter.errors import StateError
from streamfilter.kafka.client.fetcher import Fetched
from streamfilter.kafka.client.record_batch import Headers, pack_with_last_header
from streamfilter.kafka.repartition.copiers import InputPartition
from streamfilter.kafka.repartition.merge import Order
from streamfilter.kafka.repartition.routing import Copy
from streamfilter.wire import columns
from streamfilter.wire.packed import Packed, pack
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
    copies: Sequence[Copy], places: Sequence[InputPartition], stamps: Sequence[Order] | None
) -> tuple[Packed, Packed, Packed]:
    """Return the copies' keys, values and encoded headers. `places` has each reader's partition."""
    records = [copy.record for copy in copies]
    origins = [
        _encode(
            (
                place[1],
                record.offset,
                record.timestamp,
                copy.streams if copy.shared else None,
                place[0],
                stamp,
            )
        )
        for copy, record, stamp in zip(copies, records, stamps or repeat(None), strict=False)
        for place in [places[copy.reader]]
    ]
    headers = pack_with_last_header([record.headers for record in records], _ORIGIN, origins)
    return pack([record.key for record in records]), pack([record.value for record in records]), headers


def watermark_headers(watermark: Order) -> Headers:
    """Return the headers of a record that says: every copy up to this order has been written."""
    return [(_WATERMARK, _encode(watermark))]


def unwrap(records: Sequence[Fetched], first_topic: str, partition: int) -> list[Routed | Order]:
    """Return each copy's original record, and each watermark's order.

    A copy that names no topic is from the first. A record that another program wrote gets an empty topic.
    """
    found: list[Routed | Order] = []
    for record in records:
        headers = record.headers
        name, content = headers[-1] if headers else ("", None)
        try:
            if name == _ORIGIN:
                origin = _decode(content or b"")
                found.append(
                    Routed(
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
                )
            elif name == _WATERMARK:
                found.append(msgspec.json.decode(content or b"", type=tuple[int, float]))
            elif name.startswith("streamfilter."):
                raise StateError(
                    f"the record at offset {record.offset} of the repartition topic is from a newer "
                    "streamfilter; upgrade this one"
                )
            else:
                found.append(_foreign(record, partition))
        except msgspec.DecodeError:
            found.append(_foreign(record, partition))
    return found


def _foreign(record: Fetched, partition: int) -> Routed:
    return Routed(
        record.key, record.value, record.timestamp, record.headers, record.offset, partition, "", None, None
    )


def own_share(decoded: Decoded, records: Sequence[Routed]) -> Decoded:
    """Drop the readings and dead letters that other partitions have a copy for."""
    if not any(map(attrgetter("streams"), records)):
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
