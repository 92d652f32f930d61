"""Part of a feed as named columns of text, whether it is CSV or messages."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamfilter.config import Config
from streamfilter.errors import UsageError
from streamfilter.files.csv.cells import Problems, each, label, number_reader, time_reader
from streamfilter.files.csv.column_roles import ColumnFinder, expected_names
from streamfilter.files.csv.dates import are_serial_dates, compact_form, written_form
from streamfilter.files.csv.numbers import without_unit
from streamfilter.files.csv.sniffer import SAMPLE_LINES, Kind, Table, column_kind
from streamfilter.files.source import LineSource
from streamfilter.jit import Floats
from streamfilter.settings import suggestion
from streamfilter.wire.input.paths import last_name
from streamfilter.wire.input.scalars import Clock, Numbers

MOST_ROWS = 20_000
MOST_CELLS = 3_000_000

Rows = NDArray[np.intp]


@dataclass
class Sample:
    """Rows of one kind."""

    name: str
    names: list[str]
    """Columns, or paths into the messages."""
    columns: list[list[str]]
    """A missing value is empty."""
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

    def __len__(self) -> int:
        return len(self.columns[0])

    @cached_property
    def first_cells(self) -> list[list[str]]:
        return [list(islice(filter(None, column), SAMPLE_LINES)) for column in self.columns]

    @cached_property
    def kinds(self) -> list[Kind]:
        """A column that is mostly a word for "no value" is numeric all the same."""
        return [column_kind(set(cells) if len(set(cells)) > 3 else cells) for cells in self.first_cells]

    def take(self, rows: Rows, **changes: Any) -> "Sample":
        chosen = rows.tolist()
        columns = [list(map(column.__getitem__, chosen)) for column in self.columns]
        return replace(
            self, columns=columns, received=None if self.received is None else self.received[rows], **changes
        )

    def find(self, path: str, setting: str) -> int:
        """Find the column that an option names: by its path or, if that is unique, its last name."""
        if self.table:
            return ColumnFinder(self.table, self.config, self.config.input).find(path, setting)
        for spelling in (path, f"tags.{path}", f"fields.{path}", path.removeprefix("payload.")):
            if spelling in self.names:
                return self.names.index(spelling)
        if len(alike := [i for i, name in enumerate(self.names) if last_name(name) == path]) == 1:
            return alike[0]
        hint = suggestion(path, self.names)[:500]
        raise UsageError(f"--{setting}: {self.name} has no field {path!r}; {hint}")

    def time_settings(self, columns: list[int]) -> dict[str, Any]:
        """Return the settings that messages' times need, since those are not detected one by one."""
        settings = self.config.input
        if self.table or len(columns) != 1 or settings.time_unit != "auto" or settings.time_format:
            return {}
        if are_serial_dates(self.first_cells[columns[0]]):
            return {"time_unit": "spreadsheet"}
        form = compact_form(self.first_cells[columns[0]]) or written_form(self.columns[columns[0]])
        return {"time_format": form} if form else {}

    def times(self, columns: list[int]) -> Floats:
        """Read the times, with NaN where there is none. If most rows have none, they are not understood."""
        rows = list(zip(*(self.columns[i] for i in columns), strict=True))
        problems: Problems = {}
        settings = self.config.input
        if self.table:
            times = time_reader(self.table, columns, settings)(rows, problems)
        else:
            clock = Clock(msgspec.structs.replace(settings, **self.time_settings(columns)))
            times = each(
                lambda row: clock.of_parts(list(row)) if row[1:] else clock.seconds(row[0]), rows, problems
            )
        if len(problems) > len(rows) / 2:
            problem = str(problems[min(problems)]).removesuffix("; see input.time_format")
            remedy = "" if "set input." in problem else "; set input.time_format"
            raise UsageError(
                f"{self.name}, {' and '.join(self.names[i] for i in columns)}: {problem}{remedy}"
            )
        return np.array(times, dtype=float)

    def numbers(self, column: int) -> Floats:
        """Read a column as numbers, with NaN where there is none."""
        if column not in self._numbers:
            if self.table:
                numbers = number_reader(self.table, column, self.config.input)(self.columns[column], {})
            else:
                read = Numbers(self.config.input.missing).one
                numbers = each(lambda cell: read(cell, ""), self.columns[column], {})
            self._numbers[column] = np.array(numbers, dtype=float)
        return self._numbers[column]

    def codes(self, column: int) -> tuple[Rows, list[str]]:
        """Number a column's labels. Returns each row's number, with -1 for an empty one, and the labels."""
        if column not in self._codes:
            known = {"": -1}
            cells = map(label, self.columns[column]) if self.table else self.columns[column]
            codes = np.array([known.setdefault(cell, len(known) - 1) for cell in cells], dtype=np.intp)
            self._codes[column] = codes, list(known)[1:]
        return self._codes[column]

    def keys(self, columns: Sequence[int]) -> Rows:
        """Number each row's combination of labels, with -1 where one of them is empty."""
        keys, whole = np.zeros(len(self), dtype=np.intp), np.ones(len(self), dtype=bool)
        for codes, labels in map(self.codes, columns):
            keys = np.unique(keys * (len(labels) + 1) + codes, return_inverse=True)[1]
            whole &= codes >= 0
        return np.where(whole, keys, -1)

    def count(self, columns: Sequence[int]) -> int:
        keys = self.keys(columns)
        return len(np.unique(keys[keys >= 0]))

    def split(self, columns: Sequence[int], rows: Rows | None = None) -> dict[str, Rows]:
        """Group rows by their labels, which are joined as the decoder joins them."""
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


def table_sample(source: LineSource, config: Config) -> Sample:
    """Take the first rows of a CSV file."""
    table = Table(source, config.input, expected_names(config))
    width, missing = len(table.names), Numbers(config.input.missing).words
    cells = chain.from_iterable(part.cells for part in table.rows())
    rows = list(
        islice((row for row in cells if len(row) >= width and any(row)), min(MOST_ROWS, MOST_CELLS // width))
    )
    if not rows:
        raise UsageError(f"{source.name} holds no readings")
    columns = [
        ["" if (cell := row[i].strip()).lower() in missing else cell for row in rows] for i in range(width)
    ]
    for column, unit in zip(columns, table.units, strict=True):
        column[:] = [without_unit(cell, unit) for cell in column] if unit else column
    return Sample(source.name, table.names, columns, config, table)
