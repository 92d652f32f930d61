"""The start of a file as named columns of text, whether it is CSV or messages."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, compress, islice
from typing import Any

import numpy as np

from streamfilter.autoconfig.series import Array
from streamfilter.config import Config
from streamfilter.errors import ReadingError, UsageError
from streamfilter.files.csv.cells import Problems, each, number_reader, time_reader
from streamfilter.files.csv.column_roles import ColumnFinder, expected_names
from streamfilter.files.csv.sniffer import SAMPLE_LINES, Kind, Table, column_kind
from streamfilter.files.reader import is_table
from streamfilter.files.source import LineSource
from streamfilter.settings import suggestion
from streamfilter.wire.input.documents import Parser
from streamfilter.wire.input.paths import conditions, matches
from streamfilter.wire.input.scalars import Clock, Numbers, to_name
from streamfilter.wire.reading import Message

MOST_ROWS = 20_000
_MOST_FIELDS = 2_000


@dataclass
class Sample:
    name: str
    names: list[str]
    """Columns, or paths into the messages."""
    columns: list[list[str]]
    """A missing value is empty."""
    kinds: list[Kind]
    table: Table | None
    config: Config

    def find(self, path: str, setting: str) -> int:
        if self.table:
            return ColumnFinder(self.table, self.config, self.config.input).find(path, setting)
        for spelling in (path, f"tags.{path}", f"fields.{path}"):
            if spelling in self.names:
                return self.names.index(spelling)
        raise UsageError(f"--{setting}: {self.name} has no field {path!r}; {suggestion(path, self.names)}")

    def times(self, columns: list[int]) -> Array:
        """NaN where there is none. If most rows have none, the column is not understood."""
        rows = list(zip(*(self.columns[i] for i in columns), strict=True))
        problems: Problems = {}
        if self.table:
            times = time_reader(self.table, columns, self.config.input)(rows, problems)
        else:
            clock = Clock(self.config.input)
            times = each(
                lambda row: clock.of_parts(list(row)) if row[1:] else clock.seconds(row[0]), rows, problems
            )
        if len(problems) > len(rows) / 2:
            raise UsageError(f"{self.name}: {problems[min(problems)]}; set input.time_format")
        return np.array(times, dtype=float)

    def numbers(self, column: int) -> Array:
        """NaN where there is none."""
        if self.table:
            numbers = number_reader(self.table, column, self.config.input)(self.columns[column], {})
        else:
            read = Numbers(self.config.input.missing).one
            numbers = each(lambda cell: read(cell, ""), self.columns[column], {})
        return np.array(numbers, dtype=float)


def take_sample(source: LineSource, config: Config) -> Sample:
    table = Table(source, config.input, expected_names(config)) if is_table(source) else None
    if table:
        names = table.names
        cells = chain.from_iterable(part.cells for part in table.rows())
        rows = list(islice((row for row in cells if len(row) >= len(names) and any(row)), MOST_ROWS))
    else:
        messages = [dict(_leaves(message)) for message in islice(_messages(source, config), MOST_ROWS)]
        names = list(dict.fromkeys(chain.from_iterable(messages)))[:_MOST_FIELDS]
        rows = [[message.get(name, "") for name in names] for message in messages]
    if not rows or not names:
        raise UsageError(f"{source.name} holds no readings")
    missing = Numbers(config.input.missing).words
    columns = [
        ["" if (cell := row[i].strip()).lower() in missing else cell for row in rows]
        for i in range(len(names))
    ]
    sample = Sample(source.name, names, columns, [], table, config)
    for path, globs in conditions(config.input.where):
        keep = [matches(cell or None, globs) for cell in sample.columns[sample.find(path, "where")]]
        if not any(keep):
            raise UsageError(f"{source.name} holds no readings: input.where passes over every row")
        sample.columns = [list(compress(column, keep)) for column in sample.columns]
    sample.kinds += [
        column_kind(list(islice(filter(None, column), SAMPLE_LINES))) for column in sample.columns
    ]
    return sample


def _messages(source: LineSource, config: Config) -> Iterator[dict[Any, Any]]:
    decoder = Parser(config.input, config.limits, lambda *_: False)
    for line in chain.from_iterable(block.lines for block in source.blocks()):
        try:
            documents = decoder.documents(Message(line))
        except ReadingError:
            continue
        yield from (_without_aliases(document) for document in documents if type(document) is dict)


def _without_aliases(document: dict[Any, Any]) -> dict[Any, Any]:
    """Influx points, SenML records and Connect's payload offer each part under several paths."""
    if {"measurement", "tags", "fields"} <= document.keys():
        return {key: document.get(key) for key in ("name", "tags", "fields", "timestamp")}
    if {"bn", "name", "y"} <= document.keys():
        return {key: document.get(key) for key in ("bn", "n", "t", "v")}
    payload = document.get("payload")
    return payload if type(payload) is dict and payload.keys() <= document.keys() else document


def _leaves(node: Any, path: str = "") -> Iterator[tuple[str, str]]:
    if type(node) is dict or type(node) is list:
        for key, child in node.items() if type(node) is dict else enumerate(node):
            yield from _leaves(child, f"{path}.{key}" if path else str(key))
    else:
        yield path, str(node) if type(node) is bool else to_name(node) or ""
