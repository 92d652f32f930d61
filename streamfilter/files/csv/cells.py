"""A table's cells, read by what the file shows of its conventions."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from itertools import chain
from typing import Any

import numpy as np
from msgspec.structs import replace

from streamfilter.config.input import InputSettings, as_list
from streamfilter.errors import ReadingError
from streamfilter.files.csv import dates
from streamfilter.files.csv.numbers import NumberColumn, decimal_mark, is_ambiguous
from streamfilter.files.csv.rows import tidy
from streamfilter.files.csv.sniffer import Table, folded, kind_of
from streamfilter.files.errors import NeedsSetting
from streamfilter.jit import Floats, Ints
from streamfilter.wire.columns import Names, factorized
from streamfilter.wire.input.cells import Cells, Mask, Problems, each, with_folds
from streamfilter.wire.input.dates import Order, numeric_date, zone_in_name
from streamfilter.wire.input.paths import ABSENT
from streamfilter.wire.input.scalars import Clock, Numbers

_TimeReader = Callable[[list[Sequence[str]], Ints, Problems], tuple[Floats, Floats | None]]


@lru_cache(maxsize=65_536)
def label(cell: str) -> str:
    """Tidy a stream's or sensor's name. A spreadsheet may have turned 7 into 7.0."""
    name = tidy(cell)
    return name[:-2] if re.fullmatch(r"[0-9]+\.0", name) else name


class Conventions:
    """How the columns at one mapping's `places` spell their numbers and times."""

    def __init__(self, table: Table, settings: InputSettings, places: Mapping[str, int]) -> None:
        self.table, self.places = table, places
        self.numbers = cache(lambda column: number_column(table, column, settings))
        self.times = cache(lambda *columns: _time_reader(table, list(columns), settings))


class CsvCells(Cells):
    """Some rows of a table, by column."""

    blanks_are_absent = True

    def __init__(
        self, columns: Sequence[Sequence[str]] | Mapping[int, Sequence[str]], own: Conventions
    ) -> None:
        self._columns, self._own, self._places = columns, own, own.places
        super().__init__(np.arange(len(columns[next(iter(own.places.values()))])))

    def values(self, path: str, rows: Ints) -> list[Any]:
        return self.labels(path, rows).listed

    def present(self, path: str, rows: Ints) -> Mask:
        return np.full(len(rows), path in self._places)

    def numbers(self, path: str, rows: Ints, spelling: Numbers, problems: Problems) -> Floats:
        if path not in self._places:
            return np.full(len(rows), np.nan)
        column, texts = self._own.numbers(self._places[path]), self._texts(path, rows)
        try:
            return column.quickly(texts)
        except ValueError:
            return np.array(each(column.one, texts, rows, problems), dtype=float)

    def nested(self, path: str, rows: Ints, spelling: Numbers, depth: int, problems: Problems) -> Floats:
        return self.numbers(path, rows, spelling, problems)

    def times(
        self, paths: list[str], rows: Ints, clock: Clock, problems: Problems
    ) -> tuple[Floats, Floats | None]:
        if paths[0] not in self._places:
            return np.full(len(rows), np.nan), None
        read = self._own.times(*map(self._places.__getitem__, paths))
        return read([self._texts(path, rows) for path in paths], rows, problems)

    def not_a_name(self, what: str, path: str, cell: Any) -> str:
        name = self._own.table.names[self._places[path]]
        return f"{name} is not UTF-8 text; set input.encoding" if cell else f"{name} is empty"

    def _labels(self, path: str, rows: Ints) -> Names:
        if path not in self._places:
            return Names(np.zeros_like(rows), [ABSENT])
        texts = factorized(list(self._texts(path, rows)))
        return Names(texts.codes, [label(text) or None for text in texts.values])

    def _texts(self, path: str, rows: Ints) -> Sequence[str]:
        column = self._columns[self._places[path]]
        return column if len(rows) == len(column) else list(map(column.__getitem__, rows.tolist()))


def number_column(table: Table, column: int, settings: InputSettings) -> NumberColumn:
    mark = settings.decimal or decimal_mark(table.sample[column]) or table.decimal_mark
    example = next(filter(is_ambiguous, table.sample[column]), None)
    if mark is None and example:
        # Semicolons are what spreadsheets use where the comma is taken by the decimals.
        mark = decimal_mark(table.whole_column(column)) or ("," if table.separator == ";" else None)
        if mark is None:
            raise NeedsSetting(
                f"{table.source.name}: {example!r} in {table.names[column]} is ambiguous; "
                'set input.decimal = "," for a decimal comma, or "." if the comma marks thousands'
            )
    units = filter(None, [*as_list(settings.unit), table.units[column]])
    return NumberColumn(table.names[column], mark, Numbers(settings.missing, units))


def _time_reader(table: Table, columns: list[int], settings: InputSettings) -> _TimeReader:
    kinds = [table.kinds[column] for column in columns]
    if settings.time_zone == "UTC" and (zone := zone_in_name(" ".join(table.names[i] for i in columns))):
        settings = replace(settings, time_zone=zone)
    join = None if settings.time_format else _joiner(table, columns)
    order = None if settings.time_format else table_date_order(table, columns)
    clock = Clock(
        _with_evident_unit(table, columns[0], settings) if kinds == ["number"] else settings, order, True
    )
    numbers = number_column(table, columns[0], replace(settings, missing=()))

    @lru_cache(maxsize=1024)
    def seconds(cells: tuple[str, ...]) -> float | None:
        parts = [cell.strip() for cell in cells]
        if join or len(parts) > 1:
            return clock.seconds(join(parts)) if join else clock.of_parts(parts)
        try:
            return clock.seconds(parts[0])
        except ReadingError:
            if settings.time_format or kinds != ["number"] or kind_of(parts[0]) != "number":
                raise
        return clock.seconds(numbers.one(parts[0]))

    one = _over_midnight(seconds) if has_no_date(table, columns) else seconds

    def read(texts: list[Sequence[str]], rows: Ints, problems: Problems) -> tuple[Floats, Floats | None]:
        with suppress(ValueError):
            if kinds == ["number"] and np.isfinite(t := clock.of_numbers(numbers.quickly(texts[0]))).all():
                return t, None
        if len(texts) == 1 and one is seconds:  # Where each row is one sensor's, a time is in many.
            distinct, bad = factorized(list(texts[0])), Problems()
            t, fold = with_folds(each(one, zip(distinct.values), np.arange(len(distinct.values)), bad))
            if not bad:
                return t[distinct.codes], fold[distinct.codes]
        return with_folds(each(one, zip(*texts, strict=True), rows, problems))

    return read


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


def table_date_order(table: Table, columns: list[int]) -> Order | None:
    """Tell the order of the dates in the time columns, if they need one. The whole file may be read."""
    dated = [column for column in columns if not dates.are_times_of_day(table.sample[column])]
    if not any(map(numeric_date, chain(*(table.sample[column] for column in dated)))):
        return None
    if (key := tuple(columns)) not in table.date_orders:
        join = _joiner(table, columns) or " ".join
        if (order := dates.date_order(map(join, table.whole_rows(columns)))) is None:
            example = next(filter(numeric_date, map(" ".join, table.whole_rows(columns))))
            raise NeedsSetting(f"{table.source.name}: {dates.why_ambiguous(example)}")
        table.date_orders[key] = order
    return table.date_orders[key]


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
