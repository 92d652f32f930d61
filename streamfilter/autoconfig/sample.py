"""Part of a feed as named columns, taken from the same cells that the mapper reads."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamfilter.config import Config
from streamfilter.config.input import InputSettings
from streamfilter.errors import UsageError
from streamfilter.files.csv.binding import find_column
from streamfilter.files.csv.cells import Conventions, CsvCells, label
from streamfilter.files.csv.dates import are_serial_dates, compact_form, written_form
from streamfilter.files.csv.numbers import without_unit
from streamfilter.files.csv.rows import Rows as TableRows
from streamfilter.files.csv.sniffer import SAMPLE_LINES, Kind, Table, column_kind
from streamfilter.files.errors import NeedsSetting, NoSuchField
from streamfilter.jit import Floats
from streamfilter.settings import suggestion
from streamfilter.wire.columns import factorized
from streamfilter.wire.input.cells import Cells, ListedCells, Mask, Problems
from streamfilter.wire.input.paths import last_name
from streamfilter.wire.input.scalars import Clock, Numbers

_LONGEST_CELL = 1024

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
        self._pieces: list[tuple[NDArray[np.int32], NDArray[np.int32]]] = []

    def add(self, rows: Rows, cells: list[str]) -> None:
        piece, known = factorized(cells), self._codes
        texts = (text[:_LONGEST_CELL] for text in piece.values)
        own = [-1 if t.strip().lower() in self._missing else known.setdefault(t, len(known)) for t in texts]
        codes = np.array(own, dtype=np.int32)[piece.codes]
        self._pieces.append((rows[codes >= 0].astype(np.int32), codes[codes >= 0]))

    def column(self) -> Column:
        rows, codes = map(np.concatenate, zip(*self._pieces, strict=True))
        return Column(rows, codes, list(self._codes))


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
    within: str = ""
    """The list that the rows are items of, such as `readings[*]`. Other paths are the outer fields."""
    among_others: bool = False
    """Whether `where` lets by messages that are not in this sample."""
    _numbers: dict[int, Floats] = field(default_factory=dict, init=False)
    _codes: dict[int, tuple[Rows, list[str]]] = field(default_factory=dict, init=False)
    _counts: dict[frozenset[int], int] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return self.size

    @cached_property
    def first_cells(self) -> list[list[str]]:
        """The first cells of each column, without any unit."""
        cells = [[own.texts[code] for code in own.codes[:SAMPLE_LINES].tolist()] for own in self.columns]
        units = self.table.units if self.table else [""] * len(cells)
        return [
            [without_unit(c, unit) for c in own] if unit else own
            for own, unit in zip(cells, units, strict=True)
        ]

    @cached_property
    def kinds(self) -> list[Kind]:
        """A column that is mostly a word for "no value" is numeric all the same."""
        return [column_kind(set(cells) if len(set(cells)) > 3 else cells) for cells in self.first_cells]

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
        """Return the settings that messages' times need, since those are not detected one by one."""
        settings = self.config.input
        if self.table or len(columns) != 1 or settings.time_unit != "auto" or settings.time_format:
            return {}
        if are_serial_dates(self.first_cells[columns[0]]):
            return {"time_unit": "spreadsheet"}
        form = compact_form(self.first_cells[columns[0]]) or written_form(self.columns[columns[0]].texts)
        return {"time_format": form} if form else {}

    def times(self, columns: list[int]) -> Floats:
        """Read the times, with NaN where there is none. If most rows have none, they are not understood."""
        settings = msgspec.structs.replace(self.config.input, **self.time_settings(columns))
        cells, problems = self._cells({i: self._listed(i) for i in columns}, settings), Problems()
        times, _ = cells.times(list(map(str, columns)), cells.rows, Clock(settings), problems)
        if len(problems) > len(self) / 2:
            names = " and ".join(self.names[i] for i in columns)
            raise NeedsSetting(f"{self.name}, {names}: {problems[min(problems)].detail}")
        return times

    def numbers(self, column: int) -> Floats:
        """Read a column as numbers, with NaN where there is none."""
        if column not in self._numbers:
            (rows, codes, texts), settings = self.columns[column], self.config.input
            cells = self._cells({column: texts}, settings)
            self._numbers[column] = np.full(len(self), np.nan)
            self._numbers[column][rows] = cells.numbers(
                str(column), cells.rows, Numbers(settings.missing), {}
            )[codes]
        return self._numbers[column]

    def codes(self, column: int) -> tuple[Rows, list[str]]:
        """Number a column's labels. Returns each row's number, with -1 for an empty one, and the labels."""
        if column not in self._codes:
            rows, own, texts = self.columns[column]
            labels, codes = (
                factorized(list(map(label, texts)) if self.table else texts),
                np.full(len(self), -1),
            )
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


def table_sample(table: Table, parts: Iterable[TableRows], config: Config) -> Sample:
    width, size = len(table.names), 0
    builders = [ColumnBuilder(Numbers(config.input.missing).words) for _ in table.names]
    for part in parts:
        rows = [row for row in part.cells if len(row) >= width and any(row)]
        for builder, cells in zip(builders, zip(*rows, strict=False), strict=False):
            builder.add(np.arange(size, size + len(rows)), list(map(str.strip, cells)))
        size += len(rows)
    if not size:
        raise UsageError(f"{table.source.name} holds no readings")
    return Sample(table.source.name, table.names, [one.column() for one in builders], size, config, table)
