"""The one way in for every command that takes a file."""

import dataclasses
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import compress
from pathlib import Path

import msgspec
from msgspec.structs import replace

from streamfilter.config import Config
from streamfilter.config.input import InputSettings
from streamfilter.errors import ReadingError
from streamfilter.files.csv.reader import csv_batches
from streamfilter.files.csv.sniffer import SAMPLE_LINES
from streamfilter.files.source import Block, LineSource
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.input.formats.influx import parse_influx
from streamfilter.wire.input.scalars import Clock
from streamfilter.wire.reading import Decoded, Message

_JSON = re.compile(rb'\s*(?:\{\s*["}]|\[\s*\{)')
# A key or an MQTT topic before the message, as `kcat -K` and `mosquitto_sub -v` print them.
_KEYED = re.compile(rb'([^{\["]+?)(?:[:,;|]\s*|\s+)(\{\s*".*\}|\[\s*\{.*\])\s*$')
_PREFIX_TIME = re.compile(
    rb"(?:^|(?<=\s))(?:(?:CreateTime:|LogAppendTime:|^(?=\S+\s))(?P<epoch>1\d{9}(?:\d{3}|\.\d+)?)"
    rb"|(?P<date>\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[-+]\d\d:?\d\d)?))(?!\d)"
)
# What Kafka's console consumer, or a log, prints beside the key.
_NO_KEY = re.compile(
    rb"(?<!\S)(?:(?:Partition|Offset):\d+|NO_HEADERS|NO_TIMESTAMP|null|DEBUG|INFO|WARN\w*)(?!\S)"
)
# A topic and a bare number, among lines whose messages are JSON.
_KEYED_NUMBER = re.compile(rb"([^{\[\"=]*/[^{\[\"=]*?)(?:\s+:)?\s+(-?[0-9]+(?:\.[0-9]+)?)\s*$")
(_BRACE, _EQUALS), _DIGITS = b"{=", b"0123456789"
_CLOCK = Clock(InputSettings())
_KCAT = re.compile(rb'\{\s*"topic":\s*"[^"]*",\s*"partition":')
_BLANK_OR_COMMENT = re.compile(rb"\s*($|#\s|#$|CREATE DATABASE\s)")
_DATA = re.compile(rb'(?:^|[\s,;|"])[-+]?\.?[0-9]')


def read_batches(path: Path, config: Config) -> Iterator[Decoded]:
    """Yield the readings of a file, or of standard input for `-`. Positions are line numbers."""
    with open_source(path, config) as source:
        yield from batches(source, config)


def open_source(path: Path, config: Config, name: str | None = None) -> LineSource:
    return LineSource(path, config.input.encoding, config.limits.record_bytes, name)


def batches(source: LineSource, config: Config, after_line: int = 0) -> Iterator[Decoded]:
    return (csv_batches if is_table(source) else _message_batches)(source, config, after_line)


def is_table(source: LineSource) -> bool:
    """Tell CSV from one message a line. Of a pipe, this reads up to the first data."""
    lines: list[bytes] = []
    for block in source.blocks(consume=False):
        lines += filter(bytes.strip, block.lines[:SAMPLE_LINES])
        if any(_JSON.match(line) or _KEYED.match(line) or _is_influx(line) for line in lines[:20]):
            return False
        if len(lines) >= 20 or any(map(_DATA.search, lines[1:])):
            break
    return bool(lines) and not re.search(r"\.(jsonl|ndjson|json)(\.(gz|bz2|xz))?$", source.name.lower())


def _is_influx(line: bytes) -> bool:
    points = parse_influx(line) if b"=" in line else []
    if not points or isinstance(points[0], ReadingError):
        return False
    # A title such as "Logger rate=5" has the form of a point too.
    return bool(points[0]["tags"] or points[0]["timestamp"]) or line[:1].islower()


def line_decoder(config: Config) -> Decoder:
    return Decoder(
        dataclasses.replace(config, inputs=tuple(map(as_text, config.inputs))), default_stream="default"
    )


def as_text(settings: InputSettings) -> InputSettings:
    """Drop a mapping's binary format, which is its topic's. Lines of a file are text."""
    form = settings.format if settings.format in ("influx", "senml") else "auto"
    return replace(settings, format=form, schema_registry=None, protobuf_schema=None, protobuf_message=None)


class _KcatEnvelope(msgspec.Struct):
    key: str | None = None
    ts: int | None = None


def message_blocks(
    blocks: Iterable[Block], after_line: int = 0
) -> Iterator[tuple[Sequence[int], list[Message]]]:
    """Yield the lines that hold messages as records, with their numbers."""
    for first, lines in blocks:
        start = max(after_line + 1 - first, 0)
        wanted = [line[:1] not in b"#C \t\v\f" or not _BLANK_OR_COMMENT.match(line) for line in lines[start:]]
        if numbers := list(compress(range(first + start, first + len(lines)), wanted)):
            kept = compress(lines[start:], wanted)
            yield (
                numbers,
                [
                    Message(line)
                    if (line[0] == _BRACE and line[2:5] != b"top")
                    or (_EQUALS in line and line[-1] in _DIGITS)
                    else _record(line)
                    for line in kept
                ],
            )


def _record(line: bytes) -> Message:
    """Make a record of a line, with the key and time that a consumer printed beside the message."""
    if _KCAT.match(line):
        with suppress(ValueError, RecursionError):
            found = msgspec.json.decode(line, type=_KcatEnvelope)
            return Message(line, found.key.encode() if found.key else None, found.ts)
    if line.rstrip().endswith((b"}", b"]")) and (keyed := _KEYED.match(line)):
        return Message(keyed[2], *_key_and_time(keyed[1]))
    if b"=" not in line and len(line) < 1024 and (keyed := _KEYED_NUMBER.match(line)):
        return Message(keyed[2], *_key_and_time(keyed[1]))
    return Message(line)


def _key_and_time(prefix: bytes) -> tuple[bytes | None, int | None]:
    """Split what stands before a message. Any time there plays the part of the Kafka timestamp."""
    stamp = None
    if found := _PREFIX_TIME.search(prefix):
        with suppress(ReadingError):
            seconds = _CLOCK.seconds((found["epoch"] or found["date"]).decode())
            stamp, prefix = round(1000 * (seconds or 0)), prefix[: found.start()] + prefix[found.end() :]
    key = _NO_KEY.sub(b"", prefix) if stamp or b"\t" in prefix else prefix
    return key.strip(b" \t:,;|" if stamp else None) or None, stamp


def _message_batches(source: LineSource, config: Config, after_line: int) -> Iterator[Decoded]:
    decoder = line_decoder(config)
    for numbers, records in message_blocks(source.blocks(), after_line):
        yield with_positions(decoder.decode(records), numbers)


def with_positions(decoded: Decoded, positions: Sequence[int]) -> Decoded:
    """Replace the positions of records in their batch with those in their file."""
    letters = [letter._replace(position=positions[letter.position]) for letter in decoded.dead_letters]
    return decoded._replace(
        record_index=list(map(positions.__getitem__, decoded.record_index)), dead_letters=letters
    )
