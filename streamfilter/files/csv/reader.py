"""Rows of a table as readings."""

from collections.abc import Iterator, Sequence
from itertools import compress

from streamfilter.config import Config
from streamfilter.files.csv.binding import Binding, bind_all, expected_names
from streamfilter.files.csv.cells import Conventions, CsvCells, has_no_date
from streamfilter.files.csv.rows import TOTALS, Rows
from streamfilter.files.csv.sniffer import Table
from streamfilter.files.source import LineSource
from streamfilter.wire.input.mapper import Mapper, apply_all
from streamfilter.wire.reading import DeadLetter, Decoded


def csv_batches(source: LineSource, config: Config, after_line: int) -> Iterator[Decoded]:
    table = Table(source, config.input, expected_names(config))
    decoder = RowDecoder(table, config)
    for rows in table.rows():
        if rows.numbers and rows.numbers[0] <= after_line:
            if decoder.counts_days:
                decoder.decode(_only(rows, [number <= after_line for number in rows.numbers]))
            rows = _only(rows, [number > after_line for number in rows.numbers])
        if rows.numbers:
            yield decoder.decode(rows)


class RowDecoder:
    """Reads a table's rows as `[input]` directs. Positions are line numbers."""

    def __init__(self, table: Table, config: Config) -> None:
        self._table, self._largest = table, config.limits.record_bytes
        bindings = bind_all(table, config)
        self._mappings = [
            (Mapper(config, own.settings, by_name=own.by_name), Conventions(table, own.settings, own.places))
            for own in bindings
        ]
        self._time = bindings[0].columns("time")
        self.counts_days = any(has_no_date(table, own.columns("time")) for own in bindings)
        """Whether a row's time depends on the rows before it."""
        values = bindings[0].columns("values")
        self._value_column = table.names[values[0]] if len(values) == len(bindings) == 1 else None
        self._totals = _words_for_totals(table, bindings)

    def decode(self, rows: Rows) -> Decoded:
        rows, letters = self._usable(rows)
        if not rows.numbers:
            return Decoded([], [], letters)
        columns = list(zip(*rows.cells, strict=False))
        readings, index, problems = apply_all([(one, CsvCells(columns, own)) for one, own in self._mappings])
        letters += [DeadLetter(rows.numbers[row], *problem) for row, problem in problems.items()]
        used = index.tolist()
        skipped = len(rows.numbers) - len({*used, *problems})
        lines = list(map(rows.numbers.__getitem__, used))
        return Decoded(readings, lines, sorted(letters), skipped, self._value_column)

    def _usable(self, rows: Rows) -> tuple[Rows, list[DeadLetter]]:
        """Drop blank rows and comments, and refuse totals and rows that do not fit the header."""
        width, texts = len(self._table.names), list(map("".join, rows.cells))
        if (
            set(map(len, rows.cells)) == {width}
            and all(map(str.strip, texts))
            and max(map(len, texts)) + width <= self._largest
            and self._totals.isdisjoint([row[0] for row in rows.cells])
        ):
            return rows, []
        keep, letters = [], []
        for number, row, text in zip(*rows, texts, strict=True):
            problem = self._problem(row, text) if text.strip() else None
            keep.append(bool(text.strip()) and not problem)
            if problem and not text.startswith("#"):
                letters.append(DeadLetter(number, *problem))
        return _only(rows, keep), letters

    def _problem(self, row: list[str], text: str) -> tuple[str, str] | None:
        width = len(self._table.names)
        if len(text) + len(row) - 1 > self._largest:
            return "too_large", f"larger than limits.record_bytes, {self._largest}"
        if len(row) < width or "".join(row[width:]).strip():
            return "wrong_length", f"{len(row)} cells, for {width} columns"
        if row[0] in self._totals and not any(row[column].strip() for column in self._time):
            return "malformed", "a row of totals is not a reading"
        return None


def _words_for_totals(table: Table, bindings: Sequence[Binding]) -> frozenset[str]:
    """Return the first cells that mark a row with no time as a total. A word that recurs is a label."""
    if any(0 in own.places.values() for own in bindings):
        return frozenset()
    cells = table.sample[0]
    return frozenset(word for word in TOTALS if cells.count(word) <= len(cells) / 5)


def _only(rows: Rows, keep: list[bool]) -> Rows:
    return Rows(list(compress(rows.numbers, keep)), list(compress(rows.cells, keep)))
