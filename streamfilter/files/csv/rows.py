"""Lines of CSV as rows of cells."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from streamfilter.files.csv.dumps import DUMP, split_line
from streamfilter.files.source import Block

# A quoted cell may hold line breaks. Past this many, the quotation mark is taken for a stray one.
_MOST_LINES_IN_A_ROW = 20

TOTALS = frozenset({"Total", "TOTAL", "Totals", "Grand Total", "Sum", "Average"})
"""What a row of totals begins with."""

_UNDECODED = re.compile("[\udc80-\udcff]+")
_WESTERN_SIGNS = frozenset("°µ²³±€£§·×–—‘’“”\xa0")
_WESTERN_LETTERS = frozenset(map(chr, range(0xC0, 0x100))) | frozenset("ŒœŠšŽž")


class Rows(NamedTuple):
    numbers: Sequence[int]
    """The line on which each row begins."""
    cells: list[list[str]]


def text_of(line: bytes) -> str:
    """Decode UTF-8, else Windows-1252 if that reads like Western text. Other bytes stay as surrogates."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        text = line.decode(errors="surrogateescape")
    if all(_is_western(run) for run in _UNDECODED.finditer(text)):
        return _UNDECODED.sub(lambda run: _as_windows(run[0]), text)
    return text


def is_undecoded(text: str) -> bool:
    return _UNDECODED.search(text) is not None


def _as_windows(run: str) -> str:
    return run.encode(errors="surrogateescape").decode("cp1252", errors="surrogateescape")


def _is_western(run: re.Match[str]) -> bool:
    """Tell accents, which come one or two at a time, from other scripts, which fill whole words."""
    text = _as_windows(run[0])
    neighbours = run.string[max(run.start() - 1, 0) : run.start()] + run.string[run.end() : run.end() + 1]
    in_a_word = any(letter.isascii() and letter.isalpha() for letter in neighbours)
    return len(text) <= 2 and all(c in _WESTERN_SIGNS or (in_a_word and c in _WESTERN_LETTERS) for c in text)


def tidy(cell: str) -> str:
    """Strip a name of its padding, and put it in Unicode's normal form C."""
    return unicodedata.normalize("NFC", cell.strip().strip("\0\ufeff"))


def without_totals(rows: list[list[str]]) -> list[list[str]]:
    """Leave out a few rows of totals, so that they teach nothing of the columns. Many are readings."""
    kept = [row for row in rows if not row or row[0] not in TOTALS]
    return kept if len(rows) - len(kept) <= min(len(TOTALS), len(kept)) else rows


def split_rows(blocks: Iterable[Block], separator: str) -> Iterator[Rows]:
    """Split lines into cells. A space as the separator stands for any run of white space."""
    held: list[str] = []
    first = 1
    for block in blocks:
        first = block.first - len(held)
        try:
            lines = held + b"\n".join(block.lines).decode().split("\n")
        except UnicodeDecodeError:
            lines = held + [text_of(line) for line in block.lines]
        if separator == DUMP:
            yield Rows(range(first, first + len(lines)), list(map(split_line, lines)))
        elif '"' in "".join(lines):
            rows, held = _split_quoted(first, lines, separator, more_to_come=True)
            first += len(lines) - len(held)
            yield rows
        else:
            mark = None if separator == " " else separator
            yield Rows(range(first, first + len(lines)), [line.split(mark) for line in lines])
    if held:
        yield _split_quoted(first, held, separator, more_to_come=False)[0]


def _split_quoted(first: int, lines: list[str], separator: str, more_to_come: bool) -> tuple[Rows, list[str]]:
    """Return the rows, and the lines of a last row whose quoted cell is still open."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    whole = _parse(lines, separator)
    if whole is not None and len(whole) == len(lines):
        return Rows(range(first, first + len(lines)), whole), []
    numbers: list[int] = []
    cells: list[list[str]] = []
    index = 0
    while index < len(lines):
        span = _span(lines[index : index + _MOST_LINES_IN_A_ROW], separator)
        if span is None and more_to_come and len(lines) - index < _MOST_LINES_IN_A_ROW:
            break
        text = "\n".join(lines[index : index + (span or 1)])
        parsed = _parse([text], separator, strict=False) if span else None
        numbers.append(first + index)
        cells.append(parsed[0] if parsed else text.split(separator))
        index += span or 1
    return Rows(numbers, cells), lines[index:]


def _span(lines: list[str], separator: str) -> int | None:
    """Count the lines that the row takes, or give None if its quotation marks do not close."""
    if lines[0].count('"') % 2 == 0 or _parse(lines[:1], separator):
        return 1
    for count, line in enumerate(lines[1:], start=2):
        if line.count('"') % 2:
            return count if _parse(["\n".join(lines[:count])], separator) else None
    return None


def _parse(lines: list[str], separator: str, strict: bool = True) -> list[list[str]] | None:
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict))
    except csv.Error:
        return None
