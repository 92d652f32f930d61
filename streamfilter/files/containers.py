"""Files that are not plain lines, turned into lines: compressed text, Parquet, and JSON laid out freely."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import re
import zlib
from collections.abc import Iterator
from itertools import chain
from typing import Any, BinaryIO

from streamfilter.errors import UsageError
from streamfilter.extras import require
from streamfilter.wire.input.formats.senml import is_pack

READ_BYTES = 512 * 1024
PARQUET = b"PAR1\x15"

_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9][1\x17]": bz2, rb"\xfd7zXZ": lzma}
_BETWEEN = re.compile(r"[\s,]*")
_next_value = json.JSONDecoder().raw_decode


class _Chunks(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def head_of(chunks: Iterator[bytes], size: int) -> bytes:
    """Take at least `size` bytes, but wait for none beyond a line's end."""
    head = b""
    while len(head) < size and b"\n" not in head and (chunk := next(chunks, b"")):
        head += chunk
    return head


def decompressed(chunks: Iterator[bytes], name: str) -> Iterator[bytes]:
    """Unpack gzip, bzip2 or xz in bounded memory. Anything else is passed on."""
    head = head_of(chunks, 5)
    module = next((module for magic, module in _COMPRESSIONS.items() if re.match(magic, head)), None)
    if module is None:
        yield from chain([head], chunks)
        return
    try:
        with module.open(_Chunks(chain([head], chunks))) as file:
            yield from iter(lambda: file.read(READ_BYTES), b"")
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise UsageError(f"{name} is compressed, and damaged or cut short: {error}") from None


def parquet_as_csv(file: BinaryIO, name: str) -> Iterator[bytes]:
    """Write a Parquet table as CSV, without its lists and blobs. A nested field is named `outer.inner`."""
    arrow, parquet, csv = (
        require(f"pyarrow{part}", "pyarrow", "reading Parquet") for part in ("", ".parquet", ".csv")
    )
    try:
        for number, batch in enumerate(parquet.ParquetFile(file).iter_batches(4096)):
            table = arrow.Table.from_batches([batch])
            while any(map(arrow.types.is_struct, table.schema.types)):
                table = table.flatten()
            unfit = (arrow.types.is_nested, arrow.types.is_binary, arrow.types.is_large_binary)
            kept = [k for k, kind in enumerate(table.schema.types) if not any(test(kind) for test in unfit)]
            csv.write_csv(
                table.select(kept), text := io.BytesIO(), csv.WriteOptions(include_header=not number)
            )
            yield text.getvalue()
    except (arrow.ArrowException, OSError) as error:
        raise UsageError(f"cannot read {name} as Parquet: {error}") from None


def json_as_lines(chunks: Iterator[bytes], name: str, longest: int) -> Iterator[bytes]:
    """Put each item of a JSON list, or each message that is spread over lines, on one line.

    An item keeps the number of the line that it starts on, unless it shares that line. JSON Lines, and
    anything that is not JSON, are passed on.
    """
    head = next(chunks, b"")
    while (
        re.fullmatch(rb"[\s\[{]*|\s*\[[^\r\n]*", head)
        and len(head) < READ_BYTES
        and (more := next(chunks, b""))
    ):
        head += more
    if not _is_spread(head, longest):
        yield from chain([head], chunks)
        return
    text, in_list, line, written = "", False, 1, 1
    for more_text in chain(codecs.iterdecode(chain([head], chunks), "utf-8", "surrogateescape"), [None]):
        text, at = text + (more_text or ""), 0
        out: list[str] = []
        while (start := _past_commas(text, at)) < len(text):
            line, at = line + text.count("\n", at, start), start
            if text[at] == ("]" if in_list else "[") and (in_list or not _starts_senml(text, at)):
                in_list, at = not in_list, at + 1
                continue
            try:
                end = _next_value(text, at)[1]
            except (ValueError, RecursionError) as error:
                if more_text is not None and len(text) - at <= longest:
                    break
                yield "".join(out).encode(errors="surrogateescape")
                cause = f"larger than limits.record_bytes, {longest}, or " if more_text else ""
                detail = getattr(error, "msg", "nested too deep")
                raise UsageError(
                    f"{name}, line {line}: the item here is {cause}not valid JSON ({detail})"
                ) from None
            out += ["\n" * (line - written), re.sub(r"[\r\n]\s*", " ", text[at:end]), "\n"]
            written, line, at = max(line, written) + 1, line + text.count("\n", at, end), end
        text = text[at:]
        yield "".join(out).encode(errors="surrogateescape")


def _past_commas(text: str, at: int) -> int:
    found = _BETWEEN.match(text, at)
    return found.end() if found else at


def _is_spread(head: bytes, longest: int) -> bool:
    """Tell whether a file starts with JSON that is not one whole message on its first line."""
    if not re.match(rb'\s*(?:\[\s*)?\{\s*"', head):
        return False
    text = head.decode(errors="replace").strip()
    first = text.splitlines()[0].rstrip()
    if first in ("{", "[") or (first[0] == "[" and len(first) >= min(longest, READ_BYTES) // 4):
        return True
    try:
        return _next_value(text)[1] > len(first)
    except (ValueError, RecursionError):
        return first[0] == "[" and first.endswith((",", "{"))


def _starts_senml(text: str, at: int) -> bool:
    """Tell whether a list is a SenML pack, whose records depend on those before and must stay together."""
    try:
        first = _next_value(text, _past_commas(text, at + 1))[0]
        return is_pack([first, {"v": 0}] if type(first) is dict and "bn" in first else [first])
    except (ValueError, RecursionError):
        return False
