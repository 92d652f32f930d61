"""A file or a pipe as numbered lines of UTF-8, in blocks of bounded size."""

import codecs
import math
import os
import select
import stat
import sys
import time
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple, Self

from streamfilter.errors import UsageError
from streamfilter.files.containers import (
    PARQUET,
    READ_BYTES,
    decompressed,
    head_of,
    json_as_lines,
    parquet_as_csv,
)
from streamfilter.files.spool import Spool
from streamfilter.files.stderr import note

_BLOCK_LINES = 4096
_FEWEST_KEPT, _MOST_KEPT_BYTES = 20_000, 2**29
_KEEPING_SECONDS, _IDLE_SECONDS = 10.0, 2.0

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"\x28\xb5\x2f\xfd": "is compressed with Zstandard; unpack it, or pipe it through zstdcat",
    b"PK\x03\x04": "is a workbook or a zip archive; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "is a workbook; save the sheet as CSV",
    PARQUET: "is Parquet, which is read only from a file that is not compressed again",
    b"Obj\x01": "is an Avro container; convert it to JSON Lines, as `fastavro FILE` does",
    b"SQLite format 3\0": "is a database; `streamfilter state export --state DB` prints its states",
}


class Block(NamedTuple):
    first: int
    """The number of the first line, from 1."""
    lines: list[bytes]


class LineSource:
    """A file or a pipe. A line longer than `longest` is cut to one byte more, to keep memory bounded."""

    def __init__(self, path: Path, encoding: str | None, longest: int, name: str | None = None) -> None:
        piped = str(path) == "-"
        self.name = name or ("standard input" if piped else str(path))
        self._encoding = encoding
        self._longest = longest
        if piped and sys.stdin is None:
            raise UsageError("cannot read standard input: it is closed")
        try:
            self._file = open(0 if piped else path, "rb", 0, closefd=not piped)  # noqa: SIM115
        except OSError as error:
            raise UsageError(f"cannot read {self.name}: {error.strerror}") from None
        self.is_file = stat.S_ISREG(os.fstat(self._file.fileno()).st_mode)
        """Whether it can be read again. If not, reading ahead may wait for whoever is writing."""
        self._start = self._file.tell() if self.is_file else 0
        self._live = self._blocks_of(self._arrivals())
        self._held: list[Block] = []
        self._kept: Spool[Block] | None = None
        self._patience: float | None = None
        """The seconds for which a pipe may be idle before it counts as ended."""
        self._noted: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()
        if self._kept is not None:
            self._kept.close()

    def blocks(self, consume: bool = True) -> Iterator[Block]:
        """Yield the blocks from the first line. A pipe keeps what is not consumed for the next call."""
        if self.is_file:
            yield from self._blocks_of(self._contents()) if self._kept is None else self._kept
            return
        yield from self._held
        for block in self._live:
            if not consume:
                self._held.append(block)
            yield block

    def note_once(self, text: str) -> None:
        """Say something about the file, however often it is read."""
        if text not in self._noted:
            self._noted.add(text)
            note(text)

    def keep_start(self) -> None:
        """Make a file of the start of a pipe: wait for some lines, and then take what follows at once."""
        if self.is_file:
            return
        kept, size, deadline = Spool(Block), 0, math.inf
        for block in self.blocks():
            kept.append(block)
            size += sum(map(len, block.lines))
            if block.first + len(block.lines) > _FEWEST_KEPT and self._patience is None:
                self._patience, deadline = _IDLE_SECONDS, time.monotonic() + _KEEPING_SECONDS
            if size > _MOST_KEPT_BYTES or time.monotonic() > deadline:
                note(f"{self.name} is read up to line {block.first + len(block.lines) - 1:,}")
                break
        self._kept, self.is_file = kept, True

    def _blocks_of(self, chunks: Iterator[bytes]) -> Iterator[Block]:
        text = self._utf8(decompressed(chunks, self.name))
        return self._split(json_as_lines(text, self.name, self._longest))

    def _contents(self) -> Iterator[bytes]:
        if os.pread(self._file.fileno(), len(PARQUET), 0) == PARQUET:
            yield from parquet_as_csv(self._file, self.name)
            return
        offset = self._start
        while True:
            self._file.seek(offset)
            if not (chunk := self._file.read(READ_BYTES)):
                return
            offset += len(chunk)
            yield chunk

    def _arrivals(self) -> Iterator[bytes]:
        """Wait for some bytes, then take whatever else is there without waiting."""
        while select.select([self._file], [], [], self._patience)[0] and (
            chunk := self._file.read(READ_BYTES)
        ):
            while len(chunk) < READ_BYTES and select.select([self._file], [], [], 0)[0]:
                if not (more := self._file.read(READ_BYTES)):
                    yield chunk
                    return
                chunk += more
            yield chunk

    def _utf8(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        head = head_of(chunks, 4)
        for magic, problem in _NOT_TEXT.items():
            if head.startswith(magic):
                raise UsageError(f"{self.name} {problem}")
        encoding = "utf-8" if head.startswith(codecs.BOM_UTF8) else _wide_encoding(head) or self._encoding
        if codecs.lookup(encoding or "utf-8").name in ("utf-8", "utf-8-sig"):
            yield from chain([head.removeprefix(codecs.BOM_UTF8)], chunks)
            return
        try:
            for text in codecs.iterdecode(chain([head], chunks), str(encoding), "surrogateescape"):
                yield text.encode(errors="surrogateescape")
        except UnicodeError as error:
            raise UsageError(f"{self.name} is not {encoding} text throughout: {error}") from None

    def _split(self, chunks: Iterator[bytes]) -> Iterator[Block]:
        number, unfinished, after_return = 1, b"", False
        for chunk in chunks:
            text = unfinished + (chunk.removeprefix(b"\n") if after_return else chunk)
            lines = text.splitlines()
            after_return = text.endswith(b"\r")
            finished = after_return or text.endswith(b"\n") or not lines
            unfinished = b"" if finished else lines.pop()[: self._longest + 1]
            if lines and len(lines[0]) > self._longest:
                lines[0] = lines[0][: self._longest + 1]
            for start in range(0, len(lines), _BLOCK_LINES):
                yield Block(number + start, lines[start : start + _BLOCK_LINES])
            number += len(lines)
        if unfinished:
            yield Block(number, [unfinished])


def _wide_encoding(head: bytes) -> str | None:
    """Recognise UTF-16 or UTF-32, by its mark or its zero bytes."""
    if b"\0" not in head and len(head) > 8:
        return None
    if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return marked
    even, odd = head[0:16:2], head[1:16:2]
    if all(even) and odd and not any(odd):
        return "utf-16-le"
    return "utf-16-be" if odd and all(odd) and not any(even) else None
