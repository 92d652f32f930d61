"""Part of a feed as named columns, taken from the same cells that the mapper reads."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import filterfalse
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamfilter.autoconfig.discovery import vocabulary
from streamfilter.config import Config
from streamfilter.config.input import InputSettings, as_list
from streamfilter.errors import UsageError
from streamfilter.files.csv.binding import find_column
from streamfilter.files.csv.cells import Conventions, CsvCells, label, table_date_order
from streamfilter.files.csv.dates import (
    are_serial_dates,
    compact_form,
    date_order,
    why_ambiguous,
    written_form,
)
from streamfilter.files.csv.numbers import decimal_mark, is_number, unit_of
from streamfilter.files.csv.rows import Rows as TableRows
from streamfilter.files.csv.rows import without_totals
from streamfilter.files.csv.sniffer import SAMPLE_LINES, Kind, Table, column_kind
from streamfilter.files.errors import NeedsSetting, NoSuchField
from streamfilter.jit import Floats
from streamfilter.settings import suggestion
from streamfilter.wire.columns import factorized, names_of
from streamfilter.wire.input.cells import Cells, ListedCells, Mask, Problems
from streamfilter.wire.input.dates import numeric_date
from streamfilter.wire.input.paths import last_name
from streamfilter.wire.input.scalars import Clock, Numbers

_LONGEST_CELL = 1024
_MOST_UNITS = 24
_FEWEST_NUMBERS = 10

Rows = NDArray[np.intp]


class Column(NamedTuple):
    """The cells that are not missing: row `rows[k]` has `texts[codes[k]]`."""

    rows: NDArray[np.int32]
    codes: NDArray[np.int32]
    texts: list[str]

    def moved(self, places: Rows) -> "Column":
        """Give each row a new place, in order, or drop it for -1."""
        rows = places[self.rows]
        order = np.flatnonzero(rows >= 0)
        order = order[np.argsort(rows[order], kind="stable")]
        used, codes = np.unique(self.codes[order], return_inverse=True)
        texts = list(map(self.texts.__getitem__, used.tolist()))
        return Column(rows[order].astype(np.int32), codes.astype(np.int32), texts)


class ColumnBuilder:
    """Gathers a column piece by piece, and holds each distinct text once."""

    def __init__(self, missing: frozenset[str]) -> None:
        self._missing = missing
        self._codes: dict[str, int] = {}
        self._texts: list[str] = []
        self._pieces: list[tuple[NDArray[np.int32], NDArray[np.int32]]] = []

    def add(self, rows: Rows, cells: list[str]) -> None:
        if max(map(len, cells), default=0) > _LONGEST_CELL:
            cells = [cell[:_LONGEST_CELL] for cell in cells]
        for text in filterfalse(self._codes.__contains__, cells):
            self._codes[text] = -1 if text.strip().lower() in self._missing else len(self._texts)
            self._texts += [text] * (self._codes[text] >= 0)
        codes = np.fromiter(map(self._codes.__getitem__, cells), dtype=np.int32, count=len(cells))
        self._pieces.append((rows[codes >= 0].astype(np.int32), codes[codes >= 0]))

    def column(self) -> Column:
        rows, codes = map(np.concatenate, zip(*self._pieces, strict=True))
        return Column(rows, codes, self._texts)


@dataclass
class Sample:
    """Rows of one kind."""

    name: str
    names: list[str]
    """Columns, or paths into the messages."""
    columns: list[Column]
    size: int
    config: Config
    table: Table | None = None
    received: Floats | None = None
    """Each row's Kafka timestamp."""
    where: dict[str, Any] = field(default_factory=dict)
    """The conditions that pick these rows out of the feed."""
    unless: dict[str, Any] = field(default_factory=dict)
    within: str = ""
    """The list that the rows are items of, such as `readings[*]`. Other paths are the outer fields."""
    among_others: bool = False
    """Whether `where` lets by messages that are not in this sample."""
    _numbers: dict[int, Floats] = field(default_factory=dict, init=False)
    _codes: dict[int, tuple[Rows, list[str]]] = field(default_factory=dict, init=False)
    _units: dict[int, list[str]] = field(default_factory=dict, init=False)
    _counts: dict[frozenset[int], int] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return self.size

    @cached_property
    def first_cells(self) -> list[list[str]]:
        """The first cells of each column, without any unit."""
        return [
            self._bare(i, [own.texts[code] for code in own.codes[:SAMPLE_LINES].tolist()])
            for i, own in enumerate(self.columns)
        ]

    @cached_property
    def kinds(self) -> list[Kind]:
        return list(map(self._kind, range(len(self.columns))))

    def units(self, column: int) -> list[str]:
        """Return the units that a column's numbers have. It may have several if a label tells them apart."""
        if column not in self._units:
            texts = [text for text in _spread(self.columns[column].texts) if text[:1] in "+-−0123456789"]
            units = Counter(unit_of(text) for text in texts if not is_number(text))
            found = [unit for unit, _ in units.most_common(_MOST_UNITS) if unit]
            if len(found) > 1 and not self._is_told_by_a_label(column):
                found = found[:1]
            is_usual = sum(map(units.__getitem__, found)) >= 0.5 * units.total()
            is_stray = units.total() < 3 < len(texts)
            self._units[column] = as_list(self.config.input.unit) or (
                found if is_usual and not is_stray else []
            )
        return self._units[column]

    def is_generic(self, column: int) -> bool:
        """Tell whether a column's name leaves open what is measured in it."""
        return vocabulary.is_generic(self.names[column]) or bool(self.table and not self.table.has_header)

    def has_decimal_comma(self, column: int) -> bool:
        return (self.config.input.decimal or decimal_mark(self.first_cells[column])) == ","

    def present(self, column: int) -> Mask:
        mask = np.zeros(len(self), dtype=bool)
        mask[self.columns[column].rows] = True
        return mask

    def take(self, rows: Rows, **changes: Any) -> "Sample":
        places = np.full(len(self), -1)
        places[rows] = np.arange(len(rows))
        columns = [column.moved(places) for column in self.columns]
        received = None if self.received is None else self.received[rows]
        return replace(self, columns=columns, size=len(rows), received=received, **changes)

    def find(self, path: str, setting: str) -> int:
        """Find the column that an option names: by its path or, if that is unique, its last name."""
        if self.table:
            return find_column(self.table, path, setting)
        for spelling in (path, f"tags.{path}", f"fields.{path}", path.removeprefix("payload.")):
            if spelling in self.names:
                return self.names.index(spelling)
        if len(alike := [i for i, name in enumerate(self.names) if last_name(name) == path]) == 1:
            return alike[0]
        hint = suggestion(path, self.names)[:500]
        raise NoSuchField(f"--{setting}: {self.name} has no field {path!r}; {hint}")

    def time_settings(self, columns: list[int]) -> dict[str, Any]:
        """Return the settings that the times need in a message, or in a file that shows less."""
        settings = self.config.input
        if not columns or settings.time_unit != "auto" or settings.time_format:
            return {}
        first, is_lone_field = self.first_cells[columns[0]], not self.table and len(columns) == 1
        if is_lone_field and are_serial_dates(first):
            return {"time_unit": "spreadsheet"}
        form = compact_form(first) if is_lone_field else None
        date = next(
            (found for i in columns for cell in self.first_cells[i][:9] if (found := numeric_date(cell))),
            None,
        )
        if date and not (self.table and date[4][2:]):
            rows = [" ".join(row) for row in zip(*map(self._listed, columns), strict=True) if all(row)]
            order = table_date_order(self.table, columns) if self.table else date_order(rows)
            if not order and not self.table:
                raise NeedsSetting(f"{self.name}: {why_ambiguous(rows[0] if rows else date.string)}")
            form = order and written_form(rows, order)
        return {"time_format": form} if form else {}

    def times(self, columns: list[int]) -> Floats:
        """Read the times, with NaN where there is none. If most rows have none, they are not understood."""
        settings = msgspec.structs.replace(
            self.config.input, **{} if self.table else self.time_settings(columns)
        )
        cells, problems = self._cells({i: self._listed(i) for i in columns}, settings), Problems()
        times, _ = cells.times(list(map(str, columns)), cells.rows, Clock(settings), problems)
        if len(problems) > len(self) / 2:
            names = " and ".join(self.names[i] for i in columns)
            raise NeedsSetting(f"{self.name}, {names}: {problems[min(problems)].detail}")
        return times

    def numbers(self, column: int) -> Floats:
        """Read a column as numbers, with NaN where there is none."""
        if column not in self._numbers:
            rows, codes, texts = self.columns[column]
            settings = msgspec.structs.replace(self.config.input, unit=self.units(column) or None)
            cells = self._cells({column: texts}, settings)
            self._numbers[column] = np.full(len(self), np.nan)
            self._numbers[column][rows] = cells.numbers(
                str(column),
                cells.rows,
                Numbers(settings.missing, self.units(column), self.has_decimal_comma(column)),
                {},
            )[codes]
        return self._numbers[column]

    def codes(self, column: int) -> tuple[Rows, list[str]]:
        """Number a column's labels. Returns each row's number, with -1 for an empty one, and the labels."""
        if column not in self._codes:
            rows, own, texts = self.columns[column]
            labels = factorized(list(map(label, texts))) if self.table else names_of(texts)
            codes = np.full(len(self), -1)
            codes[rows] = labels.codes[own]
            self._codes[column] = codes, labels.values
        return self._codes[column]

    def keys(self, columns: Sequence[int]) -> Rows:
        """Number each row's combination of labels, with -1 where one of them is empty."""
        keys, whole = np.zeros(len(self), dtype=np.intp), np.ones(len(self), dtype=bool)
        for codes, labels in map(self.codes, columns):
            if keys.max(initial=0) > len(self):
                keys = np.unique(keys, return_inverse=True)[1]
            keys = keys * (len(labels) + 1) + codes
            whole &= codes >= 0
        return np.where(whole, keys, -1)

    def count(self, columns: Sequence[int]) -> int:
        if (known := frozenset(columns)) not in self._counts:
            keys = self.keys(columns)
            self._counts[known] = len(np.unique(keys[keys >= 0]))
        return self._counts[known]

    def split(self, columns: Sequence[int], rows: Rows | None = None) -> dict[str, Rows]:
        """Group rows by their labels, which are joined as the mapper joins them."""
        rows = np.arange(len(self)) if rows is None else rows
        coded = [self.codes(column) for column in columns]
        for codes, _ in coded:
            rows = rows[codes[rows] >= 0]
        if not coded or not len(rows):
            return {"": rows} if len(rows) else {}
        rows = rows[np.lexsort([codes[rows] for codes, _ in coded])]
        changes = np.any([np.diff(codes[rows]) != 0 for codes, _ in coded], axis=0)
        groups = np.split(rows, np.flatnonzero(changes) + 1)
        return {"/".join(labels[codes[own[0]]] for codes, labels in coded): own for own in groups}

    def _kind(self, column: int) -> Kind:
        """Judge by the distinct cells, so that numbers count among words for a state or for "no value"."""
        texts = self._bare(column, _spread(self.columns[column].texts))
        kind = column_kind(texts if len(texts) > 3 else self.first_cells[column])
        is_mixed = kind != "number" and sum(map(is_number, texts)) >= _FEWEST_NUMBERS
        return "number" if is_mixed and self.is_generic(column) else kind

    def _bare(self, column: int, texts: list[str]) -> list[str]:
        units = self.units(column)
        return list(map(Numbers(units=units).without_unit, texts)) if units else texts

    def _is_told_by_a_label(self, column: int) -> bool:
        """Tell whether each label of some other column always has the same unit in this one."""
        rows, codes, texts = self.columns[column]
        units = factorized(list(map(unit_of, texts)))
        has_unit = np.array(list(map(bool, units.listed)))[codes]
        rows, own_units = rows[has_unit], units.codes[codes[has_unit]]
        for other, own in enumerate(self.columns):
            if other == column or not 1 < len(own.texts) < len(rows) / 3:
                continue
            labels = self.codes(other)[0][rows]
            if len(np.unique(labels * len(texts) + own_units)) == len(np.unique(labels)):
                return True
        return False

    def _listed(self, column: int) -> list[str]:
        rows, codes, texts = self.columns[column]
        cells = np.full(len(self), "", dtype=object)
        cells[rows] = np.array(texts, dtype=object)[codes]
        return list(cells.tolist())

    def _cells(self, columns: dict[int, list[str]], settings: InputSettings) -> Cells:
        """Give texts back to their source's way of reading them. A column's path is its number."""
        if self.table:
            return CsvCells(columns, Conventions(self.table, settings, {str(i): i for i in columns}))
        return ListedCells({str(i): texts for i, texts in columns.items()})


def _spread(texts: list[str]) -> list[str]:
    return texts[:: len(texts) // SAMPLE_LINES + 1]


def table_sample(table: Table, parts: Iterable[TableRows], config: Config) -> Sample:
    width, size = len(table.names), 0
    builders = [ColumnBuilder(Numbers(config.input.missing).words) for _ in table.names]
    for part in parts:
        rows = [row for row in without_totals(part.cells) if len(row) >= width and any(row)]
        for builder, cells in zip(builders, zip(*rows, strict=False), strict=False):
            builder.add(np.arange(size, size + len(rows)), list(map(str.strip, cells)))
        size += len(rows)
    if not size:
        raise UsageError(f"{table.source.name} holds no readings")
    return Sample(table.source.name, table.names, [one.column() for one in builders], size, config, table)
