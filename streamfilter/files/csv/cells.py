"""Readers for the cells of a column, set up from what the file shows of its conventions."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

from msgspec.structs import replace

from streamfilter.config.input import InputSettings
from streamfilter.errors import ReadingError, UsageError
from streamfilter.files.csv import dates
from streamfilter.files.csv.numbers import NumberColumn, decimal_mark, is_ambiguous, without_unit
from streamfilter.files.csv.rows import is_undecoded, tidy
from streamfilter.files.csv.sniffer import Table, folded, kind_of
from streamfilter.wire.input.scalars import Clock, Numbers, shown

Problems = dict[int, ReadingError]
"""The first thing wrong with each bad row of a batch, by its index."""
ColumnReader = Callable[[Sequence[Any], Problems], list[Any]]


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
    """Tidy a stream's or sensor's name. A spreadsheet may have turned 7 into 7.0."""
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
    numbers, unit = number_column(table, column, settings), table.units[column]

    def read(cells: Sequence[str], problems: Problems) -> list[Any]:
        if unit:
            cells = [without_unit(cell, unit) for cell in cells]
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
    """Make a reader that takes each row's cells of the time columns, as a tuple."""
    kinds = [table.kinds[column] for column in columns]
    if settings.time_zone == "UTC" and (
        zone := dates.zone_in_name(" ".join(table.names[i] for i in columns))
    ):
        settings = replace(settings, time_zone=zone)
    clock = Clock(_with_evident_unit(table, columns[0], settings) if kinds == ["number"] else settings)
    join = None if settings.time_format else _joiner(table, columns)
    day_first = None if settings.time_format else _day_first(table, columns)
    numbers = number_column(table, columns[0], replace(settings, missing=()))

    def seconds(cells: tuple[str, ...]) -> float | None:
        if join:
            cells = (join([cell.strip() for cell in cells]),)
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

    one = _over_midnight(seconds) if has_no_date(table, columns) else seconds
    return lambda cells, problems: each(one, cells, problems)


def has_no_date(table: Table, columns: list[int]) -> bool:
    """Tell whether the time is only a time of day, so that each row's day depends on the rows before."""
    return len(columns) == 1 and dates.are_times_of_day(table.sample[columns[0]])


def _over_midnight(seconds: Callable[[Any], float | None]) -> Callable[[Any], float | None]:
    """Count the days: a fall of over 12 hours begins the next, and a rise of over 21 returns to the last."""
    days, last = 0, None

    def read(cells: Any) -> float | None:
        nonlocal days, last
        if (now := seconds(cells)) is None:
            return None
        if last is not None:
            days += (now < last - 12 * 3600) - (now > last + 21 * 3600)
        last = now
        return now + 86_400 * days

    return read


def _joiner(table: Table, columns: list[int]) -> Callable[[list[str]], str] | None:
    """Make a function that writes a date and a time of day like 9, 0930 or 09.30.00 as one usual text."""
    first = table.sample[columns[0]]
    if has_no_date(table, columns):
        return lambda cells: cells[0] if ":" in cells[0] else cells[0].replace(".", ":")
    compact = table.kinds[columns[0]] == "number" and dates.compact_form(first) == "%Y%m%d"
    if len(columns) == 1 or (table.kinds[columns[0]] != "date" and not compact):
        spread = len(columns) == 4 and (dates.clock_digits(table.sample[columns[3]]) or 3) > 2
        if not spread or not all(cell.isdigit() for cell in first):
            return None
        place = 3
    else:
        place = 1
    digits = dates.clock_digits(table.sample[columns[place]])
    if digits == 2 and table.source.is_file:  # The sample of a fast logger's 0, 1, 2 may end before 100.
        digits = dates.clock_digits(list(set(table.whole_column(columns[place])))) or digits

    def join(cells: list[str]) -> str:
        day, (time, *rest) = "-".join(cell.zfill(2) for cell in cells[:place]), cells[place:]
        if not any(cells):
            return ""
        if compact:
            day = f"{day[:4]}-{day[4:6]}-{day[6:]}"
        if digits and time.isdigit():
            pairs = re.findall("..", time.zfill(digits))
            pairs += [rest.pop(0).zfill(2) for _ in range(2) if rest and rest[0].isdigit()]
            time = ":".join(pairs if pairs[1:] else [*pairs, "00"])
        elif re.fullmatch(r"\d\d?\.\d\d\.\d\d", time):
            time = time.replace(".", ":")
        return " ".join([day, time or "?", *rest])

    return join


def _day_first(table: Table, columns: list[int]) -> bool | None:
    columns = [column for column in columns if not dates.are_times_of_day(table.sample[column])]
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
    """Take numbers as epoch times, unless they are dates like 20240131 or a spreadsheet's 45322.5."""
    cells, name = table.sample[column], table.names[column]
    if settings.time_format or settings.time_unit != "auto" or name == "t":
        return settings
    if form := dates.compact_form(cells):
        return replace(settings, time_format=form)
    if dates.are_serial_dates(cells, "date" in folded(name)):
        return replace(settings, time_unit="spreadsheet")
    if not dates.are_serial_dates(cells, called_a_date=True):
        return settings
    table.source.note_once(
        f"{table.source.name}: the times in {name}, such as {cells[0]}, are taken as seconds; "
        'if they are serial dates, set input.time_unit = "spreadsheet"'
    )
    return settings
