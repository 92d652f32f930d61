"""The export file: JSON Lines, a header and then one line for each stream.

A state is its stored record in base64, so it comes back bit for bit.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import msgspec

from streamfilter.admin.store import Entry, Lines, Offset, Snapshot
from streamfilter.errors import StateError, UsageError
from streamfilter.files.source import LineSource

FORMAT = 2
"""Written only when an offset has a `skip`, which a reader of format 1 would ignore."""
_KIND = "streamfilter-states"
_LONGEST_LINE = 2**28

T = TypeVar("T")


class _Label(msgspec.Struct):
    kind: str
    format: int


class _Header(_Label):
    streams: int
    offsets: list[Offset]
    files: list[Lines]


class _Line(msgspec.Struct, kw_only=True, omit_defaults=True):
    stream: str
    partition: int | None = None
    state: bytes


def export_lines(snapshot: Snapshot) -> Iterator[bytes]:
    encode = msgspec.json.Encoder().encode
    version = 2 if any(at.skip for at in snapshot.offsets) else 1
    yield encode(_Header(_KIND, version, len(snapshot.entries), snapshot.offsets, snapshot.files)) + b"\n"
    for key, value, partition in snapshot.entries:
        yield encode(_Line(stream=key.decode(errors="replace"), partition=partition, state=value)) + b"\n"


def read_export(path: Path) -> Snapshot:
    """`-` is standard input."""
    with LineSource(path, None, _LONGEST_LINE) as source:
        numbered = (line for first, lines in source.blocks() for line in enumerate(lines, first))
        return _parse(((number, text) for number, text in numbered if text.strip()), source.name)


def _parse(lines: Iterator[tuple[int, bytes]], name: str) -> Snapshot:
    header = _header(next(lines, (1, b""))[1], name)
    entries: dict[str, Entry] = {}
    for number, text in lines:
        line = _decode(text, _Line, f"{name}, line {number}")
        if not line.stream or line.stream in entries:
            problem = f"a second state for the stream {line.stream!r}" if line.stream else "no stream id"
            raise UsageError(f"{name}, line {number}: {problem}")
        entries[line.stream] = Entry(line.stream.encode(), line.state, line.partition)
    if len(entries) != header.streams:
        raise UsageError(
            f"{name} holds {len(entries):,} streams where its header says {header.streams:,}: it was cut "
            "short or edited. Export it again; --match imports a part of it"
        )
    return Snapshot(list(entries.values()), header.offsets, header.files)


def _header(text: bytes, name: str) -> _Header:
    try:
        label = _decode(text, _Label, name)
    except UsageError:
        label = None
    if label is None or label.kind != _KIND or label.format < 1:
        raise UsageError(f"{name} is not an export of streamfilter states")
    if label.format > FORMAT:
        raise StateError(
            f"{name} is in export format {label.format}, from a newer streamfilter, and this one reads "
            f"format {FORMAT}; upgrade it"
        )
    return _decode(text, _Header, f"{name}, header")


def _decode(text: bytes, kind: type[T], where: str) -> T:
    try:
        return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise UsageError(f"{where}: damaged or cut short ({error})") from None
