"""A dead letter as it is read back, and as a line of JSON."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec

from streamfilter.errors import UsageError
from streamfilter.files.source import LineSource
from streamfilter.kafka.client.fetcher import Fetched
from streamfilter.wire.reading import Message

_LONGEST_LINE = 2**30


class Origin(msgspec.Struct, frozen=True):
    """A record's place in the input."""

    topic: str
    partition: int
    offset: int
    timestamp: int | None

    @property
    def key(self) -> bytes:
        """Names the record, however often it was dead-lettered. The time tells recreated topics apart."""
        return f"{self.topic}:{self.partition}:{self.offset}:{self.timestamp}".encode()


class Letter(NamedTuple):
    id: str
    """Its partition and offset in the dead-letter topic."""
    reason: str
    detail: str
    origin: Origin
    record: Message
    """As it was in the input."""
    truncated: bool
    partly_used: bool


class Line(msgspec.Struct, kw_only=True, omit_defaults=True):
    """What `list` prints and `resend` reads. Bytes that are not UTF-8 are in the `_base64` fields."""

    id: str
    reason: str = ""
    detail: str = ""
    key: str | None = None
    key_base64: str | None = None
    value: str | None = None
    value_base64: str | None = None
    origin: Origin | None = None
    truncated: bool = False
    partly_used: bool = False
    resent: bool = False


class Content(NamedTuple):
    key: bytes | None
    value: bytes | None


def parse_letter(record: Fetched, partition: int) -> Letter | None:
    """Separate a record's own headers from those that the daemon added. None if it added none."""
    names = [name for name, _ in record.headers]
    starts = [at for at in range(len(names)) if names[at : at + 3] == ["reason", "detail", "origin_topic"]]
    if not starts:
        return None
    facts = {name: (fact or b"").decode(errors="replace") for name, fact in record.headers[starts[-1] :]}
    try:
        place = [int(facts[f"origin_{name}"]) for name in ("partition", "offset")]
    except (KeyError, ValueError):
        return None
    stamp = facts.get("origin_timestamp", "")
    origin = Origin(facts["origin_topic"], place[0], place[1], int(stamp) if stamp.isdecimal() else None)
    return Letter(
        f"{partition}:{record.offset}",
        facts["reason"],
        facts["detail"],
        origin,
        Message(record.value, record.key, origin.timestamp, record.headers[: starts[-1]], origin.topic),
        truncated="truncated" in facts,
        partly_used="partly_used" in facts or facts["reason"] == "posterior_too_large",
    )


def to_line(letter: Letter, resent: bool) -> bytes:
    (key, key_base64), (value, value_base64) = _spelled(letter.record.key), _spelled(letter.record.value)
    line = Line(
        id=letter.id,
        reason=letter.reason,
        detail=letter.detail,
        key=key,
        key_base64=key_base64,
        value=value,
        value_base64=value_base64,
        origin=letter.origin,
        truncated=letter.truncated,
        partly_used=letter.partly_used,
        resent=resent,
    )
    return msgspec.json.encode(line) + b"\n"


def read_lines(path: Path) -> dict[str, Content]:
    """Read what `list` printed, perhaps edited, and return each letter's key and value by its id."""
    chosen: dict[str, Content] = {}
    with LineSource(path, None, _LONGEST_LINE) as source:
        for first, lines in source.blocks():
            for number, text in enumerate(lines, first):
                if text.strip():
                    try:
                        _add_line(chosen, msgspec.json.decode(text, type=Line))
                    except (msgspec.DecodeError, ValueError, RecursionError) as error:
                        raise UsageError(
                            f"{source.name}, line {number}: {error}; expected a line of "
                            "`streamfilter dead-letters list`. Nothing was sent"
                        ) from None
    return chosen


def _add_line(chosen: dict[str, Content], line: Line) -> None:
    content = Content(_bytes(line.key, line.key_base64), _bytes(line.value, line.value_base64))
    if chosen.setdefault(line.id, content) != content:
        raise ValueError(f"the letter {line.id} is given twice, with different contents")


def _spelled(data: bytes | None) -> Sequence[str | None]:
    try:
        return None if data is None else data.decode(), None
    except UnicodeDecodeError:
        return None, base64.b64encode(data or b"").decode()


def _bytes(text: str | None, encoded: str | None) -> bytes | None:
    if text is not None:
        return text.encode()
    return None if encoded is None else base64.b64decode(encoded, validate=True)
