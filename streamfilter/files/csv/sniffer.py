"""Finds the table in a CSV file: its separator, its header, and what its columns hold."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

from streamfilter.config.input import InputSettings
from streamfilter.errors import UsageError
from streamfilter.files.csv import dumps
from streamfilter.files.csv.dates import is_date
from streamfilter.files.csv.numbers import common_unit, decimal_mark, is_number, without_unit
from streamfilter.files.csv.rows import Rows, is_undecoded, split_rows, text_of, tidy, without_totals
from streamfilter.files.errors import NeedsSetting
from streamfilter.files.source import Block, LineSource
from streamfilter.files.stderr import listed
from streamfilter.wire.input.dates import Order
from streamfilter.wire.input.scalars import MISSING_WORDS, Numbers, to_float

Kind = Literal["number", "date", "text", "empty"]

SAMPLE_LINES = 500
MOST_COLUMNS = 10_000
_SAMPLE_CELLS = 100_000
_ANNOTATIONS = frozenset({"#group", "#datatype", "#default"})
_DIGITS = frozenset("0123456789-")
_SEPARATORS = "\t;|, "
_UNIT = re.compile(r"[(\[].*[)\]]|.*[°%µ/].*|-|units?|deg\w*|[a-zA-Z]")


def folded(name: str) -> str:
    """Reduce a column's name to what its spellings have in common."""
    return re.sub(r"[\s_-]+", " ", tidy(name).casefold())


@lru_cache(maxsize=8192)
def kind_of(cell: str) -> Kind:
    if cell.strip().lower() in MISSING_WORDS:
        return "empty"
    return "number" if is_number(cell) else "date" if is_date(cell) else "text"


def column_kind(cells: Collection[str]) -> Kind:
    kinds = Counter(map(kind_of, cells))
    order: tuple[Kind, ...] = ("number", "date", "text")
    return "empty" if kinds["empty"] == len(cells) else max(order, key=kinds.__getitem__)


class _Shape(NamedTuple):
    separator: str
    header: list[str] | None
    width: int
    header_line: int
    first_line: int
    """Of the data."""
    fit: tuple[bool, bool, float]
    """How well this separator explains the sample."""


class Table:
    """The table in a CSV file. `known` holds names that its header is likely to have."""

    def __init__(self, source: LineSource, settings: InputSettings, known: Collection[str]) -> None:
        self.source = source
        self._missing = Numbers(settings.missing).words
        self._lines, shape = _find_shape(source, settings.separator, {folded(name) for name in known})
        self.separator, self.is_dump = shape.separator, shape.separator == dumps.DUMP
        self.date_orders: dict[tuple[int, ...], Order] = {}
        """Of the sets of time columns that have been searched for one."""
        self._fewest_cells = shape.width
        self._first_line, self.has_header = shape.first_line, shape.header_line > 0
        self.header = shape.header or [str(number) for number in range(1, shape.width + 1)]
        self.names = [name or f"column {number}" for number, name in enumerate(self.header, start=1)]
        """As the header has them, with a name for each column that it leaves blank."""
        if is_undecoded("".join(self.names)):
            raise NeedsSetting(
                f"{source.name}, line {shape.header_line}: not UTF-8 text; set input.encoding "
                '(such as "cp1251", "gbk" or "cp932"), or save the file as UTF-8'
            )
        self._say_what_was_assumed(shape)

    def rows(self, blocks: Iterable[Block] | None = None) -> Iterator[Rows]:
        """Yield the rows of data, of the whole file or of some blocks. A pipe gives them once."""
        width = len(self.names)
        for part in self._under_one_header(self.source.blocks() if blocks is None else blocks):
            for row in part.cells if self._fewest_cells < width else ():
                row.extend([""] * (width - len(row)) if len(row) >= self._fewest_cells else ())
            yield part

    def _under_one_header(self, blocks: Iterable[Block]) -> Iterator[Rows]:
        """Where files were joined, follow each further header: put its columns in the first one's order."""
        names = set(self.header) - {""} if self.has_header else set()
        marks, key = names | _ANNOTATIONS, next((i for i, name in enumerate(self.header) if name), 0)
        places: list[int] | None = None
        for part in split_rows(_from_line(blocks, self._first_line), self.separator):
            wordy = _wordy(part.cells, key)
            if (
                places is None
                and not any(map(_is_comment, wordy))
                and marks.isdisjoint(tidy(cell) for row in wordy for cell in row)
            ):
                yield part
                continue
            numbers, rows = [], []
            for number, row in zip(*part, strict=True):
                found = _names(row) if row else []
                if row and row[0] in _ANNOTATIONS:
                    continue
                if 2 * len(names.intersection(found)) >= len(names) > 0 and not any(map(_is_data, found)):
                    found += [""] * (min(len(row), len(self.header)) - len(found))
                    places = [found.index(name) if name in found else -1 for name in self.header]
                    places, width = None if found == self.header else places, len(found)
                    continue
                if _is_comment(row):
                    continue
                if places and len(row) >= width:
                    row = [row[place] if place >= 0 else "" for place in places]
                elif places and "".join(row).strip():
                    row = [self.separator.join(row)]  # Short of its own header, so it must not fit the first.
                numbers.append(number)
                rows.append(row)
            yield Rows(numbers, rows)

    @cached_property
    def sample(self) -> list[list[str]]:
        """The first cells of each column, without any unit that they all have."""
        pairs = zip(self._raw_sample, self.units, strict=True)
        return [[without_unit(cell, unit) for cell in cells] if unit else cells for cells, unit in pairs]

    @cached_property
    def units(self) -> list[str]:
        return [common_unit(cells) for cells in self._raw_sample]

    @cached_property
    def _raw_sample(self) -> list[list[str]]:
        rows = [row for part in self.rows([Block(1, self._lines)]) for row in without_totals(part.cells)]
        return [self._cells(rows, column) for column in range(len(self.names))]

    @cached_property
    def kinds(self) -> list[Kind]:
        return [column_kind(cells) for cells in self.sample]

    @cached_property
    def decimal_mark(self) -> str | None:
        return decimal_mark(cell for cells in self.sample for cell in cells)

    def whole_rows(self, columns: list[int]) -> Iterator[list[str]]:
        """Yield some cells of every row, for when the sample leaves a question open. A pipe has only that."""
        for part in self.rows(None if self.source.is_file else [Block(1, self._lines)]):
            rows = (row for row in without_totals(part.cells) if len(row) >= len(self.names))
            yield from ([row[i].strip() for i in columns] for row in rows)

    def whole_column(self, column: int) -> Iterator[str]:
        return (cell for (cell,) in self.whole_rows([column]) if cell.lower() not in self._missing)

    def _cells(self, rows: list[list[str]], column: int) -> list[str]:
        cells = (row[column].strip() for row in rows if len(row) >= len(self.names))
        return [cell for cell in cells if cell.lower() not in self._missing]

    def _say_what_was_assumed(self, shape: _Shape) -> None:
        name, note = self.source.name, self.source.note_once
        if any(text_of(line) != line.decode(errors="surrogateescape") for line in self._lines):
            note(f"{name} is not UTF-8, so it is read as cp1252; if that is wrong, set input.encoding")
        if self.is_dump:
            note(f"{name} is a dump of topics and their values, so its columns are {listed(self.names)}")
        elif shape.header is None:
            note(f"{name} has no header, so its columns are called by number, from 1")
        above = enumerate(self._lines[: shape.first_line - 1], start=1)
        if lines := [str(n) for n, line in above if n != shape.header_line and line.strip(b" \t,;|")]:
            note(f"{name}: passing over line {listed(lines)} as a title or units")


def _is_data(cell: str) -> bool:
    return kind_of(cell) in ("number", "date")


def _is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith("#") and kind_of(row[0]) == "text" and not any(map(_is_data, row))


def _wordy(rows: list[list[str]], column: int) -> list[list[str]]:
    """Pick the rows that could be headers: neither this column nor the last starts as a number does."""
    return [
        row
        for row in rows
        if len(row) > column and row[column][:1] not in _DIGITS and row[-1][:1] not in _DIGITS
    ]


def _from_line(blocks: Iterable[Block], first: int) -> Iterator[Block]:
    for block in blocks:
        if lines := block.lines[max(first - block.first, 0) :]:
            yield Block(max(first, block.first), lines)


def _find_shape(source: LineSource, separator: str | None, known: set[str]) -> tuple[list[bytes], _Shape]:
    """Find the separator and the header. Of a pipe, read no further than the first row of data."""
    lines: list[bytes] = []
    shape = None
    for block in source.blocks(consume=False):
        widest = max(
            max(map(line.count, b"\t;|,")) or len(line.split()) for line in block.lines[:SAMPLE_LINES]
        )
        if widest >= MOST_COLUMNS and not lines:
            raise UsageError(f"{source.name} has {widest + 1:,} columns, and the limit is {MOST_COLUMNS:,}")
        most = max(min(SAMPLE_LINES, _SAMPLE_CELLS // (widest + 1)), 25, len(lines))
        lines += block.lines[: most - len(lines)]
        stated = re.fullmatch(rb'"?sep=([^"])"?[,;\t ]*', lines[0], re.IGNORECASE)
        separators = separator or (stated[1].decode("latin-1") if stated else _SEPARATORS)
        if separator in (None, " ") and (names := dumps.columns_of(list(map(text_of, lines)))):
            return lines, _Shape(dumps.DUMP, names, len(names), 0, 1, (True, True, 1.0))
        shapes = [found for one in separators if (found := _shape(lines, one, known))]
        shape = max(shapes, key=lambda found: found.fit, default=None)
        if len(lines) == most or (not source.is_file and shape and (shape.header or len(lines) > 1)):
            break
    if shape is None:
        problem = "no rows of numbers" if any(line.strip() for line in lines) else "nothing in it"
        if lines and re.fullmatch(rb"(\w+=\S+\s*){2,40}+", lines[0][:2000]):
            problem = "pairs of key=value, which are not read; convert it to CSV or JSON Lines"
        raise UsageError(f"{source.name} holds no readings: it has {problem}")
    return lines, shape


def _shape(lines: list[bytes], separator: str, known: set[str]) -> _Shape | None:
    parts = split_rows([Block(1, lines)], separator)
    rows = {n: row for part in parts for n, row in zip(*part, strict=True) if "".join(row).strip()}
    for row in rows.values() if separator == " " else ():
        del row[: row[0] == "#" and len(row) > 1]
    with_data = [row for row in rows.values() if any(map(_is_data, row))]
    if not with_data:
        return None
    # The later rows decide, since export details come first.
    width = Counter(map(len, reversed(with_data[len(with_data) // 3 :]))).most_common(1)[0][0]
    body = [row for row in with_data if len(row) == width]
    columns = [i for i in range(width) if column_kind([row[i] for row in body[-50:]]) in ("number", "date")]
    header_line = _header_line(rows, body, columns, known)
    header = _over_the_data(rows[header_line], body) if header_line else None
    below = [n for n in rows if n > header_line]
    for _ in range(3 if header else 0):
        if len(below) > 1 and _describes_columns(rows[below[0]], columns):
            below.pop(0)
    if not below:
        return None
    first_line = below[0] if header else next(n for n in below if rows[n] is body[0])
    share = sum(width <= len(rows[n]) <= max(width, len(header or ())) for n in below) / len(below)
    fit = (header is not None, width > 1 and separator != " ", round(share, 1) + len(columns) / width)
    return _Shape(separator, header, width, header_line, first_line, fit)


def _header_line(
    rows: dict[int, list[str]], body: list[list[str]], columns: list[int], known: set[str]
) -> int:
    """Find the likeliest of the rows that have words where the data have numbers; 0 if there is none."""
    scores, rows_of_data, width = {}, 0, len(body[0])
    clocks = [i for i in columns if all(_is_a_time(row[i]) for row in body[-5:])]
    # A logger may leave out the last cells where they are empty, or fill them in one row alone.
    widths = {len(row) for row in rows.values() if all(i < len(row) and _is_data(row[i]) for i in columns)}
    for number, row in rows.items():
        names = _names(row)
        words = sum(kind_of(names[i]) == "text" for i in columns if i < len(names))
        matches = sum(folded(name) in known for name in names if kind_of(name) == "text")
        fits = len(names) <= width <= len(row)
        is_short = len(row) == width - 1 and (matches or _has_row_names(names, body))
        is_long = len(names) > width and words == len(columns) and not rows_of_data
        if not (fits or is_short or (is_long and (len(names) in widths or (matches and len(row[0]) < 40)))):
            continue
        counting = rows_of_data == 0 and width > 1 and names == [str(i) for i in range(width)]
        # Over its index, pandas writes nothing. The other names may be numbers.
        counting |= rows_of_data == 0 and clocks[:1] == [0] and not row[0] and all(row[1:])
        is_timed = any(_is_a_time(row[i]) for i in clocks if i < len(row))
        if (words or matches or counting) and (matches or rows_of_data < 3) and not is_timed:
            units = sum(_UNIT.fullmatch(name) is not None for name in names)
            distinct = len(set(names) - {""})
            exact = words > 0 and (fits or (is_long and len(names) in widths))
            scores[number] = (
                matches * (exact or not is_long),
                exact,
                words > 0,
                distinct + words,
                number + 1 in rows,
                -units,
                -number,
            )
        else:
            rows_of_data += any(map(_is_data, row))
        if rows_of_data > 20:
            break
    return max(scores, key=scores.__getitem__, default=0)


def _is_a_time(cell: str) -> bool:
    return kind_of(cell) == "date" or (to_float(cell) or 0) >= 1e9


def _over_the_data(row: list[str], body: list[list[str]]) -> list[str]:
    """Return a header's names, with a blank one for each column of data that it leaves unnamed."""
    names = _names(row)
    if len(row) == len(body[0]) - 1 and _has_row_names(names, body):
        return ["", *names]
    filled = max((i + 1 for i in range(min(len(row), len(body[0]))) if body[0][i].strip()), default=0)
    return names + [""] * (filled - len(names))


def _has_row_names(names: list[str], body: list[list[str]]) -> bool:
    """Tell whether a header that is one short leaves out the first column, as R writes a table."""
    firsts = [row[0] for row in body]
    if not names or not body[0][-1].strip() or len(set(firsts)) < len(firsts) or any(map(_is_data, names)):
        return False
    if _is_a_time(firsts[0]):
        return re.search("time|dat[eu]|zeit|stamp|^ts?$", names[0], re.IGNORECASE) is None
    return len(body) > 2 and all(map(str.isdigit, firsts)) and int(firsts[1]) == int(firsts[0]) + 1


def _names(row: list[str]) -> list[str]:
    """Return a row as a header, without the mark that makes it a comment for other programs."""
    names = [tidy(cell) for cell in [re.sub(r"^\s*#+\s*(?=[^\s#])", "", row[0]), *row[1:]]]
    while names and not names[-1]:
        names.pop()
    return names


def _describes_columns(row: list[str], columns: list[int]) -> bool:
    """Tell whether a row under the header gives units or types, by having no number or date of its own."""
    cells = [row[i].strip() for i in columns if i < len(row)]
    no_data = all(kind_of(cell) in ("text", "empty") for cell in cells)
    words = [cell for cell in cells if kind_of(cell) == "text"]
    is_sparse = bool(words) and not all(cells)
    return no_data and (len(set(words)) > 1 or is_sparse or any(map(_UNIT.fullmatch, words)))
