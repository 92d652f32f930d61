"""Apply the mappings to a batch column by column, which is many times quicker than message by message.

Whatever is unusual about a record, such as an absent name or a bad time, leaves it to `field_mapping`.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import repeat
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.config.input import as_list
from streamfilter.config.limits import Limits
from streamfilter.errors import ReadingError
from streamfilter.jit import Floats, Ints
from streamfilter.wire import columns
from streamfilter.wire.columns import Columns, Names, names_of
from streamfilter.wire.input.field_mapping import EXTRA_DEPTHS, Mapper
from streamfilter.wire.input.formats.schema_registry import Registry
from streamfilter.wire.input.paths import ABSENT, conditions, getter, matches
from streamfilter.wire.input.scalars import Clock, to_name
from streamfilter.wire.input.scanning.cells import INSTANT, MISSING, NULL, NUMBER
from streamfilter.wire.input.scanning.scanner import FORMATS, Scanner
from streamfilter.wire.input.scanning.table import Table
from streamfilter.wire.reading import Reading, Record, Values

_LONGEST_PATH = 9


class Share(NamedTuple):
    """The readings of a batch that were made here."""

    readings: Sequence[Reading]
    record_index: Ints
    left: Ints
    """The records for the general way. Those that are in neither list were passed over."""


def scanner_for(mappers: list[Mapper], limits: Limits, registry: Registry | None) -> Scanner | None:
    """Make a scanner for the mappings, unless one of them needs more than nested keys."""
    paths = []
    for mapper in mappers:
        settings = mapper.settings
        fields = [*as_list(mapper.values), *as_list(settings.time or "t"), *mapper.extras.values()]
        if len(as_list(settings.time)) > 1 or not all(type(p) is str and _is_field(p) for p in fields):
            return None
        paths += [*map(str, fields), *as_list(settings.stream or "stream"), *as_list(settings.sensor)]
        paths += dict(conditions(settings.where))
    paths = list(filter(_is_field, paths))
    form = mappers[0].settings.format
    if mappers[0].settings.protobuf_schema or any("[" in p or p.count(".") >= _LONGEST_PATH for p in paths):
        return None
    formats = [own for own in FORMATS if form in ("auto", own) and (own != "avro" or registry)]
    return Scanner(paths, formats, limits, registry)


def _is_field(path: str) -> bool:
    return not path.startswith(("@", "="))


def by_column(mappers: list[Mapper], table: Table, records: Sequence[Record]) -> Share:
    batch = _Batch(table, records, mappers[0].topic)
    parts = [batch.apply(mapper) for mapper in mappers]
    left = ~table.accepted | table.unusual | (batch.wanted & ~batch.read)
    readings, rows = parts[0]
    if len(parts) > 1 or left[rows].any():
        rows = np.concatenate([own for _, own in parts])
        order = np.argsort(rows, kind="stable")
        order = order[~left[rows[order]]]
        readings, rows = columns.interleaved([own for own, _ in parts], order), rows[order]
    return Share(readings, rows, np.flatnonzero(left))


class _Batch:
    """The scanned records. Its masks have an entry for each."""

    def __init__(self, table: Table, records: Sequence[Record], topic: str | None) -> None:
        self._table, self._records, self._topic = table, records, topic
        stamps = np.fromiter(map(attrgetter("timestamp"), records), dtype=float, count=len(records))
        self._received = np.where(stamps >= 0, stamps / 1e3, np.nan)
        self.wanted, self.read = np.zeros((2, len(records)), dtype=bool)
        self._known: dict[object, Any] = {}

    def apply(self, mapper: Mapper) -> tuple[Sequence[Reading], Ints]:
        """Return one mapping's readings and their rows. The readings of `unusual` rows are void."""
        settings, table = mapper.settings, self._table
        chosen = table.accepted.copy()
        if mapper.topics:
            chosen &= self._once(
                tuple(mapper.topics), lambda: np.array(list(map(mapper.takes, self._records)))
            )
        for path, globs in conditions(settings.where):
            chosen &= self._holds(path, globs)
        self.wanted |= chosen
        chosen &= np.any([table.kinds(path) != MISSING for path in as_list(mapper.values)], axis=0)
        self.read |= chosen
        if not len(rows := np.flatnonzero(chosen)):
            return [], rows
        stream = (
            self._names(as_list(settings.stream), rows) if settings.stream else self._streams(mapper, rows)
        )
        sensor = self._names(as_list(settings.sensor), rows) if settings.sensor else None
        t, fold = self._times(mapper.clock, as_list(settings.time or "t")[0], rows)
        mapper.has_read = True
        mapper.has_seen_time |= bool(np.isfinite(t).any())
        received = self._received[rows]
        found = Columns(stream, t, np.where(np.isnan(t), received, t), received, sensor, fold)
        return self._with_values(found, mapper, rows), rows

    def _once(self, key: object, make: Callable[[], Any]) -> Any:
        """Share what several mappings need."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def _cells(self, path: str, rows: Ints) -> Any:
        return self._once((path, rows.tobytes()), lambda: self._table.values(path, rows))

    def _labels(self, path: str, rows: Ints) -> Any:
        """Return what a path leads to in each row, as `Names`."""

        def make() -> Names:
            if _is_field(path):
                return Names(*self._table.labels(path, rows))
            if path.startswith("="):
                return Names(np.zeros_like(rows), [path[1:]])
            records = list(map(self._records.__getitem__, rows.tolist()))
            with suppress(TypeError, UnicodeError):
                if path == "@key" and all(keys := list(map(bytes.decode, map(attrgetter("key"), records)))):
                    return names_of(keys)
            return names_of(list(map(getter(path, self._topic), repeat({}), records, repeat(()))))

        return self._once(("labels", path, rows.tobytes()), make)

    def _holds(self, path: str, globs: list[str]) -> Any:
        def make() -> Any:
            holds, rows = np.zeros(len(self._records), dtype=bool), np.flatnonzero(self._table.accepted)
            labels = self._labels(path, rows)
            known = lru_cache(None, typed=True)(partial(matches, globs=globs))
            found = [
                matches(one, globs) if isinstance(one, list | dict) else known(one) for one in labels.values
            ]
            holds[rows] = np.array(found, dtype=bool)[labels.codes]
            return holds

        if "*" in globs and _is_field(path):
            return self._table.kinds(path) > NULL
        return self._once((path, tuple(globs)), make)

    def _names(self, paths: list[str], rows: Ints) -> Names:
        """Join the paths' values. Where only one varies, each distinct name is made once."""
        parts = [self._spelled(path, rows) for path in paths]
        if len(parts) == 1:
            return parts[0]
        first, *others = [part for part in parts if len(part.values) > 1] or parts[:1]
        if others:
            return names_of(list(map("/".join, zip(*(part.listed for part in parts), strict=True))))
        pieces = (part.values if part is first else repeat(part.values[0]) for part in parts)
        return Names(first.codes, list(map("/".join, zip(*pieces, strict=False))))

    def _spelled(self, path: str, rows: Ints) -> Names:
        labels: Names = self._labels(path, rows)
        if _are_names(labels.values):
            return labels
        names = [to_name(value) or "" for value in labels.values]
        self._table.unusual[rows] |= np.array([not name for name in names])[labels.codes]
        return Names(labels.codes, names)

    def _streams(self, mapper: Mapper, rows: Ints) -> Names:
        """Name the streams as `Mapper.stream` does."""
        fields: Names = self._labels("stream", rows)
        labels: Names = self._labels("@key", rows) if fields.values == [ABSENT] else fields
        if _are_names(labels.values):
            return labels

        def name(field: Any, row: int) -> str:
            try:
                return mapper.stream(None if field is ABSENT else field, self._records[row])
            except ReadingError:
                self._table.unusual[row] = True
                return ""

        return names_of(list(map(name, fields.listed, rows.tolist())))

    def _times(self, clock: Clock, path: str, rows: Ints) -> tuple[Floats, Floats | None]:
        """Convert the times, with NaN for one that is absent, and give their folds."""
        kinds, numbers = self._table.kinds(path)[rows], self._table.numbers(path, rows)
        t, fold = np.where(kinds == INSTANT, numbers, clock.of_numbers(numbers)), None
        if len(others := np.flatnonzero(np.isnan(t) & (kinds > NULL))):
            fold = np.zeros(len(rows))
            t[others], fold[others] = clock.of_many(self._cells(path, rows[others]))
            self._table.unusual[rows] |= np.isinf(t)
        return t, fold

    def _with_values(self, found: Columns, mapper: Mapper, rows: Ints) -> Sequence[Reading]:
        """Complete the readings: as columns if their values have one plain form, else one by one."""
        table, depth = self._table, 0 if mapper.settings.sensor else 1
        extras = {part: str(at) for part, at in mapper.extras.items() if table.kinds(str(at)).any()}
        if isinstance(mapper.values, str):
            y = table.lists(mapper.values, rows) if depth else None
            y = self._numbers(mapper, mapper.values, rows, depth) if y is None else y
        else:
            y = np.column_stack([self._numbers(mapper, path, rows, 0) for path in mapper.values])
        parts = {part: self._nested(mapper, at, rows, EXTRA_DEPTHS[part]) for part, at in extras.items()}
        if "matrices" in parts:
            table.unusual[rows] |= table.kinds(extras["matrices"])[rows] > NULL
        if y is None:
            return found.readings_with(parts | {"y": self._nested(mapper, str(mapper.values), rows, depth)})
        for sentinel in mapper.numbers.sentinels:
            y[y == sentinel] = np.nan
        found.y, naming = y, mapper.namings.get("y")
        if naming and not naming.in_order:
            parts["y"] = list(map(naming.arrange, found.stream.listed, columns.with_none(y)))
        return found.readings_with({"y": columns.with_none(y)} | parts) if parts else found

    def _numbers(self, mapper: Mapper, path: str, rows: Ints, depth: int) -> Any:
        """Read one number from each row. Where `depth` allows lists and maps and there are any, give None."""
        kinds, numbers = self._table.kinds(path)[rows], self._table.numbers(path, rows)
        if len(others := np.flatnonzero((kinds > NULL) & (kinds != NUMBER))):
            if depth and not {list, dict}.isdisjoint(map(type, self._cells(path, rows[others]))):
                return None
            read = self._nested(mapper, path, rows[others], 0)
            numbers[others] = np.array(read, dtype=float)
            self._table.unusual[rows[others]] |= [number != number for number in read]
        return numbers

    def _nested(self, mapper: Mapper, path: str, rows: Ints, depth: int) -> list[Any]:
        cells = [None if cell is ABSENT else cell for cell in self._cells(path, rows)]
        with suppress(msgspec.ValidationError):
            if depth and not mapper.numbers.sentinels:
                return msgspec.convert(cells, list[Values])
        for k, cell in enumerate(cells):
            try:
                cells[k] = mapper.numbers.nested(cell, path, depth)
            except ReadingError:
                cells[k], self._table.unusual[rows[k]] = None, True
        return cells


def _are_names(cells: list[Any]) -> bool:
    try:
        return bool("".join(cells).encode()) and all(cells)
    except (TypeError, UnicodeError):
        return False
