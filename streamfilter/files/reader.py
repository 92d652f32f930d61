"""The one way in for every command that takes a file."""

import dataclasses
import re
from collections.abc import Iterator
from itertools import compress
from pathlib import Path

from msgspec.structs import replace

from streamfilter.config import Config
from streamfilter.config.input import InputSettings
from streamfilter.errors import ReadingError, UsageError
from streamfilter.files.csv.reader import csv_batches
from streamfilter.files.csv.sniffer import SAMPLE_LINES
from streamfilter.files.source import LineSource
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.input.formats.influx import parse_influx
from streamfilter.wire.reading import Decoded, Message

_JSON = re.compile(rb'\s*(?:\{\s*["}]|\[\s*\{)')
_BLANK_OR_COMMENT = re.compile(rb"\s*($|#\s)")
_DATA = re.compile(rb'(?:^|[\s,;|"])[-+]?\.?[0-9]')


def read_batches(path: Path, config: Config) -> Iterator[Decoded]:
    """The readings of a CSV or JSON Lines file, or of standard input for `-`. Positions are line numbers."""
    with open_source(path, config) as source:
        yield from batches(source, config)


def open_source(path: Path, config: Config) -> LineSource:
    return LineSource(path, config.input.encoding, config.limits.record_bytes)


def batches(source: LineSource, config: Config, after_line: int = 0) -> Iterator[Decoded]:
    return (csv_batches if is_table(source) else _message_batches)(source, config, after_line)


def is_table(source: LineSource) -> bool:
    """Whether it is CSV, rather than one message a line. Of a pipe, this reads up to the first data."""
    lines: list[bytes] = []
    for block in source.blocks(consume=False):
        lines += filter(bytes.strip, block.lines[:SAMPLE_LINES])
        if len(lines) > 1 and re.fullmatch(rb"\s*(\[|\{|\[\s*\{)\s*", lines[0]) and lines[1][:1].isspace():
            raise UsageError(
                f"{source.name} is JSON spread over lines, where JSON Lines has one reading a line; "
                "jq -c '.[]' converts a list"
            )
        if any(_JSON.match(line) or _is_influx(line) for line in lines[:20]):
            return False
        if len(lines) >= 20 or any(map(_DATA.search, lines[1:])):
            break
    return bool(lines) and not source.name.lower().endswith((".jsonl", ".ndjson", ".json"))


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


def _message_batches(source: LineSource, config: Config, after_line: int) -> Iterator[Decoded]:
    decoder = line_decoder(config)
    for first, lines in source.blocks():
        start = max(after_line + 1 - first, 0)
        wanted = [line[:1] == b"{" or not _BLANK_OR_COMMENT.match(line) for line in lines[start:]]
        numbers = list(compress(range(first + start, first + len(lines)), wanted))
        if numbers:
            decoded = decoder.decode(list(map(Message, compress(lines[start:], wanted))))
            dead_letters = [
                letter._replace(position=numbers[letter.position]) for letter in decoded.dead_letters
            ]
            yield Decoded(
                decoded.readings, [numbers[i] for i in decoded.record_index], dead_letters, decoded.skipped
            )
