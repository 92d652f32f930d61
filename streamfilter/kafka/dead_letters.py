"""Records that cannot be used: what is written about them, and the cap on their share."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from streamfilter.config.limits import Limits
from streamfilter.errors import StreamfilterError
from streamfilter.kafka.client.record_batch import Headers
from streamfilter.kafka.client.topics import Topic
from streamfilter.kafka.client.transaction import Transaction, max_record_bytes, record_bytes
from streamfilter.wire.reading import Record

_DETAIL_BYTES = 500


class DeadLetterRecord(NamedTuple):
    record: Record
    partition: int
    offset: int
    """With `partition`, the record's place in the input topic."""
    reason: str
    detail: str


def add_letters(
    transaction: Transaction, topic: Topic, source: str, letters: Sequence[DeadLetterRecord]
) -> None:
    for partition in sorted({letter.partition for letter in letters}):
        own = [letter for letter in letters if letter.partition == partition]
        fitted = [
            _fitted(letter.record, _explanation(letter, source), max_record_bytes(topic)) for letter in own
        ]
        transaction.add(topic, partition % topic.partitions, *zip(*fitted, strict=True))


def _explanation(letter: DeadLetterRecord, source: str) -> Headers:
    detail = letter.detail.encode(errors="replace")[:_DETAIL_BYTES].decode(errors="ignore")
    facts = {
        "reason": letter.reason,
        "detail": detail,
        "origin_topic": source,
        "origin_partition": letter.partition,
        "origin_offset": letter.offset,
        "origin_timestamp": letter.record.timestamp,
    }
    return [(name, str(fact).encode()) for name, fact in facts.items()]


def _fitted(record: Record, ours: Headers, most: int) -> tuple[bytes | None, bytes | None, Headers]:
    """The record whole, or else as much of its key and value as the topic takes."""
    key, value, headers = record.key, record.value, [*record.headers, *ours]
    if record_bytes(key, value, headers) <= most:
        return key, value, headers
    headers = [*ours, ("truncated", b"true")]
    left = max(most - record_bytes(None, None, headers), 0)
    key = key and key[:left]
    return key, value and value[: left - len(key or b"")], headers


def count_letters(
    window: tuple[int, int], records: int, letters: Sequence[DeadLetterRecord], limits: Limits
) -> tuple[int, int]:
    """Add a batch to the window's (records, dead letters). Raises if the batch takes it past the cap.

    The window is stored with the position, so restarting does not drain the topic bit by bit. A batch
    that is itself under the share always passes, so a corrected config gets going again.
    """
    seen, dead = window[0] + records, window[1] + len(letters)
    share = limits.dead_letter_share
    if dead > share * max(seen, limits.dead_letter_window) and len(letters) > share * records:
        reason = Counter(letter.reason for letter in letters).most_common(1)[0][0]
        example = next(letter for letter in letters if letter.reason == reason)
        raise StreamfilterError(
            f"{dead} of the last {seen} records are unusable, over limits.dead_letter_share ({share:g}); "
            f"stopping so that the rest stay unread. For example partition {example.partition}, offset "
            f"{example.offset}: {reason}: {example.detail}. Correct the config or the producer; to "
            "dead-letter them all, set limits.dead_letter_share = 1"
        )
    return (0, 0) if seen >= limits.dead_letter_window else (seen, dead)
