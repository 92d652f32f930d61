"""Apply the mappings to a batch column by column, which is several times quicker than message by message.

Whatever is unusual about a record, such as an absent name or a bad time, leaves it to `field_mapping`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import compress, repeat
from typing import Any, NamedTuple

import numpy as np

from streamfilter.config.input import as_list
from streamfilter.config.limits import Limits
from streamfilter.errors import ReadingError
from streamfilter.jit import Floats, Ints
from streamfilter.wire import columns
from streamfilter.wire.columns import Columns
from streamfilter.wire.input.documents import Parser
from streamfilter.wire.input.field_mapping import Mapper
from streamfilter.wire.input.paths import ABSENT, conditions, getter, matches
from streamfilter.wire.input.projection import Column, LineProjection, Projection, TreeProjection
from streamfilter.wire.input.scalars import Clock, to_name
from streamfilter.wire.reading import Reading, Record, Values

_Row = list[float | None] | dict[str, float | None]
_NAME, _NUMBER, _TIME = str | int, float | None, float | str | None
_CONDITION = str | int | float | bool | None
_EXTRAS = {
    "x": float | list[float | _Row | None] | dict[str, float | _Row | None] | None,
    "variance": Values,
    "exposure": Values,
    "trials": Values,
    "matrices": None,
}
_PROBES = 8
_LEAST_NESTING = 12


class Share(NamedTuple):
    """The readings of a batch that were made here."""

    readings: Sequence[Reading]
    record_index: Ints
    left: Ints
    """The records for the general way. Those that are in neither list were passed over."""


def received_times(records: Sequence[Record]) -> Floats:
    """Return the Kafka timestamps in seconds, with NaN for none."""
    stamps = np.array([record.timestamp for record in records], dtype=float)
    return np.where(stamps >= 0, stamps / 1e3, np.nan)


def seconds(clock: Clock, times: Sequence[Any]) -> tuple[Floats, Floats | None]:
    """Convert times, and give their folds. One that is absent is NaN, and one that is bad infinity."""
    kinds = set(map(type, times))
    if kinds <= {float, int} and (plain := clock.of_numbers(np.array(times, dtype=float))) is not None:
        return plain, None

    def convert(value: object) -> float | None:
        try:
            return None if value is ABSENT else clock.seconds(value)
        except ReadingError:
            return np.inf

    found = list(map(lru_cache(None)(convert) if kinds == {str} else convert, times))
    return np.array(found, dtype=float), np.array([getattr(t, "fold", 0.0) for t in found])


class ColumnMapper:
    def __init__(self, mappers: list[Mapper], parser: Parser, limits: Limits) -> None:
        self._mappers, self._largest = mappers, limits.record_bytes
        self._where: list[list[tuple[str, Callable[[Any], bool]]]] = [
            [(path, lru_cache(4096, typed=True)(partial(matches, globs=globs))) for path, globs in where]
            for where in (conditions(mapper.settings.where) for mapper in mappers)
        ]
        self._projections = list(_projections(mappers, parser, limits.nesting))

    def decode(self, records: Sequence[Record]) -> Share | None:
        """Read the records that are usual. None if a few probes find none."""
        values = [record.value or b"" for record in records]
        if max(map(len, values)) > self._largest:
            values = [value if len(value) <= self._largest else b"" for value in values]
        probes = values[:: len(values) // _PROBES + 1]
        projection = next((one for one in self._projections if any(one.parse(probes))), None)
        if projection is None:
            return None
        parsed = projection.parse(values)
        usable = list(map(bool, parsed))
        index = np.flatnonzero(usable)
        batch = _Batch(
            list(compress(records, usable)),
            projection.columns(list(filter(None, parsed))),
            self._mappers[0].topic,
        )
        parts = [batch.apply(*own) for own in zip(self._mappers, self._where, strict=True)]
        odd = batch.odd | (batch.wanted & ~batch.read)
        readings, rows = _merged(parts, odd)
        left = np.ones(len(records), dtype=bool)
        left[index] = odd
        return Share(readings, index[rows], np.flatnonzero(left))


class _Batch:
    """The parsed records. Its masks have an entry for each."""

    def __init__(self, records: list[Record], column: Column, topic: str | None) -> None:
        self._records, self._parsed, self._topic = records, column, topic
        self._columns: dict[str, Sequence[Any]] = {}
        self._received = received_times(records)
        self.wanted, self.read, self.odd = np.zeros((3, len(records)), dtype=bool)

    def apply(
        self, mapper: Mapper, where: list[tuple[str, Callable[[Any], bool]]]
    ) -> tuple[Sequence[Reading], Ints]:
        """Return one mapping's readings and their rows. The readings of rows marked `odd` are void."""
        settings, count = mapper.settings, len(self._records)
        chosen = np.ones(count, dtype=bool)
        if mapper.topics:
            chosen &= np.fromiter(map(mapper.takes, self._records), bool, count)
        for path, holds in where:
            chosen &= np.fromiter(map(holds, self._column(path)), bool, count)
        self.wanted |= chosen
        values = [self._column(path) for path in as_list(mapper.values)]
        if all(ABSENT in column for column in values):
            chosen &= np.any([[cell is not ABSENT for cell in column] for column in values], axis=0)
        self.read |= chosen
        rows, mask = np.flatnonzero(chosen), chosen.tolist()
        if not len(rows):
            return [], rows

        def cells(path: str) -> Sequence[Any]:
            return self._column(path) if len(rows) == count else list(compress(self._column(path), mask))

        if settings.stream:
            stream = self._names([cells(path) for path in as_list(settings.stream)], rows)
        else:
            default = map(partial(_stream_or_none, mapper), cells("stream"), compress(self._records, mask))
            stream = self._names([list(default)], rows)
        sensor = (
            self._names([cells(path) for path in as_list(settings.sensor)], rows) if settings.sensor else None
        )
        t, fold = seconds(mapper.clock, cells(as_list(settings.time or "t")[0]))
        self.odd[rows] |= np.isinf(t)
        mapper.has_read = True
        mapper.has_seen_time |= bool(np.isfinite(t).any())
        received = self._received[rows]
        found = Columns(stream, t, np.where(np.isnan(t), received, t), received, sensor, fold)
        return _with_values(found, mapper, cells), rows

    def _column(self, path: str) -> Sequence[Any]:
        if path not in self._columns:
            if path.startswith("="):
                self._columns[path] = [path[1:]] * len(self._records)
            elif path.startswith("@"):
                self._columns[path] = list(
                    map(getter(path, self._topic), repeat({}), self._records, repeat(()))
                )
            else:
                self._columns[path] = self._parsed(path)
        return self._columns[path]

    def _names(self, parts: list[Sequence[Any]], rows: Ints) -> list[str]:
        with suppress(TypeError, UnicodeError):
            names = list(parts[0]) if len(parts) == 1 else list(map("/".join, zip(*parts, strict=True)))
            if "".join(names).encode() and all(map(all, parts)):
                return names
        spelled = list(zip(*(map(to_name, part) for part in parts), strict=True))
        self.odd[rows] |= [None in pieces for pieces in spelled]
        return ["/".join(filter(None, pieces)) for pieces in spelled]


def _stream_or_none(mapper: Mapper, field: Any, record: Record) -> str | None:
    try:
        return mapper.stream(None if field is ABSENT else field, record)
    except ReadingError:
        return None


def _with_values(found: Columns, mapper: Mapper, cells: Column) -> Sequence[Reading]:
    """Complete the readings: as columns if each has just one number, else one by one."""
    extras = {part: cells(str(path)) for part, path in mapper.extras.items()}
    extras = {part: column for part, column in extras.items() if column.count(ABSENT) < len(column)}
    if isinstance(mapper.values, str):
        y = cells(mapper.values)
        if not extras and set(map(type, y)) <= {float, type(None)}:
            found.y = np.array(y, dtype=float)
            if not (absent := np.count_nonzero(np.isnan(found.y))) or absent == y.count(None):
                for sentinel in mapper.numbers.sentinels:
                    found.y[found.y == sentinel] = np.nan
                return found
    else:
        rows = zip(*map(cells, mapper.values), strict=True)
        lists = [[None if value is ABSENT else value for value in row] for row in rows]
        y = list(map(mapper.namings["y"].arrange, found.stream, lists))
    numbers = {"y": y} | {part: [None if v is ABSENT else v for v in own] for part, own in extras.items()}
    if mapper.numbers.sentinels:
        numbers = {part: [mapper.numbers.nested(v, part, 2) for v in own] for part, own in numbers.items()}
    return found.readings_with(numbers)


def _merged(parts: list[tuple[Sequence[Reading], Ints]], odd: np.ndarray) -> tuple[Sequence[Reading], Ints]:
    """Put the mappings' readings in the order of their records, leaving out those of odd records."""
    if len(parts) == 1 and not odd.any():
        return parts[0]
    rows = np.concatenate([own for _, own in parts])
    order = np.argsort(rows, kind="stable")
    order = order[~odd[rows[order]]]
    return columns.interleaved([readings for readings, _ in parts], order), rows[order]


def _projections(mappers: list[Mapper], parser: Parser, nesting: int) -> Iterator[Projection]:
    """Yield a projection for each format in which these mappings' paths allow one."""
    form, leaves = mappers[0].settings.format, _leaves(mappers)
    if not leaves or nesting < _LEAST_NESTING or mappers[0].settings.protobuf_schema:
        return
    if parser.registry and form in ("auto", "avro", "protobuf"):
        with suppress(ValueError):
            times = {path: Any for path, kind in leaves.items() if kind is _TIME}
            yield TreeProjection(leaves | times, parser.registry.parse, nesting)
    for own in ("json", "msgpack"):
        with suppress(ValueError):
            yield from [TreeProjection(leaves, own, nesting)] if form in ("auto", own) else []
    timed = {bool(mapper.settings.time) for mapper in mappers}
    if form in ("auto", "influx") and len(timed) == 1 and all(mapper.settings.values for mapper in mappers):
        with suppress(ValueError):
            yield LineProjection(leaves, timed.pop())


def _leaves(mappers: list[Mapper]) -> dict[str, Any] | None:
    """Return the type of each path into a message, or None if a mapping needs more than nested keys."""
    leaves: dict[str, Any] = {}
    for mapper in mappers:
        settings = mapper.settings
        times, one_each = as_list(settings.time or "t"), settings.sensor or isinstance(mapper.values, list)
        numbers: list[tuple[str, Any]] = [
            (path, _NUMBER if one_each else Values) for path in as_list(mapper.values)
        ]
        numbers += [(path, _EXTRAS[part]) for part, path in mapper.extras.items() if isinstance(path, str)]
        if (
            len(times) > 1
            or list in map(type, mapper.extras.values())
            or any(p[0] in "@=" for p, _ in numbers)
        ):
            return None
        names = [(path, _NAME) for path in as_list(settings.stream or "stream") + as_list(settings.sensor)]
        for path, kind in [*numbers, *names, (times[0], _TIME)]:
            if leaves.setdefault(path, kind) is not kind:
                return None
    tested = {path: _CONDITION for mapper in mappers for path, _ in conditions(mapper.settings.where)}
    leaves = {path: kind for path, kind in (tested | leaves).items() if not path.startswith(("@", "="))}
    return None if any("[" in path or path.count(".") > 8 for path in leaves) else leaves
