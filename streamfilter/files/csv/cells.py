"""Readers for the cells of a column, set up from what the file shows of its conventions."""

import math
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

from msgspec.structs import replace

from streamfilter.config.input import InputSettings
from streamfilter.errors import ReadingError, UsageError
from streamfilter.files.csv import dates
from streamfilter.files.csv.numbers import NumberColumn, decimal_mark, is_ambiguous
from streamfilter.files.csv.rows import is_undecoded, tidy
from streamfilter.files.csv.sniffer import Table, folded, kind_of
from streamfilter.files.stderr import note
from streamfilter.wire.input.scalars import Clock, Numbers, shown

Problems = dict[int, ReadingError]
"""The first thing wrong with each bad row of a batch, by its index."""
ColumnReader = Callable[[Sequence[Any], Problems], list[Any]]

# As spreadsheet dates, these are the years 1982 to 2064.
_SERIAL_DATES = (30_000, 60_000)


def each(read: Callable[[Any], Any], cells: Sequence[Any], problems: Problems) -> list[Any]:
    values = []
    for index, cell in enumerate(cells):
        try:
            values.append(read(cell))
        except ReadingError as error:
            problems.setdefault(index, error)
            values.append(None)
    return values


@lru_cache(maxsize=65_536)
def label(cell: str) -> str:
    """A stream's or sensor's name. A spreadsheet may have turned 7 into 7.0."""
    name = tidy(cell)
    return name[:-2] if re.fullmatch(r"[0-9]+\.0", name) else name


def label_reader(name: str, what: str) -> ColumnReader:
    def checked(cell: str) -> str:
        if not (text := label(cell)):
            raise ReadingError(f"no_{what}", f"{name} is empty")
        if is_undecoded(text):
            raise ReadingError(f"no_{what}", f"{name} is not UTF-8 text; set input.encoding")
        return text

    def read(cells: Sequence[str], problems: Problems) -> list[Any]:
        labels = list(map(label, cells))
        return labels if all(labels) and "".join(labels).isascii() else each(checked, cells, problems)

    return read


def number_reader(table: Table, column: int, settings: InputSettings) -> ColumnReader:
    numbers = number_column(table, column, settings)

    def read(cells: Sequence[str], problems: Problems) -> list[Any]:
        try:
            return numbers.quickly(cells)
        except ValueError:
            return each(numbers.one, cells, problems)

    return read


def number_column(table: Table, column: int, settings: InputSettings) -> NumberColumn:
    mark = settings.decimal or decimal_mark(table.sample[column]) or table.decimal_mark
    example = next(filter(is_ambiguous, table.sample[column]), None)
    if mark is None and example:
        # Semicolons are what spreadsheets use where the comma is taken by the decimals.
        mark = decimal_mark(table.whole_column(column)) or ("," if table.separator == ";" else None)
        if mark is None:
            raise UsageError(
                f"{table.source.name}: {example!r} in {table.names[column]} is ambiguous; "
                'set input.decimal = "," for a decimal comma, or "." if the comma marks thousands'
            )
    return NumberColumn(table.names[column], mark, Numbers(settings.missing))


def time_reader(table: Table, columns: list[int], settings: InputSettings) -> ColumnReader:
    """Takes each row's cells of the time columns, as a tuple."""
    kinds = [table.kinds[column] for column in columns]
    clock = Clock(_with_evident_unit(table, columns[0], settings) if kinds == ["number"] else settings)
    day_first = None if settings.time_format else _day_first(table, columns)
    numbers = number_column(table, columns[0], replace(settings, missing=()))

    def seconds(cells: tuple[str, ...]) -> float | None:
        try:
            if len(cells) > 1:
                return clock.of_parts([cell.strip() for cell in cells])
            return clock.seconds(cells[0])
        except ReadingError as error:
            if settings.time_format or error.reason != "invalid_time":
                raise
        text = " ".join(cells).strip()
        if kinds == ["number"] and kind_of(text) == "number":
            return clock.seconds(numbers.one(text))
        return dates.written_seconds(text, clock, day_first)

    def read(cells: Sequence[tuple[str, ...]], problems: Problems) -> list[Any]:
        return each(seconds, cells, problems)

    return read


def _day_first(table: Table, columns: list[int]) -> bool | None:
    example = next(filter(dates.needs_order, chain(*(table.sample[column] for column in columns))), None)
    if example is None:
        return None
    day_first = dates.is_day_first(chain(*(table.whole_column(column) for column in columns)))
    if day_first is None:
        raise UsageError(
            f"{table.source.name}: the date {shown(example)} is ambiguous (day or month first?); "
            'set input.time_format, such as "%d/%m/%Y %H:%M" or "%m/%d/%Y %H:%M"'
        )
    return day_first


def _with_evident_unit(table: Table, column: int, settings: InputSettings) -> InputSettings:
    """Numbers are times since the epoch, unless they are dates like 20240131 or a spreadsheet's 45322.5."""
    cells, name = table.sample[column], table.names[column]
    if settings.time_format or settings.time_unit != "auto" or name == "t":
        return settings
    if form := dates.compact_form(cells):
        return replace(settings, time_format=form)
    days = [float(cell.replace(",", ".")) for cell in cells if re.fullmatch(r"[0-9]{5}([.,][0-9]*)?", cell)]
    if len(days) < 0.9 * len(cells) or not all(_SERIAL_DATES[0] <= day < _SERIAL_DATES[1] for day in days):
        return settings
    # Long fractions that are all whole seconds of a day, like .0416667, are no coincidence.
    on_seconds = all(abs(math.remainder(day * 86_400, 1)) < 0.05 for day in days)
    if "date" in folded(name) or (on_seconds and any(round(day, 4) != day for day in days)):
        return replace(settings, time_unit="spreadsheet")
    note(
        f"{table.source.name}: the times in {name}, such as {cells[0]}, are taken as seconds; "
        'if they are serial dates, set input.time_unit = "spreadsheet"'
    )
    return settings
