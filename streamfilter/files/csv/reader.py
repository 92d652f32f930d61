"""Rows of a table as readings. The work goes column by column, which is several times quicker than by row."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, compress, repeat
from typing import Any

import numpy as np

from streamfilter.config import Config
from streamfilter.config.input import InputSettings
from streamfilter.errors import ReadingError
from streamfilter.files.csv.cells import (
    Problems,
    has_no_date,
    label,
    label_reader,
    number_reader,
    time_reader,
)
from streamfilter.files.csv.column_roles import ColumnFinder, expected_names
from streamfilter.files.csv.rows import Rows
from streamfilter.files.csv.sniffer import Table
from streamfilter.files.source import LineSource
from streamfilter.wire.columns import interleaved
from streamfilter.wire.input.paths import conditions, matches
from streamfilter.wire.input.scalars import RepeatedTime, set_time
from streamfilter.wire.input.sensor_names import Naming
from streamfilter.wire.reading import DeadLetter, Decoded, Reading

_TOTALS = frozenset({"Total", "TOTAL", "Totals", "Grand Total", "Sum", "Average"})

_Cells = list[tuple[str, ...]]
"""A batch, by column."""
_Part = Callable[[_Cells, Problems], Any]


def csv_batches(source: LineSource, config: Config, after_line: int) -> Iterator[Decoded]:
    table = Table(source, config.input, expected_names(config))
    readers = [_RowReader(table, config, settings) for settings in config.inputs]
    for rows in table.rows():
        if rows.numbers and rows.numbers[0] <= after_line:
            for reader in readers:
                if reader.counts_days:
                    reader.decode(_only(rows, [number <= after_line for number in rows.numbers]))
            rows = _only(rows, [number > after_line for number in rows.numbers])
        if rows.numbers:
            merged = _merged([reader.decode(rows) for reader in readers])
            yield merged._replace(value_column=readers[0].value_column if len(readers) == 1 else None)


def _merged(parts: list[Decoded]) -> Decoded:
    """Join the mappings' readings in the order of their rows, with the first thing wrong with each row."""
    if len(parts) == 1:
        return parts[0]
    lines = np.array([line for part in parts for line in part.record_index], dtype=np.int64)
    order = np.argsort(lines, kind="stable")
    letters = {letter.position: letter for part in reversed(parts) for letter in part.dead_letters}
    count = len(parts[0].readings) + len(parts[0].dead_letters) + parts[0].skipped
    return Decoded(
        interleaved([part.readings for part in parts], order),
        lines[order].tolist(),
        [letters[line] for line in sorted(letters)],
        count - len(letters.keys() | set(lines.tolist())),
    )


def _only(rows: Rows, keep: list[bool]) -> Rows:
    return Rows(list(compress(rows.numbers, keep)), list(compress(rows.cells, keep)))


class _RowReader:
    def __init__(self, table: Table, config: Config, settings: InputSettings) -> None:
        self._table = table
        self._config, self._settings = config, settings
        finder = ColumnFinder(table, config, settings)
        self._columns = columns = finder.columns()
        self._where = [(finder.find(path, "where"), globs) for path, globs in conditions(settings.where)]
        self._parts = {part: self._labels(part, found) for part, found in columns.labels.items()}
        for part, found in columns.parts.items():
            self._parts[part] = self._times(found) if part == "time" else self._numbers(part, found)
        self._namings = {part: self._naming(part) for part in columns.parts if part != "time"}
        self.counts_days = has_no_date(table, columns.parts.get("time", []))
        values = columns.parts.get("values", [])
        self.value_column = table.names[values[0]] if len(values) == 1 else None
        self._first_is_used = 0 in chain(*columns.parts.values(), *columns.labels.values())

    def decode(self, rows: Rows) -> Decoded:
        rows, dead_letters = self._full_rows(rows)
        count = len(rows.numbers)
        for column, globs in self._where:
            rows = _only(rows, [matches(label(row[column]) or None, globs) for row in rows.cells])
        skipped = count - len(rows.numbers)
        problems: Problems = {}
        readings = self._readings(list(zip(*rows.cells, strict=False)), problems) if rows.cells else []
        if not problems:
            return Decoded(readings, rows.numbers, dead_letters, skipped)
        dead_letters += [
            DeadLetter(rows.numbers[i], error.reason, str(error)) for i, error in problems.items()
        ]
        good = [index not in problems for index in range(len(readings))]
        return Decoded(
            list(compress(readings, good)), _only(rows, good).numbers, sorted(dead_letters), skipped
        )

    def _full_rows(self, rows: Rows) -> tuple[Rows, list[DeadLetter]]:
        """Drop blank rows, and refuse those that do not fit the header."""
        width, largest = len(self._table.names), self._config.limits.record_bytes
        keep, dead_letters = [], []
        for number, row in zip(*rows, strict=True):
            text = "".join(row)
            fits = len(row) == width or (len(row) > width and not "".join(row[width:]).strip())
            if not text.strip():
                fits = False
            elif len(text) + len(row) - 1 > largest:
                fits = False
                dead_letters.append(
                    DeadLetter(number, "too_large", f"larger than limits.record_bytes, {largest}")
                )
            elif not fits:
                dead_letters.append(
                    DeadLetter(number, "wrong_length", f"{len(row)} cells, for {width} columns")
                )
            keep.append(fits)
        return rows if all(keep) else _only(rows, keep), dead_letters

    def _readings(self, cells: _Cells, problems: Problems) -> list[Reading]:
        parts = {part: read(cells, problems) for part, read in self._parts.items()}
        streams = parts.pop("stream", None) or ["default"] * len(cells[0])
        for part, naming in self._namings.items():
            if naming:
                parts[part] = [
                    _present(naming.arrange(s or "", v)) for s, v in zip(streams, parts[part], strict=True)
                ]
        order = ("values", "time", "sensor", "x", "variance", "exposure", "trials")
        if not self._first_is_used and not _TOTALS.isdisjoint(cells[0]):
            total = ReadingError("malformed", "a row of totals is not a reading")
            problems.update({index: total for index, cell in enumerate(cells[0]) if cell in _TOTALS})
        readings = list(map(Reading, streams, *(parts.get(part) or repeat(None) for part in order)))
        if RepeatedTime in set(map(type, parts.get("time", ()))):
            for reading in readings:
                set_time(reading, reading.t)
        return readings

    def _labels(self, what: str, found: list[int | str]) -> _Part:
        readers = {i: label_reader(self._table.names[i], what) for i in found if isinstance(i, int)}

        def read(cells: _Cells, problems: Problems) -> Any:
            pieces = [
                readers[i](cells[i], problems) if isinstance(i, int) else [i] * len(cells[0]) for i in found
            ]
            if len(pieces) == 1:
                return pieces[0]
            return ["/".join(filter(None, row)) for row in zip(*pieces, strict=True)]

        return read

    def _times(self, found: list[int]) -> _Part:
        read = time_reader(self._table, found, self._settings)
        return lambda cells, problems: read(list(zip(*(cells[i] for i in found), strict=True)), problems)

    def _numbers(self, part: str, found: list[int]) -> _Part:
        readers = [(i, number_reader(self._table, i, self._settings)) for i in found]
        as_list = self._is_list(part)

        def read(cells: _Cells, problems: Problems) -> Any:
            columns = [read_column(cells[i], problems) for i, read_column in readers]
            return list(map(list, zip(*columns, strict=True))) if as_list else columns[0]

        return read

    def _is_list(self, part: str) -> bool:
        named = part in self._columns.fields and not (part == "values" and "sensor" in self._columns.labels)
        return named or part == "x" or len(self._columns.parts[part]) > 1

    def _naming(self, part: str) -> Naming | None:
        fields: Sequence[str] | None = self._columns.fields.get("x" if part == "x" else "values")
        if fields is None or not self._is_list(part):
            return None
        # Columns that were found by name may serve several models, each of which has only some of them.
        stated = getattr(self._settings, "x" if part == "x" else "values") is not None
        naming = Naming(fields, self._config.models.values(), part, by_name=not stated)
        return None if naming.in_order else naming


def _present(values: list[Any] | dict[str, Any]) -> Any:
    if isinstance(values, list):
        return values
    return {name: value for name, value in values.items() if value is not None and value == value}
