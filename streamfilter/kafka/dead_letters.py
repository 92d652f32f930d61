"""Writing a record that cannot be used to the dead-letter topic, with why and where it came from."""

from collections.abc import Sequence
from typing import NamedTuple

from streamfilter.kafka.client.fetcher import Fetched
from streamfilter.kafka.client.record_batch import Headers
from streamfilter.kafka.client.topics import Topic
from streamfilter.kafka.client.transaction import Transaction, max_record_bytes, record_bytes
from streamfilter.wire.reading import Record

_DETAIL_BYTES = 500


class DeadLetterRecord(NamedTuple):
    record: Fetched
    topic: str
    partition: int
    """With `topic` and the record's offset, its place in the input."""
    reason: str
    detail: str
    streams: Sequence[str] = ()
    """Those that the record is known to be about."""
    partly_used: bool = False
    """Whether some of its readings were, or may have been, filtered."""


def add_letters(transaction: Transaction, topic: Topic, letters: Sequence[DeadLetterRecord]) -> None:
    for partition in sorted({letter.partition for letter in letters}):
        own = [letter for letter in letters if letter.partition == partition]
        fitted = [_fitted(letter.record, _explanation(letter), max_record_bytes(topic)) for letter in own]
        transaction.add(topic, partition % topic.partitions, *zip(*fitted, strict=True))


def _explanation(letter: DeadLetterRecord) -> Headers:
    detail = letter.detail.encode(errors="replace")[:_DETAIL_BYTES].decode(errors="ignore")
    facts = {
        "reason": letter.reason,
        "detail": detail,
        "origin_topic": letter.topic,
        "origin_partition": letter.partition,
        "origin_offset": letter.record.offset,
        "origin_timestamp": letter.record.timestamp,
    }
    facts |= {"partly_used": "true"} if letter.partly_used else {}
    return [(name, str(fact).encode()) for name, fact in facts.items()]


def _fitted(record: Record, ours: Headers, most: int) -> tuple[bytes | None, bytes | None, Headers]:
    """Return the record whole, or else as much of its key and value as the topic takes."""
    key, value, headers = record.key, record.value, [*record.headers, *ours]
    if record_bytes(key, value, headers) <= most:
        return key, value, headers
    headers = [*ours, ("truncated", b"true")]
    left = max(most - record_bytes(None, None, headers), 0)
    key = key and key[:left]
    return key, value and value[: left - len(key or b"")], headers
