"""Readings come as a list or, where they all have one plain form, as columns. These functions take both."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, repeat
from operator import attrgetter
from typing import Any

import numpy as np

from streamfilter.jit import Floats, Ints
from streamfilter.wire.reading import Reading


@dataclass(eq=False)
class Names:
    """A column of names: row k has `values[codes[k]]`. Work that is done on the values is seldom repeated."""

    codes: Ints
    values: list[Any]

    @cached_property
    def listed(self) -> list[Any]:
        return list(np.fromiter(self.values, dtype=object, count=len(self.values))[self.codes].tolist())

    def take(self, index: Ints) -> "Names":
        few = 4 * len(index) < len(self.values)
        codes = self.codes[index]
        return names_of([self.values[code] for code in codes.tolist()]) if few else Names(codes, self.values)


def names_of(values: list[Any]) -> Names:
    column = Names(np.arange(len(values)), values)
    column.listed = values
    return column


def factorized(values: list[Any]) -> Names:
    """Give equal texts one code. Other values keep their own, since 1, 1.0 and true are equal too."""
    if set(map(type, values)) - {str}:
        return names_of(values)
    codes = {value: code for code, value in enumerate(dict.fromkeys(values))}
    return Names(np.fromiter(map(codes.__getitem__, values), dtype=np.int64, count=len(values)), list(codes))


@dataclass(eq=False)
class Columns(Sequence[Reading]):
    """Named as in `Reading`, with NaN for None. The readings themselves are made only if asked for."""

    stream: Names
    y: Floats
    """(N,) for one number each, or (N, n) for lists."""
    t: Floats
    received: Floats
    sensor: Names | None
    fold: Floats | None = None
    """None for all zeros."""

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, index: Any) -> Any:
        return self._readings[index]

    def __iter__(self) -> Iterator[Reading]:
        return iter(self._readings)

    @cached_property
    def _readings(self) -> list[Reading]:
        return self.readings_with({"y": with_none(self.y)})

    def readings_with(self, numbers: Mapping[str, Sequence[Any]]) -> list[Reading]:
        """Make the readings, with these values for `y` and the other parts that have no column."""
        own: dict[str, Any] = {
            "stream": self.stream.listed,
            "sensor": parts(self, "sensor"),
            "fold": folds(self).tolist(),
        }
        own |= {"t": with_none(self.t), "received": with_none(self.received), **numbers}
        return list(map(Reading, *(own.get(part, repeat(None)) for part in Reading.__struct_fields__)))


def with_none(numbers: Floats) -> list[Any]:
    """List the numbers, with None for NaN."""
    absent = np.isnan(numbers)
    return list((np.where(absent, None, numbers) if absent.any() else numbers).tolist())  # type: ignore[call-overload]


def parts(readings: Sequence[Reading], part: str) -> list[Any]:
    """Return one part of every reading, other than y and the times."""
    if isinstance(readings, Columns):
        column: Names | None = getattr(readings, part, None)
        return column.listed if column else [None] * len(readings)
    return list(map(attrgetter(part), readings))


def names(readings: Sequence[Reading], part: str) -> Names:
    """Return every reading's stream or sensor. The values may include some that no reading has."""
    if isinstance(readings, Columns):
        return getattr(readings, part) or Names(np.zeros(len(readings), dtype=np.int64), [None])
    return names_of(parts(readings, part))


def series(readings: Sequence[Reading]) -> tuple[list[tuple[str, str | None]], Ints]:
    """Return the distinct pairs of a stream and a sensor, and each reading's index among them."""
    streams, sensors = (names(readings, part) for part in ("stream", "sensor"))
    keys = np.zeros(len(readings), dtype=np.int64)
    for column in (streams, sensors):
        known: dict[object, int] = {}
        codes = np.array([known.setdefault(name, len(known)) for name in column.values], dtype=np.int64)
        keys = keys * len(known) + codes[column.codes]
    _, firsts, index = np.unique(keys, return_index=True, return_inverse=True)
    return list(zip(streams.take(firsts).listed, sensors.take(firsts).listed, strict=True)), index


def times(readings: Sequence[Reading], part: str) -> Floats:
    if isinstance(readings, Columns):
        return readings.t if part == "t" else readings.received
    return np.fromiter(map(attrgetter(part), readings), dtype=float, count=len(readings))


def folds(readings: Sequence[Reading]) -> Floats:
    """Return each reading's `fold`."""
    if isinstance(readings, Columns):
        return np.zeros(len(readings)) if readings.fold is None else readings.fold
    return times(readings, "fold")


def stacked_values(readings: Sequence[Reading]) -> Floats | None:
    """Stack the values as in `Columns.y`, or return None if the readings' values differ in form."""
    if isinstance(readings, Columns):
        return readings.y
    values: list[Any] = [reading.y for reading in readings]
    forms, count = set(map(type, values)), len(values)
    if forms <= {float, type(None)}:
        return np.fromiter(values, dtype=float, count=count)
    if forms == {list} and len(set(map(len, values))) == 1:
        n = len(values[0])
        return np.fromiter(chain.from_iterable(values), dtype=float, count=count * n).reshape(count, n)
    return None


def interleaved(groups: Sequence[Sequence[Reading]], order: Ints) -> Sequence[Reading]:
    """Join groups of readings, and pick from the whole by index. Columns of one form stay columns."""
    groups = [group for group in groups if len(group)]
    if len(groups) == 1 and np.array_equal(order, np.arange(len(groups[0]))):
        return groups[0]
    alike = [group for group in groups if isinstance(group, Columns)]
    if len(alike) < len(groups) or len({one.y.shape[1:] for one in alike}) != 1:
        return list(map(list(chain.from_iterable(groups)).__getitem__, order.tolist()))

    def joined(part: str) -> Names:
        codes, values = [], list[Any]()
        for own in (names(one, part) for one in alike):
            codes.append(own.codes + len(values))
            values += own.values
        return Names(np.concatenate(codes)[order], values)

    y, t, received = (
        np.concatenate([getattr(one, part) for one in alike])[order] for part in ("y", "t", "received")
    )
    sensor = joined("sensor") if any(one.sensor for one in alike) else None
    return Columns(joined("stream"), y, t, received, sensor, np.concatenate(list(map(folds, alike)))[order])


def take(readings: Sequence[Reading], reading_index: Ints) -> Sequence[Reading]:
    """Select readings by index, in ascending order."""
    if len(reading_index) == len(readings):
        return readings
    if not isinstance(readings, Columns):
        return [readings[k] for k in reading_index.tolist()]
    numbers = (readings.y[reading_index], readings.t[reading_index], readings.received[reading_index])
    sensor = readings.sensor and readings.sensor.take(reading_index)
    fold = None if readings.fold is None else readings.fold[reading_index]
    return Columns(readings.stream.take(reading_index), *numbers, sensor, fold)
